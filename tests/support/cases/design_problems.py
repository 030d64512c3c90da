"""Aggregator problems for tests: the paper's, and seeded random ones."""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag, solve_discrete_are

from dpblocks import Privacy
from dpblocks.design import filtering_problem
from dpblocks.design.problem.definition import Coupling, Problem
from dpblocks.theory.linalg.operators import Operator
from dpblocks.theory.population import Group, Population, joined

KAPPA = 1.7563398731  # at (ln 3, 0.05)


def agents(A, C, W, V, rho=1.0, P0=None, count=1):
    """`count` equal agents. A matrix may have a leading axis of steps."""

    def stack(matrix):
        matrix = np.array(matrix, dtype=float, ndmin=3)
        return np.broadcast_to(matrix[:, None], (len(matrix), count, *matrix.shape[1:]))

    size = stack(A).shape[-1]
    P0 = stack(np.eye(size) if P0 is None else P0)[0]
    B, x0 = stack(np.zeros((size, 0))), np.broadcast_to(0.0, (count, size))
    return Group(stack(A), B, stack(C), stack(W), stack(V), P0, x0, np.broadcast_to(float(rho), count))


def scalars(A, C, W, V, rho=1.0, P0=1.0):
    """Scalar agents, from one number for each or for all. A, C, W and V may have a leading axis of steps."""
    count = max(np.shape(np.atleast_1d(values))[-1] for values in (A, C, W, V, rho, P0))
    A, C, W, V, rho, P0 = (np.atleast_2d(values) * np.ones(count) for values in (A, C, W, V, rho, P0))
    A, C, W, V, P0 = (values[..., None, None] for values in (A, C, W, V, P0))
    return Population((Group(A, np.zeros((1, count, 1, 0)), C, W, V, P0[0], np.zeros((count, 1)), rho[0]),))


def total(population, **more):
    """The problem of estimating the sum of all states."""
    return Problem(population, np.ones((1, 1, population.states.sum())), KAPPA, **more)


def fleet(n, **more):
    i = np.arange(1, n + 1)
    A, W = 0.6 + 0.38 * (i * 0.6180339887498949 % 1), 0.01 + 0.04 * (i * 0.41421356237309515 % 1)
    V, rho = 0.05 + 0.15 * (i * 0.7320508075688772 % 1), 0.5 + i * 0.2360679774997898 % 1
    return total(scalars(A, 1, W, V, rho), **more)


LQG_A = np.array([1.1, 0.85, 0.84, 0.7, 0.75, 0.9, 0.8, 1.05, 0.99, 1.0])
LQG_B = np.eye(3)[[1, 2, 0, 1, 2, 0, 1, 2, 0, 1]]


def regulated(population, B, Q, R, multiplier=KAPPA):
    """The steady-state LQG problem, by SciPy."""
    A, W = (population.matrix(name).dense() for name in "AW")
    P = solve_discrete_are(A, B, Q, R)
    L = np.linalg.solve(np.linalg.cholesky(R + B.T @ P @ B), B.T @ P @ A)
    return Problem(population, L[None], multiplier, constant=float(np.trace(P @ W)))


def lqg(multiplier=KAPPA):
    return regulated(scalars(LQG_A, 1, 0.02, 0.1), LQG_B, np.ones((10, 10)), np.eye(3), multiplier)


def surveillance(delay_variance=0.15, count=3, multiplier=2.0874313608):
    C = [[-1, 0, 0, 1], [0, 1, 0, 0]]
    W = block_diag(delay_variance, [[0.3, -0.15, 0], [-0.15, 0.3, -0.15], [0, -0.15, 0.3]])
    groups = []
    for tau, beta, theta in [(0.2, 0.5, 0.1), (0.3, 0.3, 0.5), (0.5, 0.7, 0.15), (0.7, 0.6, 0.3)]:
        A = [[0, 0, 0, 1], [0, 0, 0, theta], [0, 0, 1 - tau, beta], [0, 0, tau, 1 - theta]]
        groups.append(agents(A, C, W, 0.4 * np.eye(2), np.sqrt(3), count=count))
    return Problem(Population(tuple(groups)), np.tile([0.0, 0, 0, 1], 4 * count)[None, None], multiplier)


