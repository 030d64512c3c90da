"""Plays a record through the two stages of a release, with seeded noise and many runs. Nothing here is private."""

from collections.abc import Collection

import numpy as np

from dpblocks.graphs.compile.plan import Plan
from dpblocks.graphs.topology.ports import Port
from dpblocks.runner.engine.seeded_noise import SeededNoise
from dpblocks.runner.monte_carlo.job import Carried
from dpblocks.runner.records.intervals import ErrorModel
from dpblocks.runner.records.record_stepper import RecordStepper, Values, alternate
from dpblocks.runner.records.schedule import Schedule
from dpblocks.runner.records.split import Split, measured
from dpblocks.runner.records.time_block import TimeBlock
from dpblocks.runner.release.post_processing import PostProcessing
from dpblocks.tabular.records.reader import Records
from dpblocks.theory.arrays import Array


class Playback:
    """One topology on a table's `records`.

    All memory is kept in `carried`, under names that start with `key`, so that another task can go on from there.
    """

    def __init__(self, plan: Plan, records: Records, logged: Collection[Port] = ()) -> None:
        self.plan, self.records, self.split = plan, records, Split(plan, logged)
        self.schedule = Schedule(self.split)
        for one in self.schedule.gains.filters.values():
            one.length = len(records.values)
        self.errors = ErrorModel(self.schedule)

    def time_block(self, steps: range, carried: Carried, key: str) -> TimeBlock:
        gains, rows = self.schedule.gains, slice(steps.start, steps.stop)
        gains.recall(_recalled(carried, f"{key} gains "), steps.start)
        table = self.records
        live = {name: one[rows] for name, one in table.inputs.items()}
        absent = self.split.absent(table.values[rows])
        block = self.schedule.advance(steps.start, absent, table.times[rows], table.idle[rows], inputs=live)
        carried |= {f"{key} gains {name}": one for name, one in gains.memory().items()}
        return block

    def play(
        self, block: TimeBlock, noise: SeededNoise | None, carried: Carried, key: str
    ) -> tuple[Values, PostProcessing]:
        """The signals of both stages, and post-processing as it then is. With no `noise`, one run without any."""
        runs = len(noise.runs) if noise else 1

        def draws(name: str, steps: range, width: int) -> Array:
            if noise is None or not width:
                return np.zeros((len(steps), runs, width))
            return np.ascontiguousarray(noise.over(name, steps, width).transpose(1, 0, 2))

        def perturb(name: str, steps: range, signal: Array, sigma: Array) -> Array:
            return signal + sigma[:, None] * draws(name, steps, signal.shape[2])

        private = RecordStepper(self.split.private, runs, draws, perturb)
        post = PostProcessing(self.split.post, self.errors, runs, draws)
        for stage in (private, post) if block.steps.start else ():
            stage.recall(_recalled(carried, f"{key} state "))
        signals = measured(self.records.values[block.steps.start : block.steps.stop], block.reported)
        alternate(private.step_through(block, signals), post.advance(block))
        carried |= {f"{key} state {name}": one for name, one in (private.memory() | post.memory()).items()}
        return signals | post.signals, post


def _recalled(carried: Carried, prefix: str) -> Carried:
    return {name.removeprefix(prefix): one for name, one in carried.items() if name.startswith(prefix)}
