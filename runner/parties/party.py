"""What the parties have in common: how each reads messages, and how one with a key makes and sends its own."""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Callable, Container, Iterator
from contextlib import contextmanager
from functools import lru_cache, partial
from pathlib import Path
from typing import TypeAlias

from dpblocks.base.digits import rounded_up
from dpblocks.base.errors import InputError, PrivacyError, quote
from dpblocks.runner.parties import messages
from dpblocks.runner.parties.job import Job
from dpblocks.runner.parties.keys import SecretKey, key_path, read_secret
from dpblocks.runner.parties.messages import ANSWER, CONTROL, REPORT, BadMessage, Header, Message
from dpblocks.runner.parties.record import LostRecord, Record, opened, record_path, start_record
from dpblocks.runner.parties.transport import Via, connect
from dpblocks.runner.release.guarded_file import OWNER_ONLY, locked, written
from dpblocks.theory.gaussian_dp import epsilon_at

Tell: TypeAlias = Callable[[str], None]
ROLES = {REPORT: "an agent", ANSWER: "a server", CONTROL: "the publisher"}
REMEMBERED = 10_000  # notes, each of which is told once


def keygen(name: str, keys: str | os.PathLike[str]) -> str:
    """Write NAME.key, which is secret, NAME.pub and the empty NAME.record in a folder. Returns the fingerprint."""
    secret, public, record = (key_path(Path(keys), name, suffix) for suffix in (".key", ".pub", ".record"))
    Path(keys).mkdir(parents=True, exist_ok=True)
    with locked(secret):
        for path in (secret, public, record):
            if path.exists():
                raise InputError(
                    f"{path} exists", cure="A key is never replaced. Choose another name or folder."
                )
        key = SecretKey(name)
        start_record(record, key.public)
        for path, content, mode in zip((secret, public), key.files(), (OWNER_ONLY, 0o666), strict=True):
            with written(path, mode) as draft:
                draft.write_bytes(content)
    return key.public.fingerprint


class Channel:
    """A party's end of a job's transport. `tell` is given each note once, such as the name of a bad message."""

    def __init__(self, job: Job, via: Via, tell: Tell | None) -> None:
        self.job, self.transport = job, connect(via)
        self.tell: Tell = lru_cache(REMEMBERED)(tell or warnings.warn)

    def received(
        self, kind: str, step: int, known: Container[str] = (), sender: int | None = None
    ) -> Iterator[tuple[str, Message]]:
        """The valid messages of a step, each after its place; with `sender`, only that one's."""
        job = self.job
        for place, content in self.transport.fetch(kind, step, job.size_limit(kind), known):
            if sender is not None and messages.claimed_sender(content) != sender:
                continue
            with self.skipping(place):
                if content is None:
                    raise BadMessage("it is too large, and was not read")
                sizes = partial(job.body_size, kind)
                yield place, messages.verified(content, kind, job.digest, step, job.senders[kind], sizes)

    @contextmanager
    def skipping(self, place: str) -> Iterator[None]:
        try:
            yield
        except BadMessage as reason:
            self.tell(f"Skipped {place}: {reason}.")

    def last_step(self, to: object) -> int:
        """The last step to work on now, for a `to` that need not be given."""
        times = self.job.times
        return times.count - 1 if to is None else times.last_until(to)


class Sender:
    """A party's key and its record. `index` is its position among those who send this kind of message."""

    def __init__(self, channel: Channel, path: str | os.PathLike[str], kind: str) -> None:
        self._channel, self._job, self._kind = channel, channel.job, kind
        self.key, self.record_path = read_secret(Path(path)), record_path(Path(path))
        own = self.key.public
        role, index = self._job.positions.get(own.fingerprint, ("", 0))
        if role != kind:
            cure = f"Its fingerprint is {own.fingerprint}. 'dpblocks check {self._job.path}' lists the job's."
            raise InputError(f"{path} is not the key of {ROLES[kind]} of this job", cure=cure)
        self.index, self.public = index, self._job.senders[kind][index]
        self.mu = float(self._job.mu[index]) if kind == REPORT else self._job.guarantee.mu

    def take_part(self, accept: str | None) -> None:
        """Refuse a job after the key's first, unless `accept` is its hash."""
        if accept is not None and accept.strip().lower() != self._job.hash:
            cure = f"Its hash is {self._job.hash}. Compare that with the one that you were told."
            raise PrivacyError(f"--accept {quote(accept)} does not name this job", cure=cure)
        with self.record(is_accepted=accept is not None) as record:
            if accept is not None:
                record.save()

    @contextmanager
    def record(self, is_accepted: bool = False) -> Iterator[Record]:
        """The open record. The job is entered in it with the first thing that is saved."""
        try:
            with opened(self.record_path, self.public, self._job.digest) as record:
                if (others := record.other_jobs()) and not is_accepted:
                    raise PrivacyError(
                        f"the key of {quote(self.public.name)} has served {len(others):,} other job(s). If they "
                        f"read the same measurements, then with this one {self._spent(*others)}",
                        cure=f"To take part all the same, pass: --accept {self._job.hash}",
                    )
                record.join(self.mu)
                yield record
        except LostRecord as fault:
            raise self._refusal(str(fault)) from None

    def signed(self, step: int, body: bytes) -> bytes:
        return messages.signed(self.header(step), body, self.key)

    def header(self, step: int) -> Header:
        return Header(self._kind, self._job.digest, step, self.index)

    def sent_unrecorded(self, step: int) -> bytes | None:
        """This party's message for a step that its record lacks. The transport may hide it, so this only helps."""
        return next(
            (one.content for _, one in self._channel.received(self._kind, step, sender=self.index)), None
        )

    def require_unsent(self, step: int) -> None:
        if self.sent_unrecorded(step):
            raise LostRecord(
                f"lacks the {self._kind} that was sent for {self._job.time(step)}, so it is an older copy"
            )

    def send(self, step: int, content: bytes) -> None:
        name = f"{self.index}-{messages.tag_of(content):016x}"
        self._channel.transport.send(self._kind, step, name, content)

    def send_again(self, steps: range) -> int:
        """Send all that the record has of these steps. Returns the first of them that it lacks."""
        lacking = steps.start
        with self.record() as record:
            for step, content in record.sent(steps):
                self.send(step, content)
                lacking += step == lacking
        return lacking

    def _spent(self, *others: float) -> str:
        mu, delta = math.hypot(self.mu, *others), self._job.guarantee.delta
        assert delta is not None
        return f"mu is {rounded_up(mu):.4g}, and epsilon is {rounded_up(epsilon_at(mu, delta)):.4g} at delta {delta:g}"

    def _refusal(self, fault: str) -> PrivacyError:
        cure = {
            REPORT: f"A second report for a step spends the budget again: {self._spent(self.mu)}, and more if the key "
            "served other jobs. To go on all the same, pass --new-record.",
            ANSWER: "A second answer for a step could reveal an agent, so this server must leave the job. Restore no "
            "backup. Make a new key, and set up a new job.",
            CONTROL: "A second control for a step could split the agents. Make a new key, and set up a new job.",
        }
        return PrivacyError(
            f"{self.record_path}, the record of what this key has sent, {fault}", cure=cure[self._kind]
        )
