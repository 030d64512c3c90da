"""Turns a block's own elementwise NumPy code into kernel instructions, by running it once on symbolic signals.

So Saturation, Dropout, PID and an LQRGain with limits run inside the kernel, and their equations are still
written only once.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from dpblocks.blocks.block import KNOWN, NOISE, STATE, Moment
from dpblocks.runner.kernel.tape import Code, Tape
from dpblocks.theory.arrays import Array, Indices
from dpblocks.theory.linalg.operators import Operator


class Tracer:
    """Writes operations on a tape. Row `one` of the memory holds 1. A truth value is 0 or 1."""

    def __init__(self, tape: Tape, one: int) -> None:
        self.tape, self._one = tape, one

    def signal(self, rows: slice) -> TracedSignal:
        return TracedSignal(self, np.arange(rows.start, rows.stop))

    def rows(self, value: Any) -> Indices:
        """The rows that hold a signal or a constant."""
        if isinstance(value, TracedSignal):
            return value.rows
        return self.weighted((value, 1.0)).rows

    def weighted(self, *terms: tuple[Any, Any]) -> TracedSignal:
        """The sum of signals or constants, each times a constant."""
        pairs = [
            (value.rows, _constant(weight))
            if isinstance(value, TracedSignal)
            else (np.array([self._one]), _constant(value) * _constant(weight))
            for value, weight in terms
        ]
        (width,) = np.broadcast_shapes(*(part.shape for pair in pairs for part in pair))
        self.tape.combine(rows := self.tape.scratch(width), *pairs)
        return self.signal(rows)

    def product(self, *terms: tuple[Operator, TracedSignal]) -> TracedSignal:
        """The sum of matrices, each times a signal."""
        signals = [one if (np.diff(one.rows) == 1).all() else self.weighted((one, 1)) for _, one in terms]
        pairs = [(int(one.rows[0]), matrix) for (matrix, _), one in zip(terms, signals, strict=True)]
        self.tape.product(rows := self.tape.scratch(terms[0][0].shape[0]), pairs)
        return self.signal(rows)

    def multiply(self, a: Any, b: Any) -> TracedSignal:
        if not isinstance(a, TracedSignal):
            a, b = b, a
        return self._apply(Code.MULTIPLY, a, b) if isinstance(b, TracedSignal) else self.weighted((a, b))

    def choose(self, a: Any, b: Any, if_less: Any, otherwise: Any) -> TracedSignal:
        return self._apply(Code.CHOOSE, a, b, if_less, otherwise)

    def clip(self, value: TracedSignal, lower: Any, upper: Any) -> TracedSignal:
        value = value if lower is None else self.choose(value, lower, lower, value)
        return value if upper is None else self.choose(upper, value, upper, value)

    def joined(self, parts: Sequence[Any], axis: int = 1) -> TracedSignal:
        if axis not in (1, -1):
            raise TypeError("only channels can be joined")
        return TracedSignal(self, np.concatenate([self.rows(part) for part in parts]))

    def _apply(self, code: Code, *operands: Any) -> TracedSignal:
        held = {id(one): one for one in operands}
        rows_of = {key: self.rows(one) for key, one in held.items()}
        sources = np.stack(np.broadcast_arrays(*(rows_of[id(one)] for one in operands)), axis=1)
        self.tape.add(
            code, rows := self.tape.scratch(len(sources)), sources.astype(np.int64), cost=sources.size
        )
        return self.signal(rows)


# What each NumPy function does, given the tracer and its arguments. Any other raises TypeError.
_RULES: dict[Any, Callable[..., TracedSignal]] = {
    np.add: lambda tracer, a, b: tracer.weighted((a, 1), (b, 1)),
    np.subtract: lambda tracer, a, b: tracer.weighted((a, 1), (b, -1)),
    np.negative: lambda tracer, a: tracer.weighted((a, -1)),
    np.multiply: Tracer.multiply,
    np.matmul: lambda tracer, a, b: tracer.product((Operator.of(np.asarray(b).T), a)),
    np.divide: lambda tracer, a, b: tracer.weighted((a, 1 / _constant(b))),
    np.absolute: lambda tracer, a: tracer.choose(a, 0, -a, a),
    np.maximum: lambda tracer, a, b: tracer.choose(a, b, b, a),
    np.minimum: lambda tracer, a, b: tracer.choose(b, a, b, a),
    np.clip: Tracer.clip,
    np.less: lambda tracer, a, b: tracer.choose(a, b, 1, 0),
    np.greater: lambda tracer, a, b: tracer.choose(b, a, 1, 0),
    np.less_equal: lambda tracer, a, b: tracer.choose(b, a, 0, 1),
    np.greater_equal: lambda tracer, a, b: tracer.choose(a, b, 0, 1),
    np.equal: lambda tracer, a, b: tracer.choose(a, b, 0, a <= b),
    np.not_equal: lambda tracer, a, b: tracer.choose(a, b, 1, a > b),
    np.bitwise_and: Tracer.multiply,
    np.bitwise_or: lambda tracer, a, b: tracer.choose(a, b, b, a),
    np.invert: lambda tracer, a: tracer.weighted((a, -1), (1, 1)),
    np.where: lambda tracer, holds, a, b: tracer.choose(0, holds, a, b),
    np.hstack: Tracer.joined,
    np.concatenate: lambda tracer, parts, axis=0: tracer.joined(parts, axis),
}


class TracedSignal(NDArrayOperatorsMixin):
    """Stands for an array of shape (runs, channels), whose channels are in these rows of the kernel's memory."""

    def __init__(self, tracer: Tracer, rows: Indices) -> None:
        self.tracer, self.rows = tracer, rows

    @property
    def shape(self) -> tuple[None, int]:
        return None, len(self.rows)

    def astype(self, dtype: Any) -> TracedSignal:
        if np.dtype(dtype) != np.float64:
            raise TypeError("the kernel holds only float64")
        return self

    def __getitem__(self, index: tuple[slice, slice | Indices]) -> TracedSignal:
        runs, channels = index
        if runs != slice(None) or self.rows[channels].ndim != 1:
            raise TypeError("only channels can be selected")
        return TracedSignal(self.tracer, self.rows[channels])

    def __array_ufunc__(self, function: Any, method: str, *arguments: Any, **options: Any) -> Any:
        return self.__array_function__(function if method == "__call__" else None, (), arguments, options)

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        return _RULES[function](self.tracer, *arguments, **options) if function in _RULES else NotImplemented

    def __array__(self, *_: Any, **__: Any) -> Array:
        raise TypeError("a traced signal has no values")

    def __bool__(self) -> bool:
        raise TypeError("a traced signal has no values")


class TracedMoment(Moment):
    """The arguments of a block, as traced signals."""

    def linear(self, target: str) -> Any:
        values: dict[str, Any] = {STATE: self.state, NOISE: self.noise, KNOWN: self.known, **self.inputs}
        terms = [
            (matrix, values[source]) for (to, source), matrix in (self.terms or {}).items() if to == target
        ]
        return values[STATE].tracer.product(*terms)


def _constant(value: Any) -> Array:
    """A number for each channel, or one for all."""
    array = np.asarray(value, dtype=np.float64)
    if array.size != (array.shape or (1,))[-1]:
        raise TypeError("a constant must be the same in every run")
    return array.reshape(-1)
