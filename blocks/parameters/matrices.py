"""Reads a matrix, in any of the forms that a user may write, into an array (step, agent, row, column)."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np

from dpblocks.base.errors import DpblocksError, InputError, quote, suggest
from dpblocks.blocks.parameters.expressions import evaluate
from dpblocks.theory.arrays import Array, Indices, covariance_faults, symmetric, transposed

Matrix: TypeAlias = (
    Any  # a number, an expression, nested lists, an array, "ones" or a mapping with one of FORMS
)

FORMS = ("diag", "each", "groups", "square_of", "per_step", "per_agent", "own", "file")
MAX_ENTRIES = 200_000_000


@dataclass(frozen=True)
class Scope:
    """What a matrix may refer to: parameters, the steps of a horizon, and the agents' numbers.

    `sample_time` is the length of a step, at which continuous-time blocks are sampled.
    """

    parameters: Mapping[str, float] = field(default_factory=dict)
    horizon: int | None = None
    agents: Indices | None = None
    sample_time: float = 1.0

    def variables(self) -> dict[str, float | Array]:
        variables: dict[str, float | Array] = dict(self.parameters)
        if self.horizon is not None:
            variables["t"] = np.arange(self.horizon + 1.0)[:, None]
        if self.agents is not None:
            variables["i"] = self.agents[None, :].astype(np.float64)
        return variables

    def constant(self) -> Scope:
        return replace(self, horizon=None)


@contextmanager
def inside(*keys: str | int) -> Iterator[None]:
    """Record that errors raised here are under these keys of the block's parameters."""
    try:
        yield
    except DpblocksError as error:
        for one in error.each():
            if one.block is None:
                one.at = (*keys, *one.at)
        raise


def form_of(value: Matrix) -> str | None:
    """'number', 'ones', one of FORMS, or None for lists and arrays."""
    if isinstance(value, Mapping):
        if set(value) in ({"groups", "each"}, {"groups", "channels"}):
            return "groups"
        name = str(next(iter(value), ""))
        if len(value) != 1 or name not in FORMS:
            found = ", ".join(map(quote, list(value)[:5]))
            raise InputError(f"a matrix form has one key; found {found or 'none'}", cure=suggest(name, FORMS))
        return name
    if isinstance(value, str) and value.strip() == "ones":
        return "ones"
    return None if _is_list(value) else "number"


def read(value: Matrix, scope: Scope, ones: tuple[int, int] = (1, 1), identity: int = 1) -> Array:
    """The matrix, with axes (step, agent, row, column); the first two have length 1 where it does not vary.

    `ones` is the shape that the word stands for here, and a number is that multiple of an identity of this size.
    """
    form = form_of(value)
    if form == "ones":
        return np.ones((1, 1, *ones))
    if form == "number":
        return _entries([[value]], scope) * np.eye(identity)
    if form is None:
        return _table(value, scope)
    with inside(form):
        content = value[form]
        if form == "diag":
            diagonal = read_vector(content, scope)
            require_room(diagonal.size * diagonal.shape[-1])
            return diagonal[..., None] * np.eye(diagonal.shape[-1])
        if form == "square_of":
            factor = read(content, scope, (1, ones[1]))
            with np.errstate(all="ignore"):
                return _numbers(transposed(factor) @ factor)
        if form == "per_step":
            return _per_step(content, scope, ones, identity)
        if form == "per_agent":
            return _per_agent(content, scope, ones, identity)
        if form == "own":
            raise InputError("{own: ...} is for the whole of an Agent's B", cure="Give the matrix itself.")
        if form == "file":
            raise InputError("{file: ...} is for scenario files", cure="In Python, pass the array itself.")
        raise InputError(f"{{{form}: ...}} has no meaning here", cure="Give the matrix itself.")


def read_vector(value: Matrix, scope: Scope, ones: int = 1) -> Array:
    """A vector, written as one row or one column, with axes (step, agent, entry)."""
    matrix = read(value, scope, (1, ones))
    if min(matrix.shape[2:]) != 1:
        raise InputError(f"expected a vector, found a {shape_text(matrix)} matrix")
    return matrix.reshape(*matrix.shape[:2], -1)


def read_covariance(value: Matrix, scope: Scope, size: int, why: str = "") -> Array:
    """A symmetric positive semidefinite matrix, as `read` gives it."""
    matrix = read(value, scope, (size, size), size)
    require_shape(matrix, size, size, why)
    for fault, found in covariance_faults(matrix).items():
        if found.any():
            cause = f"is negative ({matrix[found].flat[0]:g})" if size == 1 else fault
            raise InputError(
                cause + where(found, scope), cure="It must be symmetric and positive semidefinite."
            )
    return symmetric(matrix)


def require_shape(
    matrix: Array, rows: int | None, columns: int | None, why: str = "", cure: str = ""
) -> None:
    have = matrix.shape[-2:]
    need = (have[0] if rows is None else rows, have[1] if columns is None else columns)
    if have != need:
        if have[0] == 1 < need[0] == have[1]:
            cure = "A flat list is one row; write a column as [[a], [b]]."
        elif rows in (None, have[1]) and columns in (None, have[0]):
            cure = f"Its transpose, {have[1]}x{have[0]}, would fit."
        reason = f": {why}" if why else ""
        raise InputError(f"is {shape_text(matrix)} but must be {need[0]}x{need[1]}{reason}", cure=cure)