def drifting():
    t = np.arange(6)[:, None]
    A, W = np.array([1, 0.9, 0.5]) + np.array([0.05, -0.1, 0]) * t, np.array([0.1, 0.2, 0.3]) * (1 + t / 2)
    C = np.hstack([np.ones((6, 2)), 1 - t % 2])
    return total(scalars(A, C, W, [0.1, 0.3, 0.2], [1, 2, 0.5], [1, 2, 3]), horizon=5)


def random_agent(random, states, measurements, radius, steps=1, singular=False):
    def covariance(size, rank):
        root = random.normal(size=(steps, size, rank))
        return root @ root.swapaxes(1, 2) / size + (0.05 * np.eye(size) if rank == size else 0)

    A = random.normal(size=(states, states))
    A = A * radius / np.abs(np.linalg.eigvals(A)).max() * np.linspace(1, 0.8, steps)[:, None, None]
    C = random.normal(size=(steps, measurements, states))
    W = covariance(states, max(states - 1, 1) if singular else states)
    V = covariance(measurements, measurements) * random.choice([0, 1] if singular else [0.1, 1, 3])
    return agents(A, C, W, V, random.uniform(0.3, 3), P0=W[0] * 2)


def random_problem(seed, count=4, horizon=None, radii=(0.5, 0.8, 0.95, 1.1), singular=False, twins=False):
    """Agents of mixed dimensions. With `twins`, the first is there twice, with unlike weights."""
    random, steps = np.random.default_rng(seed), 1 if horizon is None else horizon + 1
    groups = [
        random_agent(
            random, random.integers(1, 4), random.integers(1, 3), random.choice(radii), steps, singular
        )
        for _ in range(count)
    ]
    population = joined(groups + groups[:1] * twins)
    weights = random.normal(size=(steps, random.integers(1, 3), population.states.sum()))
    return Problem(population, weights, KAPPA, horizon)


def coupled_problem(seed, shared=1, horizon=None, radius=0.9):
    """Agents of mixed dimensions with a full A and W, over their own states and some shared ones."""
    problem, random = random_problem(seed, count=3, horizon=horizon), np.random.default_rng(seed)
    size = problem.states + shared
    A, G = random.normal(size=(2, problem.steps, size, size))
    A *= radius / np.abs(np.linalg.eigvals(A)).max(axis=1)[:, None, None]
    As, Ws = ([*map(Operator.of, stack)] for stack in (A, G @ G.swapaxes(1, 2) / size))
    weights = random.normal(size=(problem.steps, 2, size))
    return replace(problem, weights=weights, coupling=Coupling(As, Ws, Operator.identity(size)))


def plain_metric(problem, D):
    """The metric by SciPy or the textbook recursion, on the whole population, with no help from dpblocks."""
    population, released = problem.population, D if problem.premix is None else D @ problem.premix
    blocks = np.split(released, np.cumsum(population.measurements)[:-1], axis=1)
    sensitivity = max(
        rho * np.linalg.norm(block, 2) for rho, block in zip(population.rho, blocks, strict=True)
    )
    rows = released / sensitivity / problem.multiplier
    rows = rows if problem.given is None else np.vstack([rows, problem.given])
    P, errors = problem.matrix("P0").dense(), []
    for t in range(problem.steps):
        A, C, W, V = (problem.matrix(name, t).dense() for name in "ACWV")
        H, R = rows @ C, rows @ V @ rows.T + np.eye(len(rows))
        P = solve_discrete_are(A.T, H.T, W, R) if problem.horizon is None else P
        S = P - P @ H.T @ np.linalg.solve(H @ P @ H.T + R, H @ P)
        L = problem.weights[min(t, len(problem.weights) - 1)]
        errors.append(np.trace(L @ S @ L.T))
        P = A @ S @ A.T + W
    return problem.constant + np.mean(errors)


