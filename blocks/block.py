"""The base class of all blocks: what a block states about itself, and the `Site` where it asks for its design."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Protocol, Self, dataclass_transform

import numpy as np

from dpblocks.base.errors import InputError
from dpblocks.blocks.parameters.fields import frozen_copy, resolved_parameters
from dpblocks.blocks.terms import KNOWN as KNOWN
from dpblocks.blocks.terms import NOISE as NOISE
from dpblocks.blocks.terms import STATE as STATE
from dpblocks.blocks.terms import Terms as Terms
from dpblocks.theory.arrays import Array, Indices, Mask
from dpblocks.theory.linalg.operators import Operator

if TYPE_CHECKING:
    from dpblocks.blocks.channels import Channels, Fold
    from dpblocks.blocks.estimator import LinearModel, Realisation
    from dpblocks.blocks.parameters.matrices import Scope
    from dpblocks.blocks.signal_matrices import SignalMatrix
    from dpblocks.theory.adaptive.filter import NoisyInput
    from dpblocks.theory.population import Population

_SIZING = {"width", "states", "draws", "initial", "prepare", "matrix", "matrices", "approximation"}
_STEPPING = {"output", "update", "matrices", "matrix"}
_PROMISES = ("gain_bound", "channelwise", "output_span", "public_outputs", "follows_input")


@dataclass(frozen=True)
class Initial:
    """The state at step 0: `mean`, plus any square-root factor `spread` times standard normal draws."""

    mean: Array
    spread: Operator | None = None


@dataclass(frozen=True)
class Known:
    """A signal fixed in advance: its `values` at some steps, one row each, and its `final` value if it settles.

    One that only repeats the known signals of other blocks, as a filter's does, names them as its `sources`.
    """

    width: int
    values: Callable[[Indices], Array]
    final: Array | None = None
    sources: tuple[str, ...] = ()


@dataclass(frozen=True)
class Moment:
    """The arguments of a block at step `t`. Arrays have shape (runs, channels), and must not be written to.

    `output` gets the inputs that feed through to the port; `update` gets them all. Both get the same `noise`.
    On recorded data, `present` marks the channels of y that were measured, for each Agent block that lacks any.
    """

    t: int
    state: Array
    inputs: Mapping[str, Array]
    noise: Array
    prepared: Any = None
    terms: Terms | None = None
    known: Array | None = None
    present: Mapping[str, Mask] = dataclasses.field(default_factory=dict)

    @property
    def input(self) -> Array:
        """The signal at the port `in`."""
        return self.inputs["in"]

    def linear(self, target: str) -> Array:
        """An output port or the next STATE, by the block's matrices."""
        values = {STATE: self.state, NOISE: self.noise, KNOWN: self.known, **self.inputs}
        terms = (self.terms or {}).items()
        parts = [matrix.apply(np.asarray(values[source])) for (to, source), matrix in terms if to == target]
        total = sum(parts[1:], parts[0])
        return np.broadcast_to(total, (len(self.state), total.shape[1]))


class Site(Protocol):
    """A block's place in a diagram. The designed values come from passes over the whole graph."""

    @property
    def scope(self) -> Scope: ...

    def layout(self, port: str = "in") -> Channels:
        """The channels at one of this block's ports, or of its STATE or NOISE."""

    def width(self, port: str = "in") -> int:
        """The number of those channels."""

    def sized_input(self) -> Channels:
        """The channels of any input whose size does not depend on this block's own."""

    def population(self) -> tuple[Population, Fold]:
        """This Agent block's agents, one for each slot of its fold."""

    def aggregation(self) -> SignalMatrix:
        """This Aggregator's designed matrix, with any individual channels."""

    def aggregation_memory(self) -> Terms:
        """The terms of this Aggregator's designed filter that involve its state; none if it has no state."""

    def sigma(self) -> Array:
        """This mechanism's noise, for each folded channel."""

    def estimated(self, output: str = "estimate") -> Channels:
        """The states that this filter estimates."""

    def model(self, step: int = 0) -> LinearModel:
        """The linear system behind this estimator's input. It varies with the step only under a horizon."""

    def sources(self) -> Known | None:
        """The known signals that act on that system."""

    def noisy_input(self) -> NoisyInput:
        """The privacy noise on this block's input, and the matrix from the agents' y to it."""

    def estimator(self) -> Realisation:
        """This filter, designed."""

    def regulator_widths(self) -> tuple[int, int]:
        """How many controls this regulator sets, and how many outputs it tracks."""

    def control_law(self) -> Sequence[Terms]:
        """This regulator's optimal control law."""


