"""The two-stage LQG loop as one would write it without dpblocks. Each function returns every run's cost."""

from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import control
import h5py
import numba
import numpy as np

import dpblocks as dp

BATCH = 1000  # runs; the quickest size for the NumPy loop
DRAWS = 24  # a step


class Loop(NamedTuple):
    a: np.ndarray  # the diagonal of A
    B: np.ndarray
    D: np.ndarray
    K: np.ndarray  # the filter's gain
    F: np.ndarray  # u = -F estimate
    sigma: np.ndarray
    w: float = 0.02**0.5
    v: float = 0.1**0.5
    x0: float = 20.0


def lqg_loop():
    diagram = dp.load("lqg").topologies["two_stage"]
    agents, design = diagram.blocks["plant"].agents, dp.plan(diagram).arrays()
    a, B = (np.array([agent[key] for agent in agents], dtype=float) for key in "AB")
    designed = (np.ascontiguousarray(design[key]) for key in ("D", "filter/gain", "lqr/gain", "sigma"))
    assert design["D"].shape == (4, 10)  # the peers are written for these sizes
    return Loop(a, B, *designed)


def numpy_loop(loop, runs, steps, burn_in):
    """Batched, with the quickest generator, one draw a step into a buffer, and the runs along the last axis."""
    a, B, D, K, F, sigma, w, v, x0 = loop
    rng, a, sigma = np.random.Generator(np.random.SFC64(1)), a[:, None], sigma[:, None]
    costs, noise = np.zeros((runs // BATCH, BATCH)), np.empty((DRAWS, BATCH))
    for cost in costs:
        x, prior = x0 + rng.standard_normal((10, BATCH)), np.full((10, BATCH), x0)
        for t in range(steps):
            rng.standard_normal(out=noise)
            estimate = prior + K @ (D @ (x + v * noise[:10] - prior) + sigma * noise[20:])
            u = -F @ estimate
            if t >= burn_in:
                cost += x.sum(axis=0) ** 2 + np.einsum("cr,cr->r", u, u)
            push = B @ u
            x, prior = a * x + push + w * noise[10:20], a * estimate + push
    return costs.ravel() / (steps - burn_in)


def python_control(loop, runs, steps, burn_in):
    """Its quickest route: forced_response, on a closed loop that was multiplied out by hand."""
    a, B, D, K, F, sigma, w, v, x0 = loop
    KD, A, zero = K @ D, np.diag(a), np.zeros((10, 10))
    estimate = np.hstack([KD, np.eye(10) - KD, v * KD, zero, K * sigma])  # from x, prior and the noise
    x = np.eye(10, 44)
    u = -F @ estimate
    following = np.vstack([A @ x + B @ u + w * np.eye(10, 44, 30), A @ estimate + B @ u])
    residual = np.vstack([x.sum(axis=0), u])
    system = control.ss(following[:, :20], following[:, 20:], residual[:, :20], residual[:, 20:], dt=1)
    rng, costs = np.random.Generator(np.random.SFC64(1)), []
    for _ in range(runs):
        start = np.r_[x0 + rng.standard_normal(10), np.full(10, x0)]
        response = control.forced_response(
            system, np.arange(steps), rng.standard_normal((DRAWS, steps)), start
        )
        costs.append((response.outputs[:, burn_in:] ** 2).sum(axis=0).mean())
    return np.array(costs)


@numba.njit(parallel=True, fastmath=True)
def numba_kernel(loop, runs, steps, burn_in, generators):
    """On every core, with nothing allocated inside a step, and a generator for each core."""
    a, B, D, K, F, sigma, w, v, x0 = loop
    costs = np.zeros(runs)
    for core in numba.prange(len(generators)):
        rng = generators[np.int64(core)]
        x, prior, miss, innovation, u = np.empty(10), np.empty(10), np.empty(10), np.empty(4), np.empty(3)
        for run in range(core * runs // len(generators), (core + 1) * runs // len(generators)):
            for i in range(10):
                x[i], prior[i] = x0 + rng.standard_normal(), x0
            cost = 0.0
            for t in range(steps):
                total = 0.0
                for i in range(10):
                    miss[i] = x[i] + v * rng.standard_normal() - prior[i]
                    total += x[i]
                for j in range(4):
                    value = sigma[j] * rng.standard_normal()
                    for i in range(10):
                        value += D[j, i] * miss[i]
                    innovation[j] = value
                for i in range(10):
                    for j in range(4):
                        prior[i] += K[i, j] * innovation[j]
                loss = total * total
                for j in range(3):
                    value = 0.0
                    for i in range(10):
                        value -= F[j, i] * prior[i]
                    u[j] = value
                    loss += value * value
                if t >= burn_in:
                    cost += loss
                for i in range(10):
                    push = B[i, 0] * u[0] + B[i, 1] * u[1] + B[i, 2] * u[2]
                    x[i] = a[i] * x[i] + push + w * rng.standard_normal()
                    prior[i] = a[i] * prior[i] + push
            costs[run] = cost / (steps - burn_in)
    return costs


def generators(count):
    return numba.typed.List([np.random.Generator(np.random.SFC64(seed)) for seed in range(count)])


def numpy_noise(run_steps, cores):
    """Only the loop's noise, from NumPy's quickest generator, on every core."""

    def draw(seed):
        rng, out = np.random.Generator(np.random.SFC64(seed)), np.empty((BATCH, DRAWS))
        for _ in range(run_steps // cores // BATCH):
            rng.standard_normal(out=out)

    with ThreadPoolExecutor(cores) as threads:
        list(threads.map(draw, range(cores)))


def h5py_writing(path, shapes):
    """Only the bytes of some signals, a hundred whole runs at a time."""
    with h5py.File(path, "w") as file:
        for index, (runs, *rest) in enumerate(shapes):
            dataset, values = file.create_dataset(str(index), (runs, *rest), "float64"), np.ones((100, *rest))
            for first in range(0, runs, 100):
                dataset[first : first + 100] = values
