"""The publishing half of a program: the blocks between the agents' measurements and what is published."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from dpblocks.blocks.block import NOISE, STATE, Initial
from dpblocks.blocks.library.agent import Agent
from dpblocks.graphs.compile.program import Part, Program
from dpblocks.graphs.passes.interconnect import at_step
from dpblocks.graphs.topology.ports import Port
from dpblocks.runner.engine.stepper import Override
from dpblocks.theory.arrays import Array, Mask

# Which channels of y were measured, for each Agent block that lacks any.
Present: TypeAlias = Mapping[str, Mask]


def behind(program: Program, outputs: Iterable[Port], given: Collection[str] = ()) -> Program:
    """The blocks that some outputs need. Agents and the `given` blocks only stand there, and read zero."""
    wiring = program.wiring
    blocks, stops = wiring.upstream(
        outputs, lambda port: port.block in given or isinstance(wiring.blocks[port.block], Agent)
    )
    parts = {name: program.parts[name] for name in blocks}
    parts |= {port.block: _idle(program.parts[port.block]) for port in stops}
    order = [port for port in program.order if port.block in blocks or port in stops]
    return replace(program, parts=parts, order=order, residual=None, traces={})


def holding(values: Mapping[Port, Array]) -> dict[Port, Override]:
    """Overrides that set some outputs, whatever their blocks gave."""

    def hold(value: Array) -> Override:
        return lambda own: np.broadcast_to(value, own.shape)

    return {port: hold(value) for port, value in values.items()}


def sigma_of(mechanism: Part) -> Array:
    """The noise on each channel."""
    draws = np.ones((1, mechanism.widths[NOISE]))
    sigma: Array = at_step(mechanism.terms or (), 0)["out", NOISE].apply(draws)[0]
    return sigma


def reached_by_agents(program: Program, output: Port, t: int, marked: Mapping[str, Mask]) -> Mask | None:
    """The channels of an output that the marked channels of y reach at step t; None if memory is in the way."""
    part, width = program.parts[output.block], program.width(output)
    if isinstance(part.block, Agent):
        return marked.get(output.block, np.zeros(width, dtype=bool))
    reached = np.zeros(width, dtype=bool)
    if part.widths[STATE] and part.block.inputs:
        return None
    for name in part.feedthrough(output.name):
        before = reached_by_agents(program, program.wiring.drivers[Port(output.block, name)], t, marked)
        if before is None:
            return None
        if not part.is_linear:
            reached |= before if part.block.channelwise and len(before) == width else before.any()
        elif matrix := at_step(part.terms or (), t).get((output.name, name)):
            reached |= matrix.columns(np.flatnonzero(before)).T.used_columns()
    return reached


def _idle(part: Part) -> Part:
    widths = {**part.widths, STATE: 0, NOISE: 0}
    return replace(part, widths=widths, initial=Initial(np.zeros(0)), terms=[{}], is_linear=True, known=None)
