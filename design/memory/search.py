"""Designs the poles of a first stage together with all its weights, by L-BFGS.

Every entry of the stage's transfer matrix is a filter of order r: r + 1 weights on the orthonormal responses of a
lattice. So an agent's sensitivity is rho times the norm of its block of the weights X, stacked over the rows and the
r + 1 taps. As for a plain matrix, each block lies on a Stiefel manifold once it has a few rows of slack.

The poles belong either to the agents, with r states for each channel, or to the rows, with r states for each row.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import minimize

from dpblocks.base.errors import InputError
from dpblocks.design.memory.gradient import ByCovariances, ByResponses
from dpblocks.design.memory.lattice import LARGEST_PARAMETER, lattice
from dpblocks.design.memory.shared_filter import SharedFilter
from dpblocks.design.memory.stage import Stage
from dpblocks.design.problem.definition import Problem
from dpblocks.theory.arrays import Array, starts, transposed

# The size of new rows and of the slack at the start; at exactly zero they would have no gradient.
START_SIZE = 0.03
ROUND = 20  # steps of L-BFGS between two looks at the progress
LEAST_ROUND_GAIN = 1e-6  # the search ends once a round gains less than this share of the error


class StageSearch:
    """The parameters are those of the lattices, and then X above its slack, with axes (row and tap, channel)."""

    def __init__(self, problem: Problem, order: int, rows: int, *, by_agent: bool, dense: bool) -> None:
        widths, channels = problem.population.measurements, problem.channels
        agents = np.repeat(np.arange(len(widths)), widths)
        self._order, self._rows, self._multiplier = order, rows, problem.multiplier
        self._shape = (rows * (order + 1) + int(widths.max()), channels)
        self._rho = problem.population.rho[agents]
        self._blocks = [
            starts(widths)[widths == width, None] + np.arange(width) for width in np.unique(widths)
        ]
        self._owners = agents if by_agent else np.arange(rows)  # whose lattice each copy is
        self._states, self._lattices = order * len(self._owners), int(self._owners[-1]) + 1
        self._metric = (ByCovariances if dense else ByResponses)(problem, self._states)
        # Where the lattices and the weights stand in M = [[A, B], [C, D]]. The two forms are each other's transpose.
        states = np.arange(self._states).reshape(-1, order)
        taps = np.column_stack([states, self._states + np.arange(len(states))])
        if by_agent:
            self._lattice_entries = states[:, :, None], taps[:, None]
            self._weight_entries = self._states + np.arange(rows)[:, None, None], taps.T
        else:
            self._lattice_entries = taps[:, None], states[:, :, None]
            self._weight_entries = taps[:, :, None], self._states + np.arange(channels)
        # A pole that many agents share has a gradient as many times as large as that of one agent's weights.
        self._pole_unit = float(np.sqrt(self._lattices / len(widths)))

    def start(self, D: Array, shared: SharedFilter) -> Array:
        """Parameters near the stage f(z) D."""
        X = START_SIZE / np.sqrt(self._shape[0]) * np.random.default_rng(0).normal(size=self._shape)
        X[: len(D) * (self._order + 1)] = np.kron(D * self._rho, shared.taps[:, None])
        for columns in self._blocks:
            block = np.moveaxis(X[:, columns], 1, 0)
            values, vectors = np.linalg.eigh(transposed(block) @ block)
            slack = np.sqrt(np.maximum(1 - values, START_SIZE**2))[..., None] * transposed(vectors)
            X[-columns.shape[1] :, columns] = np.moveaxis(slack, 0, 1)
        return np.append(np.tile(shared.parameters / self._pole_unit, self._lattices), X)

    def descend(self, start: Array, most_steps: int, watch: Callable[[Array, float], None]) -> None:
        """Hand `watch` the parameters and their metric after each step."""
        values = [self.objective(start)[0]]

        def guarded(parameters: Array) -> tuple[float, Array]:
            value, gradient = self.objective(parameters)
            return min(value, values[0] + 1), gradient  # the line search steps back only from a finite value

        def look(intermediate_result: Any) -> None:
            values.append(intermediate_result.fun)
            watch(intermediate_result.x.copy(), float(np.exp(values[-1])))
            if len(values) > ROUND and values[-ROUND] - values[-1] < LEAST_ROUND_GAIN:
                raise StopIteration

        if np.isfinite(values[0]):
            limit = np.full(len(start), np.inf)
            limit[: self._lattices * self._order] = LARGEST_PARAMETER / self._pole_unit
            options = {"maxfun": most_steps, "maxiter": most_steps, "maxcor": 30, "ftol": 0, "gtol": 0}
            bounds = np.column_stack([-limit, limit])
            minimize(
                guarded, start, jac=True, method="L-BFGS-B", bounds=bounds, callback=look, options=options
            )

    def stage(self, parameters: Array) -> Stage:
        poles, X = self._split(parameters)
        stage = Stage.of(self._matrix(lattice(poles).update, self._orthonormal(X)[0]), self._states)
        return stage.times(self._multiplier * np.eye(self._rows))

    def objective(self, parameters: Array) -> tuple[float, Array]:
        """The logarithm of the metric, and its gradient; inf where the metric cannot be computed."""
        poles, X = self._split(parameters)
        try:
            with np.errstate(all="ignore"):
                form, (Q, inverses) = lattice(poles), self._orthonormal(X)
                value, by_M = self._metric(self._matrix(form.update, Q))
        except (InputError, np.linalg.LinAlgError):
            return np.inf, np.zeros_like(parameters)
        if not (0 < value < np.inf and np.isfinite(by_M).all()):
            return np.inf, np.zeros_like(parameters)
        by_update, by_X = np.zeros_like(form.update), np.zeros_like(X)
        np.add.at(by_update, self._owners, by_M[self._lattice_entries])
        by_weights = by_M[self._weight_entries].reshape(-1, X.shape[1])
        by_X[: len(by_weights)] = by_weights / (self._rho * self._multiplier)
        for columns, inverse in zip(self._blocks, inverses, strict=True):  # back through the QR factorisation
            block, by_block = (np.moveaxis(M[:, columns], 1, 0) for M in (Q, by_X))
            lower = np.tril(transposed(by_block) @ block)
            along = lower + transposed(np.tril(lower, -1))
            by_X[:, columns] = np.moveaxis((by_block - block @ along) @ transposed(inverse), 0, 1)
        return float(np.log(value)), np.append(self._pole_unit * form.gradient(by_update), by_X) / value

    def _split(self, parameters: Array) -> tuple[Array, Array]:
        poles, X = np.split(parameters, [self._lattices * self._order])
        return self._pole_unit * poles.reshape(self._lattices, -1), X.reshape(self._shape)

    def _orthonormal(self, X: Array) -> tuple[Array, list[Array]]:
        """Q of each block's QR factorisation, and the inverses of R."""
        Q, inverses = np.empty_like(X), []
        for columns in self._blocks:
            block = np.moveaxis(X[:, columns], 1, 0)
            lower = np.linalg.cholesky(transposed(block) @ block)
            inverses.append(transposed(np.asarray(np.linalg.inv(lower), dtype=np.float64)))
            Q[:, columns] = np.moveaxis(block @ inverses[-1], 0, 1)
        return Q, inverses

    def _matrix(self, updates: Array, Q: Array) -> Array:
        M = np.zeros((self._states + self._rows, self._states + Q.shape[1]))
        M[self._lattice_entries] = updates[self._owners]
        weights = Q[: self._rows * (self._order + 1)] / (self._rho * self._multiplier)
        M[self._weight_entries] = weights.reshape(self._rows, self._order + 1, -1)
        return M
