"""What the bundled scenarios are there to show."""

import h5py
import numpy as np

from support.harness.cli import topologies


def test_the_linear_filter_tracks_the_epidemic_only_while_it_is_small(tmp_path):
    settings = ("--topology", "two_stage", "--steps", 51, "--runs", 400, "--out", tmp_path / "seir.h5")
    found = topologies("run", "seir", *settings)["two_stage"]
    linearised = 120.3  # the steady-state error of the linear model
    with h5py.File(tmp_path / "seir.h5") as log:
        mean, std = (log[f"topologies/two_stage/by_step/loss_{key}"][:] for key in ("mean", "std"))
    misses = np.abs(mean - linearised) / (std / np.sqrt(400))
    assert misses[20] < 4 < misses[50]
    assert found["expected"] is found["predicted"] is None
    assert str(linearised) in " ".join(found["notes"])


def test_vehicles_of_one_model_need_only_their_sum():
    found = topologies("design", "traffic", "--topology", "two_stage")["two_stage"]
    assert np.allclose(found["D"], np.full((1, 200), 1 / 50), rtol=1e-6)
