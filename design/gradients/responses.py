"""Each agent's share of the steady-state error, as a quadratic in the filter's impulse response to that agent.

Let w be the response of the estimate to the measurements y of one agent. Its own Kalman filter, with no privacy
noise, has the response a and the error c, and whitens y with the stable filter t. Any other estimate differs
from that one by a filter v of the white innovations, so

    w = a + v * t,   and the agent adds   c + |v|^2   to the error.

This holds whether or not the agent is stable. In a Kautz basis, the coefficients of w depend only on those of v.
So there are two finite problems. The relaxed one ignores what w does outside the basis, and bounds the optimum
from below. The restricted one makes w vanish outside the basis, and gives a filter that can be built.

Disturbances that the agents share add a further part to the error (`SharedError`).
Let white noises drive some shared states and the agents, with impulse responses y_i in agent i's measurements
and z in the metric. A filter with the responses w_i leaves the error

    e = z - sum of w_i * y_i,

whose energy adds to the agents' own costs. The coefficients of e in a Kautz basis depend only on those of the
w_i, and their energy is at most that of e.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dpblocks.design.gradients.galerkin_basis import Basis, against
from dpblocks.design.problem.scaling import ScaledProblem, all_poles, poles
from dpblocks.theory.arrays import (
    Array,
    covariance_root,
    diagonals,
    row_norms,
    symmetric,
    transposed,
    triangular_factor,
)
from dpblocks.theory.linalg.riccati import joseph_update, solve_lyapunov, solve_riccati
from dpblocks.theory.population import Group
from dpblocks.theory.tolerances import FACTORIZATION_ROUNDING, SURELY_STABLE, SURELY_UNSTABLE

MOST_SHARED = 8  # states, and noises
UNSTABLE_WEIGHT = 1e8  # the weight that stands for the infinite cost of an error in an unstable mode
SOFTNESS = 1e-13  # the share of its largest compliance that an agent keeps in every direction
CHUNK = 1_000_000  # entries of the agents' matrices that are worked on at once, so that Ctrl-C is heard
SPLIT_DISTANCE = 1e-4  # an eigenvalue this close to an unstable one may be a piece of it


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
    values = np.concatenate([np.linalg.eigvals(A[own:]), all_poles(scaled.population)])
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


class Costs(NamedTuple):
    """Agent i pays (w - a_i)' S_i^-1 (w - a_i) for a matrix w, and all together pay `least` more.

    `centers` holds the a_i, as (agent, coefficient, channel). `compliances` holds the S_i, for a flattened w.
    Shared disturbances add |`target` - sum of C_i' w_i|^2, and `couplings` holds the C_i.
    """

    least: float
    centers: Array
    compliances: Array
    couplings: Array
    target: Array


@dataclass(frozen=True, eq=False)
class Responses:
    """Agent i pays |`whiteners`[i] (w - `centers`[i])|^2 for each row of L, and all together pay `least` more.

    `centers`, like every w and g, has axes (agent, coefficient, channel). The coefficients run over the functions
    of the basis for each row of L in turn. A whitener G is lower triangular, and S^-1 = G'G.
    The energy of the `shared` error is paid as well.
    """

    least: float
    centers: Array
    whiteners: Array
    shared: SharedError

    def on(self, subspace: Array) -> Costs:
        """The costs of a w that lies in the span of some orthonormal columns, in their coordinates."""
        count, _, channels = self.centers.shape
        by_row = np.kron(subspace, np.eye(channels)).reshape(
            -1, self.whiteners.shape[1], subspace.shape[1] * channels
        )
        targets = self._whitened(self.centers)[..., None]
        rows = np.concatenate([self.whiteners[:, None] @ by_row, targets], axis=3)
        R = triangular_factor(np.pad(rows.reshape(count, -1, rows.shape[3]), ((0, 0), (0, 1), (0, 0))))
        inverse = np.asarray(np.linalg.inv(R[:, :-1, :-1]), np.float64)
        centers = (inverse @ R[:, :-1, -1:]).reshape(count, -1, channels)
        return Costs(
            self.least + float(np.sum(R[:, -1, -1] ** 2)),
            centers,
            inverse @ transposed(inverse),
            self.shared.on(subspace),
            self.shared.target.ravel(),
        )

    def _whitened(self, w: Array) -> Array:
        """The whitener times each row of w, with axes (agent, row of L, entry)."""
        return self._by_row(w) @ transposed(self.whiteners)

    def prices(self, w: Array) -> Array:
        """The g for which w makes the agent's own cost plus 2 <g, w> least."""
        return (self._whitened(self.centers - w) @ self.whiteners).reshape(w.shape)

    def yielded(self, g: Array) -> Array:
        """S g: how far the prices g move the best w from the centre."""
        from scipy.linalg.lapack import dtrtrs

        pairs = zip(transposed(self.whiteners), self._by_row(g), strict=True)
        return np.reshape([dtrtrs(U, dtrtrs(U, own.T)[0], trans=1)[0].T for U, own in pairs], g.shape)

    def _by_row(self, w: Array) -> Array:
        return w.reshape(len(w), -1, self.whiteners.shape[1])


