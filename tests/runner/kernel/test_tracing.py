"""Traced code, run by the kernel, against the same code run by NumPy."""

import numpy as np
import pytest

from dpblocks.runner.kernel.interpreter import kernel
from dpblocks.runner.kernel.tape import Tape, packed
from dpblocks.runner.kernel.tracing import Tracer

LANES = 32


def traced(function, a, b):
    tape = Tape(7)
    tracer = Tracer(tape, one=6)
    rows = tracer.rows(function(tracer.signal(slice(0, 3)), tracer.signal(slice(3, 6))))
    memory = np.ones((tape.rows, LANES))
    memory[:6] = np.hstack([a, b]).T
    words = packed(tape.instructions)
    schedule = np.array([words.ctypes.data])
    kernel(LANES)(schedule.ctypes.data, 0, memory.ctypes.data, tape.rows, 1, 0, 1)
    return memory[rows].T


@pytest.mark.parametrize(
    "function",
    [
        lambda a, b: 2 - a * b / 4 + np.array([1, 2, 3]) * -b,
        lambda a, b: abs(a) + np.maximum(a, b) - np.minimum(0.5, b[:, :1]),
        lambda a, b: np.hstack([a < b, a <= b, a > 0, a >= 0, a == b, a != b]).astype(float),
        lambda a, b: np.where((a < 0) & ~(b < 0) | (a > 1), a, 7.0),
        lambda a, b: np.concatenate([np.clip(a, -1, np.inf), np.clip(b, None, 0)[:, [2, 2, 0]]], axis=1),
    ],
)
def test_each_rule_is_numpys(function):
    a, b = np.random.default_rng(0).integers(-2, 3, (2, LANES, 3)).astype(float)  # with many ties
    assert np.array_equal(traced(function, a, b), function(a, b))


def test_a_clip_lets_nan_through():
    assert np.isnan(traced(lambda a, b: np.clip(a, -1, 1), *np.full((2, LANES, 3), np.nan))).all()


@pytest.mark.parametrize(
    "function",
    [
        lambda a, b: np.tanh(a),
        lambda a, b: a / b,
        lambda a, b: a @ b,
        lambda a, b: a if a > 0 else b,
        lambda a, b: a[:1, :],
        lambda a, b: a + np.ones((LANES, 1)),
        lambda a, b: np.concatenate([a, b]),
        lambda a, b: np.add(a, b, out=a),
    ],
)
def test_anything_else_is_refused(function):
    with pytest.raises(TypeError):
        traced(function, *np.ones((2, LANES, 3)))
