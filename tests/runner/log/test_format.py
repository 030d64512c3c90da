import errno
import json
import shutil
import subprocess
import sys
from contextlib import nullcontext
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray

import dpblocks as dp
from dpblocks.runner.log.format import open_checked, topology_groups
from dpblocks.runner.monte_carlo.log_writer import _Axes

from support.cases.small_diagrams import diagram
from support.harness.cli import topologies

VERSION_1 = Path(__file__).parents[2] / "formats" / "log_v1.h5"


def test_a_log_of_version_1_opens_whole():
    with open_checked(VERSION_1) as log:
        assert json.loads(log["scenario/facts"][()])["name"] == "lqg"
        assert [name for name, _ in topology_groups(log)] == ["two_stage", "input_perturbation"]
        x, u = (log[f"topologies/two_stage/signals/{name}"][:, 4:] for name in ("plant.x", "lqr"))
    with xarray.open_datatree(VERSION_1, engine="h5netcdf") as tree:
        assert tree.load()["topologies/two_stage/design"]["D"].shape == (4, 10)
    summary = topologies("analyze", VERSION_1)["two_stage"]
    assert summary["predicted"] == pytest.approx(1.3743746, rel=1e-4)
    assert summary["mean"] == pytest.approx((x.sum(axis=2) ** 2 + (u**2).sum(axis=2)).mean())


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("engine", ["h5netcdf", "netcdf4"])
@pytest.mark.parametrize("thinning", [{}, {"log_runs": 2, "log_every": 2, "compress": True}, {"log_runs": 0}])
def test_xarray_reads_a_sweep_whose_blocks_are_named_like_axes(engine, thinning, tmp_path):
    blocks = {"run": dp.KalmanFilter(), "step": dp.Readout(L={"each": 1}), "D": dp.Aggregator(D="optimal")}
    study = dp.Scenario.of(diagram("plant.y -> D -> noise -> run -> step -> out", horizon=2, **blocks))
    path = dp.run(study.with_sweep({"run.runs": [3, 4]}), tmp_path / "log.h5", log="all", **thinning)
    with xarray.open_datatree(path, engine=engine) as tree, h5py.File(path) as log:
        signals = tree.load()["points/0/topologies/main/signals"]
        axes = ("logged_run" if thinning else "run_", "logged_step" if "log_every" in thinning else "step_")
        assert signals["plant.x"].dims == (*axes, "channel_3")
        assert np.array_equal(signals["step"], log["points/0/topologies/main/signals/step"])
        marks = {name: signals[name].attrs["privacy"] for name in ("plant.x", "plant.y", "D", "noise", "out")}
        assert list(marks.values()) == ["private"] * 3 + ["publishable"] * 2


def test_xarray_needs_nothing_of_ours():
    code = (
        "import sys; sys.modules['dpblocks'] = None; import xarray; xarray.open_datatree(sys.argv[1]).load()"
    )
    subprocess.run([sys.executable, "-W", "error::UserWarning", "-c", code, VERSION_1], check=True)


def test_the_log_keeps_the_scenario_its_overrides_and_its_files(tmp_path):
    text = dp.load("scalar").text.replace("D: {each: 1}", "D: {file: d.csv}")
    (tmp_path / "own.yaml").write_text(text)
    (tmp_path / "d.csv").write_text("1.0,1.0\n")
    with h5py.File(
        dp.run(dp.load(tmp_path / "own.yaml", {"n": 2}), tmp_path / "log.h5", runs=2, seed=2**63 - 1)
    ) as log:
        facts = json.loads(log["scenario/facts"][()])
        assert log["scenario/text"].asstr()[()] == text
        assert (facts["settings"]["n"], facts["files"], log.attrs["seed"]) == (2, ["d.csv"], 2**63 - 1)
        assert log["scenario/files/0"][()].tobytes() == b"1.0,1.0\n"


def edited(change):
    def spoil(path):
        with h5py.File(path, "r+") as file:
            change(file)

    return spoil


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (Path.unlink, "there is no file"),
        (lambda path: path.write_text("a,b\n"), "not an HDF5 file"),
        (lambda path: path.write_bytes(path.read_bytes()[:-500]), "truncated"),
        (edited(lambda file: file.attrs.pop("format")), "not a dpblocks log"),
        (edited(lambda file: file.attrs.modify("format_version", 2)), "format version 2"),
        (edited(lambda file: file["finished"].write_direct(np.zeros((), np.uint8))), "unfinished"),
        (edited(lambda file: file.pop("finished")), "damaged"),
    ],
)
def test_what_is_not_a_whole_log_is_called_what_it_is(spoil, words, tmp_path):
    path = Path(shutil.copyfile(VERSION_1, tmp_path / "log.h5"))
    spoil(path)
    with pytest.raises(dp.InputError, match=words):
        open_checked(path)


@pytest.mark.parametrize("options", [{"locking": False}, {"locking": True}, {"swmr": True}, {"mode": "r+"}])
def test_a_log_that_this_program_has_open_in_another_way_opens(options, tmp_path):
    path = Path(shutil.copyfile(VERSION_1, tmp_path / "log.h5"))
    with h5py.File(path, **options) as theirs:
        with open_checked(path) as ours:
            assert ours["finished"][()]
        assert theirs["finished"][()]


@pytest.mark.parametrize(
    ("code", "words"),
    [(errno.ENOSYS, None), (errno.ENOLCK, None), (errno.EAGAIN, "open for writing in another program")],
)
def test_a_lock_that_fails_is_never_called_damage(code, words, monkeypatch):
    def opened(path, mode, locking, real=h5py.File, **options):
        if locking is not False:
            raise OSError(
                code, f"Unable to synchronously open file (unable to lock file, errno = {code}, ...)"
            )
        return real(path, mode, locking=locking, **options)

    monkeypatch.setattr(h5py, "File", opened)
    with (
        pytest.raises(dp.InputError, match=words) if words else nullcontext(),
        open_checked(VERSION_1) as log,
    ):
        assert log["finished"][()]


def test_more_datasets_share_an_axis_than_a_64_kB_attribute_can_list(tmp_path):
    with h5py.File(tmp_path / "log.h5", "w") as file:
        axes = _Axes(file, ())
        for index in range(131):
            last = axes.attach(file.create_dataset(str(index), (1,) * 32, "float64"), *["channel"] * 32)
        assert len(file["channel_1"].attrs["REFERENCE_LIST"]) > 4096 and last.dims[31][0].name == "/channel_1"
