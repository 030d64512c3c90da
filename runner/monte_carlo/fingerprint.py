"""A digest of all that decides a study's numbers, so that --resume never joins two different studies."""

import dataclasses
import hashlib
import inspect
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from types import CodeType, FunctionType
from typing import Any

import numpy as np
from scipy import sparse

from dpblocks.runner.monte_carlo.sweep import StudyEntry

ENGINE = 2  # raise it with any change to the noise, the batching or what a checkpoint holds


def fingerprint(entries: Sequence[StudyEntry]) -> str:
    digest = hashlib.sha256(f"{ENGINE} {np.__version__}".encode())
    for entry in entries:
        job, program, guarantee = entry.job, entry.job.program, entry.plan.guarantee
        facts = (
            (entry.path, entry.settings, guarantee.private, guarantee.mu, guarantee.delta),
            (entry.facts, entry.draws and entry.draws.parameters),
            (job.settings, job.signals, job.wanted, job.identity),
            (program.wiring.drivers, program.residual, program.traces),
            # A linear block is its matrices, however they were written.
            [
                (name, dataclasses.replace(part, block=None) if part.is_linear else part)  # type: ignore[arg-type]
                for name, part in program.parts.items()
            ],
        )
        for piece in _pieces(facts, frozenset()):
            digest.update(piece)
    return digest.hexdigest()


def _pieces(value: Any, within: frozenset[int]) -> Iterator[bytes | memoryview]:
    """Bytes that depend on a value's contents, and not on where it is in memory."""
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        yield f"{value.dtype}{value.shape}".encode()
        yield np.ascontiguousarray(value).reshape(-1).view(np.uint8).data
    elif isinstance(value, str | bytes | int | float | complex | range | np.generic | None):
        yield f"{value!r};".encode()
    elif id(value) not in within:
        yield f"{type(value).__name__}(".encode()
        for part in _parts(value):
            yield from _pieces(part, within | {id(value)})
        yield b")"


def _parts(value: Any) -> Sequence[Any]:
    if sparse.issparse(value):
        matrix = value.tocsr()
        return matrix.shape, matrix.data, matrix.indices, matrix.indptr
    if isinstance(value, Mapping):
        return list(value.items())
    if isinstance(value, list | tuple):
        return value
    if isinstance(value, partial):
        return value.func, value.args, value.keywords
    if isinstance(value, FunctionType):
        return value.__code__, value.__defaults__, _constants(value)
    if isinstance(value, CodeType):
        return value.co_code, value.co_consts, value.co_names
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        own = [kind for kind in type(value).__mro__[:-1] if not kind.__module__.startswith("dpblocks.")]
        methods = [item for kind in own for name, item in vars(kind).items() if not name.startswith("_")]
        return [*(getattr(value, field.name) for field in dataclasses.fields(value)), *methods]
    return ()


def _constants(function: FunctionType) -> list[Any]:
    """The plain globals and closure variables that a user's function reads."""
    if function.__module__.startswith("dpblocks."):
        return []
    around = inspect.getclosurevars(function)
    plain = (int, float, str, tuple, np.ndarray, FunctionType)
    return sorted(
        item for item in {**around.globals, **around.nonlocals}.items() if isinstance(item[1], plain)
    )
