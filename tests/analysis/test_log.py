import csv
import pickle
import tracemalloc

import h5py
import numpy as np
import pytest

import dpblocks as dp
from dpblocks.analysis.results.reader import blocks

from support.cases.logs import HOSTILE, copied, pair, run


def rows_of(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.reader(file))


def test_a_thinned_signal_is_labelled_with_its_true_runs_and_steps(logs):
    with dp.open_log(logs("thinned")) as thinned, h5py.File(logs("pair")) as whole:
        x = thinned.signal("plant.x", "plain")
        assert x.dims == ("run", "step", "channel") and x.attrs["privacy"] == "private"
        assert x.step.values.tolist() == list(range(0, 60, 7))
        assert x.sel(run=2, step=14).values == pytest.approx(whole["topologies/plain/signals/plant.x"][2, 14])
        assert thinned.signals("plain").keys() == whole["topologies/plain/signals"].keys()


def test_a_signal_is_read_only_where_it_is_used(tmp_path):
    path = run(pair()["plain"], tmp_path / "a.h5", runs=400, steps=1000, log=["plant.x"])
    with dp.open_log(path) as log:
        log.signal("plant.x"), log.summary()  # the imports are not to be counted
        tracemalloc.start()
        x = log.signal("plant.x")
        x.sel(run=7).mean("step").compute(), log.summary()
        part = tracemalloc.get_traced_memory()[1]
        x.compute()
        whole = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert 5 * part < x.nbytes <= whole


def test_a_sweep_is_indexed_by_its_settings(logs):
    with dp.open_log(logs("grid")) as log:
        assert log.topologies == ("two_stage", "input_perturbation") and len(log.points) == 6
        summary, at = log.summary().sort_index(), {"n": 20, "privacy.calibration": "kappa"}
        mean = float(log.metrics("two_stage", at=at).mean())
        assert summary.loc[(20, "kappa", "two_stage"), "mean"] == pytest.approx(mean)
        assert log.design("two_stage", at=at)["D"].tolist() == [[1] * 20]
        gap = log.differences().sort_index().loc[(20, "kappa", "input_perturbation", "two_stage"), "mean"]
        assert gap == pytest.approx(float(log.metrics("input_perturbation", at=at).mean()) - mean)
        assert "walkers" in log.draw("two_stage").svg()


@pytest.mark.parametrize(
    "arguments, at, message",
    [
        (["out"], {"n": 2}, "choose one topology"),
        (["out", "two_stage"], {"n": 2}, "choose one point"),
        (["out", "twostage"], None, "Did you mean 'two_stage'"),
        (["out", "two_stage"], {"n": 3}, "Choose from: 2, 20, 200"),
        (["out", "two_stage"], {"m": 3}, "no sweep over 'm'"),
        (["outt", "two_stage"], {"n": 2, "privacy.calibration": "exact"}, "Did you mean 'out'"),
    ],
)
def test_an_unclear_choice_is_refused(logs, arguments, at, message):
    with dp.open_log(logs("grid")) as log, pytest.raises(dp.InputError, match=message):
        log.signal(*arguments, at=at)


def test_an_open_log_stays_one_study_when_its_file_is_replaced(tmp_path):
    study, path = dp.load("scalar").only("two_stage"), tmp_path / "log.h5"
    settings = {"steps": 20, "burn_in": 5, "log": "out", "force": True}
    with dp.open_log(dp.run(study, path, runs=4, seed=1, **settings)) as log:
        before = log.signal("out").values
        dp.run(study, path, runs=6, seed=2, **settings)
        late = log.signal("out")
        np.testing.assert_array_equal(late[1:3], before[1:3])
    with pytest.raises(dp.InputError, match="now holds another study"):
        late.load()


