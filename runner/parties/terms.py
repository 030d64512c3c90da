"""Each agent's term in the input of the mechanisms.

Let f be the blocks before the noise. Agent i's term is f(its own y, and zeros for the others) - f(0), and the publisher
adds f(0) back. A public signal that enters a linear block cancels in that difference, so the agents need not know it.
"""

import math
from collections.abc import Collection, Sequence

import numpy as np

from dpblocks.base.errors import InputError
from dpblocks.blocks.block import NOISE, STATE
from dpblocks.graphs.privacy.check import steps_of_one_sigma
from dpblocks.graphs.topology.ports import Port
from dpblocks.runner.engine.subprogram import behind, reached_by_agents
from dpblocks.runner.records.record_stepper import RecordStepper, require_precision
from dpblocks.runner.records.split import BlockGroup, Split, StageProgram, measured
from dpblocks.runner.records.time_block import TimeBlock, joined, terms_over_steps
from dpblocks.runner.release.opendp_noise import other_draws
from dpblocks.theory.arrays import Array, Indices, Mask, starts

LARGEST_MEASUREMENT = 2.0**40  # in sigmas: beyond that, the spacing of floats would come near the noise
BLOCK_VALUES = 1 << 20


class AgentTerms:
    """The channels of all the mechanisms stand side by side. A time block should have at most `block_steps` steps."""

    def __init__(self, split: Split) -> None:
        self._split, wiring = split, split.program.wiring
        if not split.private.sigmas:
            raise InputError("this topology publishes nothing from measurements, so it needs no parties")
        for name in (name for name, roster in split.plan.rosters.items() if roster.every):
            raise InputError(f"'every' on '{name}' cannot yet be used with separate parties")
        self._inputs = [wiring.drivers[Port(name, "in")] for name in split.private.sigmas]
        others = split.program.parts.keys() - _needed(split)
        self._program = program = behind(split.program, self._inputs, given=others)
        names = dict.fromkeys(port.block for port in program.order if port.block not in split.owners)
        self._stage = StageProgram(program, [BlockGroup.of(program, [one], names, ()) for one in names], {})
        self._sigma = np.concatenate(list(split.private.sigmas.values()))
        self._largest = LARGEST_MEASUREMENT * np.min(
            list(steps_of_one_sigma(split.plan.program).values()), axis=0
        )
        self._starts = starts(split.widths)
        self.block_steps = max(BLOCK_VALUES // sum(map(program.width, program.order)), 1)

    def of(self, agent: int, steps: range, times: Sequence[str], y: Array) -> tuple[Array, Mask]:
        """An agent's terms for its own y, with axes (step, channel), and the steps at which y had to be clipped."""
        own = slice(self._starts[agent], self._starts[agent] + y.shape[1])
        whole = np.zeros((2, len(y), len(self._largest)))
        whole[0, :, own] = np.clip(y, -self._largest[own], self._largest[own])
        with_agent, without = (self._evaluated(steps, times, one) for one in whole)
        require_precision("the mechanism", without, self._sigma, times)
        return (with_agent - without)[:, 0], (whole[0, :, own] != y).any(axis=1)

    def require_unread(self, sources: Collection[str]) -> None:
        """Refuse live values for a source that the agents compute for themselves."""
        for name in sorted(_needed(self._split).intersection(sources)):
            raise InputError(
                f"'{name}' cannot be given live values in a job: the agents need it for a block that is not linear",
                cure="Move that block after the noise.",
            )

    def owners(self) -> Indices:
        """The one agent that moves each channel, or -1 if there are several or none. It is found bit by bit."""
        period = range(math.lcm(*(len(part.terms or [{}]) for part in self._program.parts.values())))

        def reached(agents: Mask) -> Mask:
            marked, _ = self._split.marks(np.tile(~agents, (len(period), 1)), None)
            masks = (reached_by_agents(self._program, port, period, marked) for port in self._inputs)
            return np.concatenate([one.any(axis=0) for one in masks if one is not None])

        numbers = np.arange(len(self._starts))
        owners, is_single = np.zeros(len(self._sigma), np.intp), np.ones(len(self._sigma), bool)
        for bit in range(len(numbers).bit_length()):
            has_bit = (numbers >> bit) % 2 == 1
            by_these, by_others = reached(has_bit), reached(~has_bit)
            owners += by_these * (1 << bit)
            is_single &= by_these != by_others
        return np.where(is_single, owners, -1)

    def _evaluated(self, steps: range, times: Sequence[str], y: Array) -> Array:
        present, _ = self._split.marks(np.zeros(y.shape, bool), None)
        parts = self._program.parts.items()
        terms = {
            name: terms_over_steps(one.terms, steps) for name, one in parts if one.is_linear and one.terms
        }
        block, values = TimeBlock(steps, times, present, terms, {}, {}), measured(y, present)
        for _ in RecordStepper(self._stage, 1, other_draws).step_through(block, values):
            raise AssertionError("no wire leaves this stage")
        return joined(values, self._inputs)


def _needed(split: Split) -> set[str]:
    """The private blocks before the noise, and the public ones behind any of them that is not linear."""
    program, mechanisms = split.program, split.private.sigmas
    private = split.private.program.parts.keys() - mechanisms.keys() - split.owners.keys()
    needed = set()
    for name in sorted(private):
        behind_it = (
            {} if program.parts[name].is_linear else behind(program, program.wiring.feeding(name)).parts
        )
        for one in (name, *behind_it):
            widths = program.parts[one].widths
            if one not in split.owners and (widths[STATE] or widths[NOISE]):
                what = "it has memory" if widths[STATE] else "it is random"
                because = (
                    what
                    if one == name
                    else f"it is not linear, and reads '{one}', which the agents cannot compute"
                )
                raise InputError(
                    f"'{name}' cannot stand before the noise in a job: {because}",
                    cure="Move it after the noise. Each agent computes its term from its present y alone.",
                    place=program.wiring.place("blocks", name),
                )
            needed.add(one)
    return needed
