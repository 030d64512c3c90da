"""A party's keys, from libsodium: Ed25519 to sign its messages, and X25519 to open the shares sealed for it."""

import hashlib
import json
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from nacl.public import PrivateKey
from nacl.signing import SigningKey

from dpblocks.base.errors import InputError, quote
from dpblocks.graphs.scenario.includes import read_bytes

FORMAT_VERSION = 1
PUBLIC, SECRET = "public key", "secret key"
KEY_BYTES, MAX_FILE_BYTES = 32, 10_000


@dataclass(frozen=True)
class PublicKey:
    name: str
    signing: bytes
    sealing: bytes

    @property
    def fingerprint(self) -> str:
        """128 bits of a hash of both keys, to be compared by eye or by telephone."""
        return "-".join(re.findall("....", hashlib.sha256(self.signing + self.sealing).hexdigest()[:32]))

    def as_json(self) -> dict[str, str]:
        return {"name": self.name, "signing": self.signing.hex(), "sealing": self.sealing.hex()}

    @staticmethod
    def from_json(entries: Any) -> "PublicKey":
        """Raises KeyError, TypeError or ValueError for anything but a name and two keys."""
        name, keys = entries["name"], [bytes.fromhex(entries[use]) for use in ("signing", "sealing")]
        if not (isinstance(name, str) and name.isprintable()) or any(len(one) != KEY_BYTES for one in keys):
            raise ValueError("this is no key")
        return PublicKey(name, *keys)


@dataclass(frozen=True)
class SecretKey:
    name: str
    signing: SigningKey = field(default_factory=SigningKey.generate, repr=False)
    sealing: PrivateKey = field(default_factory=PrivateKey.generate, repr=False)

    @property
    def public(self) -> PublicKey:
        return PublicKey(self.name, bytes(self.signing.verify_key), bytes(self.sealing.public_key))

    def files(self) -> tuple[bytes, bytes]:
        """The contents of NAME.key and NAME.pub."""
        secret = PublicKey(self.name, bytes(self.signing), bytes(self.sealing))
        return json_file(SECRET, secret.as_json()), json_file(PUBLIC, self.public.as_json())


def key_path(folder: Path, name: str, suffix: str) -> Path:
    """Where a party's file is. Its name must be one that every system can give to a file."""
    if not (name.isprintable() and re.fullmatch(r'[^\s.<>:"/\\|?*][^<>:"/\\|?*]{0,99}', name)):
        cure = 'Use at most 100 characters, with no dot or space first, and none of < > : " / \\ | ? *'
        raise InputError(f"{quote(name)} cannot be the name of a key's file", cure=cure)
    return folder / f"{name}{suffix}"


def read_public(path: Path) -> PublicKey:
    return _read_pair(path, PUBLIC)


def read_secret(path: Path) -> SecretKey:
    pair = _read_pair(path, SECRET)
    return SecretKey(pair.name, SigningKey(pair.signing), PrivateKey(pair.sealing))


def json_file(kind: str, entries: dict[str, Any]) -> bytes:
    """The content of a key's or a job's file. It has a line for each entry."""
    entries = {"format": f"dpblocks {kind}", "format_version": FORMAT_VERSION, **entries}
    lines = (f" {json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
    return ("{\n" + ",\n".join(lines) + "\n}\n").encode()


def read_json_file(path: Path, kind: str, limit: int) -> dict[str, Any]:
    try:
        entries: dict[str, Any] = json.loads(read_bytes(path, limit))
        if entries["format"] == f"dpblocks {kind}" and entries["format_version"] > FORMAT_VERSION:
            raise InputError(f"{path} was written by a newer dpblocks", cure="Upgrade dpblocks.")
        if entries["format"] == f"dpblocks {kind}":
            return entries
    except (KeyError, RecursionError, TypeError, ValueError):
        pass
    raise not_a(kind, path)


def not_a(kind: str, path: Path) -> InputError:
    return InputError(f"{path} is damaged, or is not a {kind}")


def _read_pair(path: Path, kind: str) -> PublicKey:
    try:
        return PublicKey.from_json(read_json_file(path, kind, MAX_FILE_BYTES))
    except (KeyError, TypeError, ValueError):
        raise not_a(kind, path) from None