def test_closing_a_log_closes_its_file_and_its_signals_can_still_be_read(logs, tmp_path):
    with dp.open_log(path := copied(logs("pair"), tmp_path)) as log:
        signal, whole = log.signal("out", "plain"), log.signal("out", "plain").values
    assert signal.attrs["status"] == "published"
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(signal)).isel(run=[2, 0]), whole[[2, 0]])
    np.testing.assert_allclose(signal.chunk(run=7).sum("run"), whole.sum(axis=0))
    h5py.File(path, "r+").close()  # HDF5 refuses this while the file is open for reading


def test_a_closed_log_says_so(logs):
    with dp.open_log(logs("pair")) as log:
        pass
    with pytest.raises(dp.InputError, match="closed"):
        log.summary()


def test_no_code_in_a_log_is_run(tmp_path):
    plugin, mark = tmp_path / "plugin.py", tmp_path / "ran"
    plugin.write_text(
        f"import dpblocks as dp\nopen({str(mark)!r}, 'w').close()\nclass Mine(dp.Publish):\n    'A block.'\n"
    )
    path = run(dp.load("scalar", plugins=[plugin]), tmp_path / "a.h5")
    mark.unlink(), plugin.unlink()
    with dp.open_log(path) as log:
        assert len(log.summary()) == 2 and log.compare(log).same
    assert not mark.exists()


def test_a_signal_goes_to_csv_with_every_digit(logs, tmp_path):
    with dp.open_log(logs("thinned")) as log:
        headers, *rows = rows_of(log.to_csv(tmp_path / "a.csv", signal="noise", steps=(5, 22)))
        values = log.signal("noise", "plain").sel(step=[7, 14, 21]).values
        few = rows_of(
            log.to_csv(tmp_path / "b.csv", signal="noise", topology="plain", run=2, channels=[2, 0])
        )
    assert headers == ["topology", "run", "step", "noise[0]", "noise[1]", "noise[2]"]
    assert rows[0][:3] + rows[0][5:] == ["summed", "0", "7", ""]
    assert np.array([row[3:] for row in rows[9:]], dtype=float).tolist() == values.reshape(9, 3).tolist()
    assert few[2] == ["plain", "2", "7", *map(str, values[2, 0, [0, 2]].tolist())]


def test_tables_go_to_csv(logs, tmp_path):
    with dp.open_log(logs("epsilon")) as log:
        for table, count in (("summary", 6), ("differences", 6), ("metrics", 180)):
            headers, *rows = rows_of(log.to_csv(tmp_path / f"{table}.csv", table))
            assert headers[:2] == ["privacy.epsilon", "topology"] and len(rows) == count
        assert np.mean([float(row[-1]) for row in rows[:30]]) == pytest.approx(log.summary()["mean"].iloc[0])
        with pytest.raises(dp.InputError, match="exists"):
            log.to_csv(tmp_path / "summary.csv")


def test_no_cell_is_a_formula(logs, tmp_path):
    with dp.open_log(logs("hostile")) as log:
        rows = rows_of(log.to_csv(tmp_path / "a.csv", "differences"))
        assert log.signal("$x^{$", HOSTILE).shape == (30, 60, 1)
    assert rows[1][0] == rows[2][1] == f"'{HOSTILE}"
    assert float(rows[1][2]) == -float(rows[2][2])


def test_a_log_is_never_written_over(logs, tmp_path):
    writers = {
        "a.csv": lambda log, out: log.to_csv(out, force=True),
        "a.html": lambda log, out: log.report(out),
    }
    for name, write in (writers | {"a.png": lambda log, out: log.plot(out=out)}).items():
        path = copied(logs("pair"), tmp_path, name)
        with dp.open_log(path) as log, pytest.raises(dp.InputError, match="will not be replaced"):
            write(log, path)
        assert path.read_bytes() == logs("pair").read_bytes()


@pytest.mark.parametrize("shape", [(), (0, 3), (25,), (7, 30), (5, 2, 2), (3, 7, 4)])
def test_blocks_cover_an_array_once(shape):
    counts = np.zeros(shape)
    for part in blocks(shape, 10):
        counts[part] += 1
        assert counts[part].size <= max((10, *shape[-1:]))
    assert (counts == 1).all()
