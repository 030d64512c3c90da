"""Checks users' arrays, and gives them the axes that the solvers expect. No axis is guessed from a size."""

from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from dpblocks.base.errors import InputError, suggest
from dpblocks.design.problem.definition import Coupling
from dpblocks.theory.arrays import Array, covariance_faults, symmetric
from dpblocks.theory.linalg.operators import Operator
from dpblocks.theory.population import VARYING, Group, Population, joined

Agents: TypeAlias = Mapping[str, Any] | Sequence[Mapping[str, Any]]

MOST_AGENTS = 10_000_000
MOST_HORIZON = 100_000
REQUIRED = ("A", "C", "W", "V", "rho")
OPTIONAL = ("B", "P0", "x0", "count")
_AXES = (
    "The axes are (row, column), (agent, row, column) or (step, agent, row, column). "
    "For one number for each agent, pass values[:, None, None]."
)


def read_population(agents: Agents, horizon: int | None) -> Population:
    """The population of one group, or of several in order."""
    if horizon is not None:
        require_whole("horizon", horizon, 0, MOST_HORIZON)
    groups = [agents] if isinstance(agents, Mapping) else agents
    if not (isinstance(groups, Sequence) and groups and all(isinstance(group, Mapping) for group in groups)):
        raise InputError("agents must be a dict of A, C, W, V and rho, or a list of such dicts")
    read = []
    for index, fields in enumerate(groups):
        try:
            read.append(_group(fields, horizon))
        except InputError as error:
            raise InputError(f"agents[{index}]: {error.cause}", cure=error.cure) from None
    return joined(read)


def read_coupling(population: Population, fields: Mapping[str, Any]) -> Coupling:
    """The whole system, from the A and the noise factor G that are added to the agents' own."""
    if not (isinstance(fields, Mapping) and fields and set(fields) <= {"A", "G"}):
        raise InputError("coupling must be a dict of A, G or both")
    own = int(population.states.sum())
    given = {name: _operator(name, value) for name, value in fields.items()}
    size = max(own, *(matrix.shape[0] for matrix in given.values()))
    A, G = given.get("A", Operator.zeros(size, size)), given.get("G", Operator.zeros(size, 1))
    if A.shape != (size, size) or G.shape[0] != size:
        cure = "The state is that of the agents in order, and then the shared states."
        raise InputError(f"coupling's A must be {size} x {size}, and its G must have {size} rows", cure=cure)
    agents = Operator.selection(np.arange(own), size)
    shared = Operator.diagonal(np.repeat([0.0, 1.0], [own, size - own]))

    def whole(name: str, added: Operator) -> list[Operator]:
        steps = 1 if name == "P0" else population.steps
        return [agents.T @ population.matrix(name, step) @ agents + added for step in range(steps)]

    return Coupling(whole("A", A), whole("W", G @ G.T), whole("P0", shared)[0])


def _operator(name: str, value: Any) -> Operator:
    if not sparse.issparse(value):
        return Operator.of(read_array(f"coupling's {name}", value, 2))
    matrix = sparse.csr_array(value)
    read_array(f"coupling's {name}", np.append(matrix.data, 0), 1)
    return Operator.of(matrix)


def read_array(name: str, value: ArrayLike, axes: int) -> Array:
    """Finite floats, with leading axes of length 1 added until there are this many."""
    try:
        array = np.asarray(value)
    except ValueError:
        raise InputError(f"{name} has rows of unequal lengths") from None
    if array.dtype.kind not in "biuf" or not array.size or not np.isfinite(array).all():
        raise InputError(f"{name} must hold finite real numbers")
    if array.ndim > axes:
        raise InputError(f"{name} has {array.ndim} axes, and may have at most {axes}")
    return np.array(array, dtype=np.float64, ndmin=axes)


def read_covariance(name: str, value: ArrayLike, axes: int, size: int) -> Array:
    """Symmetric positive semidefinite matrices. A number stands for that multiple of the identity."""
    matrix = read_array(name, value, axes)
    matrix = matrix * np.eye(size) if np.ndim(value) == 0 else matrix
    require_shape(name, matrix, size, size)
    for fault, found in covariance_faults(matrix).items():
        if found.any():
            raise InputError(f"{name} {fault}", cure="It must be symmetric and positive semidefinite.")
    return symmetric(matrix)


def require_shape(name: str, matrix: Array, rows: int | None, columns: int | None, cure: str = "") -> None:
    found = matrix.shape[-2:]
    if (wanted := (rows or found[0], columns or found[1])) != found:
        raise InputError(f"{name} must be {wanted[0]} x {wanted[1]}, not {found[0]} x {found[1]}", cure=cure)


def require_steps(name: str, matrix: Array, horizon: int | None) -> None:
    if len(matrix) not in (1, 1 + (horizon or 0)):
        cure = "Set a horizon." if horizon is None else f"A horizon of {horizon} has {horizon + 1} steps."
        raise InputError(f"{name} is given for {len(matrix)} steps", cure=cure)


def require_whole(name: str, value: object, least: int, most: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        raise InputError(f"{name} must be a whole number from {least} to {most:,}, not {value!r:.60}")


def _group(fields: Mapping[str, Any], horizon: int | None) -> Group:
    for name in fields:
        if name not in REQUIRED + OPTIONAL:
            raise InputError(f"unknown field {name!r:.60}", cure=suggest(str(name), REQUIRED + OPTIONAL))
    if missing := [name for name in REQUIRED if name not in fields]:
        raise InputError(f"{', '.join(missing)} must be given")
    A, C = (read_array(name, fields[name], 4) for name in "AC")
    size = A.shape[-2]
    require_shape("A", A, size, size, _AXES)
    require_shape("C", C, None, size, _AXES)
    arrays = {
        "A": A,
        "B": read_array("B", fields["B"], 4) if "B" in fields else np.zeros((1, 1, size, 0)),
        "C": C,
        "W": read_covariance("W", fields["W"], 4, size),
        "V": read_covariance("V", fields["V"], 4, C.shape[-2]),
        "P0": read_covariance("P0", fields.get("P0", 1), 3, size),
        "x0": read_array("x0", fields.get("x0", np.zeros(size)), 2),
        "rho": read_array("rho", fields["rho"], 1),
    }
    require_shape("B", arrays["B"], size, None, _AXES)
    require_shape("x0", arrays["x0"], None, size)
    if (arrays["rho"] <= 0).any():
        raise InputError("rho must be positive")
    for name in "ABCWV":
        require_steps(name, arrays[name], horizon)
    return Group(**_for_each_agent(arrays, fields.get("count")))


def _for_each_agent(arrays: Mapping[str, Array], count: int | None) -> dict[str, Array]:
    """Views in which what the agents share is repeated for each."""
    given = {name: array.shape[name in VARYING] for name, array in arrays.items()}
    count = max(given.values()) if count is None else count
    require_whole("count", count, 1, MOST_AGENTS)
    views = {}
    for name, array in arrays.items():
        if given[name] not in (1, count):
            raise InputError(
                f"{name} is given for {given[name]:,} agents, and there are {count:,}", cure=_AXES
            )
        axis = int(name in VARYING)
        views[name] = np.broadcast_to(array, (*array.shape[:axis], count, *array.shape[axis + 1 :]))
    return views
