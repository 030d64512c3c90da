"""Compiles a Diagram into a Plan.

It refuses leaks first, then gathers every mistake that needs no design, and then designs each block on demand.
Identical agents are folded; if the diagram turns out to tell some apart, it starts again with finer classes.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dpblocks.base.errors import InputError, raise_together
from dpblocks.blocks.block import KNOWN, NOISE, STATE, Known, Terms
from dpblocks.blocks.channels import Asymmetry, Channels, Fold
from dpblocks.blocks.library.agent import Agent, Roster
from dpblocks.blocks.library.aggregator import Aggregator
from dpblocks.blocks.library.lqg import Regulator
from dpblocks.blocks.library.score import Score
from dpblocks.blocks.parameters.fields import frozen_copy
from dpblocks.blocks.parameters.matrices import Scope
from dpblocks.blocks.signal_matrices import SignalMatrix
from dpblocks.blocks.site import LinearModel, Realisation
from dpblocks.design.solve import Options
from dpblocks.graphs.compile.freezing import plan_of
from dpblocks.graphs.compile.leaks import refuse_leaks
from dpblocks.graphs.compile.plan import Plan
from dpblocks.graphs.compile.rivals import Rival, best_of, rivals
from dpblocks.graphs.passes import noise_calibration, queries
from dpblocks.graphs.passes.aggregator.design import design_aggregator
from dpblocks.graphs.passes.aggregator.memory import require_events
from dpblocks.graphs.passes.aggregator.routes import routes_to_noise
from dpblocks.graphs.passes.control import lqr_design
from dpblocks.graphs.passes.control.lqr_problem import lqr_problem, plant, refuse_disturbance_as_control
from dpblocks.graphs.passes.filter import filter_model
from dpblocks.graphs.passes.filter.kalman_design import design_filter
from dpblocks.graphs.passes.filter.noisy_input import noisy_input
from dpblocks.graphs.passes.filter.upstream import linear_model, upstream_model
from dpblocks.graphs.passes.metric import metric
from dpblocks.graphs.passes.population_limit import refuse_vast_populations
from dpblocks.graphs.passes.queries import Circular, Context, NotYet, Result
from dpblocks.graphs.passes.stored import StoredDesign
from dpblocks.graphs.privacy.flow import PrivacyFlow
from dpblocks.graphs.topology.diagram import Diagram
from dpblocks.graphs.topology.ports import Port
from dpblocks.graphs.topology.wiring import Wiring
from dpblocks.theory.adaptive.filter import NoisyInput
from dpblocks.theory.arrays import Array
from dpblocks.theory.population import Population


@dataclass(frozen=True)
class BlockSite:
    """Answers a block's questions (see `Site`) from the passes."""

    context: Context
    name: str

    @property
    def scope(self) -> Scope:
        return self.context.wiring.scopes[self.name]

    def layout(self, port: str = "in") -> Channels:
        return queries.layout(self.context, self.name, port)

    def width(self, port: str = "in") -> int:
        return self.layout(port).width

    def sized_input(self) -> Channels:
        wiring = self.context.wiring
        wired = [port for port in wiring.blocks[self.name].inputs if Port(self.name, port) in wiring.drivers]
        if not wired:
            raise InputError("it has no input, so its class must define 'width'")
        for port in wired[:-1]:
            with suppress(Circular):
                return self.layout(port)
        return self.layout(wired[-1])

    def population(self) -> tuple[Population, Fold]:
        return queries.population(self.context, self.name)

    def aggregation(self) -> SignalMatrix:
        if self.context.wiring.of_type(Aggregator)[self.name].memory:
            require_events(self.context, self.name)
        return design_aggregator(self.context, self.name).matrix

    def aggregation_memory(self) -> Terms:
        return design_aggregator(self.context, self.name).memory

    def sigma(self) -> Array:
        return noise_calibration.sigma(self.context, self.name)

    def estimated(self, output: str = "estimate") -> Channels:
        return filter_model.estimated(self.context, self.name, output)

    def model(self, step: int = 0) -> LinearModel:
        return linear_model(self.context, self.name, step)

    def sources(self) -> Known | None:
        if isinstance(self.context.wiring.blocks[self.name], Regulator):
            return queries.joined_known(self.context, plant(self.context, self.name).sources)
        return upstream_model(self.context, self.name).known

    def noisy_input(self) -> NoisyInput:
        return noisy_input(self.context, self.name)

    def estimator(self) -> Realisation:
        return design_filter(self.context, self.name).realisation

    def regulator_widths(self) -> tuple[int, int]:
        problem = lqr_problem(self.context, self.name)
        return problem.inputs, problem.track.rows.width if problem.track else 0

    def actuator(self) -> tuple[Array, Array]:
        if found := plant(self.context, self.name).actuator:
            return found.x0, found.system.B.dense()
        return np.zeros(0), np.zeros((0, self.width("out")))

    def control_law(self) -> Sequence[Terms]:
        return lqr_design.design_regulator(self.context, self.name).terms


def compile_diagram(diagram: Diagram, options: Options | None = None) -> Plan:
    """Check a diagram, design its noise, gains and aggregators, and state its guarantee and its metric."""
    refuse_leaks([diagram])
    return compile_wiring(diagram, diagram.wiring, options or Options())


