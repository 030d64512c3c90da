"""The base class of all blocks: what a block states about itself, and how it steps."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Self, dataclass_transform

import numpy as np

from dpblocks.base.errors import InputError
from dpblocks.blocks.moment import Initial as Initial
from dpblocks.blocks.moment import Known as Known
from dpblocks.blocks.moment import Moment as Moment
from dpblocks.blocks.parameters.fields import frozen_copy, resolved_parameters
from dpblocks.blocks.site import Site as Site
from dpblocks.blocks.terms import KNOWN as KNOWN
from dpblocks.blocks.terms import NOISE as NOISE
from dpblocks.blocks.terms import STATE as STATE
from dpblocks.blocks.terms import Terms as Terms
from dpblocks.theory.arrays import Array
from dpblocks.theory.linalg.operators import Operator

if TYPE_CHECKING:
    from dpblocks.blocks.channels import Channels

_SIZING = {"width", "states", "draws", "initial", "prepare", "matrix", "matrices", "approximation"}
_STEPPING = {"output", "update", "matrices", "matrix"}
_PROMISES = ("gain_bound", "channelwise", "output_span", "public_outputs", "follows_input")


@dataclass_transform(frozen_default=True, kw_only_default=True, eq_default=False)
@dataclass(frozen=True, kw_only=True, eq=False)
class Block:
    """An immutable description of one block. Annotated class attributes are its parameters.

    A block either gives its `matrices`, or defines `output` (and `update`, if it has a state).
    The defaults describe a block with one input, one output of the same width, no state and no noise.
    """

    folds: ClassVar[bool] = False  # whether its matrices are written for folded channels (see `channels.py`)
    picks_channels: ClassVar[bool] = False  # whether it passes on only some channels, which it names itself
    can_approximate: ClassVar[bool] = (
        False  # whether it has the parameter `approximate`, for errors to suggest
    )
    loss_pattern: ClassVar[
        Mapping[str, str]
    ] = {}  # each output that marks lost reports, with the output that it masks
    # Where private data enters a diagram, gets its noise, or leaves. No subclass inherits "mechanism".
    privacy_role: ClassVar[Literal["agent", "mechanism", "publish"] | None] = None

    def __init_subclass__(cls) -> None:
        if cls.privacy_role == "mechanism" and not is_library(cls):
            cls.privacy_role = None  # it could add any noise, or none
        if "gain_bound" in cls.__annotations__ and "gain_bound" not in vars(cls):
            cls.gain_bound = None  # type: ignore[assignment, method-assign]  # a parameter hides the property
        dataclass(frozen=True, kw_only=True, eq=False)(cls)
        # What a library block promises says nothing about a subclass that steps differently.
        for promise in _PROMISES:
            maker = _maker(cls, promise)
            if maker is not Block and is_library(maker) and _overridden(cls, maker) & _STEPPING:
                setattr(cls, promise, vars(Block)[promise])
        # A user's subclass that sizes anything itself has made no promise about folding.
        if "folds" not in vars(cls) and _SIZING & vars(cls).keys() and not is_library(cls):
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
        """A copy with the expressions in its number parameters worked out, and checked."""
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

    def within_limits(self, site: Site) -> Sequence[Terms] | None:
        """For a block that is linear but for its limits, its exact terms while it is at none of them."""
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
        return is_library(_maker(type(self), promise))

    def _defines(self, *methods: str) -> bool:
        return any(getattr(type(self), name) is not getattr(Block, name) for name in methods)


def is_library(block_type: type) -> bool:
    """Whether a class is one of the library's own. This goes by its origin, so that no user's class can claim it."""
    return block_type.__module__.startswith("dpblocks.blocks.")


def _maker(block_type: type, promise: str) -> type:
    """The class from which a block's class has a promise."""
    return next(base for base in block_type.__mro__ if promise in vars(base))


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
