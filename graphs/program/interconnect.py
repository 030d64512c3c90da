"""Connects linear blocks into one state-space system, as python-control's `interconnect` does.

Every pass that needs the matrices of a part of the diagram gets them here.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import accumulate
from typing import TYPE_CHECKING, TypeAlias, TypeVar

from scipy import sparse

from dpblocks.blocks.terms import KNOWN, NOISE, STATE, Terms
from dpblocks.graphs.topology.ports import Port
from dpblocks.theory.linalg.operators import Operator, System

if TYPE_CHECKING:
    from dpblocks.blocks.channels import Channels
    from dpblocks.graphs.topology.wiring import Wiring

Key = TypeVar("Key")
Entry = TypeVar("Entry")

# A sum of matrices times variables. A variable is an output, or Port(block, STATE), NOISE or KNOWN.
Form: TypeAlias = Mapping[Port, Operator]


def at_step(entries: Sequence[Entry], step: int) -> Entry:
    """The entry in force: there is one for a constant, one for each step of a horizon, or a period's worth."""
    return entries[step % len(entries)]


def combine(parts: Iterable[tuple[Operator, Mapping[Key, Operator]]]) -> dict[Key, Operator]:
    """The sum of matrices times forms."""
    total: dict[Key, Operator] = {}
    for matrix, form in parts:
        for variable, factor in form.items():
            product = matrix @ factor
            total[variable] = total[variable] + product if variable in total else product
    return total


def on_states(
    matrix: Operator, columns: Sequence[tuple[str, Channels]], wanted: Sequence[tuple[str, Channels]]
) -> Operator:
    """A matrix on the states of some blocks, as one on those of others. Blocks that are not wanted drop out."""
    widths = {name: layout.folded_width for name, layout in columns}
    first = dict(zip(widths, accumulate(widths.values(), initial=0), strict=False))
    parts = []
    for name, layout in wanted:
        width = min(widths.get(name, 0), layout.folded_width)
        own = [matrix.columns(slice(first[name], first[name] + width))] if width else []
        parts += [*own, Operator.zeros(matrix.shape[0], layout.folded_width - width)]
    return Operator.hstack(parts)


def scaled_permutation_inverse(matrix: Operator) -> Operator | None:
    """The inverse of a matrix that only scales and reorders its input; None for any other."""
    entries = sparse.coo_array(matrix.base)
    entries.eliminate_zeros()
    if matrix.rank or len({*entries.shape, entries.nnz, len(set(entries.row)), len(set(entries.col))}) > 1:
        return None
    return Operator.of(sparse.csr_array((1 / entries.data, (entries.col, entries.row)), shape=entries.shape))


@dataclass(frozen=True)
class Network:
    """Wired blocks, each one's terms, and the number of channels of each variable."""

    wiring: Wiring
    terms: Callable[[str], Sequence[Terms]]
    size: Callable[[Port], int]

    def view(
        self,
        outputs: Iterable[Port],
        cut: Callable[[Port], bool] = lambda _: False,
        silent: Callable[[Port], bool] = lambda _: False,
    ) -> View:
        """The part behind some outputs. A `cut` output becomes a variable; a `silent` one counts as zero."""
        blocks, stops = self.wiring.upstream(outputs, lambda port: cut(port) or silent(port))
        return View(self, blocks, [port for port in stops if cut(port)], frozenset(stops))


@dataclass(frozen=True)
class View:
    """Some connected linear blocks. Nothing is asked of a block until its matrices are needed."""

    network: Network
    blocks: Sequence[str]
    cuts: Sequence[Port]
    stops: frozenset[Port]

    def variables(self, kind: str) -> list[Port]:
        """The blocks' STATE, NOISE or KNOWN variables."""
        return [port for name in self.blocks if self.network.size(port := Port(name, kind))]

    @cached_property
    def period(self) -> int:
        return math.lcm(*(len(self.network.terms(name)) for name in self.blocks))

    def steps(self, horizon: int | None, *other_periods: int) -> range:
        """The steps that differ."""
        period = math.lcm(self.period, *other_periods)
        return range(period if horizon is None else min(period, horizon + 1))

    def at(self, step: int) -> Snapshot:
        return Snapshot(self, step)


@dataclass(frozen=True)
class Snapshot:
    """A view at one step."""

    view: View
    step: int
    _signals: dict[Port, Form] = field(default_factory=dict)

    def signal(self, output: Port) -> Form:
        if output not in self._signals:
            if output in self.view.stops:
                self._signals[output] = self._variable(output) if output in self.view.cuts else {}
            else:
                self._signals[output] = self.target(output)
        return self._signals[output]

    def target(self, target: Port) -> Form:
        """An output by its own block's terms, even if it is cut; or a block's next STATE."""
        network = self.view.network
        parts = []
        for (to, source), matrix in at_step(network.terms(target.block), self.step).items():
            if to == target.name:
                port = Port(target.block, source)
                own = source in (STATE, NOISE, KNOWN)
                parts.append(
                    (matrix, self._variable(port) if own else self.signal(network.wiring.drivers[port]))
                )
        return combine(parts)

    def substitute(self, form: Form) -> Form:
        """A form in outputs, rewritten in the view's variables."""
        return combine((matrix, self.signal(port)) for port, matrix in form.items())

    def matrix(self, form: Form, rows: int, variables: Sequence[Port]) -> Operator:
        """A form's matrices for some variables, side by side."""
        size = self.view.network.size
        parts = [form[port] if port in form else Operator.zeros(rows, size(port)) for port in variables]
        return Operator.hstack(parts or [Operator.zeros(rows, 0)])

    def next_state(self, variables: Sequence[Port]) -> Operator:
        """The matrix from some variables to the next state of the whole view."""
        parts = [self.matrix(form, rows, variables) for form, rows in self._next_states]
        return Operator.vstack(parts or [self.matrix({}, 0, variables)])

    def system(self, outputs: Sequence[tuple[Form, int]], inputs: Sequence[Port]) -> System:
        """The system from some variables to some forms in outputs, each given with its number of rows."""
        forms = [(self.substitute(form), rows) for form, rows in outputs]
        states = self.view.variables(STATE)
        C, D = (
            Operator.vstack([self.matrix(*form, columns) for form in forms]) for columns in (states, inputs)
        )
        return System(self.next_state(states), self.next_state(inputs), C, D)

    def whole(self, output: Port) -> tuple[Form, int]:
        """An output as it is, for `system`."""
        return self._variable(output), self.view.network.size(output)

    @cached_property
    def _next_states(self) -> list[tuple[Form, int]]:
        return [(self.target(state), self.view.network.size(state)) for state in self.view.variables(STATE)]

    def _variable(self, port: Port) -> Form:
        return {port: Operator.identity(self.view.network.size(port))}
