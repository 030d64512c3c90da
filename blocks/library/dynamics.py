"""Linear blocks with a state: Delay, MovingSum, StateSpace and SampleHold."""

from collections.abc import Sequence
from dataclasses import field
from typing import ClassVar

import numpy as np

from dpblocks.base.errors import InputError
from dpblocks.blocks.block import STATE, Block, Initial, Site, Terms, passing
from dpblocks.blocks.channels import Channels
from dpblocks.blocks.parameters import matrices
from dpblocks.blocks.parameters.agent_group import require_sample_time
from dpblocks.blocks.parameters.fields import require_between
from dpblocks.blocks.parameters.matrices import Matrix, inside, over_horizon, require_shape
from dpblocks.theory.arrays import Array
from dpblocks.theory.linalg.operators import Operator
from dpblocks.theory.systems.sampling import sampled

MOST_HELD_STEPS = 10_000


class Delay(Block):
    """out(t) = in(t - steps).

    Parameters:
        steps: The length of the delay.
        x0: The output until the first input arrives. By default, 0. Giving it also fixes the block's width,
            which a feedback loop may need.
    """

    folds: ClassVar[bool] = True

    steps: int = 1
    x0: Matrix = None

    @property
    def follows_input(self) -> bool:
        return True

    def check(self) -> None:
        require_between("steps", self.steps, 1, MOST_HELD_STEPS)

    def feedthrough(self, output: str) -> tuple[str, ...]:
        return ()

    def width(self, output: str, site: Site) -> int | Channels:
        return site.layout() if self.x0 is None else len(_vector(self.x0, site))

    def states(self, site: Site) -> Channels:
        return Channels.joined([site.layout("out")] * self.steps)

    def initial(self, site: Site) -> Initial:
        return (
            super().initial(site) if self.x0 is None else Initial(np.tile(_vector(self.x0, site), self.steps))
        )

    def matrices(self, site: Site) -> Sequence[Terms]:
        if self.x0 is not None:
            _vector(self.x0, site, site.width())
            site.layout().require_unfolded()
        width = site.layout().folded_width
        size = width * self.steps
        oldest = Operator.selection(np.arange(size - width, size), size)
        return [{**_shift_register(width, self.steps), ("out", STATE): oldest}]


class MovingSum(Block):
    """out(t) = in(t) + in(t - 1) + ... + in(t - steps + 1), for each channel. At first it sums the steps so far.

    After the noise it costs no privacy and has an interval, and a release makes it the sum of the published values.

    Parameters:
        steps: How many steps to add up. By default, all of them.
    """

    folds: ClassVar[bool] = True

    steps: int | None = None

    @property
    def follows_input(self) -> bool:
        return self.steps == 1

    def check(self) -> None:
        require_between("steps", self.steps, 1, MOST_HELD_STEPS)

    def states(self, site: Site) -> int | Channels:
        held = 1 if self.steps is None else self.steps - 1
        return Channels.joined([site.layout("out")] * held) if held else 0

    def matrices(self, site: Site) -> Sequence[Terms]:
        width = site.layout().folded_width
        identity = Operator.identity(width)
        if self.steps is None:
            return [{(to, source): identity for to in ("out", STATE) for source in ("in", STATE)}]
        if self.steps == 1:
            return passing(site)
        total = Operator.hstack([identity] * (self.steps - 1))
        return [{**_shift_register(width, self.steps - 1), ("out", "in"): identity, ("out", STATE): total}]


