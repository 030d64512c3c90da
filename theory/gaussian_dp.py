"""How much Gaussian noise an (epsilon, delta) guarantee needs, and what a given noise guarantees.

With mu = sensitivity / sigma, the exact relation (Balle and Wang, 2018) is

    delta = Phi(mu/2 - epsilon/mu) - exp(epsilon) Phi(-mu/2 - epsilon/mu).

With x = epsilon/mu - mu/2 and Mills' ratio R(x) = Phi(-x) / phi(x), this is phi(x) (R(x) - R(x + mu)), whose
logarithm neither overflows nor underflows. The relation is inverted by bisection, ending on the private side.
"""

import math
import struct
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Real

import numpy as np
from scipy.special import erfcx, ndtri

from dpblocks.base.errors import InputError, suggest
from dpblocks.theory.tolerances import TINY

CALIBRATIONS = ("exact", "kappa")

MU_ALLOWANCE = 2.5e-13  # raising mu by this share outweighs the rounding in evaluating the relation
NOISE_ALLOWANCE = 1.5e-12  # the share of extra noise that keeps later roundings on the private side

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(10)


@dataclass(frozen=True)
class Privacy:
    """An (epsilon, delta) guarantee, and the rule that sizes the noise: `exact`, or the paper's `kappa`.

    `versions` is how often each step is measured, with new noise each time. They share the budget equally.
    A scenario sets it to 2 if its `data` has `settles`.
    """

    epsilon: float
    delta: float
    calibration: str = "exact"
    versions: int = field(default=1, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "epsilon", _checked("epsilon", self.epsilon, below=math.inf))
        object.__setattr__(self, "delta", _checked("delta", self.delta, below=1))
        if not isinstance(self.calibration, str) or self.calibration not in CALIBRATIONS:
            cure = suggest(str(self.calibration), CALIBRATIONS)
            raise InputError(f"unknown calibration {self.calibration!r:.60}", cure=cure, at=("calibration",))
        if self.versions not in (1, 2):
            raise InputError(f"a step has 1 or 2 versions, not {self.versions!r:.60}", at=("versions",))
        if not self.multiplier < 1 / TINY:
            cause = f"epsilon = {self.epsilon:g} needs noise whose variance is too large to represent"
            raise InputError(cause, cure="Raise epsilon.", at=("epsilon",))

    @cached_property
    def multiplier(self) -> float:
        """k, such that noise of sigma = k times the sensitivity gives the guarantee."""
        is_exact = self.calibration == "exact"
        once = _least(lambda k: self.admits(1 / k)) if is_exact else _kappa(self.epsilon, self.delta)
        return once * math.sqrt(self.versions) * (1 + NOISE_ALLOWANCE)

    def admits(self, mu: float) -> bool:
        """Whether a release with this ratio of sensitivity to sigma keeps the guarantee."""
        return log_delta(mu, self.epsilon) <= math.log(self.delta)


def epsilon_at(mu: float, delta: float) -> float:
    """The least epsilon that a release with this mu achieves at this delta, erring upward."""
    if mu == 0:
        return 0.0
    if delta <= 0:
        return math.inf

    def enough(epsilon: float) -> bool:
        return log_delta(mu, epsilon) <= math.log(delta)

    return 0.0 if enough(0.0) else _least(enough)


def _checked(name: str, value: object, below: float) -> float:
    if isinstance(value, Real) and not isinstance(value, bool):
        try:
            if 0 < float(value) < below:
                return float(value)
        except OverflowError:
            value = math.inf
    wanted = "a finite number above 0" if below == math.inf else f"a number above 0 and below {below}"
    cure = "Gaussian noise cannot give delta = 0; try 1e-5." if name == "delta" and value == 0 else ""
    shown = value if isinstance(value, Real) else repr(value)
    raise InputError(f"{name} must be {wanted}, not {shown!s:.60}", cure=cure, at=(name,))


def _kappa(epsilon: float, delta: float) -> float:
    K = -float(ndtri(delta))
    root = math.hypot(K, math.sqrt(2) * math.sqrt(epsilon))
    return (K + root) / 2 / epsilon if K > 0 else 1 / (root - K)


def _mills(x: float) -> float:
    return math.sqrt(math.pi / 2) * float(erfcx(x / math.sqrt(2)))


def log_delta(mu: float, epsilon: float) -> float:
    """An upper bound on the logarithm of the least delta at this epsilon. An infinite or invalid mu gives 0."""
    if mu == 0:
        return -math.inf
    mu = float(mu) * (1 + MU_ALLOWANCE)
    if not 0 < mu < math.inf:
        return 0.0
    x = float(epsilon) / mu - mu / 2
    log_density = -x * x / 2 - math.log(2 * math.pi) / 2
    if x > 40:  # delta is below every float
        return log_density
    if mu < 1:  # R(x) - R(x + mu) would cancel, so integrate its slope
        t = x + mu * (_NODES + 1) / 2
        slope = 1 - t * math.sqrt(math.pi / 2) * erfcx(t / math.sqrt(2))
        return log_density + math.log(mu) + math.log(float(slope @ _WEIGHTS) / 2)
    if x < 0:  # delta may be close to 1
        return math.log1p(-math.exp(log_density) * (_mills(-x) + _mills(x + mu)))
    return log_density + math.log(_mills(x) - _mills(x + mu))


def _least(holds: Callable[[float], bool]) -> float:
    """The least positive float at which a monotone condition holds, or inf."""

    def number(bits: int) -> float:
        return float(struct.unpack("d", struct.pack("q", bits))[0])

    # Positive floats are ordered as their bit patterns are, so 63 halvings search them all.
    low, high = 0, struct.unpack("q", struct.pack("d", math.inf))[0]
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if holds(number(middle)) else (middle, high)
    return number(high)
