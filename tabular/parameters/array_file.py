"""Reads a matrix from a NumPy `.npy` file or a MATLAB `.mat` file. Only plain numbers are loaded, never objects."""

import io
import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from dpblocks.base.errors import InputError, Place, quote, suggest
from dpblocks.tabular.table import require_size
from dpblocks.theory.arrays import Array

MATLAB_NUMBERS = frozenset(
    [
        "double",
        "single",
        "logical",
        "sparse",
        *(f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64)),
    ]
)


def read_npy(raw: bytes, file: str) -> Array:
    stream, place = io.BytesIO(raw), Place(file)
    try:
        with warnings.catch_warnings(action="ignore"):
            first = np.lib.format.read_magic(stream) == (1, 0)
            read = np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0
            shape, by_column, dtype = read(stream)
    except Exception:  # NumPy hands the header to Python's parser, which fails in many ways
        raise InputError("is a damaged .npy file", cure="Save it again.", place=place) from None
    _require_matrix(dtype, shape, place)
    size = math.prod(shape)
    if size * dtype.itemsize != len(raw) - stream.tell():
        raise InputError(f"is cut short, or holds more than its array of shape {shape}", place=place)
    flat = np.frombuffer(raw, dtype, size, stream.tell())
    return _finite(flat.reshape([*map(int, shape)], order="F" if by_column else "C"), place)


def is_mat(raw: bytes, file: str) -> bool:
    """Version 4 has no signature, but its first four bytes are a small number."""
    return raw.startswith((b"MATLAB 5.0 MAT", b"MATLAB 7.3 MAT")) or (
        file.endswith(".mat") and raw[:4].count(0) > 2
    )


def read_mat(raw: bytes, file: str, variable: str | None, parameter: str) -> Array:
    """The `variable`; or else the one that is called like the block's `parameter`, or the only matrix.

    MATLAB keeps the pages of a three-dimensional array last, as in A(:, :, t). Here they come first.
    """
    place = Place(file)
    try:
        with warnings.catch_warnings(action="ignore"):
            reader = _from_hdf5 if raw.startswith(b"MATLAB 7.3") else _from_version_5
            values = reader(raw, place, variable, parameter)
    except (InputError, MemoryError):
        raise
    except Exception:  # both libraries fail in many ways
        raise InputError("is a damaged .mat file", cure="Save it again.", place=place) from None
    _require_matrix(values.dtype, values.shape, place)
    return _finite(np.moveaxis(values, -1, 0) if values.ndim == 3 else values, place)


def _from_version_5(raw: bytes, place: Place, variable: str | None, parameter: str) -> Any:
    from scipy import io as matlab
    from scipy import sparse

    listed = {name: (shape, kind) for name, shape, kind in matlab.whosmat(io.BytesIO(raw))}
    name = _chosen({name: kind for name, (_, kind) in listed.items()}, place, variable, parameter)
    require_size(8 * math.prod(listed[name][0]), place.file, unpacked=True)
    values = matlab.loadmat(io.BytesIO(raw), variable_names=[name])[name]
    return values.toarray() if sparse.issparse(values) else values


def _from_hdf5(raw: bytes, place: Place, variable: str | None, parameter: str) -> Any:
    import h5py

    with h5py.File(io.BytesIO(raw), "r") as file:
        # A link, or a dataset that is stored elsewhere, could lead to any other file.
        own = {name: file[name] for name in file if isinstance(file.get(name, getlink=True), h5py.HardLink)}
        kinds = {
            name: bytes(item.attrs.get("MATLAB_class", b"")).decode()
            if isinstance(item, h5py.Dataset)
            and not (item.external or item.is_virtual or "MATLAB_empty" in item.attrs)
            else "struct, or a sparse or empty matrix"
            for name, item in own.items()
        }
        dataset = own[_chosen(kinds, place, variable, parameter)]
        require_size(max(dataset.dtype.itemsize, 8) * dataset.size, place.file, unpacked=True)
        return dataset[()].T


def _chosen(kinds: Mapping[str, str], place: Place, variable: str | None, parameter: str) -> str:
    """`kinds` has MATLAB's class of each variable."""
    matrices = [name for name, kind in kinds.items() if kind in MATLAB_NUMBERS]
    name = variable or (parameter if parameter in kinds else matrices[0] if len(matrices) == 1 else None)
    if name in matrices:
        return name
    if name in kinds or not matrices:
        cause = (
            f"{quote(name)} in it is a {kinds[name]}"
            if name and name in kinds
            else "holds no matrix of numbers"
        )
        cure = "Save plain matrices, as in [A, B, C, D] = ssdata(sys); save('plant.mat', 'A', 'B', 'C', 'D')."
        raise InputError(cause, cure=cure, place=place)
    if name:
        raise InputError(f"has no variable {quote(name)}", cure=suggest(name, matrices), place=place)
    cause = f"holds several matrices, and none is called {quote(parameter)}: {', '.join(map(quote, matrices[:20]))}"
    raise InputError(cause, cure="Choose one: {file: ..., variable: NAME}.", place=place)


def _require_matrix(dtype: np.dtype[Any], shape: tuple[int, ...], place: Place) -> None:
    if dtype.kind not in "biuf":
        cure = "Save a plain array of floats; pickled objects are never loaded."
        raise InputError(f"holds {dtype.name} values, not real numbers", cure=cure, place=place)
    if len(shape) > 3 or min(shape, default=1) < 1:
        raise InputError(f"has shape {shape}; it needs one to three axes, none of them empty", place=place)


def _finite(stored: Any, place: Place) -> Array:
    with np.errstate(all="ignore"):
        values = np.ascontiguousarray(stored, dtype=np.float64).copy()
    if not np.isfinite(values).all():
        index = np.argwhere(~np.isfinite(values))[0].tolist()
        raise InputError(f"the entry at {index} is not a finite number", place=place)
    return values
