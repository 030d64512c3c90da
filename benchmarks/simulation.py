"""Monte Carlo speed and memory, as ratios to peers in the same run. Takes about three minutes on two idle cores.

    python benchmarks/simulation.py [PART...]

The parts are many-runs, other-peers, all-signals, one-long-run, more-agents, larger-studies and start-up.
Times for dpblocks are those of a whole `dpblocks.run`, log included, with the design already in the cache.
"""

import contextlib
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from pathlib import Path

import h5py
import numpy as np
import simulation_peers as peers

import dpblocks as dp
from dpblocks.runner.kernel.interpreter import MOST_LANES, kernel
from dpblocks.runner.kernel.tape import SPILL, Code, packed
from dpblocks.runner.monte_carlo.local_pool import available_cores
from dpblocks.theory.arrays import aligned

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


@cache
def lqg():
    """Its design is in the cache, and the kernel is compiled, before anything is timed."""
    scenario = dp.load("lqg").only("two_stage")
    study(scenario, 64, 10, force=True)
    return scenario


@cache
def expected_cost():
    return dp.plan(lqg().topologies["two_stage"]).expected_by_step(STEPS)[BURN_IN:].mean()


def saturated():
    """The same loop with its control clipped, which acts while the plant comes in from x0."""
    loop = lqg().topologies["two_stage"]
    wires = ["plant.y -> mix -> noise -> filter -> lqr -> clip -> out", "clip -> plant.u", "clip -> filter.u"]
    clip = dp.Saturation(lower=-8, upper=8, approximate=True)
    return dp.Diagram({**loop.blocks, "clip": clip}, wires, privacy=loop.privacy)


def costs_of(scenario, runs, **options):
    with h5py.File(study(scenario, runs, STEPS, **options)) as log:
        (topology,) = log["topologies"].values()
        return topology["metrics/cost"][()]


def own_noise(runs):
    """The kernel with a tape that only draws the loop's noise, on every core."""
    tape = packed([(Code.NOISE, 2, peers.DRAWS, 0, 0, 0)])
    schedule = np.full(STEPS, tape.ctypes.data)

    def draw(seed):
        shape = (runs // CORES // MOST_LANES, 2 + peers.DRAWS + SPILL, MOST_LANES)
        memory = aligned(shape)
        np.random.default_rng(seed).random(out=memory)
        kernel(MOST_LANES)(schedule.ctypes.data, 0, memory.ctypes.data, shape[1], shape[0], 0, STEPS)

    with ThreadPoolExecutor(CORES) as pool:
        list(pool.map(draw, range(CORES)))


def race(contenders):
    """The median rate of each (work, runs). Any costs that the work returns are checked."""
    print(f"lqg, two-stage, {RUNS:,} runs of {STEPS:,} steps, no signals logged (run-steps a second)")
    contenders = {f"dpblocks, {CORES} cores": (partial(costs_of, lqg()), RUNS), **contenders}
    rates = {label: [] for label in contenders}
    for _ in range(ROUNDS):
        for label, (work, runs) in contenders.items():
            seconds, costs = timed(work, runs, repeats=1)
            rates[label].append(runs * STEPS / seconds)
            if costs is not None:
                require_agreement(costs, expected_cost())
    label, own = next(iter(rates.items()))
    show(label, f"{np.median(own):,.0f}", f"from {min(own):,.0f} to {max(own):,.0f}")
    return [np.median(own) for own in rates.values()]


def peer(simulate, *more):
    loop = peers.lqg_loop()
    return lambda runs: simulate(loop, runs, STEPS, BURN_IN, *more)


def many_runs():
    numba_kernel = peer(peers.numba_kernel, peers.generators(CORES))
    numba_kernel(CORES)  # compiles it
    ours, theirs, one_core, clipped, noise = race(
        {
            "Numba": (numba_kernel, RUNS),
            "one core": (partial(costs_of, lqg(), workers=1), RUNS),
            "clipped": (partial(costs_of, saturated()), RUNS),
            "noise": (own_noise, RUNS),
        }
    )
    compare(f"a Numba kernel, {CORES} cores, once compiled", theirs, ours, 2)
    compare("dpblocks, one core", one_core, ours)
    compare(f"its own noise alone, {CORES} cores", noise, ours)
    verdict = "met" if clipped >= ours / 2 else "MISSED"
    show(
        "with a Saturation in the loop",
        f"{clipped:,.0f}",
        f"{clipped / ours:.2f} of the rate (aim 0.5: {verdict})",
    )


def other_peers():
    contenders = {
        f"NumPy's noise alone, {CORES} cores": (lambda runs: peers.numpy_noise(runs * STEPS, CORES), 8000),
        "a batched NumPy loop": (peer(peers.numpy_loop), 4000),
        "python-control": (peer(peers.python_control), 100),
    }
    ours, *others = race(contenders)
    for label, rate in zip(contenders, others, strict=True):
        compare(label, rate, ours)


def one_long_run():
    print("One run of a million steps (steps a second)")
    ours = 1e6 / timed(study, lqg(), 1, 10**6)[0]
    show("dpblocks", f"{ours:,.0f}")
    seconds, costs = timed(peers.python_control, peers.lqg_loop(), 1, 10**6, BURN_IN, repeats=1)
    require_agreement(costs, expected_cost())
    compare("python-control", 1e6 / seconds, ours, 3)


def all_signals(runs=4000):
    unlogged = RUNS * STEPS / timed(study, lqg(), RUNS, STEPS)[0]
    with h5py.File(study(lqg(), runs, STEPS, "all", force=True)) as log:
        shapes = [signal.shape for signal in log["topologies/two_stage/signals"].values()]
    print(
        f"Every signal logged, {runs:,} runs, {os.path.getsize('log.h5') / 1e9:.1f} GB (run-steps a second)"
    )
    works = partial(study, lqg(), runs, STEPS, "all"), partial(peers.h5py_writing, "peer.h5", shapes)
    # A virtual machine hands free memory back to its host within seconds, and is slow to take it again.
    for label, pause in (("just after a deletion", 0), ("after a pause", 4)):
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


def larger_studies():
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
            figures.append((timed(study, lqg(), runs, steps, repeats=1)[0], megabytes))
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


PARTS = [many_runs, other_peers, all_signals, one_long_run, more_agents, larger_studies, start_up]

if __name__ == "__main__":
    by_name = {part.__name__.replace("_", "-"): part for part in PARTS}
    if unknown := set(sys.argv[1:]) - by_name.keys():
        sys.exit(f"There is no part {unknown.pop()}. Choose from: {', '.join(by_name)}.")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        os.environ["DPBLOCKS_CACHE"] = str(Path(folder, "designs"))
        for name in sys.argv[1:] or by_name:
            by_name[name]()