def rescaled(problem, states, measurements):
    """The same problem with each state, and each agent's measurements, multiplied by its own factor."""
    groups, x, y = [], np.asarray(states), np.asarray(measurements)
    for group in problem.population.groups:
        count, size = len(group), group.A.shape[-1]
        s, x, m, y = x[: count * size].reshape(count, size, 1), x[count * size :], y[:count], y[count:]
        across, by = s.swapaxes(1, 2), m[:, None, None]
        A, C, W, P0 = group.A * s / across, group.C * by / across, group.W * s * across, group.P0 * s * across
        groups.append(replace(group, A=A, C=C, W=W, V=group.V * by**2, P0=P0, rho=group.rho * m))
    return replace(problem, population=Population(tuple(groups)), weights=problem.weights / states)


def _seasonal(period):
    A = np.eye(period, k=-1)
    A[1], A[:, 0] = -1, np.eye(period)[0]
    return A


def family(name, n, rho=1.0):
    """Distinct agents of a kind whose poles are on or near the unit circle. The metric is their total output."""
    i = np.arange(1, n + 1)
    a, w, v = (i * step % 1 for step in (0.6180339887498949, 0.41421356237309515, 0.7320508075688772))
    W, zero, one = 0.01 + 0.04 * w, np.zeros(n), np.ones(n)
    cos, sin = 0.99 * np.cos(0.1 + 1.4 * a), 0.99 * np.sin(0.1 + 1.4 * a)
    A, C, noises = {
        "walks": (1, [[1]], [W]),
        "slow": ((1 - 1e-3 * (0.1 + 0.9 * a))[:, None, None], [[1]], [W]),
        "trends": ([[1, 1], [0, 1]], [[1, 0]], [W, 1e-4 * (1 + 4 * a)]),
        "drag": (np.moveaxis([[one, one], [zero, 0.7 + 0.25 * a]], 2, 0), [[1, 0]], [W, W]),
        "seasons": (_seasonal(4), [[1, 1, 0, 0]], [W, 0.002 + 0.008 * a, zero, zero]),
        "oscillators": (np.moveaxis([[cos, sin], [-sin, cos]], 2, 0), [[1, 0]], [W, W]),
        "planar walks": (np.eye(2), np.eye(2), [W, 0.01 + 0.1 * a]),
    }[name]
    V = (0.05 + 0.15 * v)[:, None, None] * np.eye(len(C))
    numbers = {
        "A": A,
        "C": C,
        "W": np.transpose(noises)[:, :, None] * np.eye(len(noises)),
        "V": V,
        "rho": rho,
    }
    return filtering_problem(numbers, np.tile(C, n), Privacy(1, 1e-5))


def disturbed(problem, pole=0.95, feedback=0.0):
    """With a disturbance on every state, white if `pole` is None, and `feedback` times the mean state."""
    size = problem.states
    E = np.random.default_rng(0).uniform(-0.03, 0.1, (size, 1))
    mean = Operator.of(np.full((size, 1), feedback)) @ Operator.of(np.full((1, size), 1 / size))
    A, W = problem.matrix("A") + mean, problem.matrix("W")
    if pole is None:
        return replace(
            problem, coupling=Coupling([A], [W + Operator(0 * W.base, E, E.T)], Operator.identity(size))
        )
    A = Operator.vstack([Operator.hstack([A, Operator.of(E)]), Operator.of(pole * np.eye(1, size + 1, size))])
    coupling = Coupling([A], [Operator.of(block_diag(W.dense(), 0.1))], Operator.identity(size + 1))
    return replace(problem, weights=np.pad(problem.weights, ((0, 0), (0, 0), (0, 1))), coupling=coupling)
