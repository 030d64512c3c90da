"""Parts of a program: the blocks between the agents' measurements and some outputs, and what reaches those."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace

import networkx as nx
import numpy as np

from dpblocks.blocks.block import NOISE, STATE, Initial, Terms
from dpblocks.blocks.library.agent import Agent
from dpblocks.blocks.library.lqg import Regulator
from dpblocks.graphs.program.interconnect import Form, at_step
from dpblocks.graphs.program.program import Part, Program
from dpblocks.graphs.topology.ports import Port
from dpblocks.runner.engine.stepper import Override
from dpblocks.theory.arrays import Array, Mask
from dpblocks.theory.linalg.operators import Operator


def behind(program: Program, outputs: Iterable[Port], given: Collection[str] = ()) -> Program:
    """The blocks that some outputs need. Agents and the `given` blocks become placeholders that give zero."""
    wiring = program.wiring
    blocks, stops = wiring.upstream(
        outputs, lambda port: port.block in given or isinstance(wiring.blocks[port.block], Agent)
    )
    parts = {name: program.parts[name] for name in blocks}
    parts |= {port.block: _placeholder(program.parts[port.block]) for port in stops}
    order = [port for port in program.order if port.block in blocks or port in stops]
    return replace(program, parts=parts, order=order, score=None)


def holding(values: Mapping[Port, Array]) -> dict[Port, Override]:
    """Overrides that set some outputs, whatever their blocks gave."""

    def hold(value: Array) -> Override:
        return lambda own: np.broadcast_to(value, own.shape)

    return {port: hold(value) for port, value in values.items()}


def static_forms(program: Program, outputs: Sequence[Port], wires: Collection[str]) -> list[Form]:
    """Some outputs, stacked, as matrices times the nearest signals that do not come from a static gain.

    The blocks in `wires` count as plain wires, and add their NOISE if they are linear and have no state. There is
    one form, or one for each step of a period or a horizon; none if the `wires` close a loop.
    """

    def terms(name: str) -> Sequence[Terms]:
        part = program.parts[name]
        if name not in wires or (part.is_linear and part.widths[NOISE] and not part.widths[STATE]):
            return part.terms or ()
        first = part.block.inputs[0]
        return [{(str(part.block.default_output), first): Operator.identity(part.widths[first])}]

    def is_cut(port: Port) -> bool:
        block = program.parts[port.block].block
        if port.block in wires:
            return port.name != block.default_output
        return not block.is_static_gain or isinstance(block, Regulator)

    view = replace(program.network, terms=terms).view(outputs, is_cut)
    if not nx.is_directed_acyclic_graph(program.wiring.graph.subgraph(view.blocks)):
        return []
    forms: list[Form] = []
    for snapshot in map(view.at, view.steps(program.horizon)):
        own = [(snapshot.signal(port), program.width(port)) for port in outputs]
        variables = dict.fromkeys(port for form, _ in own for port in form)
        forms.append(
            {port: Operator.vstack([snapshot.matrix(*one, [port]) for one in own]) for port in variables}
        )
    return forms


def reached_by_agents(program: Program, output: Port, t: range, marked: Mapping[str, Mask]) -> Mask | None:
    """The channels of an output that the marked channels of y reach at steps t; None if memory is in the way.

    The masks and the result have axes (step, channel).
    """
    part = program.parts[output.block]
    reached = np.zeros((len(t), program.width(output)), dtype=bool)
    if isinstance(part.block, Agent):
        return marked.get(output.block, reached)
    if part.widths[STATE] and part.block.inputs:
        return None
    for name in () if output.name in part.block.public_outputs else part.feedthrough(output.name):
        before = reached_by_agents(program, program.wiring.drivers[Port(output.block, name)], t, marked)
        if before is None:
            return None
        if part.is_linear:
            zero = Operator.zeros(reached.shape[1], before.shape[1])
            reached |= reached_through(
                [one.get((output.name, name), zero) for one in part.terms or ()], t, before
            )
        elif part.block.channelwise and before.shape == reached.shape:
            reached |= before
        else:
            reached |= before.any(axis=1, keepdims=True)
    return reached


def reached_through(matrices: Sequence[Operator], steps: range, marked: Mask) -> Mask:
    """The rows of a constant or periodic matrix that have an entry in a marked column, at each step."""
    reached = np.zeros((len(steps), matrices[0].shape[0]), dtype=bool)
    for first, t in enumerate(steps[: len(matrices)]):
        matrix, rows = at_step(matrices, t), slice(first, None, len(matrices))
        sizes = Operator(abs(matrix.base), abs(matrix.left), abs(matrix.right))
        reached[rows] = sizes.apply(marked[rows].astype(float)) > 0
    return reached


def _placeholder(part: Part) -> Part:
    widths = {**part.widths, STATE: 0, NOISE: 0}
    return replace(part, widths=widths, initial=Initial(np.zeros(0)), terms=[{}], is_linear=True, known=None)
