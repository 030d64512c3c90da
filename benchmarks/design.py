"""The optimal aggregator: the direct solver beside the SDP, and on problems that no SDP can reach.

    python benchmarks/design.py [CASE ...]

Each measurement has a process of its own and an empty cache. A time is the whole of `dpblocks.plan` or of
`optimal_aggregator`, without imports; for a command it includes start-up. All cases take about six minutes.
"""

import copy
import json
import multiprocessing
import os
import resource
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

import dpblocks as dp
from dpblocks.design import control_problem, filtering_problem, optimal_aggregator

PRIVACY = dp.Privacy(np.log(3), 0.05, "kappa")
COMMAND = [sys.executable, "-m", "dpblocks"]
UNCERTAIN = """
privacy: {epsilon: 1, delta: 1e-5}
parameters: {a: 1.05}
uncertain: {a: {uniform: [0.8, 1.6]}}
blocks:
  plant:  {type: Agent, count: 10, A: a, B: 1, C: 1, W: 1, V: 1, rho: 1}
  mix:    {type: Aggregator, D: ones}
  noise:  {type: GaussianMechanism}
  filter: {type: KalmanFilter}
  lqr:    {type: LQRGain, Q: ones, R: 1}
  out:    {type: Publish}
wires: [plant.y -> mix -> noise -> filter -> lqr -> out -> plant.u, out -> filter.u]
run: {steps: 40, burn_in: 20, runs: 50}
"""


class Measured(NamedTuple):
    seconds: float
    megabytes: float
    value: float | None
    gap: float | None


def fleet_agents(n):
    """The numbers of the bundled `fleet`."""
    i = np.arange(1, n + 1)
    return {
        "A": 0.6 + 0.38 * (i * 0.6180339887498949 % 1),
        "W": 0.01 + 0.04 * (i * 0.41421356237309515 % 1),
        "V": 0.05 + 0.15 * (i * 0.7320508075688772 % 1),
        "rho": 0.5 + i * 0.2360679774997898 % 1,
    }


def scalars(numbers):
    return {name: values if name == "rho" else values[:, None, None] for name, values in numbers.items()} | {
        "C": 1
    }


def random_agent(random, states, outputs, radius):
    A, W, V = (random.normal(size=(size, size)) for size in (states, states, outputs))
    return {
        "A": A * radius / np.abs(np.linalg.eigvals(A)).max(),
        "C": random.normal(size=(outputs, states)),
        "W": W @ W.T / states,
        "V": V @ V.T / outputs + 0.05 * np.eye(outputs),
        "rho": random.uniform(0.3, 3),
    }


# Each of these sets up, and returns the work to time, which gives the metric and the gap.


def by_peer(name, n):
    import design_peers

    return lambda: (getattr(design_peers, name)(**fleet_agents(n), multiplier=PRIVACY.multiplier), None)


def by_plan(diagram, gap=None):
    def work(plan=dp.plan):
        found = plan(diagram, gap=gap)
        return found.predicted, 1 - found.lower_bound / found.predicted

    return work


def by_arrays(problem):
    def work():
        found = optimal_aggregator(problem)
        return found.value, found.gap

    return work


def by_command(*arguments):
    def work():
        done = subprocess.run([*COMMAND, "design", *arguments, "--json"], check=True, capture_output=True)
        facts = json.loads(done.stdout)["topologies"]["two_stage"]
        return facts["predicted"], facts["gap"]

    return work


def on_uncertain(command, *flags):
    """A whole command, on ten like agents whose pole is uncertain."""

    def work():
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "uncertain.yaml").write_text(UNCERTAIN, encoding="utf-8")
            arguments = [*COMMAND, command, "uncertain.yaml", *flags, "--json"]
            done = subprocess.run(arguments, cwd=folder, check=True, capture_output=True)
        facts = json.loads(done.stdout)["topologies"]["main"]
        return facts["draws"]["median"] if "draws" in facts else facts["predicted"], None

    return work


def fleet(n, gap):
    dp.plan(dp.load("fleet", {"n": 2}).topologies["two_stage"])  # brings in the lazy imports
    return by_plan(dp.load("fleet", {"n": n}).topologies["two_stage"], gap)


def hospitals(each):
    diagram = dp.load("surveillance").topologies["two_stage"]
    few = diagram.blocks["hospitals"]
    return by_plan(
        diagram.add(hospitals=few.assuming({"agents": [{**kind, "count": each} for kind in few.agents]}))
    )


