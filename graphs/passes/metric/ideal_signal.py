"""Finds what a signal stands for: the function of the true state that it would equal without error, noise or lag.

A static gain multiplies that function by its matrix. A block whose output follows its input, such as a delay, a
saturation or a low-pass filter, leaves it as it is. So a published estimate is compared with L x, wherever the
noise is added. Past any other block, such as an integrator, a signal has no known meaning.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import networkx as nx
import numpy as np

from dpblocks.blocks.block import NOISE, STATE, Terms
from dpblocks.blocks.estimator import Estimator, is_estimate
from dpblocks.blocks.library.lqg import Regulator
from dpblocks.graphs.passes import queries
from dpblocks.graphs.passes.filter.filter_model import estimated, estimator
from dpblocks.graphs.passes.queries import Context
from dpblocks.graphs.program.interconnect import Form, View, at_step, combine
from dpblocks.graphs.topology.measured import observed_agents
from dpblocks.graphs.topology.ports import Port
from dpblocks.theory.linalg.operators import Operator
from dpblocks.theory.tolerances import ON_UNIT_CIRCLE

# A smoother whose coefficients were rounded to four digits still has a gain of 1 at zero frequency.
UNIT_GAIN = 1e-3


@dataclass(frozen=True)
class IdealSignal:
    """A linear function, at each step, of estimates, agents' outputs and sources.

    `distortion` names a block that makes the real signal differ from it, and `unexplained` a block of a user's
    that is only presumed to follow its input.
    """

    steps: Sequence[Form]
    distortion: str | None
    unexplained: str | None

    @property
    def is_exact(self) -> bool:
        return self.distortion is None


def ideal_view(context: Context, output: Port) -> View:
    """The blocks behind an output, as far back as agents, estimators and sources. Random sources count as zero."""
    blocks = context.wiring.blocks

    def is_origin(port: Port) -> bool:
        block = blocks[port.block]
        return port.block in context.rosters or isinstance(block, Estimator) or not block.inputs

    def is_noise(port: Port) -> bool:
        is_source = port.block not in context.rosters and not blocks[port.block].inputs
        return is_source and context.size(Port(port.block, NOISE)) > 0

    return context.network(_carried).view(
        [output], lambda port: is_origin(port) and not is_noise(port), is_noise
    )


def why_meaningless(context: Context, output: Port) -> str | None:
    """Why an output stands for no known function of the state; None if it stands for one."""
    view, wiring = ideal_view(context, output), context.wiring
    for port in view.cuts:
        if isinstance(block := wiring.blocks[port.block], Estimator) and not is_estimate(block, port.name):
            return f"{port} is not an estimate of the state"
    for name in view.blocks:
        readers = [
            source for other in view.blocks for source in wiring.feeding(other) if source.block == name
        ]
        if not view.network.terms(name) or any(
            port.name in wiring.blocks[name].public_outputs for port in readers
        ):
            return f"the output of '{name}' does not stand for the same quantity as its input"
    if not nx.is_directed_acyclic_graph(loops := wiring.graph.subgraph(view.blocks)):
        return f"'{nx.find_cycle(loops)[0][0]}' is in a feedback loop"
    return None


def ideal_signal(context: Context, output: Port) -> IdealSignal | None:
    """None where the signal's meaning cannot be followed."""
    if why_meaningless(context, output):
        return None
    view, blocks = ideal_view(context, output), context.wiring.blocks
    inexact = [name for name in view.blocks if not blocks[name].is_static_gain]
    noises = sorted(port.block for port in view.stops - set(view.cuts))
    unexplained = (
        name
        for name in inexact
        if blocks[name].follows_input is None and not queries.exact_terms(context, name)
    )
    return IdealSignal(
        [view.at(step).signal(output) for step in view.steps(context.horizon)],
        next(iter(inexact + noises), None),
        next(unexplained, None),
    )


def truth(context: Context, ideal: IdealSignal) -> list[Form] | None:
    """An ideal signal in terms of the true states and the sources. None if a filter's state is not the agents'."""
    meanings = {port: _meaning(context, port) for form in ideal.steps for port in form}
    if not all(meanings.values()):
        return None
    steps = max(len(ideal.steps), *map(len, meanings.values()), 1)
    return [
        combine(
            (matrix, at_step(meanings[port], step)) for port, matrix in at_step(ideal.steps, step).items()
        )
        for step in range(steps)
    ]


def _meaning(context: Context, port: Port) -> list[Form]:
    """An origin in terms of the true states, at each step; empty if that is not known."""
    identity = Operator.identity(context.size(port))
    if port.block in context.rosters and port.name == "y":
        steps = queries.matrices(context, port.block) or ()
        return [{Port(port.block, "x"): terms["y", STATE]} for terms in steps]
    if not isinstance(context.wiring.blocks[port.block], Estimator):
        return [{port: identity}]
    states = [Port(name, "x") for name in observed_agents(context.wiring, port.block)]
    if sum(queries.layout(context, *state).width for state in states) != estimated(context, port.block).width:
        return []
    form, first = {}, 0
    for state in states:
        if estimator(context, port.block).own_model:
            queries.layout(context, *state).require_unfolded()
        form[state] = identity.columns(slice(first, first + context.size(state)))
        first += context.size(state)
    return [form]


def _carried(context: Context, name: str) -> Sequence[Terms] | None:
    """The matrices by which a block carries meaning from its inputs to its output; None if it carries none."""
    block = context.wiring.blocks[name]
    if isinstance(block, Regulator):
        return None
    if block.is_static_gain:
        return queries.matrices(context, name)
    outputs = [port for port in block.outputs if port not in block.public_outputs]
    wired = [port for port in block.inputs if Port(name, port) in context.wiring.drivers]
    if (
        block.follows_input is False
        or not wired
        or len(outputs) != 1
        or (wired[1:] and not block.follows_input)
    ):
        return None
    way_in, way_out = (queries.layout(context, name, ports[0]) for ports in (wired, outputs))
    if not way_in.matches(way_out):
        return None
    if block.follows_input is None:
        steps = queries.matrices(context, name) or queries.design_terms(context, name)
        if steps is not None and not _has_unit_gain(steps, wired[0], outputs[0], way_in.folded_width):
            return None
    return [{(outputs[0], wired[0]): Operator.identity(way_in.folded_width)}]


def _has_unit_gain(steps: Sequence[Terms], source: str, target: str, width: int) -> bool:
    """Whether a linear block is constant and stable, and its output settles on a constant input."""
    if len(steps) > 1:
        return False
    (terms,) = steps
    gain = terms.get((target, source), Operator.zeros(width, width))
    if (STATE, source) in terms and (target, STATE) in terms:
        B, C = terms[STATE, source], terms[target, STATE]
        A = terms.get((STATE, STATE), Operator.zeros(B.shape[0], B.shape[0])).dense()
        if abs(np.linalg.eigvals(A)).max() >= 1 - ON_UNIT_CIRCLE:
            return False
        gain = gain + C @ Operator.of(np.linalg.solve(np.eye(len(A)) - A, B.dense()))
    return (gain - Operator.identity(width)).squared_norm() <= width * UNIT_GAIN**2
