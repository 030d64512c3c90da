"""Writing values straight into a log's datasets.

HDF5's own records are all written before a study starts, and each dataset is one contiguous slot. What follows only
fills the slots, so any process may do it, in any order or twice, and no crash can leave the file unreadable.
"""

import math
import threading
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import h5py
import numpy as np
from numpy.typing import NDArray

# The system lets one thread at a time write to a file, and the others would spin while they wait.
_writing = threading.Lock()


class LogPiece(NamedTuple):
    """Values for a dataset, from a `corner` on its first one or two axes. They span its other axes."""

    name: str
    corner: tuple[int, ...]
    values: NDArray[Any]


class Slot(NamedTuple):
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype[Any]


@dataclass(frozen=True)
class Slots:
    """The datasets under one group of a file."""

    path: Path
    slots: Mapping[str, Slot]

    @staticmethod
    def of(group: h5py.Group, names: Iterable[str]) -> "Slots":
        """Some datasets of a group, and all those in some groups within it."""
        datasets: dict[str, h5py.Dataset] = {}
        for name in filter(group.__contains__, names):
            if isinstance(item := group[name], h5py.Group):
                datasets |= {f"{name}/{member}": dataset for member, dataset in item.items()}
            else:
                datasets[name] = item
        slots = {name: Slot(one.id.get_offset(), one.shape, one.dtype) for name, one in datasets.items()}
        return Slots(Path(group.file.filename).absolute(), slots)

    def write(self, pieces: Iterable[LogPiece]) -> None:
        with _writing, self.path.open("rb+", buffering=0) as file:
            for name, corner, values in pieces:
                if not values.size:
                    continue
                offset, shape, dtype = self.slots[name]
                strides = [dtype.itemsize * math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
                offset += sum(index * stride for index, stride in zip(corner, strides, strict=False))
                block = np.ascontiguousarray(values, dtype)
                rows = block.reshape(1 if block.shape[1:] == shape[1:] else len(block), -1).view(np.uint8)
                for index, row in enumerate(rows):
                    _write_all(file, offset + (index and index * strides[0]), row.data)

    def read(self, name: str) -> NDArray[Any]:
        offset, shape, dtype = self.slots[name]
        return np.fromfile(self.path, dtype, math.prod(shape), offset=offset).reshape(shape)


def reserve(group: h5py.Group, name: str, shape: tuple[int, ...], dtype: str) -> h5py.Dataset:
    """A dataset that has its place in the file, and no values yet."""
    layout = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    layout.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    layout.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    return group.create_dataset(name, shape, dtype, dcpl=layout)


def _write_all(file: BinaryIO, offset: int, data: memoryview) -> None:
    file.seek(offset)
    while data:
        data = data[file.write(data) :]
