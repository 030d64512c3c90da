"""Monte Carlo speed and memory, as ratios to peers in the same run. Takes about five minutes on two idle cores.

Times for dpblocks are those of a whole `dpblocks.run`, log included, with the design already in the cache.
"""

import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import h5py
import numpy as np
import simulation_peers as peers

import dpblocks as dp
from dpblocks.runner.engine.seeded_noise import Stream
from dpblocks.runner.monte_carlo.local_pool import available_cores

CORES = available_cores()
RUNS, STEPS, BURN_IN = 20_000, 1000, 250
ROUNDS = 5  # in which rivals take turns, since a shared machine's speed drifts
COMMAND = [sys.executable, "-m", "dpblocks"]
# A child's peak memory starts from its parent's, so a small process stands in between.
MEASURE = (
    "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True, capture_output=True);"
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)


def timed(work, *arguments, repeats=3, pause=0, **options):
    """The shortest time, and the result."""
    times = []
    for _ in range(repeats):
        for old in Path().glob("*.h5"):
            old.unlink()
        time.sleep(pause)
        began = time.perf_counter()
        result = work(*arguments, **options)
        times.append(time.perf_counter() - began)
    return min(times), result


def show(label, figure, remark=""):
    print(f"  {label:<46}{figure:>14}   {remark}".rstrip(), flush=True)


def compare(label, rate, ours, aim=None):
    verdict = "" if aim is None else f" (aim {aim:g}: {'met' if ours >= aim * rate else 'MISSED'})"
    show(label, f"{rate:,.0f}", f"dpblocks is {ours / rate:.2f} times that{verdict}")


def require_agreement(costs, expected):
    """A peer that simulates something else proves nothing."""
    error = costs.std() / np.sqrt(len(costs)) if len(costs) > 1 else 0.005 * expected
    assert abs(costs.mean() - expected) < 5 * error, (costs.mean(), expected)


