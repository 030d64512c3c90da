"""How a study is cut into batches of runs and time blocks of steps.

Sums are taken tile by tile and time block by time block. So the cut depends only on the diagram, the runs and the
steps, and never on the machine or the workers.
"""

from typing import NamedTuple

from dpblocks.runner.engine.assembly import Assembly
from dpblocks.runner.kernel.interpreter import lanes_for

BATCH_VALUES = 1 << 17  # variables times runs, to stay in the cache when Python is called at each step
BATCHES = 8  # into which a small study is cut, for the cores
# With so many variables, more lanes are no quicker, and leave cores idle.
LARGE, LANES_WHEN_LARGE = 1 << 15, 8
# Runs in a batch. A call costs the same for any number.
LEAST_RUNS, LEAST_RUNS_WITH_CALLS, MOST_RUNS = 64, 128, 1024
SHORT_STEPS, MOST_RUNS_WHEN_SHORT = 64, 4096
BLOCK_COST, BLOCK_STEPS = 1 << 28, range(4, 4097)  # a time block's multiply-adds: about 15 ms
CALL_COST = 1 << 19  # of calling a block in Python, in multiply-adds


class Batching(NamedTuple):
    """`runs` in a batch, in tiles of `lanes`. A time block has `steps` steps, each of which takes `step_cost`."""

    runs: int
    lanes: int
    steps: int
    step_cost: int


def batching(assembly: Assembly, runs: int, steps: int) -> Batching:
    size, least = max(assembly.fused.size, 1), LEAST_RUNS_WITH_CALLS if assembly.calls else LEAST_RUNS
    lanes = lanes_for(runs if size < LARGE else min(runs, LANES_WHEN_LARGE), size)
    most = min(MOST_RUNS_WHEN_SHORT if steps <= SHORT_STEPS else MOST_RUNS, BATCH_VALUES // size)
    batch = max(min(most, max(-(-runs // BATCHES), least)), 1)
    batch = -(-runs // -(-runs // batch))  # as even as can be
    batch += -batch % lanes
    step_cost = assembly.cost * max(batch, 8) + CALL_COST * assembly.calls  # fewer than 8 lanes save little
    length = min(max(BLOCK_COST // step_cost, BLOCK_STEPS[0]), BLOCK_STEPS[-1])
    return Batching(min(batch, runs), lanes, length, step_cost)
