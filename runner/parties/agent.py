"""An agent of a job: the only party that sees its measurements.

Whether it sends a report, and the report's size, follow from the job and from which measurements are missing. No
value has a say in them: one that is too large is clipped, and only the agent's owner is told.
"""

from __future__ import annotations

import math
import os
import secrets
import time as clock
import uuid
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from dpblocks.base.errors import InputError, PrivacyError
from dpblocks.runner.parties import messages
from dpblocks.runner.parties.job import Job
from dpblocks.runner.parties.job_data import own_records
from dpblocks.runner.parties.messages import ANSWER, CONTROL, REPORT, WORD, Words
from dpblocks.runner.parties.party import Channel, Sender, Tell
from dpblocks.runner.parties.record import LostRecord, Record, opened, start_record
from dpblocks.runner.parties.transport import Via
from dpblocks.runner.release import frames
from dpblocks.runner.release import ledger as ledgers
from dpblocks.runner.release.inputs import measurement
from dpblocks.runner.release.statement import hidden
from dpblocks.tabular.containers import Source
from dpblocks.tabular.records.history import History
from dpblocks.tabular.records.reader import Records
from dpblocks.theory.arrays import Array, Mask


class AgentParty:
    """The agent whose secret key is in the file `key`. It sends at most one report for each step, ever.

    With a `ledger` the job is charged there, at this agent's mu, before its first report goes out. `accept` is the
    job's hash, if the key has served another. `new_record` goes on after the record was lost, at a second cost.
    """

    def __init__(
        self,
        job: Job,
        key: str | os.PathLike[str],
        via: Via,
        *,
        ledger: str | os.PathLike[str] | None = None,
        accept: str | None = None,
        new_record: bool = False,
        tell: Tell | None = None,
    ) -> None:
        self._job, self._channel = job, Channel(job, via, tell)
        self._sender = sender = Sender(self._channel, key, REPORT)
        self._ledger, self._is_record_new = None if ledger is None else Path(ledger).absolute(), new_record
        if self._ledger:
            ledgers.load(self._ledger)
        if new_record:
            self._replace_lost_record()
        sender.take_part(accept)

    def report(self, table: Source, to: object = None) -> int:
        """Send each step of a table, up to `to`, that has not been sent. Returns how many those were.

        The table's other steps are sent again as they were, whatever it holds now.
        """
        job, sender = self._job, self._sender
        with sender.record() as record:
            records = self._read(table, to, record.history())
            steps = job.times.steps_of(records.keys)
            span = range(int(steps[0]), min(int(steps[-1]), self._channel.last_step(to)) + 1)
            sent = {step for step, _ in record.sent(span)}
            is_due, is_whole = self._is_in_service(steps.tolist()), ~np.isnan(records.values).any(axis=1)
            new, lacking = (
                [step for step in steps[is_due & chosen].tolist() if step in span and step not in sent]
                for chosen in (is_whole, ~is_whole)
            )
            if self._is_record_new:
                new = [step for step in new if not self._took_back(record, step)]
            elif new:
                sender.require_unsent(new[0])
            record.set_history(records.history.model_dump_json())
            self._record(record, new, records.values[np.searchsorted(steps, new)])
        closed = self._channel.transport.steps(ANSWER, new[0]).intersection(new) if new else ()
        sender.send_again(span)
        self._tell(sorted(closed), "were closed before their reports came, and will lack them")
        self._tell(lacking, "lack a measurement, so they have no report")
        return len(new)

    def step(self, y: Any, time: object) -> None:
        """Report this agent's measurement at a time. With NaN or None in it, nothing is sent."""
        job, sender = self._job, self._sender
        if job.data.person:
            cure = "Pass the rows of the events to 'report'."
            raise PrivacyError("a step's totals would bypass the limits on each person's rows", cure=cure)
        if job.data.cumulative:
            raise InputError("with 'cumulative', pass a table of the running totals to 'report'")
        step, values = job.times.step_at(time), measurement(y, job.split.widths[[sender.index]])
        with sender.record() as record:
            if record.message(step) is None and self._is_in_service([step])[0] and not np.isnan(values).any():
                self._record(record, [step], values[None])
            elif self._ledger:  # a call that was killed may have saved its report, and not charged for it
                self._record(record, [], values[:0])
            content = record.message(step)
        if content:
            sender.send(step, content)

    def control(self, time: object, wait: float = 0) -> dict[str, Array] | None:
        """The control that the publisher signed for a time, by Publish block. None if `wait` seconds bring none."""
        job, deadline = self._job, clock.monotonic() + wait
        if not job.controls:
            raise InputError("this job is an open loop, so it has no control")
        step, ends = job.times.step_at(time), np.cumsum(list(job.controls.values()))
        while (found := next(self._channel.received(CONTROL, step), None)) is None:
            if (left := deadline - clock.monotonic()) <= 0:
                return None
            self._channel.transport.wait(left)
        values = np.frombuffer(found[1].body, "<f8").astype(np.float64)
        return dict(zip(job.controls, np.split(values, ends[:-1]), strict=True))

    def _is_in_service(self, steps: Sequence[int]) -> Mask:
        index = self._sender.index
        return ~self._job.times.idle(steps, slice(index, index + 1))[:, 0]

    def _tell(self, steps: Sequence[int], what: str) -> None:
        if steps:
            self._channel.tell(
                f"Note: {len(steps):,} step(s) {what}. The first is {self._job.time(steps[0])}."
            )

    def _read(self, table: Source, to: object, stored: str | None) -> Records:
        job, sender, data = self._job, self._sender, self._job.data
        history = History.model_validate_json(stored) if stored else None
        if data.hides_rows:
            if to is None:
                raise InputError(
                    "with 'absent' or 'person', a report needs --to: to end with the last row would show its time",
                    cure="Give the last step that is complete, without looking at the table.",
                )
            last = job.times.last_until(to)
            if last > job.times.current():
                raise InputError(
                    f"--to is {to}, which is still to come", cure="What is sent for a step is final."
                )
            data = data.model_copy(update={"end": job.time(last)})
        elif history is None:  # it fixes the steps, which the rows would otherwise do
            history = job.times.history(-1)
        return own_records(frames.as_frame(table), data, job.plan, sender.index, sender.public.name, history)

    def _record(self, record: Record, steps: Sequence[int], y: Array) -> None:
        """Make the reports of some steps, save them and charge the ledger. Only then may they go out."""
        job, sender, clipped = self._job, self._sender, list[int]()
        for run in _runs(steps, job.terms.block_steps):
            own = range(steps[run.start], steps[run.stop - 1] + 1)
            terms, is_vast = job.terms.of(sender.index, own, job.times.labels(own), y[run])
            noisy, is_large = job.noise.noisy(sender.index, terms)
            clipped += np.compress(is_vast | is_large, own).tolist()
            for step, values in zip(own, noisy, strict=True):
                record.add(step, sender.signed(step, self._body(step, values)))
        record.add_receipt(receipt := uuid.uuid4().hex)
        if self._ledger and record.count():
            name, what = (
                f"{job.scenario.name}, {job.topology}, as {sender.public.name}",
                hidden(job.guarantee, job.data),
            )
            entry = ledgers.Entry(name=name, mu=sender.mu, hidden=what, steps=record.count(), digest=receipt)
            with ledgers.charging(self._ledger, entry, record):
                record.save()
        elif steps or self._is_record_new or job.data.cumulative:
            record.save()
        self._tell(clipped, "had too large a value and, unknown to the other parties, were clipped")

    def _body(self, step: int, noisy: Words) -> bytes:
        """Any shares but one are uniformly random, and all of them add up to the noisy term."""
        servers, header = self._job.servers, self._sender.header(step)
        if not servers:
            return messages.packed(noisy)
        shares = [messages.words(secrets.token_bytes(WORD * len(noisy))) for _ in servers[1:]]
        shares.append(noisy - np.sum(shares, axis=0, dtype=np.uint64))
        return b"".join(messages.sealed(header, *pair) for pair in zip(shares, servers, strict=True))

    def _replace_lost_record(self) -> None:
        sender = self._sender
        try:
            with opened(sender.record_path, sender.public, self._job.digest):
                pass
        except LostRecord:
            start_record(sender.record_path, sender.public)
            with opened(sender.record_path, sender.public, self._job.digest) as record:
                record.join(math.hypot(sender.mu, sender.mu))
                record.save()

    def _took_back(self, record: Record, step: int) -> bool:
        """A report that the transport still has need not be made twice."""
        if content := self._sender.sent_unrecorded(step):
            record.add(step, content)
        return content is not None


def _runs(steps: Sequence[int], longest: int) -> list[slice]:
    """The stretches of consecutive steps, cut to a length."""
    cuts = {0, *(np.flatnonzero(np.diff(steps) > 1) + 1).tolist(), *range(0, len(steps), longest), len(steps)}
    return [slice(*ends) for ends in pairwise(sorted(cuts))]