class StateSpace(Block):
    """A linear system: x(t+1) = A x + B in, and out = C x + D in.

    Parameters:
        A: The state matrix.
        B: The input matrix.
        C: The output matrix.
        D: The direct feedthrough. By default, 0.
        x0: The state at step 0. By default, 0.
        continuous: If true, A and B are those of dx/dt. They are sampled exactly at the scenario's
            `sample_time`, with the input held.
        dt: The sample time that discrete matrices were made for. If the scenario sets another, it is refused.
    """

    A: Matrix
    B: Matrix
    C: Matrix
    D: Matrix = None
    x0: Matrix = None
    continuous: bool = False
    dt: float | None = field(default=None, compare=False)

    def feedthrough(self, output: str) -> tuple[str, ...]:
        return () if _is_zero(self.D) else ("in",)

    def width(self, output: str, site: Site) -> int:
        return int(self._read("C", site, None, site.width(STATE)).shape[-2])

    def states(self, site: Site) -> int:
        return int(self._read("A", site, None, None).shape[-2])

    def initial(self, site: Site) -> Initial:
        return (
            super().initial(site) if _is_zero(self.x0) else Initial(_vector(self.x0, site, site.width(STATE)))
        )

    def matrices(self, site: Site) -> Sequence[Terms]:
        keys = {"A": (STATE, STATE), "B": (STATE, "in"), "C": ("out", STATE)}
        if self.feedthrough("out"):
            keys["D"] = ("out", "in")
        stacks = {name: self._read(name, site, *map(site.width, key)) for name, key in keys.items()}
        require_sample_time(self.dt, self.continuous, site.scope)
        if self.continuous:
            with inside("A"):
                stacks = sampled(stacks, site.scope.sample_time)
        steps = range(max(map(len, stacks.values())))
        return [{keys[name]: Operator.of(one[t % len(one)]) for name, one in stacks.items()} for t in steps]

    def _read(self, name: str, site: Site, rows: int | None, columns: int | None) -> Array:
        with inside(name):
            stack = matrices.read(getattr(self, name), site.scope, (rows or 1, columns or 1))[:, 0]
            require_shape(stack, rows, columns, "the state, the input and the output have these sizes")
            return over_horizon(stack, site.scope, last_unused=name in "AB")


class SampleHold(Block):
    """Samples its input at steps 0, period, 2 period, ... and holds each sample until the next.

    Parameters:
        period: The number of steps between samples.
        approximate: If true, design treats the block as a plain wire. A steady-state filter after it needs this.
    """

    can_approximate: ClassVar[bool] = True

    period: int
    approximate: bool = False

    @property
    def gain_bound(self) -> float:
        return float(np.sqrt(self.period))

    @property
    def channelwise(self) -> bool:
        return True

    @property
    def follows_input(self) -> bool:
        return True

    def check(self) -> None:
        require_between("period", self.period, 1, MOST_HELD_STEPS)

    def states(self, site: Site) -> Channels:
        return site.layout()

    def matrices(self, site: Site) -> Sequence[Terms]:
        identity = Operator.identity(site.width())
        sample, hold = ({("out", source): identity, (STATE, source): identity} for source in ("in", STATE))
        return [sample, *[hold] * (self.period - 1)]

    def approximation(self, site: Site) -> Sequence[Terms] | None:
        return passing(site) if self.approximate else None


def _shift_register(width: int, steps: int) -> Terms:
    """The terms of a state that holds the last so many inputs, the newest first."""
    size = width * steps
    newer, older = (Operator.selection(np.arange(size - width) + shift, size) for shift in (0, width))
    return {(STATE, "in"): Operator.selection(np.arange(width), size).T, (STATE, STATE): older.T @ newer}


def _vector(value: Matrix, site: Site, size: int | None = None) -> Array:
    with inside("x0"):
        vector: Array = matrices.read_vector(value, site.scope.constant(), size or 1)[0, 0]
        if size not in (None, len(vector)):
            raise InputError(f"has {len(vector)} entries but must have {size}")
    return vector


def _is_zero(value: Matrix) -> bool:
    if isinstance(value, tuple):
        return all(map(_is_zero, value))
    return value is None or (not isinstance(value, str | dict) and not np.any(value))


BLOCKS = (Delay, MovingSum, StateSpace, SampleHold)
