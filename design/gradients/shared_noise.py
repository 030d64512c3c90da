"""The part of the steady-state error that is due to disturbances which the agents share.

Let white noises drive some shared states and the agents, with impulse responses y_i in agent i's measurements
and z in the metric. A filter with the responses w_i of `responses.py` leaves the error

    e = z - sum of w_i * y_i,

whose energy adds to the agents' own costs. The coefficients of e in a Kautz basis depend only on those of the
w_i, and their energy is at most that of e.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dpblocks.design.gradients.galerkin_basis import Basis, against
from dpblocks.design.problem.scaling import ScaledProblem, poles
from dpblocks.theory.arrays import Array, symmetric
from dpblocks.theory.tolerances import FACTORIZATION_ROUNDING, SURELY_UNSTABLE

MOST_SHARED = 8  # states, and noises


class Drive(NamedTuple):
    """The columns of A at the shared states, which come last, and a factor G of the shared noise's covariance."""

    A: Array
    G: Array


class SharedError(NamedTuple):
    """The coefficients of e, with axes (row of L, function, noise), as an affine function of the w_i.

    `outputs` holds those of the y_i, as (agent, channel, noise, function). `shifts` is that of the basis, for
    the first functions, in which the w_i lie.
    """

    target: Array
    outputs: Array
    shifts: Array

    def at(self, w: Array) -> Array:
        by_row = w.reshape(len(w), len(self.target), -1, w.shape[2])
        products = np.tensordot(by_row, self.outputs, ((0, 3), (0, 1)))
        error: Array = self.target - np.einsum("rbkg,gab->rak", products, self.shifts, optimize=True)
        return error

    def prices(self, error: Array) -> Array:
        """Minus half the gradient of the energy in each w_i."""
        filtered = np.einsum("rak,gab->kgrb", error, self.shifts, optimize=True)
        prices = np.tensordot(self.outputs, filtered, 2)
        return prices.reshape(*prices.shape[:2], -1).swapaxes(1, 2)

    def on(self, subspace: Array) -> Array:
        """C_i such that e = `target` - sum of C_i' w_i, flattened, for coordinates w_i in the subspace."""
        by_row = subspace.reshape(len(self.target), -1, subspace.shape[1])
        filtered = np.tensordot(self.outputs, np.tensordot(self.shifts, by_row, (2, 1)), 1)
        count, channels = self.outputs.shape[:2]
        return filtered.transpose(0, 5, 1, 4, 3, 2).reshape(
            count, subspace.shape[1] * channels, self.target.size
        )


def drive_of(scaled: ScaledProblem) -> Drive | None:
    """How a few shared states and noises drive the agents. None if the agents are coupled in another way."""
    if not scaled.links:
        return Drive(np.zeros((scaled.states, 0)), np.zeros((scaled.states, 0)))
    own = int(scaled.population.states[: len(scaled.blocks)].sum())
    dynamics, noise, shared = scaled.links["A"][0], scaled.links["W"][0], scaled.states - own
    if shared > MOST_SHARED or dynamics.right[:, :own].any():
        return None
    picked = np.eye(shared, scaled.states, own)
    A = scaled.matrix("A").T.after(picked).T
    values = np.concatenate(
        [np.linalg.eigvals(A[own:]), *(poles(group).ravel() for group in scaled.population.groups)]
    )
    # W without the agents' own blocks is a covariance, unless a disturbance is correlated with their own noise.
    span = np.linalg.qr(np.hstack([noise.left, picked.T]))[0]
    variances = scaled.population.groups[-1].W.ravel()[:shared]
    sizes, vectors = np.linalg.eigh(
        symmetric(span.T @ noise.left @ (noise.right @ span) + span[own:].T * variances @ span[own:])
    )
    kept = np.abs(sizes) > FACTORIZATION_ROUNDING * np.abs(sizes).max(initial=0)
    if (sizes[kept] < 0).any() or kept.sum() > MOST_SHARED or (np.abs(values) > SURELY_UNSTABLE).any():
        return None
    return Drive(A, span @ vectors[:, kept] * np.sqrt(sizes[kept]))


def shared_error(scaled: ScaledProblem, drive: Drive, basis: Basis, size: int) -> SharedError:
    """The error in this basis, for responses w_i that lie in its first `size` functions."""
    (states, shared), noises, L = drive.A.shape, drive.G.shape[1], scaled.weights[0]
    outputs = np.zeros((len(scaled.blocks), scaled.blocks.largest, noises, len(basis)))
    if not noises:
        return SharedError(np.zeros((len(L), len(basis), 0)), outputs, basis.shifts[..., :size])
    own = states - shared
    target = (
        L[:, own:] @ against(basis.E, basis.b, drive.A[None, own:], drive.G[None, own:])[:, 0]
        if shared
        else 0
    )
    agent = state = 0
    for group in scaled.population.groups[: -1 if shared else None]:
        (count, channels, order), rows = group.C.shape[1:], slice(state, state + group.x0.size)
        A, G = np.zeros((count, order + shared, order + shared)), np.zeros((count, order + shared, noises))
        A[:, :order, :order], G[:, order:] = group.A[0], drive.G[own:]
        A[:, :order, order:], A[:, order:, order:] = (
            drive.A[rows].reshape(count, order, shared),
            drive.A[own:],
        )
        G[:, :order] = drive.G[rows].reshape(count, order, noises)
        responses = against(basis.E, basis.b, A, G)[:, :, :order]
        outputs[agent : agent + count, :channels] = np.moveaxis(group.C[0] @ responses, 0, 3)
        target = target + L[:, rows] @ responses.reshape(len(basis), -1, noises)
        agent, state = agent + count, rows.stop
    return SharedError(np.swapaxes(target, 0, 1), outputs, basis.shifts[..., :size])
