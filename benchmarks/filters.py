"""The filters beside their peers.

    python benchmarks/filters.py [adaptive] [steady]

adaptive: the worst error of the adaptive filter on hard series, as a share of its noisy input's; its error and
coverage where the noise dwarfs the series, beside the best moving average in hindsight; and its speed.
steady: the time of the structured steady-state filter, beside SciPy's Riccati solver on a much smaller population.
"""

import sys
import time
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import solve_discrete_are

from dpblocks.theory.adaptive.filter import AdaptiveBank, NoisyInput
from dpblocks.theory.arrays import Array
from dpblocks.theory.kalman.filter import FilterModel, steady_filter
from dpblocks.theory.linalg.operators import Operator

CHANNELS, PEER_STATES = 4, 200


def _seconds(work: Callable[..., object], *arguments: object) -> float:
    start = time.process_time()
    work(*arguments)
    return time.process_time() - start


def _filtered(y: Array, runs: int, period: float = 7) -> tuple[Array, Array, Array]:
    """The noise, the filter's errors and their variances by its own account, with axes (step, run)."""
    one = sparse.csr_array(np.eye(1))
    bank = AdaptiveBank(NoisyInput(one, one, {"agents": 1}, True), [period])
    noise = np.random.default_rng(0).normal(size=(len(y), runs, 1))
    found = bank.run(0, np.zeros((runs, bank.size)), y[:, None, None] + noise, {}, np.eye(1))
    return noise[..., 0], found[0][..., 0] - y[:, None], found[1][..., 0]


def _share(y: Array, runs: int, period: float = 7) -> float:
    noise, errors, _ = _filtered(y, runs, period)
    return float(np.mean(errors**2) / np.mean(noise**2))


def _faint_series() -> None:
    rng, t, scored = np.random.default_rng(2), np.arange(1000), slice(100, None)
    series = {
        "constant": np.ones(len(t)),
        "small counts": rng.poisson(20, len(t)) / 45,
        "slow wave": 1 + 0.3 * np.sin(t / 100),
        "slow walk": np.cumsum(rng.normal(size=len(t))) / 100,
        "faint week": 1 + 0.1 * np.sin(2 * np.pi * t / 7),
    }
    for name, y in series.items():
        noise, errors, variances = _filtered(y, 20)
        noisy = pd.DataFrame(y[:, None] + noise)
        averages = ((noisy.rolling(k, 1).mean().to_numpy() - y[:, None], k) for k in 2 ** np.arange(11))
        peer, window = min((np.mean(one[scored] ** 2), k) for one, k in averages)
        own, held = np.mean(errors[scored] ** 2), np.mean((errors**2 < 1.96**2 * variances)[scored])
        print(
            f"{name}: {own:.4f}, {own / peer:.1f} times a mean of {window} steps; {held:.1%} of intervals hold"
        )


def adaptive() -> None:
    rng = np.random.default_rng(1)
    for steps in (2, 5, 20, 200):
        t = np.arange(steps, dtype=np.float64)
        series = {
            "cumulative": np.cumsum(rng.poisson(5, steps)),
            "surge": np.exp(-(((t - steps / 2) / (steps / 20 + 0.5)) ** 2)),
            "step": t >= steps / 2,
            "spikes": t % 11 == 1,
            "white": rng.normal(size=steps),
            "walk": np.cumsum(rng.normal(size=steps)),
            "alternating": (-1) ** t,
        }
        worst, name, size = max(
            (_share(size * y.astype(np.float64), max(3000 // steps, 30)), name, size)
            for name, y in series.items()
            for size in (0.5, 1.5, 3.0, 5.0, 8.0, 30.0, 1e6)
        )
        zeros = _share(0 * t, 100)
        print(f"{steps:4} steps: at worst {worst:.3f} ({name}, {size:g} sigma); on zeros {zeros:.3f}")
    _faint_series()
    for period in (7, 96):
        seconds = _seconds(_share, 10 * np.sin(np.arange(24_000) * 2 * np.pi / period), 4, period)
        print(f"period {period}: {seconds / 96_000 * 1e6:.1f} microseconds a step, run and channel")


def _population(kind: str, count: int) -> FilterModel:
    rng = np.random.default_rng(0)
    week = np.block([[np.eye(1, 7)], [np.zeros((6, 1)), np.vstack([-np.ones(6), np.eye(5, 6)])]])
    one = {"trends": np.triu(np.ones((2, 2))), "vehicles": np.triu(np.ones((2, 2))), "weeks": week}.get(
        kind, np.eye(1)
    )
    stack = np.tile(one, (count, 1, 1))
    if kind in ("vehicles", "under one weather"):
        stack[:, -1, -1] = rng.uniform(0.5, 0.95, count)
    A, taps = (
        Operator.block_diagonal([stack]),
        np.eye(1, len(one)) + (kind == "weeks") * np.eye(1, len(one), 1),
    )
    C = np.kron(np.vstack([np.ones(count), rng.normal(size=(CHANNELS - 1, count)) / 3]), taps)
    if kind == "under one weather":
        A = Operator.of(
            sparse.bmat([[sparse.csr_array(A.base), rng.random((count, 1))], [None, 0.98 * np.eye(1)]])
        )
        C = np.hstack([C, np.zeros((CHANNELS, 1))])
    W = Operator.diagonal(rng.uniform(0.01, 0.05, A.shape[0]))
    return FilterModel(A, Operator.of(C), W, Operator.identity(CHANNELS) * 14.0)


def steady() -> None:
    small = _population("under one weather", PEER_STATES)
    peer = _seconds(
        solve_discrete_are, small.A.T.dense(), small.C.T.dense(), small.W.dense(), small.V.dense()
    )
    print(f"SciPy, {PEER_STATES} states: {peer:.2f} s")
    sizes = {"walks": 10_000, "trends": 1000, "vehicles": 1000, "weeks": 300, "under one weather": 10_000}
    for kind, count in sizes.items():
        seconds = _seconds(steady_filter, _population(kind, count))
        print(f"{count:,} {kind}: {seconds:.2f} s, {seconds / peer:.2f} of that")


if __name__ == "__main__":
    parts = {"adaptive": adaptive, "steady": steady}
    for part in sys.argv[1:] or parts:
        parts[part]()