@dataclass_transform(frozen_default=True, kw_only_default=True, eq_default=False)
@dataclass(frozen=True, kw_only=True, eq=False)
class Block:
    """An immutable description of one block. Annotated class attributes are its parameters.

    A block either gives its `matrices`, or defines `output` (and `update`, if it has a state).
    The defaults describe a block with one input, one output of the same width, no state and no noise.
    """

    folds: ClassVar[bool] = False  # whether its matrices are written for folded channels (see `channels.py`)
    picks_channels: ClassVar[bool] = False  # whether it passes on only some channels, which it names itself
    # Where private data enters a diagram, gets its noise, or leaves. No subclass inherits "mechanism".
    privacy_role: ClassVar[Literal["agent", "mechanism", "publish"] | None] = None

    def __init_subclass__(cls) -> None:
        if cls.privacy_role == "mechanism" and not cls.__module__.startswith("dpblocks.blocks."):
            cls.privacy_role = None  # it could add any noise, or none
        if "gain_bound" in cls.__annotations__ and "gain_bound" not in vars(cls):
            cls.gain_bound = None  # type: ignore[assignment, method-assign]  # a parameter hides the property
        dataclass(frozen=True, kw_only=True, eq=False)(cls)
        # What a library block promises says nothing about a subclass that steps differently.
        for promise in _PROMISES:
            maker = next(base for base in cls.__mro__ if promise in vars(base))
            is_library = maker is not Block and maker.__module__.startswith("dpblocks.blocks.")
            if is_library and _overridden(cls, maker) & _STEPPING:
                setattr(cls, promise, vars(Block)[promise])
        # A user's subclass that sizes anything itself has made no promise about folding.
        if (
            "folds" not in vars(cls)
            and _SIZING & vars(cls).keys()
            and not cls.__module__.startswith("dpblocks.")
        ):
            cls.folds = False

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            object.__setattr__(self, field.name, frozen_copy(getattr(self, field.name)))

    @property
    def inputs(self) -> tuple[str, ...]:
        return ("in",)

    @property
    def optional_inputs(self) -> tuple[str, ...]:
        """The inputs that may stay unwired."""
        return ()

    @property
    def outputs(self) -> tuple[str, ...]:
        return ("out",)

    @property
    def default_output(self) -> str | None:
        """The output that a wire means when it names none."""
        return "out" if "out" in self.outputs else self.outputs[0] if len(self.outputs) == 1 else None

    @property
    def gain_bound(self) -> float | None:
        """The most by which the block can multiply the 2-norm, over all time, of a change in its inputs.

        It must hold for every value of the block's own draws. Without it, or matrices, a block cannot stand
        between private measurements and their noise.
        """
        return None

    @property
    def channelwise(self) -> bool:
        """Whether each output channel depends on the same channel of the one input alone."""
        return False

    @property
    def public_outputs(self) -> tuple[str, ...]:
        """The outputs that depend on no input at any step, such as a pattern of losses."""
        return ()

    @property
    def output_span(self) -> float | None:
        """The most by which two values of one output channel can differ, whatever the inputs."""
        return None

    @property
    def follows_input(self) -> bool | None:
        """Whether its output is its input, only late, noisy, clipped or smoothed, and so stands for the same thing.

        None if the class does not say. A linear block is then judged by its gain at zero frequency.
        """
        return None

    def feedthrough(self, output: str) -> tuple[str, ...]:
        """The inputs on which this output depends within the same step."""
        return self.inputs

    def resolved(self, parameters: Mapping[str, float]) -> Self:
        """This block with the expressions in its number parameters worked out, and checked."""
        block = dataclasses.replace(self, **resolved_parameters(self, parameters))
        block.check()
        return block

    def check(self) -> None:
        """Raise InputError if the parameters make no sense, whatever the wiring."""

    def width(self, output: str, site: Site) -> int | Channels:
        """The channels of an output. By default, those of the input."""
        return site.sized_input()

    def states(self, site: Site) -> int | Channels:
        """The size of the state."""
        return 0

    def draws(self, site: Site) -> int | Channels:
        """How many standard normal draws the block takes each step."""
        return 0

    def initial(self, site: Site) -> Initial:
        return Initial(np.zeros(site.layout(STATE).folded_width))

    def prepare(self, site: Site) -> Any:
        """Anything worked out once, which comes back as `step.prepared`."""
        return None

    def known(self, site: Site) -> Known | None:
        """A signal fixed in advance, which comes back as `step.known` and is the source KNOWN of its terms."""
        return None

    def matrices(self, site: Site) -> Sequence[Terms] | None:
        """A linear block's terms; step t uses entry t modulo their number."""
        return None

    def approximation(self, site: Site) -> Sequence[Terms] | None:
        """Linear terms for design to use where the block has no exact, constant ones."""
        return None

    def output(self, step: Moment, port: str) -> Array:
        if step.terms is None:
            raise InputError(f"{type(self).__name__} defines neither 'output' nor 'matrices'")
        return step.linear(port)

    def update(self, step: Moment) -> Array:
        """The state at the next step."""
        return step.linear(STATE) if step.terms and step.state.shape[1] else step.state

    @property
    def steps_by_matrices(self) -> bool:
        """False if the class steps in its own way, so that any matrices it inherits only approximate it."""
        return not self._defines("output", "update")

    @property
    def gives_matrices(self) -> bool:
        """Whether it is linear, as far as its class can tell."""
        return self.steps_by_matrices and self._defines("matrices")

    @property
    def is_static_gain(self) -> bool:
        """Whether its outputs are matrices times its inputs, with no state, no noise and no offset."""
        return self.gives_matrices and not self._defines("states", "draws", "known")

    @property
    def is_designed(self) -> bool:
        """Whether its matrices come from a design (a filter, a regulator, an optimal D), not from its parameters."""
        return False

    def behaves_as(self, block_type: type[Block]) -> bool:
        """Whether it is of this type, or of a subclass that replaces none of its methods or properties.

        Only then does what the theory says about that type hold for this block.
        """
        return isinstance(self, block_type) and not _overridden(type(self), block_type) - {"check"}

    def is_proven(self, promise: str) -> bool:
        """Whether a promise such as "gain_bound" is the library's own, and not a user's word."""
        maker = next(base for base in type(self).__mro__ if promise in vars(base))
        return maker.__module__.startswith("dpblocks.blocks.")

    def _defines(self, *methods: str) -> bool:
        return any(getattr(type(self), name) is not getattr(Block, name) for name in methods)


