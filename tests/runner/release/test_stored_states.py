"""A release that a released version began goes on: see support/cases/stored_states.py."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from dpblocks.runner.release import ledger

from support.cases.stored_states import AFTER, CASES, half_a_sigma, unpack
from support.harness.cli import topologies

STORED = [(version, name) for version in (1, 2) for name, case in CASES.items() if case.since <= version]


@pytest.mark.parametrize(("version", "name"), STORED)
def test_a_stored_release_goes_on_as_its_own_version_did(version, name, tmp_path, monkeypatch):
    case, own = unpack(version, name, tmp_path)
    monkeypatch.setattr("dpblocks.runner.release.opendp_noise.with_noise", half_a_sigma)
    found = case.publish(tmp_path, case.stop + AFTER)
    assert list(found) == list(own)
    # Format 1 had the steady gain from the first step, where the time-varying one now takes over.
    tolerance = 1e-2 if version == 1 and name in ("just_begun", "just_begun_filter_first") else 1e-6
    for column, values in found.items():
        np.testing.assert_array_equal(values[: case.stop], own[column][: case.stop])
        new, old = values[case.stop :], own[column][case.stop :]
        if name.startswith("adaptive"):
            # It goes on from its stored forecast, and then by today's priors. In a gap it once had no interval.
            np.testing.assert_allclose(
                new[~np.isnan(old)], old[~np.isnan(old)], atol=0.6 if column == "out" else 1.2
            )
            if column == "out" and "gap" not in name:
                np.testing.assert_allclose(new[0], old[0], rtol=tolerance)
        else:
            np.testing.assert_allclose(new, old, rtol=tolerance)
    if case.has_ledger:
        assert [entry.steps for entry in ledger.load(tmp_path / "ledger").releases] == [case.stop + AFTER]


def test_a_filter_before_the_noise_goes_on_though_its_agents_were_grouped_otherwise(tmp_path, monkeypatch):
    shutil.copytree(Path(__file__).parents[2] / "formats/filter_first_v1", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    topologies("release", "s.yaml", "--data=d.csv", "--out=o.csv", "--topology=last", "--state=last.state")
    lines = Path("o.csv").read_text().splitlines()
    assert len(lines) == 1 + 23
    assert lines[:21] == Path("published.csv").read_text().splitlines()
