"""Studies whose blocks run in Python, on worker processes."""

import os
import threading
import warnings

import numpy as np
import pytest

import dpblocks as dp
from dpblocks.runner.monte_carlo import local_pool, process_pool

from support.cases.small_diagrams import diagram
from support.cases.studies import contents, differences

SIZE = {"runs": 300, "steps": 8, "log": "all"}


@pytest.fixture(autouse=True)
def every_study_is_long(monkeypatch):
    for name in ("WORTH_PROCESSES", "TRIAL_SECONDS", "START_SECONDS"):
        monkeypatch.setattr(local_pool, name, 0)


def through(block):
    return diagram("plant.y -> noise -> filter -> total -> own -> out", own=block)


def test_a_class_that_cannot_be_imported_runs_in_workers_and_warns_once(tmp_path, monkeypatch):
    """As one in a script or a notebook. Forking is impossible, and one set of workers serves the sweep."""

    parent = os.getpid()

    class Where(dp.Block):
        def output(self, step, port):
            if os.getpid() != parent:
                warnings.warn("the limit was reached", stacklevel=1)
            return np.full_like(step.input, os.getpid())

    monkeypatch.delattr(os, "fork", raising=False)
    study = dp.Scenario.of(through(Where())).with_sweep({"run.seed": [1, 2, 3]})
    with warnings.catch_warnings(record=True, action="default") as caught:
        found = contents(dp.run(study, tmp_path / "log.h5", workers=2, **SIZE))
    processes = np.unique([values for name, values in found.items() if name.endswith("signals/own")])
    assert 1 <= len(set(processes) - {os.getpid()}) <= 2
    assert [str(one.message) for one in caught].count("the limit was reached") == 1


def test_a_block_that_cannot_be_pickled_runs_on_threads(tmp_path):
    lock = threading.Lock()

    class Guarded(dp.Block):
        def output(self, step, port):
            with lock:
                return np.tanh(step.input)

    one, two = (dp.run(through(Guarded()), tmp_path / f"{n}.h5", workers=n, **SIZE) for n in (1, 2))
    assert differences(one, two) == []


def test_processes_start_only_for_a_long_study_and_change_no_bit(tmp_path, monkeypatch):
    class Squash(dp.Block):
        def output(self, step, port):
            return np.tanh(step.input)

    sent, submit = [], process_pool.ProcessPool.submit
    monkeypatch.setattr(process_pool.ProcessPool, "submit", lambda *task: sent.append(submit(*task)))
    monkeypatch.setattr(local_pool, "available_cores", lambda: 2)
    monkeypatch.setattr(local_pool, "TRIAL_SECONDS", 1e9)
    short = dp.run(through(Squash()), tmp_path / "short.h5", **SIZE)
    assert not sent
    monkeypatch.setattr(local_pool, "TRIAL_SECONDS", 0)
    assert differences(short, dp.run(through(Squash()), tmp_path / "long.h5", **SIZE)) == []
    assert sent
