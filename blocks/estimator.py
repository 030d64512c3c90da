"""The estimator role: what a state estimator tells the rest of the diagram."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Self

from dpblocks.base.errors import InputError, quote, suggest
from dpblocks.blocks.block import Block, Initial, Known, Moment, Site
from dpblocks.blocks.channels import Channels
from dpblocks.blocks.parameters.agent_group import MODEL_KEYS
from dpblocks.theory.arrays import Array

if TYPE_CHECKING:
    from dpblocks.blocks.library.agent import Agent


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

    def with_disturbance(self) -> Self | None:
        """A copy that also has the outputs `disturbance` and `disturbance_prior`; None if it cannot estimate them."""
        return None

    def feedthrough(self, output: str) -> tuple[str, ...]:
        is_prior = self.estimates.get(output, output.endswith("prior"))
        return () if is_prior else tuple(port for port in self.inputs if port != "u")

    def check(self) -> None:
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
