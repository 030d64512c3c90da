"""The estimator role: what a state estimator tells the rest of the diagram, and the model that it is given."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Protocol

import numpy as np

from dpblocks.base.errors import InputError, quote, suggest
from dpblocks.blocks.block import Block, Initial, Known, Moment, Site, Terms
from dpblocks.blocks.channels import Channels
from dpblocks.theory.arrays import Array, Indices

if TYPE_CHECKING:
    from dpblocks.blocks.library.agent import Agent


@dataclass(frozen=True)
class LinearModel:
    """The linear system behind an estimator's input, as dense arrays.

        x(t+1) = A x + B u + E k + w        in = C x + D u + F k + v

    w and v have covariances W and V, and `cross` is E[w v']. V includes the privacy noise. The first state has
    mean x0 and covariance P0. u is the signal at the port `u`, and k holds the sources upstream (`step.known`).
    x holds the state of every block upstream; `agents` lists the entries that are the agents' states.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    E: Array
    F: Array
    W: Array
    V: Array
    cross: Array
    x0: Array
    P0: Array
    agents: Indices

    def measurement(self, x: Array, step: Moment) -> Array:
        """C x + D u + F k, for states of shape (runs, states)."""
        return x @ self.C.T + _known_part(self.D, self.F, step)

    def next_state(self, x: Array, step: Moment) -> Array:
        """A x + B u + E k, for states of shape (runs, states)."""
        return x @ self.A.T + _known_part(self.B, self.E, step)


def _known_part(from_u: Array, from_sources: Array, step: Moment) -> Array:
    total = np.zeros((1, len(from_u)))
    if from_u.any():
        total = total + step.inputs["u"] @ from_u.T
    if from_sources.any():
        total = total + np.asarray(step.known) @ from_sources.T
    return total


class FilterCode(Protocol):
    """Steps a filter whose gain is worked out as it runs."""

    def output(self, step: Moment, port: str) -> Array: ...

    def update(self, step: Moment) -> Array: ...

    def error_variances(self, step: Moment, port: str, L: Array) -> Array | None: ...


@dataclass(frozen=True)
class Realisation:
    """A designed filter. If it has `code`, that steps it, and any `terms` are those that it tends to."""

    terms: Sequence[Terms] | None
    states: Channels
    initial: Initial
    known: Known | None
    code: FilterCode | None = None


class FilterBlock(Block):
    """A block whose outputs are estimates: of the agents' state (see `Estimator`), or of its own noiseless input."""

    # Whether it estimates its input as it was before the privacy noise.
    estimates_input: ClassVar[bool] = False
    # Whether its own code heeds `step.present`. If not, it cannot run on a record with missing measurements.
    reads_gaps: ClassVar[bool] = False

    def error_variances(self, step: Moment, port: str, L: Array) -> Array | None:
        """The variance of the error of each row of L times an output, with axes (run, row); None if unknown."""
        return None


class Estimator(FilterBlock):
    """A block that estimates the state of the agents upstream. Subclass it for a filter of your own.

    What it publishes is scored against the true state, it can feed an LQRGain, and an optimal D before it is
    designed for its linear model. `site.model()` gives that model, and comes back as `step.prepared`. The
    block's state starts at the model's x0. Wire any known input to `u`.

    Parameters:
        assume: Parameters of the agents to replace in the model, such as `{W: 2}`, for a study of mismatch.
    """

    # The outputs that estimate the state. Each maps to whether it is a prior, made before the step's measurement.
    estimates: ClassVar[Mapping[str, bool]] = {"estimate": False, "prior": True}
    # Whether `site.estimator()` is to linearise the code of the blocks upstream, in place of their matrices.
    linearises: ClassVar[bool] = False
    # Whether its matrices, if it has any, are those of `site.estimator()`. On a record they then vary.
    has_kalman_gains: ClassVar[bool] = False

    assume: Mapping[str, Any] | None = None

    @property
    def inputs(self) -> tuple[str, ...]:
        return ("in", "u")

    @property
    def optional_inputs(self) -> tuple[str, ...]:
        return ("u",)

    @property
    def outputs(self) -> tuple[str, ...]:
        """Add "prior" if it has one, and "innovation" (white, of unit variance) to have that tested."""
        return ("estimate",)

    @property
    def default_output(self) -> str:
        return self.outputs[0]

    @property
    def is_designed(self) -> bool:
        return True

    @property
    def is_exact(self) -> bool:
        """Whether it is the Kalman filter of its model, so that the Riccati equation gives its error."""
        return False

    @property
    def own_model(self) -> Agent | None:
        """A whole model of its input, as one agent, if it does not take its model from the wiring."""
        return None

    def feedthrough(self, output: str) -> tuple[str, ...]:
        is_prior = self.estimates.get(output, output.endswith("prior"))
        return () if is_prior else tuple(port for port in self.inputs if port != "u")

    def check(self) -> None:
        from dpblocks.blocks.library.agent import MODEL_KEYS  # the library imports this module

        if self.assume is None:
            return
        assumable = (*(key for key in MODEL_KEYS if key != "rho"), "agents")
        if self.own_model:
            raise InputError("has both 'assume' and a model of its own", cure="Keep one.")
        if not isinstance(self.assume, Mapping):
            raise InputError(f"expected a mapping, found {quote(self.assume)}", at=("assume",))
        for key in self.assume:
            if key not in assumable:
                raise InputError(
                    f"unknown key {quote(key)}", cure=suggest(str(key), assumable), at=("assume", key)
                )

    def width(self, output: str, site: Site) -> int | Channels:
        return site.estimated() if output in self.estimates else site.layout()

    def states(self, site: Site) -> int | Channels:
        return len(site.model().x0)

    def initial(self, site: Site) -> Initial:
        return Initial(site.model().x0)

    def known(self, site: Site) -> Known | None:
        return site.sources()

    def prepare(self, site: Site) -> Any:
        return site.model()


def is_estimate(block: Block, output: str) -> bool:
    """Whether an output is an estimate of the agents' state."""
    return isinstance(block, Estimator) and output in block.estimates
