"""Reads one group of an Agent block into arrays, checks their shapes, and samples a continuous-time model."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dpblocks.base.errors import InputError, quote, raise_together, suggest
from dpblocks.blocks.parameters import matrices
from dpblocks.blocks.parameters.expressions import number, whole_number
from dpblocks.blocks.parameters.fields import require_between
from dpblocks.blocks.parameters.matrices import Matrix, Scope, inside, over_horizon, require_shape
from dpblocks.theory.arrays import Array
from dpblocks.theory.population import FIXED, Group
from dpblocks.theory.systems.sampling import sampled
from dpblocks.theory.tolerances import SAME_VALUE

ADJACENCIES = ("energy", "events")
MODEL_KEYS = ("A", "B", "C", "W", "V", "E", "P0", "x0", "rho")
INPUT_MATRICES = {"u": "B", "d": "E"}
MAX_MEASUREMENTS = 1000  # of an agent with no model
MAX_PERIOD = 1000  # steps, after which the pattern of measurements repeats


@dataclass(frozen=True)
class GroupReader:
    """Group number `index` of a block: its `own` keys, with the block's parameters as defaults."""

    block: Any
    index: int
    own: Mapping[str, Any]

    def value(self, key: str) -> Matrix:
        return self.own[key] if self.own.get(key) is not None else getattr(self.block, key)

    def keys(self, key: str) -> tuple[str | int, ...]:
        """The path to where a value was written, for errors."""
        return ("agents", self.index, key) if key in self.own else (key,)

    def whole(self, key: str, scope: Scope, most: int) -> int:
        """A whole number from 1 to `most`, which is 1 if it is not given."""
        value = self.value(key)
        with inside(*self.keys(key)[:-1]):
            with inside(key):
                found = whole_number(1 if value is None else value, scope.parameters)
            require_between(key, found, 1, most)
        return found

    def names(self, count: int) -> str | tuple[str, ...] | None:
        name = self.own.get("name")
        if isinstance(name, tuple) and len(name) != count:
            raise InputError(f"has {len(name)} names for {count} agent(s)", at=self.keys("name"))
        return tuple(map(str, name)) if isinstance(name, tuple) else None if name is None else str(name)

    @property
    def adjacency(self) -> str:
        value = self.value("adjacency")
        if not isinstance(value, str) or value not in ADJACENCIES:
            cure = suggest(str(value), ADJACENCIES)
            raise InputError(f"unknown adjacency {quote(value)}", cure=cure, at=self.keys("adjacency"))
        return value

    def epsilon(self, scope: Scope) -> float | None:
        if self.value("epsilon") is None:
            return None
        with inside(*self.keys("epsilon")):
            if (epsilon := number(self.value("epsilon"), scope.parameters)) <= 0:
                raise InputError(f"must be above 0; found {epsilon:g}")
        return epsilon

    def angles(self, channels: int) -> tuple[int, ...]:
        """Which of an agent's channels are angles, counted from 0."""
        value = self.value("angles")
        listed = () if value is None else value if isinstance(value, tuple | np.ndarray) else (value,)
        for one in listed:
            if isinstance(one, bool) or not isinstance(one, int | np.integer) or not 1 <= one <= channels:
                cause = f"expected channels of one agent's y, from 1 to {channels}; found {quote(one)}"
                raise InputError(cause, at=self.keys("angles"))
        return tuple(int(one) - 1 for one in listed)

    def every(self, channels: int, scope: Scope) -> tuple[int, ...]:
        """The steps from one measurement to the next, for each of an agent's channels."""
        value = 1 if self.value("every") is None else self.value("every")
        listed = value if isinstance(value, tuple | np.ndarray) else (value,) * channels
        with inside(*self.keys("every")):
            if len(listed) != channels:
                raise InputError(f"has {len(listed)} entries, but an agent has {channels} measurement(s)")
            found = tuple(whole_number(one, scope.parameters) for one in listed)
            if not all(1 <= one <= MAX_PERIOD for one in found):
                raise InputError(f"must be from 1 to {MAX_PERIOD:,}; found {quote(value)}")
        return found

    @property
    def has_own_inputs(self) -> bool:
        return isinstance(B := self.value("B"), Mapping) and set(B) == {"own"}

    def group(self, scope: Scope) -> Group:
        """The arrays of the agents that `scope` numbers. Agents with no model have no states."""
        assert scope.agents is not None
        first, last, count = scope.agents[0], scope.agents[-1], len(scope.agents)
        who = f"agent {first}" if first == last else f"agents {first} to {last}"
        needed = ("A", "C", "W", "V", "rho") if self.block.has_model else ("rho",)
        if missing := [key for key in needed if self.value(key) is None]:
            cure = "Give rho, or 'person' and 'limits' under 'data'." * (missing == ["rho"])
            at = ("agents", self.index) if self.block.agents else ()
            raise InputError(f"no {' or '.join(missing)} is given for {who}", cure=cure, at=at)
        arrays = self._model(scope, who) if self.block.has_model else self._no_model(scope, who)
        arrays["events"] = np.full((1, 1), float(self.adjacency == "events"))
        whole = {key: np.broadcast_to(one, (len(one), count, *one.shape[2:])) for key, one in arrays.items()}
        return Group(**{key: one[0] if key in FIXED else one for key, one in whole.items()})

    def _no_model(self, scope: Scope, who: str) -> dict[str, Array]:
        size = self.whole("measurements", scope, MAX_MEASUREMENTS)
        shapes = dict.fromkeys(("A", "B", "W", "P0"), (0, 0)) | {
            "C": (size, 0),
            "V": (size, size),
            "x0": (0,),
        }
        arrays = {key: np.zeros((1, 1, *shape)) for key, shape in shapes.items()}
        with inside(*self.keys("rho")):
            return arrays | {"rho": self._read("rho", scope.constant(), arrays, who)}

    def _model(self, scope: Scope, who: str) -> dict[str, Array]:
        arrays: dict[str, Array] = {}
        errors = []
        for key in ("A", "C", "B", "E", "W", "V", "x0", "P0", "rho"):
            if ("A" not in arrays and key not in ("A", "rho")) or (key == "V" and "C" not in arrays):
                continue
            try:
                with inside(*self.keys(key)):
                    arrays[key] = self._read(key, scope.constant() if key in FIXED else scope, arrays, who)
            except InputError as error:
                errors.append(error)
        raise_together(errors)
        rows = arrays["C"].shape[-2]
        if self.value("measurements") is not None and self.whole("measurements", scope, 2**62) != rows:
            cure = "Leave it out: it is needed only for agents with no model."
            raise InputError(f"C has {rows} row(s) for {who}", cure=cure, at=self.keys("measurements"))
        continuous = self.value("continuous")
        if not isinstance(continuous, bool):
            raise InputError(f"expected true or false, found {quote(continuous)}", at=self.keys("continuous"))
        with inside(*self.keys("dt")[:-1]):
            dt = self.value("dt")
            with inside("dt"):
                dt = None if dt is None else number(dt, scope.parameters)
            require_sample_time(dt, continuous, scope)
        with inside(*self.keys("A")):
            return sampled(arrays, scope.sample_time) if continuous else arrays

    def _read(self, key: str, scope: Scope, known: Mapping[str, Array], who: str) -> Array:
        value = self.value(key)
        if key == "rho":
            rho = matrices.read(value, scope)
            require_shape(rho, 1, 1, "it is one number for each agent")
            if (rho <= 0).any():
                raise InputError(f"must be positive for {who}{matrices.where(rho[..., 0, 0] <= 0, scope)}")
            return rho[..., 0, 0]
        if key == "A":
            A = matrices.read(value, scope)
            require_shape(A, A.shape[-2], A.shape[-2], f"it is square for {who}")
            return over_horizon(A, scope, last_unused=True)
        states = known["A"].shape[-1]
        why = f"there are {states} state(s) in {who}"
        if key == "x0":
            zero = value is None or (np.isscalar(value) and value == 0)
            x0 = np.zeros((1, 1, states)) if zero else matrices.read_vector(value, scope, states)
            if x0.shape[-1] != states:
                raise InputError(f"has {x0.shape[-1]} entries but must have {states}: {why}")
            return x0
        if key == "B" and self.has_own_inputs:
            with inside("own"):
                matrix = matrices.read(value["own"], scope, (states, 1))
                require_shape(matrix, states, None, why)
        elif key in ("B", "E"):
            matrix = (
                np.zeros((1, 1, states, 0)) if value is None else matrices.read(value, scope, (states, 1))
            )
            require_shape(matrix, states, None, why)
        elif key == "C":
            matrix = matrices.read(value, scope, (1, states))
            require_shape(matrix, None, states, why)
        elif key == "V":
            size = known["C"].shape[-2]
            matrix = matrices.read_covariance(value, scope, size, f"there are {size} measurement(s) in {who}")
        else:
            matrix = matrices.read_covariance(1 if value is None else value, scope, states, why)
        return over_horizon(matrix, scope, last_unused=key in ("B", "E", "W"))