def _overridden(subclass: type, base: type) -> set[str]:
    """The methods and properties of a class that a subclass, or a mixin of it, replaces. Defaults do not count."""
    parameters = {field.name for field in dataclasses.fields(base)}
    names = {name for cls in subclass.__mro__ if cls not in base.__mro__ for name in vars(cls)} - parameters
    return {
        name
        for name in names
        if not name.startswith("__")
        and hasattr(base, name)
        and getattr(subclass, name) is not getattr(base, name)
        and name not in (*_PROMISES, "folds")
    }


def static(matrices: Sequence[Operator]) -> list[Terms]:
    """The terms of out = matrix @ in."""
    return [{("out", "in"): matrix} for matrix in matrices]


def passing(site: Site, gain: float = 1.0) -> list[Terms]:
    """The terms of out = gain * in."""
    return static([Operator.identity(site.layout().folded_width) * gain])


def joined_initial(firsts: Sequence[Initial]) -> tuple[Array, Operator]:
    """The mean of some initial states, stacked, and a square-root factor of their covariance."""
    mean = np.concatenate([np.zeros(0), *(first.mean for first in firsts)])
    columns, row = [Operator.zeros(len(mean), 0)], 0
    for first in firsts:
        if first.spread:
            columns.append(Operator.selection(row + np.arange(len(first.mean)), len(mean)).T @ first.spread)
        row += len(first.mean)
    return mean, Operator.hstack(columns)


def side_by_side(signals: Mapping[str, Known | None]) -> Known | None:
    """The known signals of some blocks, by name, as one."""
    given = {name: signal for name, signal in signals.items() if signal}
    if not given:
        return None
    finals = [signal.final for signal in given.values() if signal.final is not None]
    final = np.concatenate(finals) if len(finals) == len(given) else None
    width = sum(signal.width for signal in given.values())
    return Known(width, partial(_stacked_values, list(given.values())), final, tuple(given))


def _stacked_values(signals: Sequence[Known], steps: Indices) -> Array:
    return np.hstack([signal.values(steps) for signal in signals])
