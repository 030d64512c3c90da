"""The steady-state metric and its gradient by Chandrasekhar's recursion, at a cost linear in the agents.

The recursion follows the Riccati recursion through its increments, which have low rank when it starts from the
open-loop covariance. With the gain K, the error's impulse response is phi_j = L F^j, and

    G = sum of g_j' g_j,   g_j = z_j C' - phi_j K D V,   z_j = phi_j S = z_(j+1) A' + phi_j (I - K H) W,

so the covariance S is never formed. That recursion converges only for the stable blocks of A. The rest of A, which
is the unstable agents and the links between agents, is U V with few columns in U, and the rows V P are kept for it.
The value is that of the filter with this K, and for independent stable agents the hyperplane is valid for any K.
"""

import numpy as np

from dpblocks.design.gradients.objective import Evaluation, Hyperplane
from dpblocks.design.problem.block_diagonal import BlockDiagonal
from dpblocks.design.problem.links import Link
from dpblocks.design.problem.scaling import ScaledProblem, unstable_agents
from dpblocks.theory.arrays import Array, row_norms, symmetric
from dpblocks.theory.linalg.riccati import solve_lyapunov
from dpblocks.theory.tolerances import EPS, TINY

LEAST_INCREMENT = 1e-12  # an increment of the covariance that is dropped; the scaled covariances are near 1
FADED = 1e-14  # the share of its first energy at which the response is cut off
COMPRESS_EVERY = 8


class Chandrasekhar:
    """Evaluates the metric at a D. Raises ArithmeticError if its filter needs more than `most_steps` to settle."""

    def __init__(self, scaled: ScaledProblem, most_steps: int) -> None:
        self.A, self.C, self.W, self.V = (scaled.matrix(name) for name in "ACWV")
        self.L, self.most_steps = scaled.weights[0], most_steps
        unstable = [unstable_agents(group) for group in scaled.population.groups]
        stable = [A * ~mask[:, None, None] for A, mask in zip(self.A.stacks, unstable, strict=True)]
        self.decaying = BlockDiagonal(stable)
        self.start = BlockDiagonal(
            [
                np.where(mask[:, None, None], np.eye(A.shape[-1]), solve_lyapunov(A, W))
                for A, W, mask in zip(stable, self.W.stacks, unstable, strict=True)
            ]
        )
        states = np.flatnonzero(np.repeat(np.concatenate(unstable), scaled.population.states))
        picked = np.zeros((len(states), scaled.states))
        picked[np.arange(len(states)), states] = 1
        none = Link(picked[:0].T, picked[:0])
        dynamics, noise = self.A.link or none, self.W.link or none
        self.Ut = np.vstack([dynamics.left.T, picked])
        self.Vt = np.vstack([dynamics.right, BlockDiagonal(self.A.stacks).after(picked)])
        # What a step without measurements adds to the starting covariance, as the symmetric part of left' right.
        self.rows = self.start.after(self.Vt)
        moved = self.A.T.after(self.rows) + self.decaying.T.after(self.rows)
        moved[len(dynamics.right) :] += BlockDiagonal(self.W.stacks).after(picked) - picked
        left, right = np.vstack([self.Ut, noise.left.T]), np.vstack([moved, noise.right])
        balance = np.sqrt((row_norms(left) + TINY) / (row_norms(right) + TINY))[:, None]
        swap = np.roll(np.eye(2 * len(left)), len(left), axis=0)
        self.rise = _compressed(np.vstack([left / balance, right * balance]), swap / 2)

    def __call__(self, D: Array) -> Evaluation:
        H, DV = self.C.after(D), self.V.after(D)
        gain, rows = self._gain(H, DV @ D.T + np.eye(len(D)))
        h, left = self._response(H, gain)
        driven, taps = self.W.after(left), h @ DV
        value = float(np.vdot(driven, left) + np.vdot(taps @ D.T, h) + np.vdot(h, h))
        if len(rows):
            known = (left @ rows.T) @ self.Ut  # z V' U', since z = phi (I - K H) P
            driven[: -len(self.L)] += known[len(self.L) :]
        z = driven.reshape(-1, *self.L.shape)
        for step in range(len(z) - 2, -1, -1):
            z[step] += self.decaying.T.after(z[step + 1])
        z = z.reshape(left.shape)
        g = self.C.T.after(z) - taps
        DG = h.T @ g
        return Evaluation(value, DG, lambda: Hyperplane(value + float(2 * np.vdot(DG, D) - np.vdot(h, h)), g))

    def _gain(self, H: Array, R: Array) -> tuple[Array, Array]:
        """K', and the rows V P of the predicted covariance P, whose next increment is Y' M Y."""
        HP, rows = self.start.after(H), self.rows.copy()
        innovation = symmetric(HP @ H.T + R)
        inverse = np.linalg.inv(innovation)
        Y = np.vstack([self.A.T.after(HP), self.rise[0]])
        M = np.zeros((len(Y), len(Y)))
        M[: len(H), : len(H)], M[len(H) :, len(H) :] = -inverse, self.rise[1]
        for step in range(self.most_steps):
            if step % COMPRESS_EVERY == 0:
                Y, M = _compressed(Y, M)
                if not len(Y):
                    return inverse @ HP, rows
            Z = Y @ H.T
            MZ = M @ Z
            following = self.A.T.after(Y - (Z @ inverse) @ HP)
            HP += MZ.T @ Y
            if len(rows):
                rows += (self.Vt @ Y.T @ M) @ Y
            innovation = symmetric(innovation + Z.T @ MZ)
            inverse = np.linalg.inv(innovation)
            Y, M = following, symmetric(M - MZ @ inverse @ MZ.T)
        raise ArithmeticError("the covariance does not settle")

    def _response(self, H: Array, gain: Array) -> tuple[Array, Array]:
        """The rows of phi_j K and of phi_j (I - K H), for j = 0, 1, ... until they fade."""
        phi, taken, left = self.L, [], []
        least = FADED * np.vdot(phi, phi)
        for _ in range(2 * self.most_steps):
            taken.append(phi @ gain.T)
            left.append(phi - taken[-1] @ H)
            phi = self.A.after(left[-1])
            if np.vdot(phi, phi) <= least:
                return np.vstack(taken), np.vstack(left)
        raise ArithmeticError("the response does not fade")


def _compressed(Y: Array, M: Array) -> tuple[Array, Array]:
    """Y' M Y without its negligible part, with orthogonal rows in Y and signs on the diagonal of M."""
    values, vectors = np.linalg.eigh(Y @ Y.T)
    root = vectors * np.sqrt(np.maximum(values, 0))
    sizes, turn = np.linalg.eigh(root.T @ M @ root)
    kept = np.abs(sizes) > max(LEAST_INCREMENT, 4 * EPS * np.abs(sizes).max(initial=0))
    # An eigenvector of Y' M Y is Y' M root turn / size, which avoids dividing by Y's small singular values.
    rows = (M @ root @ turn[:, kept] / np.sqrt(np.abs(sizes[kept]))).T @ Y
    return rows, np.diag(np.sign(sizes[kept]))
