"""The state's file: damage, copies, newer versions, and the work of a step."""

import shutil
import sqlite3
import sys
from contextlib import closing

import numpy as np
import pytest

import dpblocks as dp
from dpblocks.runner.release import ledger, store

from support.cases.small_diagrams import diagram
from support.cases.stored_states import AFTER, unpack

SUM = diagram("plant.y -> total -> noise -> out")
Y = [1, 2, 3]


def published(path, steps):
    import pandas as pd

    frame = pd.DataFrame([Y] * steps, index=np.arange(1, steps + 1))
    return dp.Release(SUM, state=path).table(frame, history=True)["out"].tolist()


def test_a_changed_byte_or_a_cut_is_refused_or_harmless(tmp_path):
    values, refused = published(tmp_path / "s", 150), 0
    raw = (tmp_path / "s").read_bytes()
    spoilt = [raw[:size] for size in (50, 4096, len(raw) - 1)]
    for at in np.random.default_rng(0).choice(np.flatnonzero(np.frombuffer(raw, np.uint8)), 40):
        spoilt.append(raw[:at] + bytes([raw[at] ^ 4]) + raw[at + 1 :])
    for content in spoilt:
        (tmp_path / "s").write_bytes(content)
        try:
            assert published(tmp_path / "s", 150) == values
        except dp.InputError as error:
            assert "damaged" in error.cause and (tmp_path / "s").read_bytes() == content
            refused += 1
    assert refused > 33


def test_a_copy_with_pages_from_both_sides_of_a_write_never_draws_a_step_again(tmp_path):
    path, page = tmp_path / "s", 4096
    published(path, 2)
    old = path.read_bytes()
    values = published(path, 3)
    new = path.read_bytes()
    for at in (2 * page, 3 * page):
        for content in (old[:at] + new[at:], new[:at] + old[at:]):
            path.write_bytes(content)
            try:
                assert published(path, 2) == values[:2] and content[: 3 * page] == old[: 3 * page]
            except dp.InputError as error:
                assert "damaged" in error.cause


def test_a_newer_state_and_another_programs_database_are_refused_and_left_alone(tmp_path):
    published(tmp_path / "s", 2)
    for name, cause in (("s", "newer dpblocks"), ("other", "not the state")):
        with closing(sqlite3.connect(tmp_path / name)) as database:
            database.execute(f"PRAGMA user_version = {store.FORMAT_VERSION + 1}")
        before = (tmp_path / name).read_bytes()
        with pytest.raises(dp.InputError, match=cause):
            published(tmp_path / name, 3)
        assert (tmp_path / name).read_bytes() == before


@pytest.mark.skipif(sys.platform != "linux", reason="it needs modes, and any byte in a name")
def test_a_copy_under_any_name_goes_on_and_becomes_its_owners_alone(tmp_path):
    values = published(tmp_path / "s", 2)
    (folder := tmp_path / "a ?b#%41\udcff").mkdir()
    copy = shutil.copyfile(tmp_path / "s", folder / "é")
    ledger.start(folder / "book", dp.Privacy(9, 0.05))
    dp.Release(SUM, state=copy, ledger=folder / "book").step(Y, 3)
    assert published(copy, 4)[:2] == values and copy.stat().st_mode & 0o777 == 0o600
    assert ledger.load(folder / "book").releases[0].steps == 4


def test_an_older_format_is_replaced_at_the_first_write_and_not_before(tmp_path):
    case, _ = unpack(2, "two_stage", tmp_path)
    before = (tmp_path / "state").read_bytes()
    case.publish(tmp_path, case.stop)
    assert (tmp_path / "state").read_bytes() == before
    found = case.publish(tmp_path, case.stop + AFTER)["out"]
    assert (tmp_path / "state").read_bytes().startswith(b"SQLite")
    assert case.publish(tmp_path, case.stop + AFTER)["out"].tolist() == found.tolist()


def test_the_database_does_no_more_work_for_a_step_after_a_long_history(tmp_path, monkeypatch):
    instructions = []

    def counting(path, connect=store.connect):
        database = connect(path)
        database.set_progress_handler(lambda: instructions.append(1), 1)
        return database

    def work(steps, action):
        published(path := tmp_path / f"{steps} {action.__name__}", steps)
        instructions.clear()
        action(path, steps)
        return len(instructions)

    def step(path, steps):
        dp.Release(SUM, state=path).step(Y, steps + 1)

    monkeypatch.setattr(store, "connect", counting)
    assert work(500, step) == work(5, step) > 0
    assert work(500, published) > 5 * work(5, published)
