from dataclasses import replace
from importlib import import_module

import numpy as np
import pytest

from dpblocks.design import cache, optimal_aggregator
from dpblocks.theory.population import Population

from support.cases.design_problems import fleet


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("DPBLOCKS_CACHE", str(tmp_path / "designs"))
    return tmp_path / "designs"


def test_a_design_is_solved_once():
    first, second = (optimal_aggregator(fleet(8)) for _ in range(2))
    assert (first.reused, second.reused) == (False, True)
    assert np.array_equal(first.D, second.D)
    assert (first.value, first.lower_bound) == (second.value, second.lower_bound)
    assert np.array_equal(optimal_aggregator(fleet(8), reuse=False).D, first.D)


def test_no_change_to_the_problem_meets_a_stale_design():
    problem, nudge = fleet(3, horizon=2), 1 + 1e-9
    group = problem.population.groups[0]
    changes = [
        {"population": Population((replace(group, **{name: getattr(group, name) * nudge}),))}
        for name in ("A", "C", "W", "V", "P0", "rho")
    ]
    changes += [{"weights": problem.weights * nudge}, {"multiplier": problem.multiplier * nudge}]
    changes += [{"horizon": 3}, {"horizon": 0}, {"horizon": None}]
    changes += [{"given": np.ones((1, 3))}, {"premix": np.ones((1, 3))}]
    for change in [{}, *changes]:
        assert not optimal_aggregator(replace(problem, **change)).reused, change


def test_a_change_to_the_solvers_meets_no_stale_design(monkeypatch):
    optimal_aggregator(fleet(3))
    monkeypatch.setattr(cache, "_source", lambda: b"a later release")
    assert not optimal_aggregator(fleet(3)).reused


@pytest.mark.parametrize("package", ["design", "theory"])
def test_the_key_covers_every_file_that_a_design_depends_on(package, tmp_path, monkeypatch):
    source = tmp_path / "source" / "inner" / "module.py"
    source.parent.mkdir(parents=True)
    monkeypatch.setattr(import_module(f"dpblocks.{package}"), "__path__", [str(tmp_path / "source")])
    digests = set()
    for text in ("x = 1", "x = 2"):
        source.write_text(text)
        digests.add(cache._source.__wrapped__())
    assert len(digests) == 2


def test_a_design_serves_only_the_requests_that_it_meets():
    problem = fleet(12)
    assert optimal_aggregator(problem, gap=1e-2).gap > 1e-7
    assert optimal_aggregator(problem, gap=0.1).reused
    for request in ({"gap": 1e-7}, {"solver": "sdp"}, {"max_rows": 1}):
        assert not optimal_aggregator(problem, **request).reused
    assert optimal_aggregator(problem).gap <= 1e-7


def test_a_loose_design_that_is_reused_says_so():
    optimal_aggregator(fleet(100), gap=0.1)
    assert "reused" in optimal_aggregator(fleet(100)).notes[0]


@pytest.mark.parametrize(
    "damage",
    [
        lambda raw: b"",
        lambda raw: b"not an archive",
        lambda raw: raw[: len(raw) // 2],
        *[
            lambda raw, at=at: raw[:at] + bytes([raw[at] ^ 0x55]) + raw[at + 1 :]
            for at in (70, 200, 600, -30)
        ],
    ],
)
def test_a_damaged_file_is_never_believed(damage, folder):
    first = optimal_aggregator(fleet(5))
    (path,) = folder.iterdir()
    path.write_bytes(damage(path.read_bytes()))
    second = optimal_aggregator(fleet(5))
    assert np.array_equal(first.D, second.D)
    assert first.value == second.value
    assert optimal_aggregator(fleet(5)).reused


def test_another_problems_file_is_not_believed(folder):
    optimal_aggregator(fleet(5))
    (own,) = folder.iterdir()
    optimal_aggregator(fleet(5, horizon=1))
    (other,) = set(folder.iterdir()) - {own}
    other.replace(own)
    assert not optimal_aggregator(fleet(5)).reused


def test_a_home_that_cannot_be_written_only_means_solving_again(tmp_path, monkeypatch):
    (tmp_path / "home").write_text("a file, under which not even root can make a folder")
    for name in ("DPBLOCKS_CACHE", "XDG_CACHE_HOME"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    assert [optimal_aggregator(fleet(3)).reused for _ in range(2)] == [False, False]


def test_without_reuse_nothing_is_written(folder):
    optimal_aggregator(fleet(3), reuse=False)
    assert not folder.exists()


def test_the_cache_is_trimmed_and_other_files_are_left(folder, monkeypatch):
    monkeypatch.setattr(cache, "MOST_FILES", 2)
    folder.mkdir()
    (folder / "mine.npz").touch()
    for n in (2, 3, 4):
        optimal_aggregator(fleet(n))
    assert len(list(folder.glob("design-*"))) == 2
    assert (folder / "mine.npz").exists()
