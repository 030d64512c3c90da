"""How a study is cut up. The cut depends on the diagram, the runs and the steps alone, since rounding depends on it."""

from dataclasses import dataclass

from dpblocks.runner.engine.fused_engine import Engine
from dpblocks.runner.engine.fusing import Fused

STEP_VALUES = 1 << 17  # of one step of a batch, to stay in the cache
CHUNK_VALUES = 1 << 18
MOST_STEP_VALUES = 1 << 21  # up to here, a large diagram's batch has enough runs to share its matrices
SHARES = 8  # batches into which a small study is cut, for the cores
FEW_RUNS, LONG, LEAPING_STATES = 24, 256, 400  # where stretches of one run go side by side
STRETCH = 32


@dataclass(frozen=True)
class Batching:
    """`runs` in a batch, which goes in chunks of `stretches` times `length` steps."""

    runs: int
    length: int
    stretches: int = 1

    @property
    def chunk(self) -> int:
        return self.length * self.stretches


def batching(fused: Fused, runs: int, steps: int) -> Batching:
    size = max(fused.size, 1)
    # Each step costs some calls whatever the batch, and a block's own code costs many.
    # With 256 runs, the rows of a fused product would collide in the cache.
    least, most = (128, 1024) if fused.coded else (64, 264)
    most = min(4096 if steps <= 64 else most, STEP_VALUES // size)
    most = max(most, min(16, MOST_STEP_VALUES // size), 1)
    batch = min(most, max(-(-runs // SHARES), least))
    if steps >= 64 * LONG and runs <= 2 * FEW_RUNS and _may_leap(fused):
        batch = min(batch, -(-runs // 4))
    batch = -(-runs // -(-runs // batch))  # as even as can be
    if batch > 8:
        batch = min(batch + -batch % 8, runs)  # whole vector registers
    if batch <= FEW_RUNS and steps >= LONG and _may_leap(fused):
        length = STRETCH + -STRETCH % fused.period
        stretches = min(max(2 * CHUNK_VALUES // (size * length), 32) // batch, -(-steps // length))
        if stretches >= 4 and Engine(fused, 0, range(0), length, stretches).leaps() is not None:
            return Batching(batch, length, stretches)
    return Batching(batch, min(max(CHUNK_VALUES // (size * batch), 1), 256, steps))


def _may_leap(fused: Fused) -> bool:
    is_small = fused.states <= LEAPING_STATES and fused.size <= 4 * LEAPING_STATES
    return is_small and not fused.coded and fused.period <= 2 * STRETCH and fused.program.horizon is None
