import io

import h5py
import numpy as np
import pytest
from scipy import sparse
from scipy.io import savemat

import dpblocks as dp
from dpblocks.tabular.parameters.matrix_file import read_matrix

from support.cases.scenario_files import altered, predicted, written

A = np.array([[0.9, 0.1], [0, 0.5]])
PAGES = np.arange(24.0).reshape(2, 3, 4)


def saved(variables, **options):
    savemat(stream := io.BytesIO(), variables, **options)
    return stream.getvalue()


def saved_as_hdf5(variables):
    """As `save -v7.3` does: after a header of 512 bytes, and with the axes reversed."""
    with h5py.File(stream := io.BytesIO(), "w", userblock_size=512) as file:
        for name, values in variables.items():
            file.create_dataset(name, data=values.T).attrs["MATLAB_class"] = np.bytes_("double")
    return b"MATLAB 7.3 MAT-file".ljust(512) + stream.getvalue()[512:]


@pytest.mark.parametrize(
    "raw",
    [
        saved({"A": A, "B": A.T}),
        saved({"gain": A, "title": "a plant"}, do_compression=True),
        saved({"A": sparse.csc_matrix(A)}),
        saved({"A": A}, format="4"),
        saved_as_hdf5({"A": A, "B": A.T}),
    ],
    ids=["by name", "the only one", "sparse", "version 4", "version 7.3"],
)
def test_a_scenario_takes_its_matrix_from_any_version(tmp_path, raw):
    written(tmp_path, raw, "plant.mat")
    path = written(tmp_path, altered(("[[0.9, 0.1], [0, 0.5]]", "{file: plant.mat}")), "mat.yaml")
    assert predicted(path) == predicted(written(tmp_path))


def test_a_variable_can_be_named_and_a_row_gives_a_value_for_each_agent(tmp_path):
    written(tmp_path, saved({"Ad": A, "V": [0.25, 0.25], "A": A.T}), "p.mat")
    changes = (
        ("[[0.9, 0.1], [0, 0.5]]", "{file: p.mat, variable: Ad}"),
        ("0.25", "{per_agent: {file: p.mat}}"),
    )
    assert predicted(written(tmp_path, altered(*changes), "mat.yaml")) == pytest.approx(
        predicted(written(tmp_path))
    )


@pytest.mark.parametrize("save", [saved, saved_as_hdf5])
def test_the_last_of_three_axes_counts_the_pages(save):
    assert read_matrix(save({"A": PAGES}), "m.mat")[3].tolist() == PAGES[:, :, 3].tolist()


@pytest.mark.parametrize(
    ("raw", "variable", "message"),
    [
        (saved({"K": A, "L": A}), None, "several matrices, and none is called 'A'.*\n.*variable: NAME"),
        (saved({"gain": A}), "gian", "no variable 'gian'\nDid you mean 'gain'"),
        (saved({"A": {"x": 1}, "B": A}), None, "'A' in it is a struct"),
        (saved({"A": A * 1j}), None, "not real numbers"),
        (saved({"A": A * np.nan}), None, "not a finite number"),
        (saved({"A": A})[:-9], None, "damaged"),
        (b"1 2\n", "A", "not a .mat file"),
    ],
    ids=range(7),
)
def test_a_mistake_is_named(raw, variable, message):
    with pytest.raises(dp.InputError, match=message):
        read_matrix(raw, "m.mat", variable, "A")
