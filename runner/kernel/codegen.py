"""Writes a function in LLVM's intermediate language, and compiles it for this processor with llvmlite.

Arithmetic on a `Value` computes nothing: it appends an instruction to the function being written. So the kernel
reads as ordinary Python. Its vectors are explicit, so LLVM need not optimise it, and it compiles in about a tenth
of a second, with no cache and no compiler on the user's machine.
"""

from __future__ import annotations

import itertools
import struct
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeAlias

from dpblocks.base.errors import DpblocksError

INT, INT32, DOUBLE, SINGLE, BOOL = "i64", "i32", "double", "float", "i1"
_BYTES = {INT: 8, INT32: 4, DOUBLE: 8, SINGLE: 4}
_CONVERSIONS = {
    (INT32, INT): "sext",
    (INT, INT32): "trunc",
    (SINGLE, DOUBLE): "fpext",
    (DOUBLE, SINGLE): "fptrunc",
}

Operand: TypeAlias = "Value | float"


def _operator(on_integers: str, on_floats: str = "") -> Callable[[Value, Operand], Value]:
    def apply(left: Value, right: Operand) -> Value:
        a, b = left.function.alike(left, right)
        name = on_floats if a.is_float else on_integers
        return a.function.emit(BOOL if "cmp" in name else a.kind, a.lanes, f"{name} {a}, {b.name}")

    return apply


@dataclass(frozen=True, eq=False)
class Value:
    """A number of some `kind`, or a vector of `lanes` of them. 0 lanes is a scalar. An address is an INT."""

    function: Function
    kind: str
    lanes: int
    name: str

    __add__, __sub__ = _operator("add", "fadd"), _operator("sub", "fsub")
    __mul__, __truediv__ = _operator("mul", "fmul"), _operator("", "fdiv")
    __floordiv__, __mod__ = _operator("udiv"), _operator("urem")
    __and__, __xor__ = _operator("and"), _operator("xor")
    __lshift__, __rshift__, signed_shift = _operator("shl"), _operator("lshr"), _operator("ashr")
    __lt__, __le__ = _operator("icmp slt", "fcmp olt"), _operator("icmp sle", "fcmp ole")
    equals = _operator("icmp eq", "fcmp oeq")

    def __str__(self) -> str:
        return f"{self.type} {self.name}"

    @property
    def type(self) -> str:
        return _type(self.kind, self.lanes)

    @property
    def is_float(self) -> bool:
        return self.kind in (DOUBLE, SINGLE)

    def to(self, kind: str) -> Value:
        """This number converted to another kind. Integers are signed."""
        if kind == self.kind:
            return self
        how = _CONVERSIONS.get((self.kind, kind), "sitofp")
        return self.function.emit(kind, self.lanes, f"{how} {self} to {_type(kind, self.lanes)}")

    def bits_as(self, kind: str) -> Value:
        return self.function.emit(kind, self.lanes, f"bitcast {self} to {_type(kind, self.lanes)}")

    def sqrt(self) -> Value:
        return self.function.intrinsic("sqrt", self)

    def times_plus(self, factor: Operand, addend: Operand) -> Value:
        """self * factor + addend, as one fused operation where the processor has it."""
        return self.function.intrinsic("fmuladd", self, factor, addend)

    def choose(self, if_true: Operand, if_false: Operand) -> Value:
        a, b = self.function.alike(if_true, if_false, lanes=self.lanes)
        return self.function.emit(a.kind, a.lanes, f"select {self}, {a}, {b}")

    def minimum(self, other: Operand) -> Value:
        return (self < other).choose(self, other)

    def maximum(self, other: Operand) -> Value:
        return (self < other).choose(other, self)

    def shuffled(self, places: Sequence[int], other: Value | None = None) -> Value:
        """The lanes at these places, counting on into `other`."""
        chosen = self.function.vector(INT32, places)
        return self.function.emit(self.kind, len(places), f"shufflevector {self}, {other or self}, {chosen}")

    def repeated(self, lanes: int) -> Value:
        """A scalar in every lane."""
        single = self.function.emit(self.kind, 1, f"insertelement <1 x {self.kind}> poison, {self}, i32 0")
        return single.shuffled([0] * lanes)

    def sum(self) -> Value:
        """The sum of a power of two of lanes, always in the same order."""
        if self.lanes == 1:
            return self.function.emit(self.kind, 0, f"extractelement {self}, i32 0")
        half = self.lanes // 2
        return (self.shuffled(range(half)) + self.shuffled(range(half, self.lanes))).sum()

    def load(self, kind: str, index: Value | int = 0, lanes: int = 0) -> Value:
        """Element `index` of the array at this address."""
        place = self._element(_type(kind, lanes), index)
        return self.function.emit(kind, lanes, f"load {_type(kind, lanes)}, {place}, align {_BYTES[kind]}")

    def store(self, value: Value, index: Value | int = 0) -> None:
        self.function.write(f"store {value}, {self._element(value.type, index)}, align {_BYTES[value.kind]}")

    def prefetch(self) -> None:
        """Ask for this address to be brought into the second-level cache. It need not be a valid one."""
        self.function.declare("void @llvm.prefetch.p0(ptr, i32, i32, i32)")
        self.function.write(f"call void @llvm.prefetch.p0({self._element(INT, 0)}, i32 0, i32 2, i32 1)")

    def _element(self, element_type: str, index: Value | int) -> Value:
        start = self.function.emit("ptr", 0, f"inttoptr {self} to ptr")
        offset = self.function.alike(self, index)[1]
        return self.function.emit("ptr", 0, f"getelementptr {element_type}, {start}, {offset}")


