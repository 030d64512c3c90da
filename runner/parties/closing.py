"""Adding up a step's reports, and deciding when it is closed: the work of the first server, or else the publisher's."""

import time
from collections.abc import Callable

import numpy as np

from dpblocks.runner.parties.messages import REPORT, BadMessage, Message, Words
from dpblocks.runner.parties.party import Channel

LONGEST_SLEEP = 0.25  # seconds


class Tally:
    """The reports of one step so far. `tags` has one for each agent, or 0. `value` gives a report's part of `total`."""

    def __init__(self, channel: Channel, step: int, value: Callable[[Message], Words]) -> None:
        self._channel, self.step, self._value = channel, step, value
        self.tags: Words = np.zeros(len(channel.job.agents), np.uint64)
        self.total: Words = np.zeros(channel.job.noise.width, np.uint64)
        self._idle, self._counted = channel.job.times.idle([step])[0], set[str]()

    @property
    def is_complete(self) -> bool:
        return bool(self.tags[~self._idle].all())

    def gather(self, wanted: Words | None = None) -> None:
        """Add the valid reports that have come, one for each agent; with `wanted`, only those that have its tags."""
        for place, report in self._channel.received(REPORT, self.step, self._counted):
            agent = report.header.sender
            with self._channel.skipping(place):
                if self._idle[agent]:
                    raise BadMessage("its sender is out of service")
                if not self.tags[agent] and (wanted is None or int(wanted[agent]) == report.tag):
                    self.total[self._channel.job.noise.channels(agent)] += self._value(report)
                    self.tags[agent] = report.tag
                if int(self.tags[agent]) == report.tag:
                    self._counted.add(place)


class Closing:
    """Closes steps in order, up to `to`, or else to the last with a valid report; never one that has not begun.

    A step is closed once every agent has reported, or `wait` seconds after it was found due.
    """

    def __init__(
        self, channel: Channel, value: Callable[[Message], Words], last: int | None, wait: float, follow: bool
    ) -> None:
        self._channel, self._value, self._last, self._wait, self._follow = channel, value, last, wait, follow
        self._reported, self._due, self._deadline = -1, -1, 0.0
        self._tally: Tally | None = None

    def closed(self, step: int) -> Tally | None:
        """The reports of the next step, if it can be closed now."""
        if step > self._reported:
            self._look(step)
        if step > self._due:
            return None
        is_overdue = time.monotonic() >= self._deadline
        if self._tally is None or self._tally.step != step:
            self._tally = Tally(self._channel, step, self._value)
        self._tally.gather()
        return self._tally if is_overdue or self._tally.is_complete else None

    def is_waiting_for(self, step: int) -> bool:
        return step <= self._due

    def _look(self, step: int) -> None:
        channel, times = self._channel, self._channel.job.times
        now = times.current()
        end = min(now, times.count - 1 if self._last is None else self._last)
        for later in sorted(channel.transport.steps(REPORT, step), reverse=True):
            if later <= end and any(channel.received(REPORT, later)):
                self._reported, self._deadline = later, time.monotonic() + self._wait
                break
        due = self._reported
        if self._last is not None:  # one who follows leaves an empty step open until it has ended
            due = max(due, min(step, end, now - 1) if self._follow else end)
            if self._last > now and not self._follow:
                channel.tell(f"Note: The steps after {times.label(now)} have not begun, so they stay open.")
        if due > self._due:
            self._due, self._deadline = due, time.monotonic() + self._wait


def keep_working(
    channel: Channel, work: Callable[[], bool], is_waiting: Callable[[], bool], follow: bool
) -> None:
    """Call `work` as messages arrive, until it says that all is done, or there is no more reason to wait."""
    while not work() and (follow or is_waiting()):
        channel.transport.wait(LONGEST_SLEEP)
