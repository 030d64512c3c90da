"""The Kalman filter and the extended Kalman filter, each with its model taken from the wiring."""

from collections.abc import Sequence
from dataclasses import replace
from typing import ClassVar, Self

from dpblocks.base.errors import InputError
from dpblocks.blocks.block import Initial, Known, Moment, Site, Terms
from dpblocks.blocks.channels import Channels
from dpblocks.blocks.estimator import Estimator
from dpblocks.blocks.library.agent import Agent
from dpblocks.blocks.parameters.agent_group import MODEL_KEYS
from dpblocks.blocks.parameters.matrices import Matrix
from dpblocks.blocks.site import FilterCode
from dpblocks.theory.arrays import Array


class KalmanFilter(Estimator):
    """Estimates the state of the agents upstream, with a model taken from the wiring.

        estimate = prior + K (in - C prior),    next prior = A estimate + B u

    The model takes in every block between the agents and the filter, the privacy noise and any disturbance. Wire
    any known input to `u`. Wire a Dropout's `received` to `received`, and the filter skips the lost reports. The
    output `innovation` is in - C prior, scaled to be white with variance 1 when the model is right.

    In simulation K is the steady-state gain, unless that would never correct the initial error. On recorded data
    the filter starts from x0 and P0, and K varies.

    Parameters:
        A: With C, W and V, a whole model of the filter's input, to use in place of the one from the wiring.
        B: That model's input matrix.
        C: Its measurement matrix.
        W: Its process noise covariance.
        V: Its measurement noise covariance, which must include the privacy noise.
        x0: The mean of its state at step 0. By default, 0.
        P0: The covariance of its state at step 0. By default, the identity.
        disturbance: If true, the outputs `disturbance` and `disturbance_prior` estimate the state of the blocks
            that drive the agents' input d. An LQRGain that reads the filter switches this on by itself.
    """

    reads_gaps: ClassVar[bool] = True
    has_kalman_gains: ClassVar[bool] = True
    folds: ClassVar[bool] = True

    A: Matrix = None
    B: Matrix = None
    C: Matrix = None
    W: Matrix = None
    V: Matrix = None
    x0: Matrix = None
    P0: Matrix = None
    disturbance: bool = False

    @property
    def inputs(self) -> tuple[str, ...]:
        return ("in", "u", "received")

    @property
    def optional_inputs(self) -> tuple[str, ...]:
        return ("u", "received") if self.B is None else ("received",)

    @property
    def outputs(self) -> tuple[str, ...]:
        return ("estimate", "prior", "innovation", *("disturbance", "disturbance_prior") * self.disturbance)

    @property
    def is_exact(self) -> bool:
        """False for a subclass that steps in its own way."""
        return self.behaves_as(KalmanFilter)

    @property
    def steps_by_matrices(self) -> bool:
        """The methods below step by the matrices wherever there are any."""
        return type(self).output is KalmanFilter.output and type(self).update is KalmanFilter.update

    @property
    def own_model(self) -> Agent | None:
        """The whole model that it was given, as one agent."""
        given = {key: value for key in MODEL_KEYS if (value := getattr(self, key, None)) is not None}
        return Agent(**given, rho=1) if given else None

    def with_disturbance(self) -> Self | None:
        return None if self.own_model else replace(self, disturbance=True)

    def check(self) -> None:
        missing = [key for key in "ACWV" if getattr(self, key) is None]
        if self.own_model and missing:
            cure = "To change only some of the agents' parameters, put them under 'assume'."
            raise InputError(f"a model of its own also needs {', '.join(missing)}", cure=cure)
        if self.own_model and self.disturbance:
            raise InputError("needs a model taken from the wiring", at=("disturbance",))
        super().check()

    def width(self, output: str, site: Site) -> Channels:
        return site.layout() if output == "innovation" else site.estimated(output)

    def states(self, site: Site) -> Channels:
        return site.estimator().states

    def initial(self, site: Site) -> Initial:
        return site.estimator().initial

    def known(self, site: Site) -> Known | None:
        return site.estimator().known

    def prepare(self, site: Site) -> FilterCode | None:
        return site.estimator().code

    def matrices(self, site: Site) -> Sequence[Terms] | None:
        designed = site.estimator()
        return None if designed.code else designed.terms

    def approximation(self, site: Site) -> Sequence[Terms] | None:
        return site.estimator().terms

    def output(self, step: Moment, port: str) -> Array:
        return _code(step).output(step, port) if step.terms is None else super().output(step, port)

    def update(self, step: Moment) -> Array:
        return _code(step).update(step) if step.terms is None else super().update(step)

    def error_variances(self, step: Moment, port: str, L: Array) -> Array | None:
        is_own = step.terms is None and type(self).output is KalmanFilter.output
        return _code(step).error_variances(step, port, L) if is_own else None


class ExtendedKalmanFilter(KalmanFilter):
    """A Kalman filter for non-linear agents, which it linearises at its own estimate at each step.

        estimate = prior + K (in - h(prior)),    next prior = f(estimate, u)

    f and h are the agents' own `update` and `output`, followed by the blocks between them and the filter. Their
    Jacobians are found by central differences, so none has to be written. Each run has its own covariance, which
    starts from P0. An optimal D, and an LQRGain, are designed for the agents' matrices. The innovations of the
    agents' `angles` are wrapped to within pi.
    """

    linearises: ClassVar[bool] = True

    @property
    def is_exact(self) -> bool:
        return False

    @property
    def steps_by_matrices(self) -> bool:
        return False


def _code(step: Moment) -> FilterCode:
    code: FilterCode = step.prepared
    return code


BLOCKS = (KalmanFilter, ExtendedKalmanFilter)
