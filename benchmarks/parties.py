"""Separate parties: a server on 10,000 agents, and the loop `demand_response` through an MQTT broker.

    python benchmarks/parties.py [sum] [loop] [--agents 10000] [--sums 3] [--steps 60] [--hosts 2] [--folder DIR]

sum   Each server adds up every agent's report, from a folder. It fails past 5 s a step, or if the memory that Python
      holds grows from the second step to the last by a tenth of one step's reports.
loop  The 300 loads are hosted in a few processes, and each server and the publisher has its own. It needs mosquitto,
      which it starts on loopback. It fails past 1 s a step, or if the mean cost is not one that the simulator gives
      for the same plant noise: within 3.5 standard deviations, in logarithms. One short run may be far from
      `predicted`, so the simulator's mean over all plant noise is shown beside that.

The clock includes the waits for the disk, where each party records what it sends: with --folder, choose which.
"""

import argparse
import gc
import multiprocessing
import sys
import tempfile
import time
import tracemalloc
from contextlib import closing
from pathlib import Path

import numpy as np

import dpblocks as dp
from dpblocks import parties
from dpblocks.blocks.terms import INITIAL
from dpblocks.runner.engine.stepper import Stepper
from dpblocks.runner.parties import messages
from dpblocks.runner.parties.keys import SecretKey
from dpblocks.runner.parties.messages import REPORT, Header

sys.path.append(str(Path(__file__).parent.parent / "tests"))
from support.harness.mosquitto import ABSENT, PROGRAM, Mosquitto

SERVERS, MOST_SUM_SECONDS, MOST_LOOP_SECONDS, MOST_DEVIATIONS = ("first", "second"), 5.0, 1.0, 3.5
PATIENCE = 120.0  # seconds
PEER_RUNS = 500
CROWD = """
privacy: {{epsilon: 1, delta: 1e-6}}
blocks:
  homes: {{type: Agent, rho: 1, count: {count}}}
  sum: {{type: Aggregator, D: ones}}
  noise: {{type: GaussianMechanism, colluding: 1}}
  out: {{type: Publish}}
wires: [homes.y -> sum -> noise -> out]
data: {{time: t, agent: home, measurements: y, step: 1, from: 0}}
"""


def summing(folder: Path, count: int, steps: int) -> bool:
    """The reports are made here with no record, since only the servers are timed."""
    keys = [SecretKey(f"h{index}") for index in range(count)]
    for key in keys:
        (folder / f"{key.public.name}.pub").write_bytes(key.files()[1])
    for name in SERVERS:
        parties.keygen(name, folder)
    (folder / "s.yaml").write_text(CROWD.format(count=count))
    scenario = dp.load(folder / "s.yaml", {"data.agents": [key.public.name for key in keys]})
    job = parties.setup(scenario, keys=folder, out=folder / "job", servers=SERVERS)
    via = parties.connect(folder / "mail")
    servers = [parties.ServerParty(job, folder / f"{name}.key", via) for name in SERVERS]
    publisher, seconds, held = parties.PublisherParty(job, via), [], []
    for step in range(steps):
        for index, key in enumerate(keys):
            header, share = Header(REPORT, job.digest, step, index), np.array([index], np.uint64)
            shares = zip((share, -share), job.servers, strict=True)
            report = messages.signed(header, b"".join(messages.sealed(header, *one) for one in shares), key)
            via.send(REPORT, step, str(index), report)
        if step == 1:  # tracing is slow, so only the first step is timed
            tracemalloc.start()
        for server in servers:
            clock, cpu = time.perf_counter(), time.process_time()
            assert server.step()
            seconds += [(time.perf_counter() - clock, time.process_time() - cpu)] * (step == 0)
        gc.collect()
        held.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert publisher.publish() == steps
    assert not publisher.table().signals["out"].any(), "the shares of every agent must cancel"
    for name, (clock, cpu) in zip(SERVERS, seconds, strict=True):
        print(f"{name} server, {count:,} reports: {clock:.2f} s a step, {cpu:.2f} of the CPU")
    print("held after each later step, in MB:", *(f"{size / 1e6:.2f}" for size in held[1:]), flush=True)
    return max(seconds)[0] < MOST_SUM_SECONDS and held[-1] - held[1] < count * len(report) / 10


def serve(role: str, folder: Path, address: str, steps: int) -> None:
    job, key = parties.Job(folder / "job"), folder / f"{role}.key"
    with closing(parties.connect(address)) as via:
        if role in SERVERS:
            parties.ServerParty(job, key, via).sum(steps - 1, wait=PATIENCE, follow=True)
        else:
            parties.PublisherParty(job, via, key=key).publish(steps - 1, follow=True)


