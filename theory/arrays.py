"""Array types, and operations on stacks of matrices: arrays whose last two axes are rows and columns."""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from dpblocks.theory.tolerances import COVARIANCE_ROUNDING, OVERFLOW, TINY
from dpblocks.theory.tolerances import EPS as EPS

Array: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]

Item = TypeVar("Item")
Result = TypeVar("Result")

ZERO_VARIANCE_SCALE = 1e-4  # a variance of zero is judged on this share of the largest standard deviation


def aligned(shape: tuple[int, ...]) -> Array:
    """An empty array that starts on a cache line, where vector instructions are quickest."""
    size = math.prod(shape)
    spare = np.empty(size + 8)
    start = -spare.ctypes.data % 64 // 8
    return spare[start : start + size].reshape(shape)


def transposed(stack: Array) -> Array:
    """Each matrix of a stack, transposed."""
    return stack.swapaxes(-1, -2)


def product(left: Array, right: Array) -> Array:
    """left @ right. NumPy's own takes three to ten times as long where that is a column times a row."""
    found: Array = (
        np.einsum("...ik,...kj->...ij", left, right) if left.shape[-1] == 1 < left.size else left @ right
    )
    return found


def symmetric(stack: Array) -> Array:
    """The symmetric part of each matrix of a stack."""
    return (stack + transposed(stack)) / 2


def triangular_factor(stack: Array) -> Array:
    """R with R'R = M'M for each matrix M of a stack, and no more rows than columns."""
    return np.asarray(np.linalg.qr(stack, mode="r"))


def narrowed(factor: Array) -> Array:
    """A lower triangular S with S S' = G G' for each G of a stack, and no more columns than rows."""
    if factor.shape[-2] <= 1:
        lengths: Array = np.hypot.reduce(factor, axis=-1, keepdims=True, initial=0)
        return lengths
    return transposed(triangular_factor(transposed(factor)))


def diagonals(stack: Array) -> Array:
    """The diagonal of each matrix of a stack."""
    return np.diagonal(stack, axis1=-2, axis2=-1)


def row_norms(stack: Array) -> Array:
    """The Euclidean length of each row."""
    norms: Array = np.sqrt(np.einsum("...ij,...ij->...i", stack, stack))
    return norms


def spectral_norms(stack: NDArray[Any]) -> Array:
    """The 2-norm of each real or complex matrix of a 3-D stack; inf where an entry is not finite."""
    scale = abs(stack).max(axis=(1, 2), initial=0)
    usable = (scale > 0) & np.isfinite(scale)
    unit = np.where(usable[:, None, None], stack, 0) / np.where(usable, scale, 1)[:, None, None]
    if min(stack.shape[1:]) <= 1:
        squares = (abs(unit) ** 2).sum(axis=(1, 2))
    else:
        adjoint = np.swapaxes(unit, 1, 2).conj()
        gram = adjoint @ unit if stack.shape[1] > stack.shape[2] else unit @ adjoint
        squares = np.linalg.eigvalsh(gram)[:, -1]
    return np.where(np.isfinite(scale), np.where(usable, scale, 0) * np.sqrt(squares), np.inf)


def covariance_root(stack: Array) -> Array:
    """A square-root factor G, with G G' equal to each covariance of a stack, singular or not."""
    if np.count_nonzero(stack) == np.count_nonzero(diagonals(stack)):
        return np.sqrt(np.maximum(stack, 0))
    # Working on correlations keeps a tiny variance accurate beside a huge one.
    std = np.sqrt(np.maximum(diagonals(stack), 0))
    scale = np.where(std > 0, std, 1)
    values, vectors = np.linalg.eigh(symmetric(stack) / scale[..., :, None] / scale[..., None, :])
    values = np.where(values > 8 * EPS * stack.shape[-1], values, 0)
    factor: Array = std[..., :, None] * ((vectors * np.sqrt(values)[..., None, :]) @ transposed(vectors))
    return factor


def pseudo_inverse(stack: Array) -> Array:
    """A generalised inverse of each symmetric matrix, whose rank does not depend on the units."""
    if stack.shape[-1] == 1:
        return np.divide(1, stack, out=np.zeros_like(stack), where=stack != 0)
    scale = np.sqrt(np.abs(diagonals(stack)))
    scale = np.where(scale > 0, scale, 1)
    outer = scale[..., :, None] * scale[..., None, :]
    values, vectors = np.linalg.eigh(stack / outer)
    kept = np.abs(values) > 16 * EPS * stack.shape[-1]
    inverted = np.divide(1, values, out=np.zeros_like(values), where=kept)
    inverse: Array = (vectors * inverted[..., None, :]) @ transposed(vectors) / outer
    return inverse


def covariance_faults(stack: Array) -> dict[str, Mask]:
    """For each way of not being a covariance, worded for a message, the matrices of the stack that have it.

    Each entry is judged against its own two variances, so units do not matter.
    """
    std = np.sqrt(np.abs(diagonals(stack)))
    std = np.where(std > 0, std, np.maximum(std.max(axis=-1, keepdims=True) * ZERO_VARIANCE_SCALE, TINY))
    with np.errstate(all="ignore"):
        scaled = np.clip(stack / std[..., :, None] / std[..., None, :], -OVERFLOW, OVERFLOW)
    least = np.linalg.eigvalsh(symmetric(scaled))[..., 0]
    return {
        "is not symmetric": np.abs(scaled - transposed(scaled)).max(axis=(-2, -1)) > COVARIANCE_ROUNDING,
        "has a negative eigenvalue": least < -COVARIANCE_ROUNDING * stack.shape[-1],
    }


def starts(sizes: Indices) -> Indices:
    """Where each of some consecutive runs begins, given their sizes."""
    return np.cumsum(sizes) - sizes


def ranges(first: Indices, sizes: Indices) -> Indices:
    """The ranges first[k] .. first[k] + sizes[k] - 1, end to end."""
    return np.repeat(first - starts(sizes), sizes) + np.arange(int(sizes.sum()))


def entries_of(chosen: Indices, sizes: Indices) -> Indices:
    """The indices within some chosen runs, such as the states of some agents, given the sizes of all the runs."""
    return ranges(starts(sizes)[chosen], sizes[chosen])


def label_rows(rows: NDArray[np.generic]) -> Indices:
    """One label for each row, equal where the rows are, numbered in order of first appearance."""
    if rows.shape[1] == 0 or (rows == rows[:1]).all():
        return np.zeros(len(rows), dtype=np.intp)
    packed = np.ascontiguousarray(rows.astype(np.float64) + 0.0)  # adding zero turns -0.0 into 0.0
    keys = packed.view(np.dtype((np.void, packed.itemsize * packed.shape[1]))).ravel()
    _, first, labels = np.unique(keys, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[labels]


def distinct(items: Sequence[Item]) -> list[Item]:
    """Each object once, by identity."""
    return list({id(item): item for item in items}.values())


def map_distinct(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """The function of each item, computed once for an object that repeats."""
    results = {id(item): function(item) for item in distinct(items)}
    return [results[id(item)] for item in items]
