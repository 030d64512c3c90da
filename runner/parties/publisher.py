"""The publisher of a job: it adds the servers' sums, and does the post-processing of a release. It holds no secret."""

from __future__ import annotations

import os
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dpblocks.base.errors import DpblocksError, InputError
from dpblocks.design.solve import Options
from dpblocks.graphs.compile.plan import Plan
from dpblocks.graphs.topology.diagram import Diagram
from dpblocks.runner.parties import messages
from dpblocks.runner.parties.closing import Closing, keep_working
from dpblocks.runner.parties.job import Job
from dpblocks.runner.parties.job_data import public_inputs
from dpblocks.runner.parties.messages import ANSWER, CONTROL, Words
from dpblocks.runner.parties.party import Channel, Sender, Tell
from dpblocks.runner.parties.transport import Via
from dpblocks.runner.release import frames
from dpblocks.runner.release.columns import Published
from dpblocks.runner.release.inputs import live_values
from dpblocks.runner.release.publisher import Publisher
from dpblocks.runner.release.release import Release
from dpblocks.runner.release.state import Header
from dpblocks.runner.release.statement import statement
from dpblocks.tabular.containers import Source
from dpblocks.tabular.records.reader import Records, Steps
from dpblocks.theory.arrays import Array, Mask

BATCH_VALUES = 1 << 20  # steps times measurements, which bounds the memory


class NoisySum(NamedTuple):
    """One step's sum of terms and noise, and the agents that are not in it."""

    total: Words
    absent: Mask


class _Inputs(NamedTuple):
    """Some sources' live values, with axes (step, channel), from the step `first` on."""

    first: int
    values: Mapping[str, Array]

    def over(self, steps: range) -> dict[str, Array]:
        return {
            name: one[steps.start - self.first : steps.stop - self.first] for name, one in self.values.items()
        }


class Disagreement(DpblocksError):
    """The servers' answers for a step do not add up."""


