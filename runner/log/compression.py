"""A copy of a finished log with its signals compressed."""

from pathlib import Path
from typing import Any

import h5py

from dpblocks.runner.log.format import SIGNALS

CHUNK_VALUES = 1 << 17
# The attributes of dimension scales, which point into their own file.
_OF_SCALES = ("CLASS", "NAME", "DIMENSION_LIST", "REFERENCE_LIST")


def compress(source: Path, target: Path) -> None:
    with h5py.File(source, "r", locking=False) as old, h5py.File(target, "w", locking=False) as new:
        datasets: list[h5py.Dataset] = []

        def copy(name: str, item: Any) -> None:
            if isinstance(item, h5py.Group):
                new.create_group(name)
            elif item.parent.name.endswith(f"/{SIGNALS}") and item.ndim == 3 and item.size:
                _copy_signal(item, new)
            else:
                old.copy(item, new, name, without_attrs=True)
            if isinstance(item, h5py.Dataset):
                datasets.append(item)
            new[name].attrs.update({key: item.attrs[key] for key in item.attrs if key not in _OF_SCALES})

        new.attrs.update(old.attrs)
        old.visititems(copy)
        for dataset in datasets:
            if dataset.is_scale:
                new[dataset.name].make_scale(dataset.attrs["NAME"].decode())
        for dataset in datasets:
            for axis, dimension in enumerate(dataset.dims if "DIMENSION_LIST" in dataset.attrs else ()):
                new[dataset.name].dims[axis].attach_scale(new[dimension[0].name])


def _copy_signal(signal: h5py.Dataset, file: h5py.File) -> None:
    chunks: list[int] = []
    room = CHUNK_VALUES
    for size in reversed(signal.shape):
        chunks.insert(0, min(size, room))
        room = max(room // size, 1)
    options = {"chunks": tuple(chunks), "compression": "gzip", "compression_opts": 1, "shuffle": True}
    packed = file.create_dataset(signal.name, signal.shape, signal.dtype, **options)
    for part in packed.iter_chunks():
        packed[part] = signal[part]