def study(scenario, runs, steps, log="none", **options):
    return dp.run(
        scenario, "log.h5", runs=runs, steps=steps, burn_in=min(BURN_IN, steps // 2), log=log, **options
    )


def own_noise(run_steps):
    stream, out = Stream(1, "plant", range(256)), np.empty((20, peers.DRAWS, 256, 1))
    for first in range(0, run_steps // 256, 20):
        stream.fill(out, np.arange(first, first + 20)[:, None])


def many_runs(lqg, loop):
    print(f"lqg, two-stage, {RUNS:,} runs of {STEPS:,} steps, no signals logged (run-steps a second)")
    with h5py.File(study(lqg, 1, STEPS)) as log:
        expected = log["topologies/two_stage/by_step/loss_expected"][BURN_IN:].mean()
    compiling = timed(peers.numba_kernel, loop, 1, 2, 1, peers.generators(CORES), repeats=1)[0]

    def ours(runs, **options):
        with h5py.File(study(lqg, runs, STEPS, **options)) as log:
            return log["topologies/two_stage/metrics/cost"][()]

    def noise(runs):
        with ProcessPoolExecutor(CORES) as pool:
            list(pool.map(own_noise, [runs * STEPS // CORES] * CORES))

    def of(peer, *more):
        return lambda runs: peer(loop, runs, STEPS, BURN_IN, *more)

    contenders = {  # the work, its runs, and the aim
        f"dpblocks, {CORES} cores": (ours, RUNS, None),
        "dpblocks, one core": (partial(ours, workers=1), RUNS // 2, None),
        f"its own noise alone, {CORES} cores": (noise, RUNS, None),
        f"NumPy's noise alone, {CORES} cores": (
            lambda runs: peers.numpy_noise(runs * STEPS, CORES),
            RUNS,
            None,
        ),
        "a batched NumPy loop": (of(peers.numpy_loop), 8000, 2.5),
        "python-control": (of(peers.python_control), 300, 40),
        f"a Numba kernel, {CORES} cores, once compiled": (
            of(peers.numba_kernel, peers.generators(CORES)),
            RUNS,
            1,
        ),
    }
    rates = {label: [] for label in contenders}
    for _ in range(ROUNDS):
        for label, (work, runs, _) in contenders.items():
            seconds, costs = timed(work, runs, repeats=1)
            rates[label].append(runs * STEPS / seconds)
            if costs is not None:
                require_agreement(costs, expected)
    (first, rate), *others = ((label, np.median(own)) for label, own in rates.items())
    show(first, f"{rate:,.0f}", f"from {min(rates[first]):,.0f} to {max(rates[first]):,.0f}")
    for label, other in others:
        compare(label, other, rate, contenders[label][2])
        ratios = np.divide(rates[first], rates[label])
        show("", "", f"round by round, {ratios.min():.2f} to {ratios.max():.2f}")
    compare("the same, with its compilation", 1 / (1 / others[-1][1] + compiling / (RUNS * STEPS)), rate)
    return rate, expected


def one_long_run(lqg, loop, expected):
    print("One run of a million steps (steps a second)")
    ours = 1e6 / timed(study, lqg, 1, 10**6)[0]
    show("dpblocks", f"{ours:,.0f}")
    seconds, costs = timed(peers.python_control, loop, 1, 10**6, BURN_IN, repeats=1)
    require_agreement(costs, expected)
    compare("python-control", 1e6 / seconds, ours, 3)


def all_signals(lqg, unlogged, runs=4000):
    with h5py.File(study(lqg, runs, STEPS, "all", force=True)) as log:
        shapes = [signal.shape for signal in log["topologies/two_stage/signals"].values()]
    print(
        f"Every signal logged, {runs:,} runs, {os.path.getsize('log.h5') / 1e9:.1f} GB (run-steps a second)"
    )
    works = partial(study, lqg, runs, STEPS, "all"), partial(peers.h5py_writing, "peer.h5", shapes)
    # A virtual machine hands free memory back to its host within seconds, and is slow to take it again.
    for label, pause in (("just after a deletion", 0), ("after a pause", 8)):
        seconds = [[timed(work, repeats=1, pause=pause)[0] for work in works] for _ in range(3)]
        ours, writing = runs * STEPS / np.median(seconds, axis=0)
        show(f"dpblocks, {label}", f"{ours:,.0f}")
        compare("h5py writing the same bytes", writing, ours)
        compare("the slower of that and the unlogged rate", min(writing, unlogged), ours, 0.5)


def more_agents():
    print("Time a run-step, as agents are added (microseconds)")
    for name, sizes, runs, steps, options in [
        ("fleet", (100, 1000), 512, 600, {"gap": 1e-2}),
        ("scalar", (100_000, 1_000_000), 4, 50, {}),
    ]:
        for topology in ("two_stage", "input_perturbation"):
            times = []
            for n in sizes:
                scenario = dp.load(name, {"n": n}).only(topology)
                timed(study, scenario, 1, 2, repeats=1, **options)  # designs it
                times.append(
                    timed(study, scenario, runs, steps, repeats=1, **options)[0] / (runs * steps) * 1e6
                )
            remark = f"at n = {sizes[1]:,}: {times[1] / times[0]:.1f} times that at n = {sizes[0]:,}"
            show(f"{name}, {topology}", f"{times[1]:,.1f}", remark)


def larger_studies(lqg):
    print("Ten times the work (seconds, and the peak memory of the command's largest process)")
    for sizes in [
        ((10_000, 1000), (100_000, 1000)),
        ((1000, 10_000), (1000, 100_000)),
        ((1, 10**6), (1, 10**7)),
    ]:
        figures = []
        for runs, steps in sizes:
            flags = (
                f"run lqg --topology two_stage --log none --out peak.h5 --force --runs {runs} --steps {steps}"
            )
            peak = subprocess.run(
                [sys.executable, "-c", MEASURE, *COMMAND, *flags.split()], capture_output=True
            )
            megabytes = int(peak.stdout) / (1e6 if sys.platform == "darwin" else 1e3)
            figures.append((timed(study, lqg, runs, steps, repeats=1)[0], megabytes))
        (before, small), (after, large) = figures
        remark = f"{after / before:.1f} times as long; {small:.0f} MB, then {large:.0f} MB"
        show(f"{runs:,} runs of {steps:,} steps", f"{after:.1f}", remark)


def start_up():
    print("Start-up (seconds)")
    bare = timed(subprocess.run, [sys.executable, "-c", ""], repeats=5)[0]
    seconds = timed(subprocess.run, [*COMMAND, "--help"], capture_output=True, repeats=5)[0]
    verdict = "met" if seconds < 0.3 else "MISSED"
    show(
        "dpblocks --help", f"{seconds:.2f}", f"{seconds / bare:.1f} times bare Python (aim 0.3 s: {verdict})"
    )


def main():
    lqg, loop = dp.load("lqg").only("two_stage"), peers.lqg_loop()
    unlogged, expected = many_runs(lqg, loop)
    one_long_run(lqg, loop, expected)
    all_signals(lqg, unlogged)
    more_agents()
    larger_studies(lqg)
    start_up()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        main()
