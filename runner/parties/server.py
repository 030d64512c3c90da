"""A server of a job: it adds up its shares of the agents' terms, and answers once for each step."""

from __future__ import annotations

import os
import time

import numpy as np

from dpblocks.runner.parties import messages
from dpblocks.runner.parties.closing import Closing, Tally, keep_working
from dpblocks.runner.parties.job import Job
from dpblocks.runner.parties.messages import ANSWER, Message, Words
from dpblocks.runner.parties.party import Channel, Sender, Tell
from dpblocks.runner.parties.transport import Via


class ServerParty:
    """The server whose secret key is in the file `key`. `accept` is the job's hash, if the key has served another.

    It begins by sending its earlier answers again, in case one was lost.
    """

    def __init__(
        self,
        job: Job,
        key: str | os.PathLike[str],
        via: Via,
        *,
        accept: str | None = None,
        tell: Tell | None = None,
    ) -> None:
        self._job, self._channel = job, Channel(job, via, tell)
        self._sender = Sender(self._channel, key, ANSWER)
        self._sender.take_part(accept)
        self._next, self._answered = self._sender.send_again(range(job.times.count)), 0
        self._lacking: str | None = None
        self._tally: Tally | None = None

    def sum(self, to: object = None, *, wait: float = 0, follow: bool = False) -> int:
        """Answer every step that can be, up to the time `to`. Returns how many.

        The first server gives stragglers `wait` seconds. Any other waits that long for what it lacks. With `follow`
        it goes on until it has answered `to`, or for ever.
        """
        return self._sum(None if to is None else self._channel.last_step(to), wait, follow)

    def step(self, wait: float = 0) -> bool:
        """Answer the next step, if it can be within `wait` seconds. The first server closes it, even if it is empty."""
        return bool(self._sum(min(self._next, self._job.times.count - 1), wait, False))

    def _sum(self, last: int | None, wait: float, follow: bool) -> int:
        channel, before, deadline = self._channel, self._answered, time.monotonic() + wait
        end = self._job.times.count - 1 if last is None else last
        closing = Closing(channel, self._share, last, wait, follow)

        def close() -> bool:
            while self._next <= end and (tally := closing.closed(self._next)):
                self._answer(tally)
            return self._next > end

        def second() -> bool:
            self._lacking = None
            for step in sorted(channel.transport.steps(ANSWER, self._next) | {self._next}):
                if self._next <= step <= end:
                    self._second(step)
            return self._next > end

        def is_waiting() -> bool:
            return (last is not None or self._lacking is not None) and time.monotonic() < deadline

        if self._sender.index == 0:
            keep_working(channel, close, lambda: closing.is_waiting_for(self._next), follow)
        else:
            keep_working(channel, second, is_waiting, follow)
        return self._answered - before

    def _second(self, step: int) -> None:
        """Answer over the first server's set, but only with a valid share from every agent in it."""
        job, channel = self._job, self._channel
        if step > self._next:
            with self._sender.record() as record:
                if record.message(step):
                    return
        proposal = next((one for _, one in channel.received(ANSWER, step) if one.header.sender == 0), None)
        if proposal is None:
            return
        wanted = messages.words(proposal.body)[: len(job.agents)]
        if self._tally is None or self._tally.step != step:
            self._tally = Tally(channel, step, self._share)
        tally = self._tally
        tally.gather(wanted)
        if len(lacking := np.flatnonzero(tally.tags != wanted)):
            self._lacking = job.agents[lacking[0]].name
            more = f" and {len(lacking) - 1:,} more" * (len(lacking) > 1)
            channel.tell(
                f"{job.time(step)} is not answered yet: no valid share has come from '{self._lacking}'{more}."
            )
        else:
            self._answer(tally)

    def _answer(self, tally: Tally) -> None:
        sender, step = self._sender, tally.step
        with sender.record() as record:
            if (content := record.message(step)) is None:  # or another process with this key has answered
                sender.require_unsent(step)
                total = tally.total + self._job.noise.in_place_of(int((tally.tags == 0).sum()))
                record.add(
                    step, content := sender.signed(step, messages.packed(np.append(tally.tags, total)))
                )
                record.save()
                self._answered += 1
            while record.message(self._next):
                self._next += 1
        sender.send(step, content)

    def _share(self, report: Message) -> Words:
        return messages.unsealed(report, self._sender.index, self._job.noise.width, self._sender.key)