def four_states(n):
    random = np.random.default_rng(0)
    radii = np.where(np.arange(n) % 10, random.uniform(0.5, 0.95, n), random.uniform(1, 1.1, n))
    agents = [random_agent(random, 4, random.integers(1, 3), radius) for radius in radii]
    return by_arrays(filtering_problem(agents, random.normal(size=4 * n), PRIVACY))


def long_horizon(n, horizon):
    return by_arrays(filtering_problem(scalars(fleet_agents(n)), np.ones(n), PRIVACY, horizon=horizon))


def regulated(n, unstable):
    agents = scalars(fleet_agents(n)) | {"B": np.eye(3)[np.arange(n) % 3, None]}
    agents["A"][:unstable, 0, 0] = np.linspace(1, 1.1, unstable)
    return by_arrays(control_problem(agents, np.ones((n, n)), 1, PRIVACY))


def total_of(agent, readout, blocks=None, wires=()):
    """A scenario that publishes the agents' total, with an optimal D."""
    chain = {
        "mix": {"type": "Aggregator", "D": "optimal"},
        "noise": {"type": "GaussianMechanism"},
        "filter": {"type": "KalmanFilter"},
        "total": {"type": "Readout", "L": {"each": readout}},
        "out": {"type": "Publish"},
    }
    return {
        "version": 1,
        "privacy": {"epsilon": 1, "delta": 1e-5},
        "blocks": {"pop": {"type": "Agent", "V": between(0.05, 0.2, 2), "rho": 1} | agent}
        | chain
        | (blocks or {}),
        "topologies": {"two_stage": ["pop.y -> mix -> noise -> filter -> total -> out", *wires]},
    }


def between(low, high, sequence):
    """An expression in the agent's number i, which spreads evenly over a range."""
    step = (0.6180339887498949, 0.41421356237309515, 0.7320508075688772, 0.2360679774997898)[sequence]
    return f"({low} + {high - low:.6g} * (i * {step} % 1))"


def seasons(period):
    """A level and a dummy season."""
    A, C = np.eye(period, k=-1), [1, 1] + [0] * (period - 2)
    A[1], A[:, 0] = -1, np.eye(period)[0]
    return total_of({"A": A.tolist(), "C": [C], "W": {"diag": [LEVEL, between(0.002, 0.01, 0), *C[2:]]}}, C)


LEVEL, DECAY, ANGLE = between(0.01, 0.05, 1), between(0.998, 0.988, 3), between(0.1, 1.5, 0)
COS, SIN, PUSH = f"{DECAY} * cos({ANGLE})", f"{DECAY} * sin({ANGLE})", between(0.5, 2, 1)
TREND = {"A": [[1, 1], [0, 1]], "C": [[1, 0]]}
VEHICLE = {
    "W": [[f"{PUSH} / 4", f"{PUSH} / 2"], [f"{PUSH} / 2", PUSH]],
    "V": between(0.5, 2, 2),
    "rho": between(50, 150, 3),
}
WEATHER = {
    "gusts": {"type": "Noise", "covariance": 0.1},
    "weather": {"type": "StateSpace", "A": 0.95, "B": 1, "C": 1},
}
FAMILIES = {  # the scenario, the agents, and the seconds allowed
    "walks": (total_of({"A": 1, "C": 1, "W": LEVEL}, 1), 10_000, 60),
    "trends": (total_of(TREND | {"W": {"diag": [LEVEL, between(1e-4, 5e-4, 0)]}}, [1, 0]), 1000, 60),
    "vehicles": (total_of(TREND | VEHICLE, [0, 1]), 1000, 60),
    "weekly": (seasons(7), 300, 60),
    "daily": (seasons(24), 30, 60),
    "slow": (total_of({"A": between(0.9999, 0.999, 0), "C": 1, "W": LEVEL}, 1), 3000, 60),
    "oscillators": (
        total_of({"A": [[COS, SIN], [f"-{SIN}", COS]], "C": [[1, 0]], "W": LEVEL}, [1, 0]),
        1000,
        60,
    ),
    "weather": (
        total_of(
            {"A": between(0.6, 0.98, 0), "E": between(0.025, 0.075, 3), "C": 1, "W": LEVEL},
            1,
            WEATHER,
            ["gusts -> weather -> pop.d"],
        ),
        1000,
        30,
    ),
}


