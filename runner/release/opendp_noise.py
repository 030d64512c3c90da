"""Noise for a real release: OpenDP's Gaussian, which samples exactly and takes its bits from the system.

The signal itself is passed in. Adding a sample to it here, in floating point, would leave its trace in the low bits.
"""

from collections import defaultdict
from collections.abc import Callable
from functools import lru_cache
from importlib.metadata import version

import numpy as np

from dpblocks.base.errors import InputError
from dpblocks.theory.arrays import Array


def require_opendp() -> str:
    """The version that is installed."""
    try:
        import opendp.measurements  # noqa: F401
    except ImportError:
        raise InputError(
            "a release takes its noise from OpenDP, which is not installed",
            cure="Install it with: pip install 'dpblocks[opendp]'",
        ) from None
    return version("opendp")


def with_noise(signal: Array, sigma: Array) -> Array:
    """A vector with independent noise of each channel's sigma."""
    if not np.isfinite(signal).all():  # OpenDP would read NaN as 0, and infinity as the largest float
        raise ValueError("the signal must be finite")
    noisy, by_scale = signal.copy(), defaultdict(list)
    for channel, scale in enumerate(sigma.tolist()):
        by_scale[scale].append(channel)
    for scale, channels in by_scale.items():
        if scale:
            noisy[channels] = _gaussian(scale)(signal[channels].tolist())
    return noisy


def other_draws(name: str, steps: range, width: int) -> Array:
    """Standard normal draws for one run of a block that is no mechanism. No guarantee rests on them."""
    shape = (len(steps), 1, width)
    return np.random.default_rng().normal(size=shape) if width else np.zeros(shape)


@lru_cache(maxsize=16_384)
def _gaussian(scale: float) -> Callable[[list[float]], list[float]]:
    from opendp import domains, measurements, metrics, mod

    mod.enable_features("contrib")  # where OpenDP keeps its Gaussian
    space = domains.vector_domain(domains.atom_domain(T=float, nan=False))
    measurement: Callable[[list[float]], list[float]] = measurements.make_gaussian(
        space, metrics.l2_distance(T=float), scale
    )
    return measurement