def plan(diagram: Diagram, *, solver: str = "auto", gap: float | None = None) -> Plan:
    """Design a diagram. `solver` is "auto", "sdp" or "direct"; `gap` is the relative gap to prove for D."""
    if not isinstance(diagram, Diagram):
        cure = "For a scenario, pass one of its topologies: scenario.topologies[name]."
        raise InputError(f"expected a Diagram, found {type(diagram).__name__}", cure=cure)
    return compile_diagram(diagram, Options(solver=solver, gap=gap))


def best_possible(diagram: Diagram, options: Options | None = None) -> float | None:
    """A proven lower bound on the metric over all constant matrices in the aggregators before the noise.

    None where there is no such aggregator, where one is not in that family, or where the bound is not proven.
    """
    wiring, options = diagram.wiring, options or Options()

    def free_aggregators(context: Context) -> list[str]:
        found = {
            name: block
            for name, block in wiring.of_type(Aggregator).items()
            if routes_to_noise(context, name)
        }
        are_constant = all(
            block.behaves_as(Aggregator)
            and block.is_static_gain
            and (block.is_designed or len(queries.matrices(context, name) or ()) == 1)
            for name, block in found.items()
        )
        return list(found) if are_constant else []

    free = dict.fromkeys(checked(diagram, wiring, options, free_aggregators), Aggregator(D="optimal"))
    if not free:
        return None
    return compile_wiring(diagram, replace(wiring, blocks={**wiring.blocks, **free}), options).lower_bound


def examine(diagram: Diagram) -> None:
    """Raise the mistakes and the leaks that can be found without designing anything."""
    checked(diagram, diagram.wiring, Options(), lambda _: None)


def compile_stored(
    diagram: Diagram,
    matrices: Mapping[str, Array],
    sigmas: Mapping[str, Array],
    memory: Mapping[str, Array] | None = None,
) -> Plan:
    """The plan with these `Plan.designed_matrices`, and this noise on each channel of the mechanisms that are named.

    No D is solved for. The guarantee is derived afresh, so noise that is too small for the budget is refused.
    """
    stored = StoredDesign(frozen_copy(matrices), frozen_copy(sigmas), memory)
    stored.require_blocks(diagram.wiring)
    return checked(diagram, diagram.wiring, Options(), partial(_designed, diagram), stored)


def compile_wiring(diagram: Diagram, wiring: Wiring, options: Options, baseline: str | None = None) -> Plan:
    """Compile a diagram with this wiring in place of its own, and any baseline in place of its optimal D."""

    def with_rivals(context: Context) -> tuple[Plan, list[Rival]]:
        found = _designed(diagram, context, baseline)
        return found, list(rivals(found, context))

    found, others = checked(diagram, wiring, options, with_rivals)
    return best_of(
        found, others, lambda rival: compile_wiring(diagram, rival.wiring, options, rival.baseline)
    )


def _designed(diagram: Diagram, context: Context, baseline: str | None = None) -> Plan:
    context.designing, context.baseline = True, baseline
    _ask_everything(context)
    return plan_of(diagram, context)


def checked(
    diagram: Diagram,
    wiring: Wiring,
    options: Options,
    then: Callable[[Context], Result],
    stored: StoredDesign | None = None,
) -> Result:
    """Run the cheap checks and then some work, again with finer classes of agents for as long as it asks."""
    flow = PrivacyFlow(wiring)
    if diagram.private:
        flow.refuse_leaks()
        for name in flow.released:
            flow.refuse_unknown_sensitivity(name)
    if stored is None:
        refuse_vast_populations(wiring)
    rosters = _rosters(wiring)
    classes = {
        name: roster.kinds() if wiring.blocks[name].folds else np.arange(len(roster.population))
        for name, roster in rosters.items()
    }
    while True:
        context = Context(
            wiring,
            diagram.privacy,
            diagram.private,
            diagram.horizon,
            options,
            rosters,
            classes,
            BlockSite,
            stored,
        )
        try:
            _ask_everything(context)
            return then(context)
        except Asymmetry as finer:
            classes = {**classes, **finer.classes}
        except RecursionError:
            cure = "Multiply some of its matrices together."
            raise InputError(
                "a chain of blocks is too long to analyse", cure=cure, place=wiring.place("wires")
            ) from None


def _rosters(wiring: Wiring) -> Mapping[str, Roster]:
    rosters, errors = {}, []
    for name, block in wiring.of_type(Agent).items():
        try:
            with wiring.blame(name):
                rosters[name] = block.roster(wiring.scopes[name])
        except InputError as error:
            errors.append(error)
    raise_together(errors)
    return rosters


def _ask_everything(context: Context) -> None:
    """Before design, gather all the mistakes that can be found. During it, stop at the first."""
    wiring, errors = context.wiring, []
    questions: list[Callable[[], object]] = []
    for name in dict.fromkeys([*(port.block for port in wiring.in_order(wiring.schedule)), *wiring.blocks]):
        block = wiring.blocks[name]
        wired = [port for port in block.inputs if Port(name, port) in wiring.drivers]
        questions += [
            partial(queries.layout, context, name, key)
            for key in (*block.outputs, *wired, STATE, NOISE, KNOWN)
        ]
        questions += [
            partial(question, context, name) for question in (queries.design_terms, queries.initial)
        ]
        if isinstance(block, Regulator):
            questions.append(partial(lqr_problem, context, name))
            with suppress(NotYet):
                refuse_disturbance_as_control(context, name)
        if isinstance(block, Score):
            questions.append(partial(metric.score_block, context, name))
    for question in questions:
        try:
            with suppress(NotYet):
                question()
        except InputError as error:
            if context.designing:
                raise
            errors.append(error)
    raise_together(errors)