def shape_text(matrix: Array) -> str:
    return f"{matrix.shape[-2]}x{matrix.shape[-1]}"


def where(found: Any, scope: Scope) -> str:
    """The first step and agent at which `found`, with axes (step, agent), is true, if it varies over them."""
    step, agent = np.argwhere(found)[0]
    text = f" at i = {scope.agents[agent]}" if scope.agents is not None and found.shape[1] > 1 else ""
    return text + (f" at step {step}" if len(found) > 1 else "")


def _is_list(value: object) -> bool:
    return isinstance(value, list | tuple | range) or (isinstance(value, np.ndarray) and value.ndim > 0)


def require_room(entries: int) -> None:
    if entries > MAX_ENTRIES:
        raise InputError(f"would have {entries:,} entries; the limit is {MAX_ENTRIES:,}")


def _numbers(value: Any) -> Array:
    if value.dtype.kind not in "iuf" or not np.isfinite(value).all():
        raise InputError("must hold finite real numbers only")
    return np.asarray(value, dtype=np.float64)


def _table(value: Any, scope: Scope) -> Array:
    if isinstance(value, np.ndarray):
        if value.ndim > 2 or not value.size:
            raise InputError(f"expected a matrix, found an array of shape {value.shape}")
        return np.atleast_2d(_numbers(value))[None, None]
    if not any(map(_is_list, value)):
        value = [value]
    for index, row in enumerate(value):
        if not _is_list(row) or len(row) != len(value[0]):
            raise InputError(f"row {index + 1} is not a list as long as the first", at=(index,))
    if not len(value[0]):
        raise InputError("is empty")
    return _entries(value, scope)


def _entries(rows: Sequence[Sequence[Any]], scope: Scope) -> Array:
    flat = [entry for row in rows for entry in row]
    if all(type(entry) is float or (type(entry) is int and abs(entry) < 2**63) for entry in flat):
        return _numbers(np.array(rows, dtype=np.float64))[None, None]
    if scope.horizon is not None and scope.agents is not None:
        require_room((scope.horizon + 1) * len(scope.agents) // 2)
    variables = scope.variables()
    values = [evaluate(entry, variables) for entry in flat]
    shape = np.broadcast_shapes((1, 1), *{value.shape for value in values})
    require_room(shape[0] * shape[1] * len(flat))
    stacked = np.stack([np.broadcast_to(value, shape) for value in values], axis=-1)
    return stacked.reshape(*shape, len(rows), -1)


def _per_step(content: Any, scope: Scope, ones: tuple[int, int], identity: int) -> Array:
    if scope.horizon is None:
        raise InputError("cannot vary by step here", cure="Only matrices vary, and only under a 'horizon'.")
    steps = scope.horizon + 1
    if not _is_list(content) or len(content) not in (steps, steps - 1) or not len(content):
        found = f"{len(content)} entries" if _is_list(content) else quote(content)
        raise InputError(f"needs a list of {steps} entries, for steps 0 to {scope.horizon}; found {found}")
    matrices = []
    for step, entry in enumerate(content):
        with inside(step):
            parameters = {**scope.parameters, "t": float(step)}
            matrices.append(read(entry, Scope(parameters, None, scope.agents), ones, identity))
    return _join(matrices, axis=0)


def _per_agent(content: Any, scope: Scope, ones: tuple[int, int], identity: int) -> Array:
    if scope.agents is None:
        raise InputError("{per_agent: ...} belongs in an Agent's matrices or inside {each: ...}")
    if not _is_list(content) or len(content) != len(scope.agents):
        found = f"{len(content)} entries" if _is_list(content) else quote(content)
        raise InputError(f"needs a list of {len(scope.agents)} entries, one for each agent; found {found}")
    if isinstance(content, np.ndarray) and content.ndim in (1, 3):
        stack = _numbers(content)
        return (stack if stack.ndim == 3 else stack[:, None, None] * np.eye(identity))[None]
    matrices = []
    for index, entry in enumerate(content):
        with inside(index):
            matrices.append(
                read(entry, replace(scope, agents=scope.agents[index : index + 1]), ones, identity)
            )
    return _join(matrices, axis=1)


def _join(matrices: Sequence[Array], axis: int) -> Array:
    for index, matrix in enumerate(matrices):
        with inside(index):
            require_shape(matrix, matrices[0].shape[2], matrices[0].shape[3], "the first entry is")
    return np.concatenate(np.broadcast_arrays(*matrices), axis=axis)


def over_horizon(matrix: Array, scope: Scope, *, last_unused: bool = False) -> Array:
    """Check that a matrix covers the horizon. One that has no effect at the last step may stop before it."""
    if scope.horizon is None or len(matrix) in (1, scope.horizon + 1):
        return matrix
    if not last_unused:
        steps = scope.horizon + 1
        raise InputError(f"needs {steps} entries, for steps 0 to {scope.horizon}; found {len(matrix)}")
    return np.concatenate([matrix, matrix[-1:]])
