"""A release that began when typed tables were printed as text keeps its steps, its agents, its rows and its persons."""

import zipfile
from pathlib import Path

import pytest

from support.cases.releases import known_noise
from support.cases.typed_states import CASES

ARCHIVE = Path(__file__).parents[2] / "formats" / "typed_states_v2.zip"


@pytest.mark.parametrize("name", CASES)
def test_it_goes_on_and_no_row_goes_out_twice(name, tmp_path, monkeypatch):
    known_noise(monkeypatch)
    with zipfile.ZipFile(ARCHIVE) as archive:
        (tmp_path / "state").write_bytes(archive.read(name))
    for new in (2, 0):
        found = CASES[name].publish(tmp_path, 4)
        assert (found.attrs["new"], tuple(found.out)) == (new, CASES[name].totals)
