"""Real processes, real signals."""

import os
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import h5py
import pytest

from dpblocks.runner.monte_carlo import partial_folder, simulation

from support.cases.studies import differences
from support.harness import fault_plugin
from support.harness.cli import dpblocks

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs process groups, and a boot id")

RUN = ["run", "study.yaml", "--plugin", fault_plugin.__file__, "--out", "log.h5"]
BATCHES = 8


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    (folder / "study.yaml").write_text(fault_plugin.SCENARIO)
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        assert dpblocks(*RUN, "--workers", 1).status == 0
    return folder / "log.h5"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    (tmp_path / "study.yaml").write_text(fault_plugin.SCENARIO)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("TRIPWIRE", str(tmp_path))
    monkeypatch.setattr(simulation, "TASK_COST", 1)


@contextmanager
def started(action, *flags):
    Path("trip").write_text(action)
    command = [sys.executable, fault_plugin.__file__, *RUN, *map(str, flags)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, start_new_session=True, **pipes) as process:
        try:
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, 9)


def tripped(action, *flags):
    """The status and the messages. It returns only when every worker has let go of the pipes."""
    with started(action, *flags) as process:
        messages = process.communicate(timeout=150)[1]
    assert "Traceback" not in messages
    return process.returncode, messages


@pytest.mark.parametrize(
    ("action", "workers", "status", "words"),
    [
        ("interrupt", 2, 130, "--resume"),
        ("kill", 2, -9, ""),
        ("fill the disk", 2, 1, "the disk is full"),
        ("lose every worker", 2, 1, "2 workers died"),
    ],
)
def test_a_stopped_study_resumes_to_the_same_bits(action, workers, status, words, unbroken):
    found, messages = tripped(action, "--workers", workers)
    assert found == status and words in messages
    assert not Path("log.h5").exists()
    for command in (["analyze", "log.h5"], ["analyze", "log.h5.partial/draft"], RUN):
        outcome = dpblocks(*command)
        assert outcome.status == 2 and "unfinished" in outcome.err
    Path("trip").unlink(missing_ok=True)
    Path("batches").write_text("")
    assert dpblocks(*RUN, "--resume", "--workers", 3).status == 0
    assert 1 <= len(Path("batches").read_text()) <= BATCHES // 2
    assert differences("log.h5", unbroken) == []
    assert not Path("log.h5.partial").exists()


@pytest.mark.parametrize(("action", "is_trusted"), [("kill", False), ("interrupt", True)])
def test_after_a_restart_only_what_reached_the_disk_is_trusted(action, is_trusted, unbroken, monkeypatch):
    tripped(action, "--workers", 1)
    Path("boot").write_text("another")
    monkeypatch.setattr(partial_folder, "BOOT_ID", Path("boot"))
    Path("batches").write_text("")
    assert dpblocks(*RUN, "--resume").status == 0
    assert (len(Path("batches").read_text()) < BATCHES) == is_trusted
    assert differences("log.h5", unbroken) == []


def test_a_lost_worker_is_replaced(unbroken):
    assert tripped("lose a worker", "--workers", 2)[0] == 0
    assert not Path("trip").exists()
    assert differences("log.h5", unbroken) == []


def test_resuming_refuses_another_study_and_the_old_log_outlives_a_forced_one(unbroken, tmp_path):
    Path("log.h5").write_text("the old log")
    assert tripped("interrupt", "--force", "--workers", 1)[0] == 130
    edited = tmp_path / "edited.py"
    edited.write_text(
        Path(fault_plugin.__file__).read_text().replace("return step.input", "return 2 * step.input")
    )
    for flags, words in [
        ([*RUN, "--seed", 4], "the seed 3"),
        ([*RUN, "--set", "plant.W=0.11"], "another scenario"),
        ([*RUN, "--runs", 999], "another scenario"),
        ([*RUN, "--log", "none"], "another scenario"),
        ([*RUN, "--topology", "tripped"], "another scenario"),
        ([*RUN[:3], edited, *RUN[4:]], "another scenario"),
    ]:
        outcome = dpblocks(*flags, "--resume")
        assert outcome.status == 2 and words in outcome.err
    assert Path("log.h5").read_text() == "the old log"
    assert dpblocks(*RUN, "--resume", "--seed", 3).status == 0
    assert differences("log.h5", unbroken) == []


def test_a_second_command_and_a_reader_cannot_spoil_a_log(unbroken):
    with h5py.File("log.h5", "w") as old:
        old["kept"] = 7
    with h5py.File("log.h5") as reader, started("wait", "--force", "--workers", 1) as first:
        while Path("trip").exists() and first.poll() is None:
            time.sleep(0.02)
        for flag in ("--force", "--resume"):
            second = dpblocks(*RUN, flag)
            assert second.status == 2 and "another command is writing log.h5" in second.err
        Path("go").touch()
        assert first.wait(timeout=150) == 0
        assert reader["kept"][()] == 7
    assert differences("log.h5", unbroken) == []