def responses(
    scaled: ScaledProblem, basis: Basis, shared: Sequence[SharedError], tick: Callable[[], None]
) -> tuple[Responses, Responses]:
    """The relaxed and the restricted costs, given the shared error of each.

    Agents with fewer channels than others get idle ones. Raises LinAlgError if an innovation's covariance is singular.
    """
    weights, channels, count = scaled.weights[0], scaled.blocks.largest, len(scaled.blocks)
    least, size = np.zeros(2), len(basis) * channels
    centers = np.empty((2, count, len(weights) * len(basis), channels))
    whiteners = np.empty((2, count, size, size))
    agent = state = 0
    for whole in (group for group in scaled.population.groups if group.C.size):
        states = whole.A.shape[-1]
        stride = max(1, CHUNK // (size + states) ** 2)
        for first in range(0, len(whole), stride):
            tick()
            group = whole.take(np.arange(first, min(first + stride, len(whole))))
            L = (
                weights[:, state : state + len(group) * states]
                .reshape(len(weights), -1, states)
                .swapaxes(0, 1)
            )
            own = slice(agent, agent + len(group))
            errors, centers[:, own], factors = _of_group(group, L, channels, basis)
            least, whiteners[:, own] = least + errors, [_whitener(factor) for factor in factors]
            agent, state = own.stop, state + len(group) * states
    relaxed, restricted = map(Responses, least, centers, whiteners, shared)
    return relaxed, restricted


def _whitener(factors: Array) -> Array:
    """The whiteners for S = N N', softened. A larger S lowers every cost, so a lower bound stays valid."""
    S = factors @ transposed(factors)
    S += SOFTNESS * diagonals(S).max(axis=1)[:, None, None] * np.eye(S.shape[-1])
    return np.tril(np.linalg.inv(np.linalg.cholesky(S)))


def _of_group(
    group: Group, L: Array, channels: int, basis: Basis
) -> tuple[list[float], list[Array], list[Array]]:
    """The least costs, the centres, and factors N of the compliances S = N N', each for both problems."""
    A, C, W, V = (group.at(name, 0) for name in "ACWV")
    count, size, idle = len(A), len(basis) * channels, channels - C.shape[1]
    C, V = np.pad(C, ((0, 0), (0, idle), (0, 0))), np.pad(V, ((0, 0), (0, idle), (0, idle)))
    V = V + np.eye(channels) * (row_norms(C) + row_norms(V) == 0)[:, None]
    P = solve_riccati(transposed(A), transposed(C), W, V)
    innovation = np.linalg.cholesky(C @ P @ transposed(C) + V)
    whitener = np.linalg.inv(innovation)
    K, S = joseph_update(P, C, V)
    F, predictor = A - K @ C @ A, whitener @ C @ A
    # a_j = L F^j K, t_0 = whitener, and t_(j+1) = -predictor F^j K.
    gains = against(basis.E, basis.b, F, K)
    centers = np.moveaxis(L @ gains, 0, 2).reshape(count, -1, channels)
    t = np.multiply.outer(basis.b, whitener) - np.tensordot(basis.E, predictor @ gains, 1)
    T = np.tensordot(t, basis.shifts, (0, 0)).transpose(0, 3, 2, 4, 1).reshape(count, size, size)
    least = float(np.vdot(L @ S, L))

    # Outside the basis, w is the free response from the state `start` - v `taps`. Cancelling it costs the energy
    # of the agent's open-loop response from that state.
    tails = against(
        basis.E.T, basis.c, transposed(F), np.concatenate([transposed(predictor), transposed(L @ F)], 2)
    )
    taps = tails[..., :channels].transpose(1, 2, 0, 3).reshape(count, -1, size)
    start = basis.d * transposed(L) + np.tensordot(basis.b, tails[..., channels:], 1)
    energy = _energy_factor(group, K @ innovation)
    rows = np.concatenate([energy @ taps, energy @ start], axis=2)
    ridge = np.broadcast_to(np.eye(size, rows.shape[2]), (count, size, rows.shape[2]))
    R = triangular_factor(np.concatenate([rows, ridge], axis=1))
    factors = T @ np.linalg.inv(R[:, :size, :size])
    moved = centers + transposed(factors @ R[:, :size, size:]).reshape(centers.shape)
    return [least, least + float(np.sum(R[:, size:, size:] ** 2))], [centers, moved], [T, factors]


def _energy_factor(group: Group, B: Array) -> Array:
    """G such that |G x|^2 is the energy of x' A^j B over all j, with a large weight where that is infinite."""
    from scipy.linalg import schur

    A, values = group.A[0], poles(group)
    unstable = np.abs(values) > SURELY_STABLE
    held = (
        np.where(unstable[:, None], np.abs(values[:, :, None] - values[:, None]), np.inf).min(axis=2)
        < SPLIT_DISTANCE
    )
    projector = held.all(axis=1)[:, None, None] * np.eye(A.shape[-1])
    for i in np.flatnonzero(held.any(axis=1) & ~held.all(axis=1)):
        own, chosen = values[i], held[i]
        _, U, rank = schur(A[i], sort=lambda x, y=0: chosen[np.abs(own - complex(x, y)).argmin()])  # noqa: B023
        projector[i] = U[:, :rank] @ U[:, :rank].T
    stable = np.eye(A.shape[-1]) - projector
    gramian = solve_lyapunov(stable @ A @ stable, stable @ B @ transposed(B) @ stable)
    return np.concatenate([UNSTABLE_WEIGHT * projector, transposed(covariance_root(gramian))], axis=1)
