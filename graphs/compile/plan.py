"""A compiled diagram: its guarantee, its design, and its metric before any simulation."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from dpblocks.blocks.block import STATE
from dpblocks.blocks.channels import Channels, unfold
from dpblocks.blocks.estimator import Estimator
from dpblocks.blocks.library.agent import Roster
from dpblocks.blocks.library.aggregator import Aggregator
from dpblocks.blocks.library.lqg import Regulator
from dpblocks.blocks.signal_matrices import SignalMatrix
from dpblocks.design.solve import Design
from dpblocks.graphs.compile import unfolding
from dpblocks.graphs.passes import noise_calibration, queries
from dpblocks.graphs.passes.aggregator.design import Aggregation, design_aggregator
from dpblocks.graphs.passes.aggregator.memory import LETTERS
from dpblocks.graphs.passes.control.lqr_design import design_regulator
from dpblocks.graphs.passes.filter.kalman_design import FilterDesign, design_filter
from dpblocks.graphs.passes.metric import predicted_metric
from dpblocks.graphs.passes.metric.lower_bound import lower_bound
from dpblocks.graphs.passes.metric.metric import score
from dpblocks.graphs.passes.metric.scoring import Scoring
from dpblocks.graphs.passes.queries import Context, privacy_flow
from dpblocks.graphs.privacy.check import check
from dpblocks.graphs.privacy.flow import PrivacyFlow
from dpblocks.graphs.privacy.guarantee import Guarantee
from dpblocks.graphs.privacy.sensitivity import private_view
from dpblocks.graphs.program.program import Program
from dpblocks.graphs.topology.diagram import Diagram
from dpblocks.graphs.topology.ports import Port
from dpblocks.graphs.topology.wiring import Wiring
from dpblocks.theory.arrays import Array
from dpblocks.theory.population import Population

MAX_SVD_WORK = 1e10  # multiplications: a few seconds


@dataclass(frozen=True)
class Signal:
    """An output. Its status is "private", "noisy", "public" or "published"; all but the first are publishable."""

    port: Port
    width: int
    status: str


@dataclass(frozen=True, eq=False)
class Plan:
    """`metric` is "mse", "cost", "score" or None. `predicted` is its steady-state value, or its mean over the horizon.

    `lower_bound` is proven for every choice of the optimal aggregators. Whatever is not established is None,
    and one of the `notes` says why.
    """

    diagram: Diagram = field(repr=False)
    guarantee: Guarantee
    metric: str | None
    predicted: float | None
    lower_bound: float | None
    notes: tuple[str, ...]
    designs: Mapping[str, Design] = field(repr=False)
    context: Context = field(repr=False)
    score: Scoring | None = field(repr=False)

    @property
    def D(self) -> Array | None:
        """The matrix from the measurements to the noise, if there is one such that holds an Aggregator."""
        return _dense(self._aggregation, None)

    @property
    def D_shape(self) -> tuple[int, int] | None:
        """That of D, without forming it."""
        return (self._aggregation[0].rows.width, self._aggregation[1].width) if self._aggregation else None

    @property
    def distinct_channels(self) -> int:
        """The measurements that remain once identical agents are merged. The time to design grows with them."""
        layouts = (self.channels(name, "y") for name in self.context.rosters)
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
        """This plan, for work that needs the final design. If Ctrl-C cut the design short, it is raised again."""
        if self.interrupted:
            raise KeyboardInterrupt
        return self

    @property
    def wiring(self) -> Wiring:
        """The blocks and wires that were compiled."""
        return self.context.wiring

    @property
    def privacy_flow(self) -> PrivacyFlow:
        """Which signals are private, which blocks add the noise, and what is published."""
        return privacy_flow(self.context)

    @property
    def rosters(self) -> Mapping[str, Roster]:
        """The agents of each Agent block, with their names."""
        return self.context.rosters

    @property
    def populations(self) -> dict[str, Population]:
        """The models of the agents of each Agent block, at full size."""
        return {name: roster.population for name, roster in self.rosters.items()}

    def channels(self, name: str, port: str = "in") -> Channels:
        """The channels of a block's port, or of its STATE or NOISE, as they are folded."""
        return queries.layout(self.context, name, port)

    def filter(self, name: str) -> FilterDesign:
        """A filter's model and gains, on folded channels."""
        return design_filter(self.context, name)

    @property
    def designed_matrices(self) -> dict[str, Array]:
        """At full size, the D of each aggregator whose rows a solver has found, or that has individual channels.

        One with memory also has NAME/A, NAME/B and NAME/C. `pinned_blocks` turns these arrays back into blocks.
        """
        return {
            name if letter == "D" else f"{name}/{letter}": unfold(matrix.at(0), matrix.rows, columns).dense()
            for name, found in _designed_aggregators(self.context).items()
            if found.posed or found.individual
            for letter, (matrix, columns) in self._state_space(name).items()
        }

    @property
    def publishes_conditional_mean(self) -> bool:
        """Whether the metric is the error of exact Kalman filters, which is orthogonal to all that they saw."""
        return predicted_metric.is_conditional_mean(self.context, self.score)

    def expected_by_step(self, steps: int) -> Array | None:
        """The exact mean of each step's loss, transient included; None unless the diagram is linear."""
        return predicted_metric.expected_by_step(self.context, self.score, steps) if self.score else None

    def arrays(self, max_entries: int | None = None) -> dict[str, Array]:
        """The design by name: D, sigma, and BLOCK/D, /sigma, /singular_values and /gain.

        An Aggregator with memory has BLOCK/memory_A, _B, _C and _D in place of a D.

        A matrix that varies has the step as its first axis. Those of over `max_entries` are left out.
        """
        context, wiring = self.context, self.context.wiring
        matrices = {"D": self._aggregation}
        found: dict[str, Array | None] = {"sigma": self.sigma}
        for name, block in wiring.blocks.items():
            if isinstance(block, Aggregator) and self.channels(name, STATE).width:
                matrices |= {
                    f"{name}/memory_{letter}": one for letter, one in self._state_space(name).items()
                }
            elif isinstance(block, Aggregator):
                matrices[f"{name}/D"] = (block.matrix(context.site(name)), self.channels(name))
            elif isinstance(block, Regulator) and queries.matrices(context, name):
                for key, (gain, port) in design_regulator(context, name).named_gains.items():
                    matrices[f"{name}/{key}"] = (gain, self.channels(name, port))
            elif isinstance(block, Estimator) and block.is_exact and self.filter(name).realisation.terms:
                design = design_filter(context, name)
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
        """Those of D, if it is constant and not far too large."""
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
            self.context.wiring.label(port): Signal(port, self.channels(*port).width, status)
            for port, status in statuses.items()
        }

    @cached_property
    def program(self) -> Program:
        """The diagram at full size, ready to step."""
        return unfolding.program(self.context, self.score)

    def _state_space(self, name: str) -> dict[str, tuple[SignalMatrix, Channels]]:
        """Those of A, B, C and D that an aggregator has, each with the channels of its columns."""
        terms = (queries.matrices(self.context, name) or [{}])[0]
        return {
            letter: (SignalMatrix((terms[to, source],), self.channels(name, to)), self.channels(name, source))
            for letter, (to, source) in LETTERS.items()
            if (to, source) in terms
        }

    def _sigma(self, name: str) -> Array:
        return noise_calibration.sigma(self.context, name)[self.channels(name).homes]

    @cached_property
    def _aggregation(self) -> tuple[SignalMatrix, Channels] | None:
        context, wiring = self.context, self.context.wiring
        aggregators = wiring.of_type(Aggregator)
        views = {
            name: private_view(context.analysis, wiring.feeding(name))
            for name in self.privacy_flow.mechanisms
        }
        views = {name: view for name, view in views.items() if set(view.blocks) & set(aggregators)}
        if len(views) == 1:
            ((name, view),) = views.items()
            if all(port.block in context.rosters for port in view.cuts) and not view.variables("state"):
                snapshots = map(view.at, view.steps(context.horizon))
                steps = tuple(
                    one.system([one.whole(wiring.feeding(name)[0])], view.cuts).D for one in snapshots
                )
                columns = Channels.joined(queries.layout(context, *port) for port in view.cuts)
                return SignalMatrix(steps, self.channels(name)), columns
        if len(aggregators) == 1:
            ((name, block),) = aggregators.items()
            if not self.channels(name, STATE).width:
                return block.matrix(context.site(name)), self.channels(name)
        return None


