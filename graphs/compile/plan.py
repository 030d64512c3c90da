"""A compiled diagram: its guarantee, its design, and its metric before any simulation."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from dpblocks.base.display import Displayed
from dpblocks.blocks.block import KNOWN, STATE
from dpblocks.blocks.channels import Channels, unfold
from dpblocks.blocks.estimator import Estimator
from dpblocks.blocks.library.agent import Roster
from dpblocks.blocks.library.aggregator import LETTERS, Aggregator
from dpblocks.blocks.library.lqg import Regulator
from dpblocks.blocks.signal_matrices import SignalMatrix
from dpblocks.design.solve import Design
from dpblocks.graphs.privacy.designed import Analysis
from dpblocks.graphs.privacy.flow import PrivacyFlow
from dpblocks.graphs.privacy.guarantee import Guarantee
from dpblocks.graphs.privacy.mechanism import noise_of
from dpblocks.graphs.privacy.sensitivity import private_view
from dpblocks.graphs.program.filters import FilterDesign
from dpblocks.graphs.program.program import Program
from dpblocks.graphs.topology.diagram import Diagram
from dpblocks.graphs.topology.ports import Port
from dpblocks.graphs.topology.wiring import Wiring
from dpblocks.theory.arrays import Array
from dpblocks.theory.population import Population

MAX_SVD_WORK = 1e10  # multiplications: a few seconds
# The gains of u = -K in - Kd disturbance + N reference + Nk known, with what each acts on and its sign.
REGULATOR_GAINS = {
    "gain": ("in", -1),
    "disturbance_gain": ("disturbance", -1),
    "reference_gain": ("reference", 1),
    "source_gain": (KNOWN, 1),
}


@dataclass(frozen=True)
class Signal:
    """An output. Its status is "private", "noisy", "public" or "published"; all but the first are publishable."""

    port: Port
    width: int
    status: str


@dataclass(frozen=True, eq=False)
class Plan(Displayed):
    """`metric` is "mse", "cost", "score" or None. `predicted` is its steady-state value, or its mean over the horizon.

    `lower_bound` is proven for every choice of the optimal aggregators. Whatever is not established is None,
    and one of the `notes` says why.

    `folded` is the design itself, and `chosen` names the aggregators whose matrices it chose. The plan
    `publishes_conditional_mean` if the metric is the error of exact Kalman filters.
    """

    diagram: Diagram = field(repr=False)
    guarantee: Guarantee
    metric: str | None
    predicted: float | None
    lower_bound: float | None
    notes: tuple[str, ...]
    designs: Mapping[str, Design] = field(repr=False)
    folded: Program = field(repr=False)
    chosen: tuple[str, ...] = field(repr=False)
    publishes_conditional_mean: bool = field(repr=False)

    @property
    def D(self) -> Array | None:
        """The matrix from the measurements to the noise, if there is one such that holds an Aggregator."""
        return _dense(self._aggregation, None)

    @property
    def D_shape(self) -> tuple[int, int] | None:
        """The shape of D, without forming it."""
        return (self._aggregation[0].rows.width, self._aggregation[1].width) if self._aggregation else None

    @property
    def D_columns(self) -> Channels | None:
        """The channels that D multiplies."""
        return self._aggregation[1] if self._aggregation else None

    @property
    def distinct_channels(self) -> int:
        """The measurements that remain once identical agents are merged. The time to design grows with them."""
        layouts = (self.channels(name, "y") for name in self.rosters)
        return sum(int(np.count_nonzero(~layout.is_difference)) for layout in layouts)

    @property
    def sigma(self) -> Array | None:
        """The noise on each channel of each mechanism, in the order of their names."""
        noises = [self._sigma(name) for name in self.privacy_flow.mechanisms]
        return np.concatenate(noises) if noises else None

    @property
    def interrupted(self) -> bool:
        """Whether Ctrl-C cut a design short."""
        return any(design.interrupted for design in self.designs.values())

    def finished(self) -> Plan:
        """The plan, for work that needs the final design. Raises KeyboardInterrupt if Ctrl-C cut that short."""
        if self.interrupted:
            raise KeyboardInterrupt
        return self

    @property
    def wiring(self) -> Wiring:
        """The blocks and wires that were compiled."""
        return self.folded.wiring

    @cached_property
    def privacy_flow(self) -> PrivacyFlow:
        """Which signals are private, which blocks add the noise, and what is published."""
        return PrivacyFlow(self.wiring)

    @property
    def rosters(self) -> Mapping[str, Roster]:
        """The agents of each Agent block, with their names."""
        return self.folded.rosters

    @property
    def populations(self) -> dict[str, Population]:
        """The models of the agents of each Agent block, at full size."""
        return {name: roster.population for name, roster in self.rosters.items()}

    def channels(self, name: str, port: str = "in") -> Channels:
        """The channels of a block's port, or of its STATE or NOISE, as they are folded."""
        return self.folded.layout(name, port)

    def filter(self, name: str) -> FilterDesign:
        """A Kalman filter's model and gains, on folded channels."""
        return self.folded.filters[name]

    @property
    def designed_matrices(self) -> dict[str, Array]:
        """At full size, the D of each aggregator whose rows a solver has found, or that has individual channels.

        One with memory also has NAME/A, NAME/B and NAME/C. `compile_stored` takes these arrays back.
        """
        return {
            name if letter == "D" else f"{name}/{letter}": unfold(matrix.at(0), matrix.rows, columns).dense()
            for name in self.chosen
            for letter, (matrix, columns) in self._state_space(name).items()
        }

    def expected_by_step(self, steps: int) -> Array | None:
        """The exact mean of each step's loss, transient included; None unless the diagram is linear."""
        return self.folded.expected_by_step(steps)

    def arrays(self, max_entries: int | None = None) -> dict[str, Array]:
        """The design by name: D, sigma, and BLOCK/D, /sigma, /singular_values and /gain.

        An Aggregator with memory has BLOCK/memory_A, _B, _C and _D in place of a D.

        A matrix that varies has the step as its first axis. Those of over `max_entries` are left out.
        """
        matrices = {"D": self._aggregation}
        found: dict[str, Array | None] = {"sigma": self.sigma}
        for name, block in self.wiring.blocks.items():
            if isinstance(block, Aggregator):
                prefix = "memory_" if self.channels(name, STATE).width else ""
                matrices |= {
                    f"{name}/{prefix}{letter}": one for letter, one in self._state_space(name).items()
                }
            elif isinstance(block, Regulator):
                for key, (source, sign) in REGULATOR_GAINS.items():
                    matrices[f"{name}/{key}"] = self._term(name, "out", source, sign)
                if (own := _dense(self._term(name, "out", STATE, -1), max_entries)) is not None:
                    sums = self.channels(name, "integral").width if "integral" in block.outputs else 0
                    gains_on = {"integral": own[..., :sums], "actuator": own[..., sums:]}
                    found |= {f"{name}/{key}_gain": one for key, one in gains_on.items() if one.size}
            elif isinstance(block, Estimator) and block.is_exact and self.filter(name).realisation.terms:
                design = self.filter(name)
                gains = SignalMatrix(
                    tuple(step.gain for step in design.gains.steps), design.realisation.states
                )
                matrices[f"{name}/gain"] = (gains, self.channels(name))
            elif name in self.privacy_flow.mechanisms:
                found[f"{name}/sigma"] = self._sigma(name)
        found |= {key: _dense(matrix, max_entries) for key, matrix in matrices.items()}
        found["singular_values"] = self.singular_values
        return {
            key: array
            for key, array in sorted(found.items())
            if array is not None and array.size <= (max_entries or np.inf)
        }

    @property
    def singular_values(self) -> Array | None:
        """The singular values of D, if it is constant and not far too large."""
        if self._aggregation is None:
            return None
        matrix, _ = self._aggregation
        rows, columns = matrix.at(0).shape
        if (
            len(matrix.steps) > 1
            or matrix.rows.is_folded
            or rows * columns * min(rows, columns) > MAX_SVD_WORK
        ):
            return None
        return np.asarray(np.linalg.svd(matrix.at(0).dense(), compute_uv=False), dtype=np.float64)

    @cached_property
    def signals(self) -> Mapping[str, Signal]:
        """Every output, by the name that a log gives it."""
        statuses = self.privacy_flow.statuses(self.guarantee.private)
        return {
            self.wiring.label(port): Signal(port, self.channels(*port).width, status)
            for port, status in statuses.items()
        }

    @cached_property
    def program(self) -> Program:
        """The diagram at full size, ready to step."""
        return self.folded.unfolded()

    def _term(self, name: str, to: str, source: str, sign: int = 1) -> tuple[SignalMatrix, Channels] | None:
        """One term of a block at each step, with the channels of its columns. None if it has no such term."""
        steps = self.folded.parts[name].terms
        if not steps or any((to, source) not in terms for terms in steps):
            return None
        matrices = tuple(terms[to, source] * sign for terms in steps)
        return SignalMatrix(matrices, self.channels(name, to)), self.channels(name, source)

    def _state_space(self, name: str) -> dict[str, tuple[SignalMatrix, Channels]]:
        """An aggregator's D, and its A, B and C if it has memory."""
        return {letter: term for letter, key in LETTERS.items() if (term := self._term(name, *key))}

    def _sigma(self, name: str) -> Array:
        return noise_of(self.folded, name)[self.channels(name).homes]

    @cached_property
    def _aggregation(self) -> tuple[SignalMatrix, Channels] | None:
        """The matrix from y to the one mechanism that an Aggregator feeds; or else that of the one Aggregator."""
        program, wiring, analysis = self.folded, self.wiring, Analysis(self.folded)
        aggregators = wiring.of_type(Aggregator)
        views = {name: private_view(analysis, wiring.feeding(name)) for name in self.privacy_flow.mechanisms}
        views = {name: view for name, view in views.items() if set(view.blocks) & set(aggregators)}
        if len(views) == 1:
            ((name, view),) = views.items()
            if all(port.block in self.rosters for port in view.cuts) and not view.variables(STATE):
                snapshots = map(view.at, view.steps(program.horizon))
                steps = tuple(
                    one.system([one.whole(wiring.feeding(name)[0])], view.cuts).D for one in snapshots
                )
                return SignalMatrix(steps, self.channels(name)), Channels.joined(
                    self.channels(*port) for port in view.cuts
                )
        if len(aggregators) == 1:
            (name,) = aggregators
            if not self.channels(name, STATE).width:
                return self._term(name, "out", "in")
        return None


def _dense(sized: tuple[SignalMatrix, Channels] | None, max_entries: int | None) -> Array | None:
    if sized is None:
        return None
    matrix, columns = sized
    if len(matrix.steps) * matrix.rows.width * columns.width > (max_entries or np.inf):
        return None
    stack = np.stack([unfold(step, matrix.rows, columns).dense() for step in matrix.steps])
    return stack[0] if len(stack) == 1 else stack
