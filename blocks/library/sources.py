"""Blocks without an input: Constant, Step, Sine, Table and Noise. What they emit is public."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from dpblocks.base.errors import InputError
from dpblocks.blocks.block import KNOWN, NOISE, Block, Known, Site, Terms
from dpblocks.blocks.parameters import matrices
from dpblocks.blocks.parameters.fields import require_between
from dpblocks.blocks.parameters.matrices import Matrix, inside, over_horizon
from dpblocks.theory.arrays import Array, Indices, covariance_root
from dpblocks.theory.linalg.operators import Operator

MAX_CHANNELS = 20_000_000


class Source(Block):
    """A block whose output is fixed in advance. A subclass gives `known`."""

    @property
    def inputs(self) -> tuple[str, ...]:
        return ()

    def known(self, site: Site) -> Known:
        raise NotImplementedError

    def width(self, output: str, site: Site) -> int:
        return self.known(site).width

    def matrices(self, site: Site) -> Sequence[Terms]:
        return [{("out", KNOWN): Operator.identity(site.width("out"))}]

    def _vector(self, name: str, site: Site) -> Array:
        with inside(name):
            vector: Array = matrices.read_vector(getattr(self, name), site.scope.constant())[0, 0]
        return vector


class Constant(Source):
    """out = value.

    Parameters:
        value: A number or a vector.
    """

    value: Matrix

    def known(self, site: Site) -> Known:
        value = self._vector("value", site)
        return Known(len(value), partial(_switch, 0, value, value), value)


class Step(Source):
    """out = before until step `at`, and after from then on.

    Parameters:
        at: The step at which it switches. It counts steps, not time.
        after: The value from that step on: a number or a vector.
        before: The value until then. By default, 0.
    """

    at: int = 0
    after: Matrix = 1
    before: Matrix = None

    def check(self) -> None:
        require_between("at", self.at, 0, 2**62)

    def known(self, site: Site) -> Known:
        after = self._vector("after", site)
        before = np.zeros_like(after) if self.before is None else self._vector("before", site)
        if len(before) != len(after):
            raise InputError(f"has {len(before)} entries, but 'after' has {len(after)}", at=("before",))
        return Known(len(after), partial(_switch, self.at, before, after), after)


class Sine(Source):
    """out = amplitude sin(2 pi t / period + phase), where t is the step.

    Parameters:
        period: The period, in steps.
        amplitude: A number, or a vector for several channels.
        phase: The phase at step 0, in radians.
    """

    period: float
    amplitude: Matrix = 1
    phase: float = 0.0

    def check(self) -> None:
        if self.period <= 0:
            raise InputError(f"must be above 0; found {self.period:g}", at=("period",))

    def known(self, site: Site) -> Known:
        amplitude = self._vector("amplitude", site)
        return Known(len(amplitude), partial(_sine, self.period, self.phase, amplitude))


class Table(Source):
    """out = row t of a table, at step t.

    Parameters:
        values: A row for each step, and a column for each channel. A flat list is one channel.
        repeat: If true, the table starts again after its last row. Otherwise that row is held.
    """

    values: Matrix
    repeat: bool = False

    def known(self, site: Site) -> Known:
        with inside("values"):
            rows = matrices.read(self.values, site.scope.constant())[0, 0]
        if isinstance(self.values, tuple | np.ndarray) and np.ndim(self.values[0]) == 0:
            rows = rows.T
        return Known(rows.shape[1], partial(_look_up, rows, self.repeat), None if self.repeat else rows[-1])


class Noise(Block):
    """White Gaussian noise with mean 0. It models a disturbance, and does not count toward privacy.

    Parameters:
        covariance: The covariance of one step's value, whatever the sample time. A number means that variance
            on each channel.
        channels: The number of channels. By default, the size of the covariance.
    """

    covariance: Matrix = 1
    channels: int | None = None

    @property
    def inputs(self) -> tuple[str, ...]:
        return ()

    def check(self) -> None:
        require_between("channels", self.channels, 1, MAX_CHANNELS)

    def width(self, output: str, site: Site) -> int:
        with inside("covariance"):
            return self.channels or int(matrices.read(self.covariance, site.scope).shape[-1])

    def draws(self, site: Site) -> int:
        return site.width("out")

    def matrices(self, site: Site) -> Sequence[Terms]:
        width = site.width("out")
        with inside("covariance"):
            size = 1 if matrices.form_of(self.covariance) == "number" else width
            stack = over_horizon(matrices.read_covariance(self.covariance, site.scope, size), site.scope)
        blocks = np.broadcast_to(covariance_root(stack), (len(stack), width // size, size, size))
        return [{("out", NOISE): Operator.block_diagonal([step])} for step in blocks]


def _switch(at: int, before: Array, after: Array, steps: Indices) -> Array:
    return np.where(steps[:, None] < at, before, after)


def _sine(period: float, phase: float, amplitude: Array, steps: Indices) -> Array:
    return np.sin(2 * np.pi * (steps[:, None] % period) / period + phase) * amplitude


def _look_up(rows: Array, repeat: bool, steps: Indices) -> Array:
    return rows[steps % len(rows) if repeat else np.minimum(steps, len(rows) - 1)]


BLOCKS = (Constant, Step, Sine, Table, Noise)
