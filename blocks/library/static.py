"""Linear blocks without a state: Gain, Sum, Concat and Select."""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from dpblocks.base.errors import InputError, quote
from dpblocks.blocks.block import Block, Site, Terms, static
from dpblocks.blocks.channels import Channels, Segment
from dpblocks.blocks.parameters.expressions import whole_number
from dpblocks.blocks.parameters.fields import require_between
from dpblocks.blocks.parameters.matrices import Matrix, form_of, inside
from dpblocks.blocks.signal_matrices import SignalMatrix, read_map, read_multiple
from dpblocks.theory.arrays import Indices
from dpblocks.theory.linalg.operators import Operator

MAX_INPUTS = 1000


class Multiplier(Block):
    """A block whose output is a matrix times its input."""

    folds: ClassVar[bool] = True

    @property
    def written(self) -> Matrix:
        """The matrix as the user wrote it, if its columns fix how wide the input must be."""
        return None

    def matrix(self, site: Site) -> SignalMatrix:
        raise NotImplementedError

    def width(self, output: str, site: Site) -> int | Channels:
        return self.matrix(site).rows

    def matrices(self, site: Site) -> Sequence[Terms]:
        return static(self.matrix(site).steps)


class Gain(Multiplier):
    """out = K in.

    Parameters:
        K: A matrix, or a number that scales every channel.
    """

    K: Matrix

    @property
    def written(self) -> Matrix:
        with inside("K"):
            return None if form_of(self.K) == "number" else self.K

    def width(self, output: str, site: Site) -> int | Channels:
        # Knowing the rows without the input sizes a feedback loop that runs through this block.
        if isinstance(self.K, np.ndarray) and self.K.ndim == 2:
            return len(self.K)
        if isinstance(self.K, tuple) and self.K:
            return len(self.K) if isinstance(self.K[0], tuple | np.ndarray) else 1
        return self.matrix(site).rows

    def matrix(self, site: Site) -> SignalMatrix:
        reader = read_multiple if self.written is None else read_map
        with inside("K"):
            return reader(self.K, site.scope, site.layout())


class Select(Multiplier):
    """Passes on part of its input. Give one of the two parameters.

    Parameters:
        channels: The channels to pass on, in the order given. They count from 1, and are a list or a range
            such as `{from: 4, to: n}`.
        agents: The agents whose channels to pass on, in the agents' own order. They are written as channels are.
    """

    picks_channels: ClassVar[bool] = True

    channels: Matrix = None
    agents: Matrix = None

    def check(self) -> None:
        if (self.channels is None) == (self.agents is None):
            raise InputError("needs either 'channels' or 'agents'")

    def matrix(self, site: Site) -> SignalMatrix:
        layout = site.layout()
        if self.channels is not None:
            with inside("channels"):
                chosen = _positions(self.channels, site, layout.width)
            known = layout.names
            names = tuple(name for at in chosen if known and (name := known[at]))
            is_named = len(set(names)) == len(chosen)
            rows = Channels((Segment(np.array([len(chosen)]), names=names if is_named else None),))
            if layout.is_folded:
                marks = np.zeros(layout.width)
                marks[chosen] = chosen + 1
                layout.fold_columns(marks)  # splits each chosen agent off its class of identical agents
                chosen = layout.homes[chosen]
            return SignalMatrix((Operator.selection(chosen, layout.folded_width),), rows)
        fold = layout.segments[0].fold
        if fold is None or len(layout.segments) > 1:
            cure = "Use 'channels' instead."
            raise InputError("needs a signal that comes from one Agent block, agent by agent", cure=cure)
        wanted = np.zeros(len(fold.classes), dtype=bool)
        with inside("agents"):
            wanted[_positions(self.agents, site, len(wanted))] = True
            fold.require_alike(wanted)
            kept = wanted[fold.slot_agents]
            chosen = np.flatnonzero(layout.by_channel([kept]))
            if not len(chosen):
                raise InputError("none of these agents is in its input")
        rows = Channels((Segment(layout.segments[0].widths * kept, fold),))
        return SignalMatrix((Operator.selection(chosen, layout.folded_width),), rows)


def _positions(value: Matrix, site: Site, size: int) -> Indices:
    is_range = isinstance(value, dict)
    if is_range and set(value) != {"from", "to"}:
        raise InputError("a range has the keys 'from' and 'to'")
    listed = isinstance(value, tuple | range | np.ndarray)
    entries = (value["from"], value["to"]) if is_range else value if listed else (value,)
    numbers = [whole_number(entry, site.scope.parameters) for entry in entries]
    for entry in numbers:
        if not 1 <= entry <= size:
            raise InputError(f"there is no number {quote(entry)}; they count from 1 to {size}")
    positions = np.arange(numbers[0], numbers[1] + 1) if is_range else np.array(numbers, dtype=np.intp)
    if not len(positions):
        raise InputError("selects nothing")
    return positions - 1


class Sum(Block):
    """out = in1 + in2 + ..., with a sign for each input.

    Parameters:
        signs: One + or - for each input. "+-" gives in1 - in2.
    """

    folds: ClassVar[bool] = True

    signs: str = "++"

    @property
    def inputs(self) -> tuple[str, ...]:
        return _numbered(len(self.signs))

    def check(self) -> None:
        if not 1 <= len(self.signs) <= MAX_INPUTS or set(self.signs) - set("+-"):
            raise InputError(f"expected signs such as '+-', found {quote(self.signs)}", at=("signs",))

    def matrices(self, site: Site) -> Sequence[Terms]:
        layout = site.layout("out")
        for port in self.inputs:
            if site.width(port) != layout.width:
                widths = ", ".join(f"{port} has {site.width(port)}" for port in self.inputs)
                raise InputError(f"its inputs must have equally many channels, but {widths}")
            if not site.layout(port).matches(layout):
                Channels.joined([layout, site.layout(port)]).require_unfolded()
        identity = Operator.identity(layout.folded_width)
        pairs = zip(self.inputs, self.signs, strict=True)
        return [{("out", port): identity if sign == "+" else -identity for port, sign in pairs}]


class Concat(Block):
    """Stacks its inputs in1, in2, ... into one signal, like Simulink's Mux.

    Parameters:
        count: The number of inputs.
    """

    folds: ClassVar[bool] = True

    count: int = 2

    @property
    def inputs(self) -> tuple[str, ...]:
        return _numbered(self.count)

    def check(self) -> None:
        require_between("count", self.count, 1, MAX_INPUTS)

    def width(self, output: str, site: Site) -> Channels:
        return Channels.joined(site.layout(port) for port in self.inputs)

    def matrices(self, site: Site) -> Sequence[Terms]:
        total, first, terms = site.layout("out").folded_width, 0, {}
        for port in self.inputs:
            width = site.layout(port).folded_width
            terms["out", port] = Operator.selection(np.arange(first, first + width), total).T
            first += width
        return [terms]


def _numbered(count: int) -> tuple[str, ...]:
    return tuple(f"in{index + 1}" for index in range(count))


BLOCKS = (Gain, Sum, Concat, Select)