class Loop:
    """One pass of a loop. Assign to `carried` what the next pass gets; after the loop it holds the final values."""

    def __init__(self, index: Value, carried: list[Value]) -> None:
        self.index, self.carried = index, carried


class Function:
    """A function that takes some INT `arguments`, and returns nothing."""

    def __init__(self, arguments: int) -> None:
        self.arguments = [Value(self, INT, 0, f"%argument{index}") for index in range(arguments)]
        self._lines: list[str] = []
        self._declarations: dict[str, None] = {}
        self._numbers = itertools.count()
        self._begin("entry")

    def write(self, line: str) -> None:
        self._lines.append(line)

    def declare(self, signature: str) -> None:
        self._declarations[f"declare {signature}"] = None

    def emit(self, kind: str, lanes: int, instruction: str) -> Value:
        result = self._fresh(kind, lanes)
        self.write(f"{result.name} = {instruction}")
        return result

    def constant(self, kind: str, number: float, lanes: int = 0) -> Value:
        literal = _literal(kind, number)
        return Value(self, kind, lanes, f"splat ({kind} {literal})" if lanes else literal)

    def vector(self, kind: str, numbers: Sequence[float]) -> Value:
        entries = ", ".join(f"{kind} {_literal(kind, number)}" for number in numbers)
        return Value(self, kind, len(numbers), f"<{entries}>")

    def alike(self, *operands: Operand, lanes: int = 0) -> list[Value]:
        """The operands in one type: plain numbers become constants, and scalars are repeated."""
        values = [one for one in operands if isinstance(one, Value)]
        kind, lanes = values[0].kind, max(lanes, *(one.lanes for one in values))
        return [
            (one if one.lanes == lanes else one.repeated(lanes))
            if isinstance(one, Value)
            else self.constant(kind, one, lanes)
            for one in operands
        ]

    def intrinsic(self, name: str, *operands: Operand) -> Value:
        first, *_ = values = self.alike(*operands)
        suffix = f"v{first.lanes}" * bool(first.lanes) + f"f{8 * _BYTES[first.kind]}"
        callee = f"{first.type} @llvm.{name}.{suffix}"
        self.declare(f"{callee}({', '.join(one.type for one in values)})")
        return self.emit(first.kind, first.lanes, f"call {callee}({', '.join(map(str, values))})")

    @contextmanager
    def loop(
        self, start: Value | int, stop: Value, step: int = 1, carried: Sequence[Value] = ()
    ) -> Iterator[Loop]:
        """for index in range(start, stop, step)."""
        initial = [self.alike(start, stop)[0], *carried]
        before, (head, body, after) = self._block, self._labels(3)
        self.write(f"br label %{head}")
        self._begin(head)
        index, *current = (self._fresh(one.kind, one.lanes) for one in initial)
        top = len(self._lines)
        self.write(f"br {index < stop}, label %{body}, label %{after}")
        self._begin(body)
        loop = Loop(index, list(current))
        yield loop
        following = [index + step, *loop.carried]
        self.write(f"br label %{head}")
        self._lines[top:top] = [
            f"{now.name} = phi {now.type} [{first.name}, %{before}], [{later.name}, %{self._block}]"
            for now, first, later in zip([index, *current], initial, following, strict=True)
        ]
        self._begin(after)
        loop.carried = current

    @contextmanager
    def only_if(self, condition: Value) -> Iterator[None]:
        body, after = self._labels(2)
        self.write(f"br {condition}, label %{body}, label %{after}")
        self._begin(body)
        yield
        self.write(f"br label %{after}")
        self._begin(after)

    def switch(self, code: Value, cases: Mapping[int, Callable[[], None]]) -> None:
        after, *labels = self._labels(1 + len(cases))
        table = " ".join(f"{INT} {case}, label %{label}" for case, label in zip(cases, labels, strict=True))
        self.write(f"switch {code}, label %{after} [{table}]")
        for label, write_case in zip(labels, cases.values(), strict=True):
            self._begin(label)
            write_case()
            self.write(f"br label %{after}")
        self._begin(after)

    def compiled(self) -> Callable[..., None]:
        """The function as machine code. A call releases the interpreter's lock."""
        import ctypes

        import llvmlite.binding as llvm

        head = f"define void @kernel({', '.join(map(str, self.arguments))}) nounwind {{"
        module = llvm.parse_assembly("\n".join([*self._declarations, head, *self._lines, "ret void", "}"]))
        module.triple = llvm.get_process_triple()
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        try:
            llvm.check_jit_execution()
        except OSError as error:
            cure = "Allow Python to run code that it compiles (under SELinux, 'execmem')."
            raise DpblocksError("this system forbids the simulation's compiled kernel", cure=cure) from error
        target = llvm.Target.from_triple(module.triple)
        machine = target.create_target_machine(llvm.get_host_cpu_name(), host_features(), opt=2, jit=True)
        engine = llvm.create_mcjit_compiler(module, machine)
        engine.finalize_object()
        signature = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * len(self.arguments))
        function: Any = signature(engine.get_function_address("kernel"))
        function.engine = engine  # which owns the machine code
        result: Callable[..., None] = function
        return result

    def _fresh(self, kind: str, lanes: int) -> Value:
        return Value(self, kind, lanes, f"%v{next(self._numbers)}")

    def _labels(self, count: int) -> list[str]:
        return [f"b{next(self._numbers)}" for _ in range(count)]

    def _begin(self, label: str) -> None:
        self._block = label
        self.write(f"{label}:")


def host_features() -> str:
    """This processor's instruction sets, such as "+avx2,-avx512f"; empty where LLVM cannot tell."""
    import llvmlite.binding as llvm

    try:
        return str(llvm.get_host_cpu_features().flatten())
    except RuntimeError:
        return ""


def _type(kind: str, lanes: int) -> str:
    return f"<{lanes} x {kind}>" if lanes else kind


def _literal(kind: str, number: float) -> str:
    """LLVM takes a float as the bits of a double, and an integer as signed."""
    if kind == SINGLE:
        (number,) = struct.unpack("f", struct.pack("f", number))
    if kind in (DOUBLE, SINGLE):
        return f"0x{struct.pack('>d', number).hex()}"
    half = 1 << 8 * _BYTES[kind] - 1
    return str((int(number) + half) % (2 * half) - half)
