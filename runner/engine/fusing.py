"""Multiplies a program's linear blocks out, so that every signal is a linear function of a few variables.

The variables of a step are the states, the draws, the known signals and the stages. A stage is an output that is
computed and stored: that of a non-linear block, or a linear one that is cheaper to store than to substitute, such
as a narrow signal between two wide matrices.
"""

import math
from collections import defaultdict
from collections.abc import Container, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse

from dpblocks.blocks.block import KNOWN, NOISE, STATE, is_library
from dpblocks.graphs.program.interconnect import Form, Snapshot, View
from dpblocks.graphs.program.program import Probe, Program
from dpblocks.graphs.topology.ports import Port
from dpblocks.runner.engine.stepper import sources
from dpblocks.runner.kernel.tape import ROW_COST
from dpblocks.theory.arrays import Indices
from dpblocks.theory.linalg.operators import Operator


@dataclass(frozen=True)
class _Forms(Snapshot):
    """Stops at the `stages`, and multiplies each output out only once, which takes seconds for a million agents."""

    stages: Container[Port] = ()
    _targets: dict[Port, Form] = field(default_factory=dict)

    def signal(self, output: Port) -> Form:
        return self._variable(output) if output in self.stages else self.target(output)

    def target(self, target: Port) -> Form:
        if target not in self._targets:
            self._targets[target] = super().target(target)
        return self._targets[target]


class Fused:
    """`probes` are read at every step. `places` gives each variable's rows, in the order in which they are set.

    The states come first, with `linear_states` after those of the non-linear blocks.
    """

    def __init__(self, program: Program, probes: Sequence[Probe] = ()) -> None:
        self.program, parts = program, program.parts
        self.nonlinear = [name for name, part in parts.items() if not part.is_linear]
        self.linear = [name for name, part in parts.items() if part.is_linear]
        self._view, self._stored = View(program.network, self.linear, (), frozenset()), set[Port]()
        self._first: Snapshot | None = _Forms(self._view, 0, stages=self._stored)
        self.stages = self._choose_stages(probes)
        # The kernel applies the terms of a non-linear block of the library too, where its code asks for them.
        by_terms = self.linear + [
            name for name in self.nonlinear if parts[name].terms and is_library(type(parts[name].block))
        ]
        kinds = [(self.nonlinear, STATE), (self.linear, STATE), (list(parts), NOISE), (by_terms, KNOWN)]
        self.places: dict[Port, slice] = {}
        self.size = 0
        for port in [*(Port(name, kind) for names, kind in kinds for name in names), *self.stages]:
            self.places[port] = slice(self.size, self.size + program.width(port))
            self.size += program.width(port)
        self.states = sum(part.widths[STATE] for part in parts.values())
        self.linear_states = slice(sum(parts[name].widths[STATE] for name in self.nonlinear), self.states)
        self._varying: list[Sequence[Any]] = [parts[name].terms or () for name in by_terms]
        self._varying = [
            steps for steps in (*self._varying, *(one.steps for one in probes)) if len(steps) > 1
        ]

    def variables(self, kind: str) -> dict[str, slice]:
        """The rows of each block that has a STATE, NOISE or KNOWN."""
        return {
            port.block: at for port, at in self.places.items() if port.name == kind and at.stop > at.start
        }

    def at(self, t: int) -> Snapshot:
        """The signals and next states at a step, as forms in the variables."""
        return self._first if self._first and t == 0 else _Forms(self._view, t, stages=self._stored)

    def forget(self) -> None:
        """Free the forms of step 0."""
        self._first = None

    def phases(self, steps: int) -> tuple[Indices, Indices]:
        """Steps with the same matrices share a phase. Gives each phase's first step, and one period of phases."""
        period = np.arange(min(math.lcm(*map(len, self._varying)), steps))
        firsts, phases = period[:1], np.zeros_like(period)
        for entries in self._varying:
            own = np.unique([id(entry) for entry in entries], return_inverse=True)[1]
            pairs = phases * len(entries) + own[period % len(entries)]
            _, firsts, phases = np.unique(pairs, return_index=True, return_inverse=True)
        return firsts, phases

    def _choose_stages(self, probes: Sequence[Probe]) -> list[Port]:
        """In the order of evaluation, store each output unless substituting it costs its readers less."""
        program, readers, now = self.program, self._readers(probes), self.at(0)
        for port in program.order:
            is_stage = not program.parts[port.block].is_linear
            if not is_stage and port in readers:
                form = now.target(port)
                storing = ROW_COST * program.width(port) + sum(map(_cost, (*form.values(), *readers[port])))
                is_stage = storing < sum(_cost_through(reader, form) for reader in readers[port])
            if is_stage:
                self._stored.add(port)
        return [port for port in program.order if port in self._stored]

    def _readers(self, probes: Sequence[Probe]) -> dict[Port, list[Operator]]:
        """The matrices that multiply each output on its way to a state, a probe or a non-linear block."""
        program = self.program
        readers: defaultdict[Port, list[Operator]] = defaultdict(list)
        for probe in probes:
            for port, matrix in _first_of_each(probe.steps):
                readers[port].append(matrix)
        states = [Port(name, STATE) for name, part in program.parts.items() if part.widths[STATE]]
        for target in [*states, *reversed(program.order)]:
            part, drivers = program.parts[target.block], sources(program, target)
            if not part.is_linear:
                for source in drivers.values():
                    readers[source].append(Operator.identity(program.width(source)))
            elif target.name == STATE or target in readers:
                for (to, port), matrix in _first_of_each(part.terms or ()):
                    if to == target.name and port in drivers:
                        readers[drivers[port]].append(matrix)
        return readers


def _first_of_each(steps: Sequence[Mapping[Any, Operator]]) -> Iterator[tuple[Any, Operator]]:
    """Each term that appears at any step, with its earliest matrix."""
    return iter({key: matrix for terms in reversed(steps) for key, matrix in terms.items()}.items())


def _entries(matrix: Operator, axis: int) -> Indices:
    """The number of nonzero entries of a matrix's base, in each column (axis 0) or row (axis 1)."""
    base = matrix.base
    if not sparse.issparse(base):
        return np.asarray(np.count_nonzero(base, axis))
    return np.diff(base.indptr) if axis else np.bincount(base.indices, minlength=base.shape[1])


def _cost(matrix: Operator) -> int:
    """The multiply-adds that applying a matrix takes."""
    return int(_entries(matrix, 1).sum()) + matrix.rank * sum(matrix.shape)


def _cost_through(reader: Operator, form: Form) -> int:
    """An upper bound on the cost of the product of the two."""
    total, height, by_column = 0, reader.shape[0], _entries(reader, 0).astype(np.int64)
    for matrix in form.values():
        width = matrix.shape[1]
        factored = int(by_column @ _entries(matrix, 1)) + (reader.rank + matrix.rank) * (height + width)
        total += min(factored, height * width)
    return total
