"""A first-order estimate of the rounding error in a run's residual, from the size of its terms before they cancel.

The error of an estimate is a small difference of two signals. When both grow, as with an unstable plant, their
rounding errors come to swamp it.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dpblocks.blocks.block import NOISE, STATE
from dpblocks.graphs.program.interconnect import Form, at_step, combine
from dpblocks.graphs.topology.ports import Port
from dpblocks.runner.engine.assembly import DYNAMICS, Assembly
from dpblocks.runner.engine.batch import Batch
from dpblocks.runner.engine.seeded_noise import SeededNoise
from dpblocks.runner.monte_carlo.run_statistics import LOSS
from dpblocks.theory.arrays import Array
from dpblocks.theory.linalg.operators import Operator

SHORT_MEMORY = 10  # steps over which any loop may accumulate rounding errors; a slower one is measured
UNKNOWN_MEMORY = 1000  # steps, assumed where a non-linear block prevents measuring it
PERTURBATIONS = 4  # random ones, whose responses do not all cross zero at once
DIED_AWAY = 1e-3  # of a response's peak


class TermSizes(NamedTuple):
    """The squared terms sum to `weights @ variables**2`. `noise` is the draws' share, and `largest` a weight."""

    weights: Array
    noise: float
    largest: float


class RoundingModel:
    """`loss` is the row of the kernel's memory that holds the squared length of the residual."""

    def __init__(self, assembly: Assembly, loss: slice, steps: int, lanes: int) -> None:
        self._assembly, self._loss, self._steps, self._lanes = assembly, loss, steps, lanes
        self._sizes: dict[int, TermSizes] = {}

    def at(self, t: int) -> TermSizes:
        phase = int(self._assembly.phases[t % len(self._assembly.phases)])
        if phase not in self._sizes:
            weights = self._weights(t)
            noise = sum(weights[at].sum() for at in self._assembly.fused.variables(NOISE).values())
            self._sizes[phase] = TermSizes(weights, float(noise), float(weights.max(initial=0)))
        return self._sizes[phase]

    @property
    def most_accumulation(self) -> float:
        """A bound on `accumulation` that costs nothing."""
        return max(self._steps / SHORT_MEMORY, 1) ** 2

    @cached_property
    def accumulation(self) -> float:
        """The factor by which the loop's memory raises the squared rounding error, beyond a short memory's."""
        memory = min(self._steps, UNKNOWN_MEMORY) if self._assembly.fused.nonlinear else self._memory()
        return max(memory / SHORT_MEMORY, 1) ** 2

    def _memory(self) -> float:
        """For how many steps a perturbation of the state lingers in the residual."""
        batch = Batch(self._assembly, PERTURBATIONS, min(self._lanes, PERTURBATIONS))
        perturbations = SeededNoise(0, range(PERTURBATIONS))("perturbation", 0, batch.fused.states)
        batch.write(batch.map.next_states, perturbations.T)
        total = peak = 0.0
        for t in range(self._steps):
            batch.advance(range(t, t + 1), (DYNAMICS, LOSS))
            size = float(np.sqrt(batch.read(self._loss).sum()))
            if not DIED_AWAY * peak <= size < np.inf:
                break
            total, peak = total + size, max(peak, size)
        return total / peak if peak else 0.0

    def _weights(self, t: int) -> Array:
        fused, residual = self._assembly.fused, self._assembly.fused.program.residual
        assert residual is not None
        now, weights = fused.at(t), np.zeros(fused.size)

        def add(form: Form, row_weights: Array) -> None:
            for port, matrix in form.items():
                weights[fused.places[port]] += _squares_by_column(matrix, row_weights)

        def add_through(ports: list[Port], of_rows: Array) -> None:
            for port in ports:
                if fused.program.parts[port.block].is_linear:
                    add(now.target(port), of_rows[fused.places[port]])

        for port, matrix in at_step(residual.steps, t).items():
            add(combine([(matrix, now.signal(port))]), np.ones(residual.width))
        # What is rounded in a stage is in this step's residual, and what is rounded in a state is in the next.
        add_through(fused.stages[::-1], weights)
        direct, weights = weights, np.zeros(fused.size)
        add_through([Port(name, STATE) for name in fused.variables(STATE)], direct)
        add_through(fused.stages[::-1], weights)
        return direct + weights


def _squares_by_column(matrix: Operator, weights: Array) -> Array:
    """Each column's sum of squared entries, with these weights on the rows. The low-rank part counts apart."""
    squares = matrix.base.power(2) if sparse.issparse(matrix.base) else matrix.base**2
    inner = (matrix.left.T * weights) @ matrix.left
    total: Array = squares.T @ weights + abs(np.einsum("ij,ij->j", inner @ matrix.right, matrix.right))
    return total
