"""The Kalman filter, with its model taken from the wiring."""

from collections.abc import Sequence
from typing import Any, ClassVar

from dpblocks.base.errors import InputError
from dpblocks.blocks.block import Initial, Known, Site, Terms
from dpblocks.blocks.channels import Channels
from dpblocks.blocks.estimator import Estimator
from dpblocks.blocks.library.agent import MODEL_KEYS, Agent
from dpblocks.blocks.parameters.matrices import Matrix

_STEPPING = ("output", "update", "matrices", "initial", "known")


class KalmanFilter(Estimator):
    """Estimates the states of the agents upstream, with a model taken from the wiring.

    estimate = prior + K (in - H prior), and the next prior is A estimate + B u. The output `innovation` is
    in - H prior, scaled to be standard white noise when the model is right. Wire any known input to `u`.
    For a mismatch study, `assume` replaces parameters of the agents; or A, C, W and V (with B, x0 and P0 if
    needed) are a whole model of the filter's input.
    """

    folds: ClassVar[bool] = True

    A: Matrix = None
    B: Matrix = None
    C: Matrix = None
    W: Matrix = None
    V: Matrix = None
    x0: Matrix = None
    P0: Matrix = None

    @property
    def optional_inputs(self) -> tuple[str, ...]:
        return ("u",) if self.B is None else ()

    @property
    def outputs(self) -> tuple[str, ...]:
        return ("estimate", "prior", "innovation")

    @property
    def is_exact(self) -> bool:
        """False for a subclass that steps in its own way."""
        return all(getattr(type(self), name) is getattr(KalmanFilter, name) for name in _STEPPING)

    @property
    def own_model(self) -> Agent | None:
        """The whole model that it was given, as one agent."""
        given = {key: value for key in MODEL_KEYS if (value := getattr(self, key, None)) is not None}
        return Agent(**given, rho=1) if given else None

    def check(self) -> None:
        missing = [key for key in "ACWV" if getattr(self, key) is None]
        if self.own_model and missing:
            cure = "To change only some of the agents' parameters, put them under 'assume'."
            raise InputError(f"a model of its own also needs {', '.join(missing)}", cure=cure)
        super().check()

    def states(self, site: Site) -> Channels:
        return site.estimator().states

    def initial(self, site: Site) -> Initial:
        return site.estimator().initial

    def known(self, site: Site) -> Known | None:
        return site.estimator().known

    def prepare(self, site: Site) -> Any:
        return None

    def matrices(self, site: Site) -> Sequence[Terms]:
        return site.estimator().terms


BLOCKS = (KalmanFilter,)
