"""What the bundled scenarios are there to show."""

import h5py
import numpy as np

from support.harness.cli import topologies


def test_the_linear_filter_tracks_the_epidemic_only_while_it_is_small(tmp_path):
    found = topologies("run", "seir", "--steps", 51, "--runs", 400, "--out", tmp_path / "seir.h5")[
        "two_stage"
    ]
    with h5py.File(tmp_path / "seir.h5") as log:
        mean, spread = (log[f"topologies/two_stage/by_step/loss_{key}"][:] for key in ("mean", "std"))
    misses = np.abs(mean - found["predicted"]) / (spread / np.sqrt(400))
    assert misses[20] < 4 < misses[50]
    assert found["expected"] is None


def test_vehicles_of_one_model_need_only_their_sum():
    found = topologies("design", "traffic", "--topology", "two_stage")["two_stage"]
    assert np.allclose(found["D"], np.full((1, 200), 1 / 50), rtol=1e-6)
