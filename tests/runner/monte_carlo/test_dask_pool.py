"""A real scheduler and two worker processes, on loopback."""

import json
import socket
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest

from dpblocks.runner.monte_carlo import dask_pool, simulation

from support.cases.studies import differences
from support.harness import fault_plugin
from support.harness.cli import dpblocks

distributed = pytest.importorskip("distributed")

# A bare worker: one process, with no dashboard and no nanny to restart it.
WORKER = """
import asyncio, sys, distributed
async def serve():
    async with distributed.Worker(sys.argv[1], host="127.0.0.1", nthreads=1, dashboard_address="127.0.0.1:0") as one:
        await one.finished()
asyncio.run(serve())
"""


@pytest.fixture(scope="module")
def remote(tmp_path_factory):
    """The workers' own folder."""
    return tmp_path_factory.mktemp("remote")


@pytest.fixture(scope="module")
def address(remote):
    with ExitStack() as stack, pytest.MonkeyPatch.context() as patch:
        options = {"n_workers": 0, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
        scheduler = stack.enter_context(distributed.LocalCluster(**options))
        with patch.context() as inherited:
            inherited.setenv("TRIPWIRE", str(remote))
            for _ in range(2):
                command = [sys.executable, "-c", WORKER, scheduler.scheduler_address]
                worker = stack.enter_context(subprocess.Popen(command, cwd=remote, stderr=subprocess.DEVNULL))
                stack.callback(worker.kill)
        with distributed.Client(scheduler, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=90)
        yield scheduler.scheduler_address


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def assert_same_as_local(address, *command):
    for flags in (["--out", "local.h5"], ["--out", "dask.h5", "--scheduler", address]):
        outcome = dpblocks(*command, *flags)
        assert outcome.status == 0, outcome.err
    assert differences("local.h5", "dask.h5") == []


@pytest.mark.parametrize(
    "study",
    [
        ["lqg", "--steps", 300, "--log", "all", "--log-runs", 70],
        ["fleet", "--topology", "two_stage", "--steps", 310, "--runs", 70],
        ["time_varying_lqg", "--runs", 300],
        ["seir", "--runs", 140, "--steps", 12],
    ],
    ids=lambda study: study[0],
)
def test_a_cluster_gives_the_same_bits(study, address):
    assert_same_as_local(address, "run", *study)


def test_a_plugin_is_sent_by_value_and_a_lost_worker_changes_nothing(address, remote, monkeypatch):
    monkeypatch.setattr(simulation, "TASK_COST", 1)
    Path("study.yaml").write_text(fault_plugin.SCENARIO)
    (remote / "trip").write_text("lose a worker")
    assert_same_as_local(address, "run", "study.yaml", "--plugin", fault_plugin.__file__)
    assert not (remote / "trip").exists()


def test_a_scheduler_file_stands_for_its_address(address):
    assert "cannot read the scheduler file" in dpblocks("run", "lqg", "--scheduler", "scheduler.json").err
    Path("scheduler.json").write_text(json.dumps({"type": "Scheduler", "address": address}))
    assert_same_as_local("scheduler.json", "run", "lqg", "--runs", 2, "--topology", "no_privacy")


@pytest.mark.parametrize(
    ("library", "release"), [("NumPy", np.__version__), ("Python", f"3.{sys.version_info[1]}")]
)
def test_a_worker_with_another_release_is_refused_by_name(library, release, address, monkeypatch):
    ours = dask_pool._releases() | {library: "1.2"}
    monkeypatch.setattr(dask_pool, "_releases", lambda: ours)
    outcome = dpblocks("run", "lqg", "--scheduler", address)
    assert outcome.status == 2 and "the Dask worker tcp://127.0.0.1:" in outcome.err
    assert f"has {library} {release}, but this machine has {library} 1.2" in outcome.err
    assert not list(Path().iterdir())


def test_a_scheduler_that_does_not_answer_leaves_no_file(monkeypatch):
    monkeypatch.setattr(dask_pool, "CONNECT_SECONDS", 0.3)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        outcome = dpblocks("run", "lqg", "--scheduler", f"tcp://127.0.0.1:{deaf.getsockname()[1]}")
    assert outcome.status == 2 and "cannot reach" in outcome.err
    assert not list(Path().iterdir())


def test_a_cluster_without_workers_is_given_up(monkeypatch):
    monkeypatch.setattr(dask_pool, "WORKER_SECONDS", 0.2)
    monkeypatch.setattr(dask_pool, "POLL_SECONDS", 0.1)
    with distributed.LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0") as empty:
        outcome = dpblocks("run", "lqg", "--scheduler", empty.scheduler_address)
    assert outcome.status == 1 and "no workers" in outcome.err
    assert dpblocks("run", "lqg", "--resume").status == 0