def by_file(name, n):
    scenario = copy.deepcopy(FAMILIES[name][0])
    scenario["blocks"]["pop"]["count"] = n
    path = Path(os.environ["DPBLOCKS_CACHE"], "scenario.yaml")
    path.write_text(json.dumps(scenario))
    return by_command(str(path))


def in_child(setup):
    with tempfile.TemporaryDirectory() as os.environ["DPBLOCKS_CACHE"]:
        work, began = setup(), time.perf_counter()
        value, gap = work()
        seconds = time.perf_counter() - began
    peak = max(resource.getrusage(who).ru_maxrss for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return Measured(seconds, peak / (2**20 if sys.platform == "darwin" else 2**10), value, gap)


def measure(label, setup, *arguments, aim=None):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        found = pool.submit(in_child, partial(setup, *arguments)).result()
    value = "" if found.value is None else f"{found.value:.8g}"
    gap = "" if found.gap is None else f"{found.gap:.1e}"
    remark = "" if aim is None else verdict(f"under {aim} s", found.seconds < aim)
    print(
        f"{label:<48}{found.seconds:9.2f}{found.megabytes:7.0f}{value:>12}{gap:>9}  {remark}".rstrip(),
        flush=True,
    )
    return found


def verdict(aim, met):
    return f"(aim {aim}: {'met' if met else 'MISSED'})"


def small():
    peer = measure("fleet, n = 20: the SDP as printed", by_peer, "printed_sdp", 20)
    ratio = peer.seconds / measure("fleet, n = 20, gap 1e-4", fleet, 20, 1e-4).seconds
    print(f"  {ratio:.0f} times faster {verdict('100', ratio >= 100)}")


def thousand():
    peer = measure("fleet, n = 40: the smaller SDP", by_peer, "smaller_sdp", 40)
    ours = measure("fleet, n = 1,000, gap 1e-3", fleet, 1000, 1e-3)
    ratio = ours.seconds / peer.seconds
    met = ratio <= 1.5 and ours.megabytes < 2000 and ours.gap <= 1e-3
    print(f"  {ratio:.3f} times the SDP's time {verdict('1.5, under 2 GB', met)}")


def large():
    measure("fleet, n = 3,000, gap 1e-4", fleet, 3000, 1e-4)
    measure("fleet, n = 10,000, gap 1e-4", fleet, 10_000, 1e-4, aim=120)
    measure("fleet, n = 100,000, gap 1e-3", fleet, 100_000, 1e-3)


def unstable():
    measure("100 agents of 4 states, 10 unstable", four_states, 100, aim=60)
    measure("LQG of 500 agents, 5 not stable", regulated, 500, 5)


@cache
def peer():
    """What the families are held against: the SDP, on as few agents as it solves in seconds."""
    return measure("fleet, n = 25: the smaller SDP", by_peer, "smaller_sdp", 25)


def family(name):
    _, n, aim = FAMILIES[name]
    sdp, ours = peer(), measure(f"dpblocks design, {name}, n = {n:,}", by_file, name, n, aim=aim)
    met = ours.gap <= 1e-3 and ours.megabytes < 2000
    print(
        f"  {ours.seconds / sdp.seconds:.2f} times the SDP's time {verdict('a gap of 1e-3, under 2 GB', met)}"
    )


def horizon():
    measure("fleet, n = 50, over a horizon of 100", long_horizon, 50, 100, aim=60)


def million():
    measure("surveillance, 250,000 of each of 4 kinds", hospitals, 250_000, aim=10)


def bundled():
    for name in ("lqg", "scalar", "surveillance"):
        for solver in ("auto", "sdp"):
            measure(f"dpblocks design {name} --solver {solver}", by_command, name, "--solver", solver, aim=5)


def draws():
    one = measure("dpblocks design, an uncertain loop", on_uncertain, "design")
    ratio = measure("dpblocks run --draws 1000", on_uncertain, "run", "--draws", "1000").seconds / one.seconds
    print(f"  {ratio:.1f} times one design {verdict('under 20', ratio < 20)}")


CASES = {case.__name__: case for case in (small, thousand, large, unstable, horizon, million, bundled, draws)}
CASES |= {name: partial(family, name) for name in FAMILIES}

if __name__ == "__main__":
    if set(sys.argv[1:]) - set(CASES):
        sys.exit(f"{__doc__}\nCases: {', '.join(CASES)}")
    print(f"{'':<48}{'seconds':>9}{'MB':>7}{'metric':>12}{'gap':>9}")
    for name in sys.argv[1:] or CASES:
        CASES[name]()
