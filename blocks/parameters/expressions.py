"""Arithmetic in scenario files. Expressions are parsed and walked, never executed."""

import ast
import numbers
import re
import warnings
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any

import numpy as np

from dpblocks.base.errors import InputError, quote, suggest
from dpblocks.theory.arrays import Array
from dpblocks.theory.tolerances import SAME_VALUE

MAX_LENGTH = 1000
DEEPEST_EXPRESSION = 100

FUNCTIONS: Mapping[str, np.ufunc] = {
    "ln": np.log,
    "log2": np.log2,
    "log10": np.log10,
    "exp": np.exp,
    "sqrt": np.sqrt,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "tanh": np.tanh,
    "abs": np.absolute,
    "floor": np.floor,
    "ceil": np.ceil,
    "min": np.minimum,
    "max": np.maximum,
}
CONSTANTS = {"pi": np.pi, "e": np.e}
_OPERATORS: Mapping[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
_NAME = re.compile(r"(?<![\w.])[^\W\d]\w*")
_MISSING = {
    "t": "The step t exists only in matrices, and only if the scenario has a 'horizon'.",
    "i": "The agent's number i exists only in an Agent's matrices and inside {each: ...}.",
}

Variables = Mapping[str, float | Array]


def evaluate(value: object, variables: Variables) -> Array:
    """The value of a number or an expression. Variables that are arrays broadcast."""
    if isinstance(value, str):
        with np.errstate(all="ignore"):
            result = np.asarray(_walk(_parse(value), value, variables, 0), dtype=np.float64)
    elif isinstance(value, numbers.Real) and not isinstance(value, bool):
        result = np.asarray(_as_float(value))
    else:
        raise InputError(f"expected a number, found {quote(value)}")
    if not np.isfinite(result).all():
        raise InputError(f"{quote(value)} is not a finite number")
    return result


def number(value: object, variables: Variables) -> float:
    return float(evaluate(value, variables))


def whole_number(value: object, variables: Variables) -> int:
    result = number(value, variables)
    if abs(result - round(result)) > SAME_VALUE:
        raise InputError(f"expected a whole number, found {result:g}")
    return value if isinstance(value, int) else round(result)


def bound(text: str, values: Mapping[str, float | str]) -> str:
    """An expression with numbers, or other expressions, in place of some of its names."""
    if len(text) > MAX_LENGTH:  # left to be refused when it is evaluated
        return text
    return _NAME.sub(lambda name: f"({values[name[0]]})" if name[0] in values else name[0], text)


def check_parameter_name(name: str) -> None:
    if not name.isidentifier():
        raise InputError(
            "cannot be a parameter's name", cure="Use letters, digits and _, and no digit first."
        )
    if name in (*_MISSING, "ones", "optimal", "type"):
        raise InputError("this name has a meaning already", cure="Choose another.")


def _as_float(value: numbers.Real | float) -> float:
    try:
        return float(value)
    except OverflowError:
        return np.inf


@lru_cache(maxsize=4096)
def _parse(text: str) -> ast.expr:
    if len(text) > MAX_LENGTH:
        raise InputError(f"an expression may have {MAX_LENGTH} characters; this one has {len(text)}")
    # The prefix lets a parameter be called 'lambda' or 'in'.
    source = _NAME.sub(r"_\g<0>", " ".join(re.sub("[\N{MINUS SIGN}\N{EN DASH}]", "-", text).split()))
    source = re.sub(r"(?<![\w.])0+(?=\d)", "", source)  # Python refuses 007
    if "^" in source:
        raise InputError(f"cannot read {quote(text)}", cure="Write a power as a ** b.")
    try:
        with warnings.catch_warnings(action="ignore"):
            if "#" not in source:
                return ast.parse(source, mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        pass
    raise _unreadable(text)


def _unreadable(text: str) -> InputError:
    cure = ""
    if re.search(r"\d,\d|\d[ .']\d{3}[.']", text):
        cure = "Write decimals with a point, not a comma, and no thousands separator."
    elif re.search(r";|\d\s+[-+]?\d", text):
        cure = "Commas separate entries, not semicolons or spaces, and each row is a list: [[1, 0], [0, 1]]."
    return InputError(f"cannot read {quote(text)} as a number or an expression", cure=cure)


def _walk(node: ast.expr, text: str, variables: Variables, depth: int) -> Any:
    if depth > DEEPEST_EXPRESSION:
        raise InputError(f"{quote(text)} is nested more than {DEEPEST_EXPRESSION} deep")

    def inner(child: ast.expr) -> Any:
        return _walk(child, text, variables, depth + 1)

    match node:
        case ast.Constant(value=int() | float() as value):
            return _as_float(value)
        case ast.Name(id=name):
            return _look_up(name[1:], text, variables)
        case ast.UnaryOp(op=operator) if type(operator) in _OPERATORS:
            return _OPERATORS[type(operator)](inner(node.operand))
        case ast.BinOp(op=operator) if type(operator) in _OPERATORS:
            return _OPERATORS[type(operator)](inner(node.left), inner(node.right))
        case ast.Call(func=ast.Name(id=name), keywords=[]):
            return _function(name[1:], len(node.args))(*map(inner, node.args))
    raise _unreadable(text)


def _look_up(name: str, text: str, variables: Variables) -> float | Array:
    if name in variables:
        return variables[name]
    if name in CONSTANTS:
        return CONSTANTS[name]
    cure = _MISSING.get(name) or suggest(name, [*variables, *CONSTANTS])
    raise InputError(
        f"unknown name {quote(name)}" + (f" in {quote(text)}" if text != name else ""), cure=cure
    )


def _function(name: str, arguments: int) -> np.ufunc:
    if name not in FUNCTIONS:
        cure = "Write ln, log2 or log10." if name == "log" else suggest(name, FUNCTIONS)
        raise InputError(f"unknown function {quote(name)}", cure=cure)
    if arguments != FUNCTIONS[name].nin:
        raise InputError(f"{name} takes {FUNCTIONS[name].nin} argument(s), not {arguments}")
    return FUNCTIONS[name]
