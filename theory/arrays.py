"""Array types, and the few operations on stacks of matrices that everything shares."""

import math
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]

EPS = float(np.finfo(np.float64).eps)


def aligned(shape: tuple[int, ...]) -> Array:
    """An empty array that starts on a cache line, where vector instructions are quickest."""
    size = math.prod(shape)
    spare = np.empty(size + 8)
    start = -spare.ctypes.data % 64 // 8
    return spare[start : start + size].reshape(shape)


def transposed(stack: Array) -> Array:
    """Each matrix of a stack, transposed."""
    return np.swapaxes(stack, -1, -2)


def symmetric(stack: Array) -> Array:
    """The symmetric part of each matrix of a stack."""
    return (stack + transposed(stack)) / 2


def triangular_factor(stack: Array) -> Array:
    """R with R'R = M'M for each matrix M of a stack, and no more rows than columns."""
    return np.asarray(np.linalg.qr(stack, mode="r"))


def covariance_root(stack: Array) -> Array:
    """G with G G' equal to each covariance of a stack, singular or not."""
    # Working on correlations keeps a tiny variance accurate beside a huge one.
    spread = np.sqrt(np.maximum(np.diagonal(stack, axis1=-2, axis2=-1), 0))
    scale = np.where(spread > 0, spread, 1)
    values, vectors = np.linalg.eigh(stack / scale[..., :, None] / scale[..., None, :])
    values = np.where(values > 8 * EPS * stack.shape[-1], values, 0)
    root: Array = spread[..., :, None] * ((vectors * np.sqrt(values)[..., None, :]) @ transposed(vectors))
    return root


def starts(sizes: Indices) -> Indices:
    """Where each of some consecutive runs begins, given their sizes."""
    return np.cumsum(sizes) - sizes


def ranges(first: Indices, sizes: Indices) -> Indices:
    """The ranges first[k] .. first[k] + sizes[k] - 1, end to end."""
    return np.repeat(first - starts(sizes), sizes) + np.arange(int(sizes.sum()))


def label_rows(rows: NDArray[np.generic]) -> Indices:
    """One label for each row, equal where the rows are, numbered in order of first appearance."""
    if rows.shape[1] == 0 or (rows == rows[:1]).all():
        return np.zeros(len(rows), dtype=np.intp)
    packed = np.ascontiguousarray(rows.astype(np.float64) + 0.0)  # adding zero turns -0.0 into 0.0
    keys = packed.view(np.dtype((np.void, packed.itemsize * packed.shape[1]))).ravel()
    _, first, labels = np.unique(keys, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[labels]