def host(indices: range, folder: Path, address: str, pipe) -> None:
    """Report some loads' y for each time that comes down the pipe, and send back the control that they all get."""
    job = parties.Job(folder / "job")
    with closing(parties.connect(address)) as via:
        loads = [parties.AgentParty(job, folder / f"{job.agents[at].name}.key", via) for at in indices]
        for step, y in iter(pipe.recv, None):
            for load, value in zip(loads, y[indices], strict=True):
                load.step(value, step)
            (control,) = {load.control(step, PATIENCE)["out"].item() for load in loads}
            pipe.send(control)


def looping(folder: Path, steps: int, hosts: int) -> bool:
    names = [f"load{index}" for index in range(300)]
    data = {"time": "t", "agent": "load", "measurements": "kW", "step": 1, "from": 0, "agents": names}
    settings = {"noise.colluding": 1} | {f"data.{key}": value for key, value in data.items()}
    scenario = dp.load("demand_response", settings).only("two_stage")
    for name in (*names, *SERVERS, "publisher"):
        parties.keygen(name, folder)
    plan = parties.setup(scenario, keys=folder, out=folder / "job", servers=SERVERS).plan
    context, stamps, rng = multiprocessing.get_context("spawn"), [], np.random.default_rng()
    pipes, seed = [context.Pipe() for _ in range(hosts)], rng.integers(2**32)

    def costs(runs: int, *, is_paired: bool, is_live: bool = False) -> np.ndarray:
        """Each run's mean cost. Paired runs have the same plant noise. A live one gets its control from the parties."""

        def draws(name: str, t: int, width: int) -> np.ndarray:
            if is_paired and name == "loads":
                return np.tile(np.random.default_rng([seed, t - INITIAL]).normal(size=width), (runs, 1))
            return rng.normal(size=(runs, width))

        stepper, found, y = Stepper(plan.program, runs, draws), [], []

        def measured(value: np.ndarray) -> np.ndarray:
            y[:] = value
            return value

        def controlled(_: np.ndarray) -> np.ndarray:
            for pipe, _ in pipes:
                pipe.send((stepper.t, y[0]))
            while not all(pipe.poll(0.1) for pipe, _ in pipes):
                assert not any(process.exitcode for process in processes), "a party has failed"
            (control,) = {pipe.recv() for pipe, _ in pipes}
            stamps.append(time.perf_counter())
            return np.array([[control]])

        for _ in range(steps):
            signals = stepper.step(
                {("loads", "y"): measured, ("out", "out"): controlled} if is_live else None
            )
            found.append(signals["loads", "x"].sum(axis=1) ** 2 + 50**2 * signals["out", "out"][:, 0] ** 2)
        return np.mean(found[steps // 6 :], axis=0)

    with Mosquitto(folder) as broker:
        work = [(serve, (role, folder, broker.address, steps)) for role in (*SERVERS, "publisher")]
        work += [(host, (range(at, 300, hosts), folder, broker.address, pipes[at][1])) for at in range(hosts)]
        processes = [context.Process(target=target, args=args, daemon=True) for target, args in work]
        for process in processes:
            process.start()
        (cost,) = costs(1, is_paired=True, is_live=True)
        for pipe, _ in pipes:
            pipe.send(None)
        for process in processes:
            process.join(PATIENCE)
    seconds, peers = float(np.diff(stamps).mean()), costs(PEER_RUNS, is_paired=True)
    deviations = (np.log(cost) - np.log(peers).mean()) / np.log(peers).std()
    print(f"300 loads in {hosts} process(es): {seconds:.2f} s a step, over {steps} steps")
    print(f"cost {cost:.1f}; simulated with the same plant noise {peers.mean():.1f} +- {peers.std():.1f}")
    print(
        f"simulated with any {costs(PEER_RUNS, is_paired=False).mean():.1f}; predicted {plan.predicted:.1f}"
    )
    return seconds <= MOST_LOOP_SECONDS and abs(deviations) < MOST_DEVIATIONS


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("cases", nargs="*", default=["sum", "loop"])
    for name, default in (("agents", 10_000), ("sums", 3), ("steps", 60), ("hosts", 2)):
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--folder")
    options, passed = parser.parse_args(), []
    if "loop" in options.cases and not PROGRAM:
        parser.error(ABSENT)
    cases = {"sum": (summing, options.agents, options.sums), "loop": (looping, options.steps, options.hosts)}
    for case, *arguments in (cases[name] for name in options.cases):
        with tempfile.TemporaryDirectory(dir=options.folder) as folder:
            passed.append(case(Path(folder), *arguments))
    return int(not all(passed))


if __name__ == "__main__":
    sys.exit(main())
