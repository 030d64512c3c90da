"""The messages between parties: a header, a body whose size the job fixes, and the sender's signature of both.

The header binds a message to its kind, the hash of the whole job, the step and the sender. Numbers are little-endian.

    report   from an agent      a sealed share for each server; or, with no servers, its noisy channels
    answer   from a server      for each agent the tag of its report, or 0 if it is not in the set; then the sum
    control  from the publisher the values that drive the agents, as floats
"""

import hashlib
import struct
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from nacl.bindings import crypto_box_SEALBYTES, crypto_sign_BYTES, crypto_sign_open
from nacl.exceptions import CryptoError
from nacl.public import PublicKey as SealingKey
from nacl.public import SealedBox
from numpy.typing import NDArray

from dpblocks.runner.parties.keys import PublicKey, SecretKey

Words: TypeAlias = NDArray[np.uint64]  # whose arithmetic is modulo 2⁶⁴

MAGIC, FORMAT_VERSION = b"dpbm", 1
REPORT, ANSWER, CONTROL = KINDS = ("report", "answer", "control")
HEADER = struct.Struct("<4sBB32sQI")  # magic, version, kind, job, step, sender
OVERHEAD, WORD = HEADER.size + crypto_sign_BYTES, 8


class BadMessage(Exception):
    """Why a message is skipped."""


class Header(NamedTuple):
    """`sender` is a position in the job's list of those who send this kind."""

    kind: str
    job: bytes
    step: int
    sender: int

    def packed(self) -> bytes:
        return HEADER.pack(MAGIC, FORMAT_VERSION, KINDS.index(self.kind), self.job, self.step, self.sender)


class Message(NamedTuple):
    header: Header
    body: bytes
    tag: int
    content: bytes


def signed(header: Header, body: bytes, key: SecretKey) -> bytes:
    content = header.packed() + body
    return content + key.signing.sign(content).signature


def tag_of(content: bytes) -> int:
    """A number other than 0 that tells two versions of a message apart. Privacy does not rest on it."""
    return int.from_bytes(hashlib.sha256(content).digest()[:WORD], "little") or 1


def body_of(content: bytes) -> bytes:
    return content[HEADER.size : -crypto_sign_BYTES]


def claimed_sender(content: bytes | None) -> int | None:
    return HEADER.unpack_from(content)[-1] if content and len(content) >= HEADER.size else None


def verified(
    content: bytes, kind: str, job: bytes, step: int, senders: Sequence[PublicKey], size: Callable[[int], int]
) -> Message:
    """A message of this kind, job and step, or else BadMessage. `size` gives that of a sender's body."""
    if len(content) < OVERHEAD or not content.startswith(MAGIC):
        raise BadMessage("it is cut short, or is not a message")
    _, version, *named, sender = HEADER.unpack_from(content)
    if version != FORMAT_VERSION:
        raise BadMessage("it is damaged, or was written by a newer dpblocks")
    for what, found, due in zip(("kind", "job", "step"), named, (KINDS.index(kind), job, step), strict=True):
        if found != due:
            raise BadMessage(f"it is of another {what}")
    if sender >= len(senders):
        raise BadMessage("its sender is not in the job")
    if len(content) != OVERHEAD + size(sender):
        raise BadMessage("it is cut short, or has the wrong size")
    text, signature = content[:-crypto_sign_BYTES], content[-crypto_sign_BYTES:]
    try:
        crypto_sign_open(signature + text, senders[sender].signing)
    except CryptoError:
        raise BadMessage(f"it is not signed by '{senders[sender].name}', or was altered") from None
    return Message(Header(kind, job, step, sender), body_of(content), tag_of(content), content)


def sealed_size(channels: int) -> int:
    return crypto_box_SEALBYTES + HEADER.size + WORD * channels


def sealed(header: Header, share: Words, server: PublicKey) -> bytes:
    """The header is sealed in. Otherwise an agent could sign another's shares as its own, and so double that term."""
    return SealedBox(SealingKey(server.sealing)).encrypt(header.packed() + packed(share))


def unsealed(report: Message, server: int, channels: int, key: SecretKey) -> Words:
    """A server's share of a report, or else BadMessage."""
    size = sealed_size(channels)
    try:
        text = SealedBox(key.sealing).decrypt(report.body[server * size : (server + 1) * size])
    except CryptoError:
        raise BadMessage("its share for this server cannot be opened") from None
    if not text.startswith(report.header.packed()):
        raise BadMessage("its share was sealed for another report")
    return words(text[HEADER.size :])


def packed(values: Words) -> bytes:
    return values.astype("<u8", copy=False).tobytes()


def words(raw: bytes) -> Words:
    return np.frombuffer(raw, "<u8")
