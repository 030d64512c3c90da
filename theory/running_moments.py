"""The mean and variance of samples that arrive in batches, by the pairwise update of Chan, Golub and LeVeque."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dpblocks.theory.arrays import Array


class Moments(NamedTuple):
    """The number of `samples`, their `mean`, and the sum of their squared deviations from it."""

    samples: int
    mean: Array
    squares: Array

    @staticmethod
    def of(values: Array, axis: int = 0) -> Moments:
        """The moments of one batch, whose samples lie along `axis`."""
        return Moments(values.shape[axis], values.mean(axis), values.var(axis) * values.shape[axis])

    def merged(self, other: Moments) -> Moments:
        """The moments of both batches together."""
        if not self.samples:
            return other
        total, shift = self.samples + other.samples, other.mean - self.mean
        share = other.samples / total
        squares = self.squares + other.squares + self.samples * share * shift**2
        return Moments(total, self.mean + share * shift, squares)

    @property
    def std(self) -> Array:
        """The sample standard deviation; NaN for a single sample."""
        return np.sqrt(self.squares / (self.samples - 1 or np.nan))
