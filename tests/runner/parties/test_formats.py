"""Version 1 of the keys, the job, the record and the messages: a closed loop that has gone through one step."""

import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

import dpblocks as dp
from dpblocks import parties

SAMPLE = Path(__file__).parents[2] / "formats" / "parties_v1"
HASH, CONTROL = "8204ef746973d143601f6a5c2e9ae891d4d0116c57750ec226b0d7dae940054d", 2989.9408666025847


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(SAMPLE, tmp_path / "sample")


def test_a_job_under_way_goes_on(folder):
    job, box = parties.Job(folder / "loop.job"), folder / "box"
    assert job.hash == HASH
    sent = {path.name: path.read_bytes() for path in box.iterdir()}
    agent = parties.AgentParty(job, folder / "east.key", box)
    assert agent.control(0)["out"] == CONTROL
    agent.step(999, 0), agent.step(100, 1)
    assert [parties.ServerParty(job, folder / f"{name}.key", box).sum() for name in "ab"] == [1, 1]
    publisher = parties.PublisherParty(job, box, key=folder / "publisher.key")
    assert publisher.publish() == 2
    first, second = publisher.table().signals["out"][:, 0]
    assert first == pytest.approx(CONTROL, rel=1e-12) and second == pytest.approx(100, abs=60)
    assert all(path.read_bytes() == sent[path.name] for path in box.glob("*/0/0/*"))


def test_a_job_keeps_its_hash_through_an_editor(folder):
    text = json.dumps(json.loads((folder / "loop.job").read_text()), indent=4)
    (folder / "loop.job").write_bytes(b"\xef\xbb\xbf" + text.replace("\n", "\r\n").encode())
    assert parties.Job(folder / "loop.job").hash == HASH


@pytest.mark.parametrize("name", ["loop.job", "east.key", "east.record"])
def test_a_newer_version_is_refused(folder, name):
    if name == "east.record":
        with closing(sqlite3.connect(folder / name)) as database:
            database.execute("PRAGMA user_version = 2")
    else:
        (folder / name).write_text(
            (folder / name).read_text().replace('"format_version": 1', '"format_version": 2')
        )
    with pytest.raises(dp.InputError, match=f"{name} was written by a newer dpblocks"):
        parties.AgentParty(parties.Job(folder / "loop.job"), folder / "east.key", folder / "box")
