"""The interval of a Ratio, by Fieller's method.

For a numerator n and a denominator d with Gaussian errors, the interval holds each r for which n - r d is within z
standard errors of 0. That is exact however the two errors are correlated. It is bounded only if d itself is more
than z standard errors from 0, and it is not symmetric about n / d.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from dpblocks.blocks.library.nonlinear import Ratio
from dpblocks.graphs.program.interconnect import Form, combine
from dpblocks.graphs.program.program import Program
from dpblocks.graphs.topology.ports import Port
from dpblocks.theory.arrays import Array
from dpblocks.theory.linalg.operators import Operator


class Spread(NamedTuple):
    """What an interval follows from, at any level. It is built around the value plus `shift`, which has `variance`.

    For a ratio r, `skew` is cov(n - r d, d) / d^2 and `doubt` is var(d) / d^2. For any other value both are 0.
    """

    variance: Array
    shift: Array
    skew: Array
    doubt: Array

    def ends(self, z: Array) -> tuple[Array, Array]:
        """The ends of the interval of z standard errors, less the value. NaN where it has no bound."""
        room = 1 - z**2 * self.doubt
        room = np.where(room > 0, room, np.nan)
        middle = self.shift - z**2 * self.skew / room
        reach = z * np.sqrt((z * self.skew) ** 2 + room * self.variance) / room
        return middle - reach, middle + reach


class Quotients:
    """The channels of a Publish block, each written as n / d. One that reads no Ratio has d = 1.

    `form` has them as matrices times signals. `rows` stacks n, d and n + d, whose three variances give the covariance.
    It `is_mixed` if a channel adds a ratio to another, or to a signal that has an error.
    """

    def __init__(self, program: Program, form: Form, is_noiseless: Callable[[Port], bool]) -> None:
        weights = {port: M.dense() for port, M in form.items() if program.block(port.block).behaves_as(Ratio)}
        others = {port: M for port, M in form.items() if port not in weights and not is_noiseless(port)}
        counts = sum(np.count_nonzero(M, axis=1) for M in weights.values())
        self._is_ratio = np.asarray(counts > 0)
        self.is_mixed = bool(np.any(counts > 1)) or any(
            (M.T.used_columns() & self._is_ratio).any() for M in others.values()
        )
        above, below = [], []
        for port, M in weights.items():
            n, d = (program.wiring.drivers[Port(port.block, one)] for one in ("numerator", "denominator"))
            chosen = M != 0 if program.width(d) > 1 else M.any(axis=1, keepdims=True)
            above.append((Operator.of(M), {n: Operator.identity(program.width(n))}))
            below.append((Operator.of(chosen.astype(float)), {d: Operator.identity(program.width(d))}))
        self._n, self._d, one = combine(above), combine(below), Operator.identity(len(self._is_ratio))
        to_n, to_d = Operator.vstack([one, one * 0, one]), Operator.vstack([one * 0, one, one])
        self.rows = combine([(to_n, self._n), (to_n, others), (to_d, self._d)])

    def spread(self, signals: Mapping[Port, Array], variances: Array, shifts: Array) -> Spread:
        """From the variances and the shifts of the `rows`. All have axes (step, run, channel)."""
        n, d = (sum(signals[port] @ M.dense().T for port, M in form.items()) for form in (self._n, self._d))
        d = np.where(self._is_ratio, d, 1.0)
        (of_n, of_d, of_both), (to_n, to_d, _) = np.split(variances, 3, axis=-1), np.split(shifts, 3, axis=-1)
        bound = np.sqrt(of_n * of_d)
        covariance = np.clip((of_both - of_n - of_d) / 2, -bound, bound)
        with np.errstate(all="ignore"):
            r, scale = (n + to_n) / (d + to_d), 1 / (d + to_d) ** 2
            variance = np.maximum(of_n - 2 * r * covariance + r**2 * of_d, 0)
            return Spread(scale * variance, r - n / d, scale * (covariance - r * of_d), scale * of_d)
