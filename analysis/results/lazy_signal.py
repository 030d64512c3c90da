"""A logged signal as an xarray array that reads only the part that is used."""

from typing import Any

import h5py
import numpy as np
import xarray
from xarray.backends import BackendArray
from xarray.core import indexing

from dpblocks.analysis.results.reader import LogFile, Result, blaming_file, file_stamp
from dpblocks.base.errors import InputError
from dpblocks.runner.log.format import open_checked

_INTERNAL = ("DIMENSION_LIST", "_")  # how the attributes of HDF5 and netCDF themselves start


def lazy_signal(log: LogFile, result: Result, name: str) -> xarray.DataArray:
    """A signal or a trace over run, step and channel."""
    array = result.signal(name)
    with result.reading():
        dataset = result.group[array]
        attributes = {key: value for key, value in dataset.attrs.items() if not key.startswith(_INTERNAL)}
    axes = {"run": result.axis(array, 0), "step": result.axis(array, 1), "channel": range(dataset.shape[2])}
    values = indexing.LazilyIndexedArray(_StoredArray(log, dataset))
    coordinates = {axis: np.array(own, dtype=int) for axis, own in axes.items()}
    return xarray.DataArray(xarray.Variable(tuple(axes), values, attributes), coordinates, name=name)


class _StoredArray(BackendArray):
    """Reads through the log's own handle, so that a file replaced meanwhile cannot mix two studies.

    Once the log is closed, or in another process, each read opens the file and checks that it is the same one.
    """

    def __init__(self, log: LogFile, dataset: h5py.Dataset) -> None:
        self.path, self.stamp = log.path.absolute(), log.stamp
        self.dataset, self.name = dataset, dataset.name
        self.shape, self.dtype = dataset.shape, dataset.dtype

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"dataset": None}

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        support = indexing.IndexingSupport.OUTER_1VECTOR
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[Any, ...]) -> Any:
        if self.dataset:
            with blaming_file(self.path, self.dataset):
                return self.dataset[key]
        with open_checked(self.path) as file, blaming_file(self.path, file):
            if file_stamp(self.path) != self.stamp:
                raise InputError(f"{self.path} now holds another study", cure="Open the log again.")
            return file[self.name][key]
