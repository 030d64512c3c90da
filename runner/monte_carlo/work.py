"""Carries out one task of a study, in whichever thread or process it is given to."""

from typing import NamedTuple

import numpy as np

from dpblocks.runner.log.raw_writes import Piece, Slots
from dpblocks.runner.monte_carlo.job import Carried, Job, Task
from dpblocks.runner.monte_carlo.recorder import Recorder
from dpblocks.theory.arrays import Array
from dpblocks.theory.running_moments import Moments


class Outcome(NamedTuple):
    """A finished task. `moments` are over each group of its wanted runs, of shape (steps, `Job.statistics`)."""

    task: Task
    carried: Carried
    moments: list[Moments]
    pieces: list[Piece]


def work(job: Job, task: Task, carried: Carried, buffers: dict[str, Array] | None = None) -> Outcome:
    """Carry out a task. `carried` is left as it was, so that the task can be tried again.

    The outcome's pieces lie in `buffers`. Handing them in again saves the system from clearing fresh memory.
    """
    recorder = Recorder(job, task, {} if buffers is None else buffers)
    with np.errstate(all="ignore"):
        carried = job.simulate(recorder, _copied(carried))
    return Outcome(task, {} if recorder.is_last else _copied(carried), recorder.moments, recorder.pieces)


def work_into(slots: Slots, job: Job, task: Task, carried: Carried, buffers: dict[str, Array]) -> Outcome:
    """Carry out a task, and write its pieces to the log."""
    outcome = work(job, task, carried, buffers)
    slots.write(outcome.pieces)
    return outcome._replace(pieces=[])


def _copied(carried: Carried) -> Carried:
    return {name: array.copy() for name, array in carried.items()}