def require_sample_time(dt: float | None, continuous: bool, scope: Scope) -> None:
    """Refuse matrices that were sampled at another rate than the diagram's. With the default, a step is a sample."""
    if dt is not None and continuous:
        raise InputError("has no meaning for a continuous model", cure="Remove it.", at=("dt",))
    if (
        dt is not None
        and scope.sample_time != 1
        and not math.isclose(dt, scope.sample_time, rel_tol=SAME_VALUE)
    ):
        cause = f"its matrices are for a sample time of {dt:g}, but a step here lasts {scope.sample_time:g}"
        raise InputError(cause, cure="Give the continuous model, or sample it at this rate.", at=("dt",))


def with_common_inputs(groups: Sequence[Group], readers: Sequence[GroupReader]) -> list[Group]:
    """All agents receive the same u and d. Those without a B or an E get one of zeros."""
    result = _with_own_inputs(groups, readers)
    for port, key in INPUT_MATRICES.items():
        width = next((found for group in result if (found := getattr(group, key).shape[-1])), 0)
        for index, reader in enumerate(readers if width else ()):
            matrix = getattr(result[index], key)
            if not matrix.shape[-1]:
                matrix = np.broadcast_to(0.0, (*matrix.shape[:-1], width))
                result[index] = replace(result[index], **{key: matrix})
            with inside(*reader.keys(key)):
                require_shape(
                    matrix, None, width, f"all agents share one input {port}, of {width} channel(s)"
                )
    return result


def _with_own_inputs(groups: Sequence[Group], readers: Sequence[GroupReader]) -> list[Group]:
    """Widen each B to the whole of u: first any inputs that agents share, then each agent's own in turn."""
    pairs = list(zip(groups, (reader.has_own_inputs for reader in readers), strict=True))
    own = sum(len(group) * group.B.shape[-1] for group, has_own in pairs if has_own)
    if not own:
        return list(groups)
    first = next((width for group, has_own in pairs if not has_own and (width := group.B.shape[-1])), 0)
    width, result = first + own, []
    with inside("B"):
        matrices.require_room(sum(group.B[..., :1].size * width for group in groups))
    for group, has_own in pairs:
        if has_own:
            B = np.zeros((*group.B.shape[:-1], width))
            for agent in range(len(group)):
                B[:, agent, :, first : (first := first + group.B.shape[-1])] = group.B[:, agent]
        else:
            B = np.pad(group.B, [(0, 0)] * 3 + [(0, own if group.B.size else 0)])
        result.append(replace(group, B=B))
    return result
