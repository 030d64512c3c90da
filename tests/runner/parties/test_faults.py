"""Parties that are killed at every write, and a folder that repeats, delays, reorders, cuts and alters messages."""

import os
import shutil
import sys
from collections import defaultdict
from functools import partial
from itertools import count

import numpy as np
import pytest

import dpblocks as dp
from dpblocks.runner.parties import transport
from dpblocks.runner.release import ledger

from support.cases.parties import Consortium, modelled, no_noise

BLOCKS = ["mix: {type: Aggregator, D: ones}", "noise: {type: GaussianMechanism, colluding: 1}"]
LOOP = modelled(BLOCKS, "plant.y -> mix -> noise -> out, out -> plant.u", B=", B: 1")
Y = np.array([[100.0, 2000, 30_000], [400, 5000, 60_000]])
WRITES = {"commit", "replace", "write", "backup"}


@pytest.fixture(scope="module")
def unused(tmp_path_factory):
    return Consortium(tmp_path_factory.mktemp("job"), LOOP)


def is_killed(work, point):
    """Run `work` in a process that dies, with no cleaning up, just before its write of this number."""

    def watch(frame, event, function):
        if event == "c_call" and function.__name__ in WRITES and next(writes) == point:
            os._exit(9)

    if not (child := os.fork()):
        try:
            writes = count()
            sys.setprofile(watch)
            work()
            os._exit(0)
        finally:
            os._exit(1)
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    assert status in (0, 9)
    return status == 9


def versions(*folders):
    """The whole messages that anyone could have read, drafts included, by kind, step and sender."""
    found = defaultdict(set)
    for path in (path for folder in folders for path in folder.rglob("*.dpb") if path.stat().st_size):
        found[tuple(path.name.lstrip(".").split("-")[:3])].add(path.read_bytes())
    return found


@pytest.mark.skipif(not hasattr(os, "fork"), reason="it kills copies of this process")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("victim", ["east", "a", "b", "publisher"])
def test_a_party_that_is_killed_at_any_write_sends_one_version(unused, victim, tmp_path):
    group, start, seen = unused.copy(tmp_path / "job"), tmp_path / "start", tmp_path / "job" / "seen"
    table = group.table(np.where([[1, 1, 1], [1, 1, 0]], Y, np.nan))  # so that the servers draw noise too
    ledger.start(account := group.folder / "ledger", dp.Privacy(1.5, 1e-6))

    def turn(name):
        if name in group.names:
            return partial(group.agent(name, ledger=account if name == "east" else None).report, table)
        return group.publisher().publish if name == "publisher" else group.server(name).sum

    order = ["harbor", "hill", "east", "a", "b", "publisher"]
    for name in order[: order.index(victim)]:
        turn(name)()
    work, kind = turn(victim), {"east": "report", "publisher": "control"}.get(victim, "answer")
    shutil.copytree(group.folder, start)
    for point in count():
        shutil.rmtree(group.folder), shutil.copytree(start, group.folder)
        was_killed = is_killed(work, point)
        assert ledger.load(account).releases or not group.files("report", sender=0)
        # What it had sent is hidden from it, so that only its record can keep it from a second version.
        shutil.move(group.box, seen), shutil.copytree(start / "box", group.box)
        turn(victim)()
        assert all(len(one) == 1 for one in versions(group.box, seen).values()), point
        assert len(group.files(kind, sender=int(victim == "b"))) == 2
        assert len(ledger.load(account).releases) == 1
        if victim == "publisher" or point % 5 == 4:
            for name in order[order.index(victim) + 1 :]:
                turn(name)()
            controls = [group.agent("hill").control(step)["out"][0] for step in (0, 1)]
            assert controls == pytest.approx([32_100, 5400], abs=50)
        if not was_killed:
            break
    assert point >= 6


def test_a_step_is_published_right_or_not_at_all_whatever_the_folder_does(unused, tmp_path, monkeypatch):
    no_noise(monkeypatch)
    rng, harms, outcomes = np.random.default_rng(3), [], set()
    real = transport.Folder.send

    def unreliable(folder, kind, step, name, content):
        harms.append(
            harm := rng.choice(["none", "twice", "lost", "cut", "altered", "misfiled"], p=[0.4] + [0.12] * 5)
        )
        changed = bytearray(content)
        changed[rng.integers(len(content))] ^= 1 << rng.integers(8)
        if harm == "twice":
            real(folder, kind, step, f"{name} (copy)", content)
        if harm != "lost":
            content = {"cut": content[: rng.integers(len(content))], "altered": bytes(changed)}.get(
                harm, content
            )
            real(folder, kind, 1 - step if harm == "misfiled" else step, name, content)

    for trial in range(5):
        group = unused.copy(tmp_path / str(trial))
        table, publisher = group.table(Y), group.publisher()
        turns = [
            *(
                lambda name=name, group=group, table=table: group.agent(name).report(table)
                for name in group.names
            ),
            *(lambda name=name, group=group: group.server(name).sum() for name in "ab"),
            publisher.publish,
        ]
        with monkeypatch.context() as patch:
            patch.setattr(transport.Folder, "send", unreliable)
            for turn in [*turns[:2], *rng.permutation(turns * 2)]:
                turn()
        for turn in turns:  # once the folder is sound, running everything again mends it
            turn()
        assert publisher.steps == 2
        for step, total in enumerate(publisher.table().signals["out"][:, 0]):
            is_in = np.frombuffer(group.received("answer", step)["b"].body, "<u8")[:3] > 0
            assert total == pytest.approx(Y[step, is_in].sum() if is_in.any() else np.nan, nan_ok=True)
            outcomes.add(bool(is_in.all()))
        assert group.was_told(f"Skipped {group.box}")
    assert len(set(harms)) == 6 and outcomes == {True, False}


def test_no_byte_of_a_message_can_be_changed_or_cut(unused, tmp_path):
    group = unused.copy(tmp_path / "job")
    group.report(Y[:1]), group.published()
    for kind in ("report", "answer", "control"):
        whole = len(group.received(kind, 0))
        content = (path := group.files(kind)[0]).read_bytes()
        for at in [*range(50), *range(50, len(content), 7)]:
            for damaged in (content[:at], content[:at] + bytes([content[at] ^ 1]) + content[at + 1 :]):
                path.write_bytes(damaged), group.notes.clear()
                assert len(group.received(kind, 0)) == whole - 1 and group.was_told(str(path))


def test_an_oversize_message_is_named_and_not_read(unused, tmp_path):
    group = unused.copy(tmp_path / "job")
    group.report(Y[:1])
    with (path := group.files("report")[0]).open("ab") as file:
        file.write(b"\0")
    limit, folder = group.job.size_limit("report"), transport.Folder(group.box)
    assert {one.place: one.content for one in folder.fetch("report", 0, limit)}[str(path)] is None
    assert group.sum() == [1, 1] and group.was_told(f"Skipped {path}: it is too large, and was not read")


def test_messages_that_were_mailed_may_lie_at_the_top_of_the_folder(unused, tmp_path):
    group = unused.copy(tmp_path / "job")
    group.report(Y)
    for path in group.files("report"):
        path.rename(group.box / f"{path.stem} (1).dpb")
    (group.box / "report-final.docx").write_text("minutes")
    assert group.published().signals["out"][:, 0] == pytest.approx(Y.sum(axis=1), abs=50) and not group.notes