class PublisherParty:
    """Publishes a job's steps in order. With a `state` file it goes on from where it stopped.

    In a closed loop it needs its `key`, to sign each step's control, and by default keeps a state beside that.
    """

    def __init__(
        self,
        job: Job,
        via: Via,
        *,
        key: str | os.PathLike[str] | None = None,
        state: str | os.PathLike[str] | None = None,
        accept: str | None = None,
        tell: Tell | None = None,
    ) -> None:
        if job.publisher and key is None:
            cure = f"Pass --key with the file {job.publisher.name}.key."
            raise InputError("this job is a closed loop, so the publisher must sign each control", cure=cure)
        if not job.publisher and (key or accept):
            raise InputError(
                "in an open loop the publisher needs no key", cure="Leave out --key and --accept."
            )
        self._job, self._channel = job, Channel(job, via, tell)
        self.tell = self._channel.tell
        self._sender = None if key is None else Sender(self._channel, key, CONTROL)
        if self._sender:
            self._sender.take_part(accept)
            state = state or self._sender.record_path.with_suffix(f".{job.hash[:8]}.state")
        self._release, self._inputs_end = _JobRelease(job, state), job.times.count - 1
        self._controlled = (
            min(self._sender.send_again(range(job.times.count)), self.steps) if self._sender else 0
        )
        self._send_controls()

    @property
    def steps(self) -> int:
        """How many have been published."""
        return self._release.steps

    @property
    def statement(self) -> str:
        return self._release.statement

    def publish(
        self,
        to: object = None,
        *,
        wait: float = 0,
        follow: bool = False,
        inputs: Source | None = None,
        _then: Callable[[], None] | None = None,
    ) -> int:
        """Publish up to the time `to`, and stop at the first step that lacks an answer. Returns how many were new.

        `wait` and `follow` are as for a server. With no servers, the publisher closes the steps as the first would.
        `inputs` is the table with the columns under `data: inputs`. No step is published past its last.
        """
        job, before, last = self._job, self.steps, None if to is None else self._channel.last_step(to)
        if bool(job.data.inputs) != (inputs is not None):
            raise InputError(
                "the publisher takes a table (--data) if the job has 'data: inputs', and only then"
            )
        live = _Inputs(0, {})
        if inputs is not None:
            keys, values, notes = public_inputs(
                frames.as_frame(inputs), job.data, job.times.history(before - 1)
            )
            first, self._inputs_end = job.times.steps_of((keys[0], keys[-1])).tolist()
            live = _Inputs(first, values)
            for note in notes:
                self.tell(f"Note: {note}")
        self._publish(last, wait, follow, _then, live, self._inputs_end)
        return self.steps - before

    def step(self, wait: float = 0, *, inputs: Mapping[str, Any] | None = None) -> dict[str, Array] | None:
        """Publish the next step, and return each Publish block's vector. None if `wait` seconds bring no answer.

        `inputs` gives some source blocks a value for this step, as in `Release.step`.
        """
        job, last = self._job, min(self.steps, self._job.times.count - 1)
        job.terms.require_unread(values := live_values(inputs, job.plan, job.data))
        found = self._publish(last, wait, False, None, _Inputs(last, values), last)
        return {name: rows[-1] for name, rows in found.signals.items()} if found else None

    def table(self) -> Published:
        """All that has been published."""
        if not self.steps:
            raise DpblocksError(f"there is nothing to publish yet: {self.awaited}")
        return self._release.table_so_far()

    @property
    def awaited(self) -> str:
        """Why the next step has not been published."""
        job, step = self._job, self.steps
        if step == job.times.count:
            return "the job has no more steps"
        if step > self._inputs_end:
            return f"the table of inputs ends before {job.time(step)}"
        silent = [
            f"'{key.name}'" for key, found in zip(job.servers, self._answers(step), strict=True) if not found
        ]
        return f"{job.time(step)} has no " + (f"answer from {', '.join(silent)}" if job.servers else "report")

    def _publish(
        self,
        last: int | None,
        wait: float,
        follow: bool,
        then: Callable[[], None] | None,
        live: _Inputs,
        end: int,
    ) -> Published | None:
        job, deadline, latest = self._job, time.monotonic() + wait, None
        end = min(end, job.times.count - 1 if last is None else last)
        closing = Closing(self._channel, lambda report: messages.words(report.body), last, wait, follow)
        batch = max(BATCH_VALUES // int(job.split.widths.sum() + job.noise.width), 1)

        def next_sum(step: int) -> NoisySum | None:
            if job.servers:
                return self._added_up(step)
            tally = closing.closed(step)
            return NoisySum(tally.total, tally.tags == 0) if tally else None

        def work() -> bool:
            nonlocal latest
            while True:
                first, sums = self.steps, list[NoisySum]()
                try:
                    while (
                        len(sums) < batch
                        and first + len(sums) <= end
                        and (found := next_sum(first + len(sums)))
                    ):
                        sums.append(found)
                finally:  # the steps before a disagreement are sound
                    if sums:
                        latest = self._release.add(first, sums, live.over(range(first, first + len(sums))))
                        self._send_controls()
                if len(sums) < batch:
                    break
            if then:
                then()
            return self.steps > end

        def is_waiting() -> bool:
            if job.servers:
                return last is not None and time.monotonic() < deadline
            return closing.is_waiting_for(self.steps)

        keep_working(self._channel, work, is_waiting, follow)
        return latest

    def _answers(self, step: int) -> list[set[bytes]]:
        """The bodies of each server's valid answers."""
        found: list[set[bytes]] = [set() for _ in self._job.servers]
        for _, answer in self._channel.received(ANSWER, step):
            found[answer.header.sender].add(answer.body)
        return found

    def _added_up(self, step: int) -> NoisySum | None:
        job, answers, count = self._job, self._answers(step), len(self._job.agents)
        if not all(answers):
            return None
        bodies = [messages.words(body) for own in answers for body in own]
        for server, own, body in zip(job.servers, answers, bodies, strict=False):
            if len(own) > 1 or (body[:count] != bodies[0][:count]).any():
                fault = (
                    "has answered twice"
                    if len(own) > 1
                    else f"summed other reports than '{job.servers[0].name}'"
                )
                raise Disagreement(
                    f"{job.time(step)} cannot be published: the server '{server.name}' {fault}",
                    cure="That server has broken the protocol, and must leave the job.",
                )
        return NoisySum(
            np.sum([body[count:] for body in bodies], axis=0, dtype=np.uint64), bodies[0][:count] == 0
        )

    def _send_controls(self) -> None:
        """They come from the saved state, so one that a killed publisher did not send is the same when it does."""
        if self._sender is None or self._controlled >= self.steps:
            return
        steps = range(self._controlled, self.steps)
        with self._sender.record() as record:
            for step, control in zip(steps, self._release.controls(steps), strict=True):
                if (earlier := record.message(step)) is None:
                    record.add(step, self._sender.signed(step, control.astype("<f8").tobytes()))
                elif not np.allclose(
                    np.frombuffer(messages.body_of(earlier), "<f8"), control, equal_nan=True
                ):
                    raise InputError(
                        f"the control for {self._job.time(step)} is not the one that was sent",
                        cure="Go on from the state that the loop began with.",
                    )
            record.save()
            contents = list(record.sent(steps))
        for step, content in contents:
            self._sender.send(step, content)
        self._controlled = steps.stop


class _JobRelease(Release):
    """A release whose noise has been drawn by others. It is given zeros for y, and NaN for an agent that is absent."""

    def __init__(self, job: Job, state: str | os.PathLike[str] | None) -> None:
        self._job, self._sums = job, dict[int, NoisySum]()
        super().__init__(job.scenario, job.topology, state=None if state is None else Path(state))

    def add(self, first: int, sums: Sequence[NoisySum], inputs: Mapping[str, Array]) -> Published:
        self._sums = dict(enumerate(sums, first))
        y = np.where(np.repeat([one.absent for one in sums], self._job.split.widths, axis=1), np.nan, 0.0)
        return self._published_from(range(first, first + len(sums)), y, inputs, whole=False)

    def table_so_far(self) -> Published:
        return self._published_from(range(self.steps - 1, self.steps), np.zeros((1, 0)), {}, whole=True)

    def controls(self, steps: range) -> list[Array]:
        """Before any floor or rounding, as the filter and the simulated agents get them."""
        keys, spans = self._job.times.keys(steps), [self._columns.spans[name] for name in self._job.controls]
        with self._opened() as store:
            return [
                np.concatenate([row.values[at] for at in spans])
                for row in store.rows(keys[0], keys[-1]).values()
            ]

    def _published_from(self, steps: range, y: Array, inputs: Mapping[str, Array], whole: bool) -> Published:
        times, column = self._job.times, self._job.data.time_column
        idle, history = times.idle(steps), times.history(steps[-1])
        settled = Steps((), y[:0], idle[:0])
        records = Records(
            times.labels(steps), times.keys(steps), y, column, (), history, idle, settled, inputs
        )
        return self._publish(lambda _: records, {}, lambda found, _: found, whole=whole)

    def _received(self, steps: range) -> tuple[dict[str, Array], dict[str, Array]]:
        totals, absent = zip(*(self._sums[step] for step in steps), strict=True)
        return self._job.noise.received(np.array(totals), np.array(absent))

    def _fingerprint(self, diagram: Diagram) -> str:
        return self._job.hash

    def _first_plan(self, diagram: Diagram, solving: Options | None) -> Plan:
        return self._job.plan

    def _publisher_for(self, plan: Plan) -> Publisher:
        return Publisher(plan, self._received)

    def _statement(self, header: Header) -> str:
        publisher, job = self._publisher, self._job
        names = job.scenario.name, job.topology, self._opendp
        return statement(
            publisher.schedule, publisher.errors, header, job.data, *names, "parties", job.protocol()
        )