def plan_of(diagram: Diagram, context: Context) -> Plan:
    guarantee, scored = _checked(context), score(context)
    value = predicted_metric.predicted(context, scored) if scored else None
    solved = {name: found for name, found in _designed_aggregators(context).items() if found.design}
    designs = {name: found.design for name, found in solved.items() if found.design}
    bound = lower_bound(context, solved, value) if solved and value is not None else None
    return Plan(
        diagram,
        guarantee,
        scored.metric.name if scored else None,
        value,
        bound,
        tuple(context.notes),
        designs,
        context,
        scored,
    )


def _checked(context: Context) -> Guarantee:
    guarantee = check(context)
    for caveat in guarantee.caveats:
        context.note(caveat)
    return guarantee


def _designed_aggregators(context: Context) -> dict[str, Aggregation]:
    aggregators = context.wiring.of_type(Aggregator)
    return {
        name: design_aggregator(context, name) for name, block in aggregators.items() if block.is_designed
    }


def _dense(sized: tuple[SignalMatrix, Channels] | None, max_entries: int | None) -> Array | None:
    if sized is None:
        return None
    matrix, columns = sized
    if len(matrix.steps) * matrix.rows.width * columns.width > (max_entries or np.inf):
        return None
    stack = np.stack([unfold(step, matrix.rows, columns).dense() for step in matrix.steps])
    return stack[0] if len(stack) == 1 else stack
