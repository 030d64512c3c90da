"""A closed loop: live inputs at its publisher, and kills of its parties and of their MQTT broker."""

import multiprocessing
import os
import signal
import sys
import time
from collections import Counter, defaultdict

import numpy as np
import pytest

import dpblocks as dp
from dpblocks import parties
from dpblocks.runner.parties import mqtt

from support.cases.parties import Consortium, modelled, no_noise
from support.harness.cli import dpblocks
from support.harness.mosquitto import ABSENT, PROGRAM, Mosquitto

BLOCKS = [
    "sum: {type: Aggregator, D: ones}",
    "noise: {type: GaussianMechanism, colluding: 1}",
    "wanted: {type: Constant, value: 7}",
    "error: {type: Sum, signs: '+-'}",
]
WIRES = "plant.y -> sum -> noise -> error.in2, wanted -> error.in1, error -> out -> plant.u"
LOOP = modelled(BLOCKS, WIRES, ", B: 0.1")
Y, LIVES = np.arange(18.0).reshape(6, 3), 5


def test_the_publisher_takes_a_live_value_for_one_step(tmp_path, monkeypatch):
    no_noise(monkeypatch)
    group = Consortium(tmp_path, LOOP)
    group.report(Y[:2])
    group.sum()
    publisher = group.publisher()
    assert publisher.step(inputs={"wanted": 100})["out"] == pytest.approx(100 - 3)
    assert publisher.step()["out"] == pytest.approx(7 - 12)
    assert group.agent("hill").control(0)["out"] == pytest.approx(97)
    assert "live values of 'wanted'" in " ".join(publisher.statement.split())


def test_the_publisher_alone_reads_the_columns_of_inputs_and_stops_where_they_do(tmp_path, monkeypatch):
    no_noise(monkeypatch)
    group = Consortium(tmp_path, LOOP, settings={"data.inputs": {"wanted": "goal"}})
    for name in group.names:
        group.agent(name).report(group.table(Y))
    group.sum()
    command = ["party", "publish", group.job.path, "--via", group.box, "--key", group.key("publisher")]
    command += ["--out", tmp_path / "u.csv", "--force"]
    assert "takes a table" in dpblocks(*command).err
    for rows, goals in (("0,10\n1,20\n", [10, 20]), ("1,99\n3,40\n", [10, 20, 7, 40])):
        (tmp_path / "goals.csv").write_text(f"day,goal\n{rows}")
        assert "the table of inputs ends" in dpblocks(*command, "--data", tmp_path / "goals.csv").err
        found = np.loadtxt(tmp_path / "u.csv", delimiter=",", skiprows=1)[:, 1]
        assert found == pytest.approx(goals - Y[: len(goals)].sum(axis=1))


def test_a_source_that_the_agents_must_know_cannot_be_live(tmp_path):
    blocks = [
        *BLOCKS[:2],
        "base: {type: Constant, value: [1, 1, 1]}",
        BLOCKS[3],
        "clip: {type: Saturation, upper: 9}",
    ]
    wires = "plant.y -> error.in1, base -> error.in2, error -> clip -> sum -> noise -> out"
    with pytest.raises(dp.InputError, match="'base' cannot be given live values in a job"):
        Consortium(tmp_path, modelled(blocks, wires)).publisher().step(inputs={"base": [0, 0, 0]})


def live(group, name, address, life, calls):
    """One life of a party, which notes all that it sends. It is killed so many calls after it sends step `life`."""
    group.box, done = parties.connect(address), group.folder / f"{name}.done"
    send, log = group.box.send, os.open(group.folder / "sent", os.O_WRONLY | os.O_APPEND)

    def noted(kind, step, label, content):
        os.write(log, f"{kind} {step} {name} {content.hex()}\n".encode())
        if step == life and calls:
            sys.settrace(count)
        send(kind, step, label, content)

    def count(*_):
        nonlocal calls
        if (calls := calls - 1) == 0:
            os.kill(os.getpid(), signal.SIGKILL)

    group.box.send = noted
    if name == "publisher":
        group.publisher().publish(len(Y) - 1, follow=True)
    elif name in group.names:
        agent, controls = group.agent(name), []
        for step, y in enumerate(Y[:, group.names.index(name)]):
            agent.step(y, step)
            controls.append(agent.control(step, wait=600)["out"])
        np.savetxt(done.with_suffix(".controls"), controls)
    else:
        group.server(name).sum(len(Y) - 1, wait=600, follow=True)
    sys.settrace(None)
    done.touch()
    time.sleep(600)  # it may have to fill the broker again


@pytest.mark.skipif(not PROGRAM, reason=ABSENT)
@pytest.mark.skipif(not hasattr(os, "fork"), reason="a new process for each life would take too long")
@pytest.mark.filterwarnings("ignore:.*use of fork")
def test_every_step_is_right_and_sent_in_one_version_whoever_is_killed(tmp_path, monkeypatch):
    monkeypatch.setattr(mqtt, "FIRST_PATIENCE", 60)
    group, rng, context = (
        Consortium(tmp_path, LOOP),
        np.random.default_rng(0),
        multiprocessing.get_context("fork"),
    )
    names, running, lives = [*group.names, "a", "b", "publisher"], {}, Counter()
    calls = {name: [*np.exp(rng.uniform(0, 7.5, LIVES - 1)).astype(int), 0] for name in names}
    restarts, deadline = sorted(rng.choice(np.arange(2, 30), 3, replace=False)), time.monotonic() + 300
    (sent := tmp_path / "sent").touch()
    with Mosquitto(tmp_path) as broker:
        try:
            while not all((tmp_path / f"{name}.done").exists() for name in names):
                assert time.monotonic() < deadline
                for name in (name for name in names if name not in running or running[name].exitcode):
                    assert name not in running or running[name].exitcode == -signal.SIGKILL
                    arguments = group, name, broker.address, lives[name], calls[name][lives[name]]
                    running[name], lives[name] = context.Process(target=live, args=arguments), lives[name] + 1
                    running[name].start()
                if restarts and len(set(sent.read_text().splitlines())) >= restarts[0]:
                    restarts.pop(0)
                    broker.restart()
                time.sleep(0.02)
        finally:
            for process in running.values():
                process.kill()
                process.join()
    assert not restarts
    assert min(lives.values()) > 2

    versions = defaultdict(set)
    for kind, step, name, content in map(str.split, sent.read_text().splitlines()):
        versions[kind, int(step), name].add(content)
    assert [len(one) for one in versions.values()] == [1] * len(names) * len(Y)
    for (kind, step, name), (content,) in versions.items():
        group.post(kind, step, bytes.fromhex(content), name)
    for step, y in enumerate(Y):
        shares = [
            share for one in group.received("report", step).values() for share in group.shares(one).values()
        ]
        (noisy,) = group.real(np.sum(shares, axis=0, dtype=np.uint64))
        assert 0 < abs(noisy - y.sum()) < 8 * group.job.plan.sigma[0]
        for name in group.names:
            assert np.loadtxt(tmp_path / f"{name}.controls")[step] == pytest.approx(7 - noisy)
