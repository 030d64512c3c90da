"""A program's linear blocks, multiplied out into a few products on one vector of variables.

The variables of a step are the states, the draws, the known signals and the stages. A stage is an output that is
worked out on its own: that of a block with its own code, or a narrow signal in a large diagram, through which the
products would otherwise fill in. Every signal is then a linear function of the variables.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import Any, TypeVar

import networkx as nx

from dpblocks.blocks.block import KNOWN, NOISE, STATE
from dpblocks.graphs.compile.program import Probe, Program
from dpblocks.graphs.passes.interconnect import Form, Snapshot, View, at_step
from dpblocks.graphs.topology.ports import Port
from dpblocks.runner.engine.products import Product
from dpblocks.runner.engine.stepper import sources

Found = TypeVar("Found")

LARGE = 256  # states and draws, from which narrow signals become stages
NARROWING = 4


class Fused:
    """`places` gives each variable's rows. Those of the states come first: `linear_states`, after any others."""

    def __init__(self, program: Program) -> None:
        self.program = program
        parts = program.parts
        self.coded = [name for name, part in parts.items() if not part.is_linear]
        self.linear = [name for name, part in parts.items() if part.is_linear]
        narrow = self._narrow_outputs()
        self.stages = [port for port in program.order if port.block in self.coded or port in narrow]
        kinds = [(self.coded, STATE), (self.linear, STATE), (self.linear, NOISE), (self.linear, KNOWN)]
        variables = [Port(name, kind) for names, kind in kinds for name in names]
        self.places: dict[Port, slice] = {}
        self.size = 0
        for port in [*variables, *self.stages, *(Port(name, NOISE) for name in self.coded)]:
            self.places[port] = slice(self.size, self.size + program.width(port))
            self.size += program.width(port)
        self.states = sum(part.widths[STATE] for part in parts.values())
        self.linear_states = slice(sum(parts[name].widths[STATE] for name in self.coded), self.states)

        probes = [probe.steps for probe in (program.residual, *program.traces.values()) if probe]
        entries: list[Sequence[Any]] = [*(parts[name].terms or () for name in self.linear), *probes]
        self._varying = [steps for steps in entries if len(steps) > 1]
        self.period = math.lcm(*map(len, self._varying))
        self._found: dict[Hashable, Any] = {}
        self._latest: tuple[Hashable, Snapshot] | None = None

    def variables(self, kind: str) -> dict[str, slice]:
        """The rows of each block that has a STATE, NOISE or KNOWN."""
        return {
            port.block: at for port, at in self.places.items() if port.name == kind and at.stop > at.start
        }

    def next_state(self, t: int) -> Product:
        targets = [Port(name, STATE) for name in self.linear if self.program.parts[name].widths[STATE]]
        return self.product(
            STATE, t, lambda now: [(now.target(port), self.program.width(port)) for port in targets]
        )

    def stage(self, port: Port, t: int) -> Product:
        """A stage of a linear block."""
        return self.product(("stage", port), t, lambda now: [(now.target(port), self.program.width(port))])

    def signal(self, port: Port, t: int) -> Product:
        return self.product(port, t, lambda now: [(now.signal(port), self.program.width(port))])

    def probes(self, name: str, probes: Sequence[Probe], t: int) -> Product:
        """Some probes, stacked. Each must be constant, or vary as one of the program's own does."""
        return self.product(
            ("probes", name),
            t,
            lambda now: [(now.substitute(at_step(one.steps, t)), one.width) for one in probes],
        )

    def product(
        self, name: Hashable, t: int, forms: Callable[[Snapshot], Sequence[tuple[Form, int]]]
    ) -> Product:
        return self.once(name, t, lambda: Product(forms(self._snapshot(t)), self.places))

    def once(self, name: Hashable, t: int, find: Callable[[], Found]) -> Found:
        """Remember something for all the steps that have the matrices of step t."""
        key = (name, self._phase(t)) if self._varying else name
        if key not in self._found:
            self._found[key] = find()
        found: Found = self._found[key]
        return found

    def forget(self) -> None:
        self._found, self._latest = {}, None

    def _phase(self, t: int) -> Hashable:
        return tuple(id(steps[t % len(steps)]) for steps in self._varying)

    def _snapshot(self, t: int) -> Snapshot:
        latest = self._latest  # read once, as other threads may be at other steps
        if latest is None or latest[0] != self._phase(t):
            latest = self._latest = (self._phase(t), self._view.at(t))
        return latest[1]

    @cached_property
    def _view(self) -> View:
        return View(self.program.network, self.linear, self.stages, frozenset(self.stages))

    def _narrow_outputs(self) -> set[Port]:
        program = self.program
        if sum(part.widths[STATE] + part.widths[NOISE] for part in program.parts.values()) < LARGE:
            return set()
        stepped = {name for name, part in program.parts.items() if part.widths[STATE] or not part.is_linear}
        feeding_back = {other for name in stepped for other in nx.ancestors(program.wiring.graph, name)}
        return {
            port
            for port in program.order
            if port.block in feeding_back - stepped
            and any(
                program.width(source) >= NARROWING * program.width(port)
                for source in sources(program, port).values()
            )
        }
