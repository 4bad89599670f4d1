"""Numbers, vectors and pointers whose Python operators write instructions."""

from __future__ import annotations

import struct
from collections.abc import Callable, Sequence
from typing import Annotated, Any, TypeAlias

from epidsl_native.llvm.text import ARRAY_ACCESS, assign, current, emit

REAL, INT, FLAG, POINTER = "double", "i64", "i1", "ptr"

Real: TypeAlias = Annotated[Any, REAL]
Int: TypeAlias = Annotated[Any, INT]
Flag: TypeAlias = Annotated[Any, FLAG]
Code: TypeAlias = Annotated[Any, POINTER]
"""The address of a function."""


def _arithmetic(on_reals: str, on_ints: str, swapped: bool = False) -> Callable[..., Any]:
    def method(self: Value, other: Any) -> Value:
        a, b = alike(other, self) if swapped else alike(self, other)
        op = on_reals if a.kind == REAL else on_ints
        return Value(a.kind, assign(f"{op} {a}, {b.text}"), a.lanes)

    return method


def _comparison(on_reals: str, on_ints: str) -> Callable[..., Any]:
    def method(self: Value, other: Any) -> Value:
        a, b = alike(self, other)
        op = f"fcmp {on_reals}" if a.kind == REAL else f"icmp {on_ints}"
        return Value(FLAG, assign(f"{op} {a}, {b.text}"), a.lanes)

    return method


class Value:
    """One number, or a vector of `lanes` numbers. Integers wrap, and `>>` brings in zeros."""

    __slots__ = ("kind", "lanes", "text")
    __array_ufunc__ = None

    def __init__(self, kind: str, text: str, lanes: int = 1) -> None:
        self.kind, self.text, self.lanes = kind, text, lanes

    @property
    def type(self) -> str:
        return type_of(self.kind, self.lanes)

    def __str__(self) -> str:
        return f"{self.type} {self.text}"

    __add__, __radd__ = _arithmetic("fadd", "add"), _arithmetic("fadd", "add", swapped=True)
    __sub__, __rsub__ = _arithmetic("fsub", "sub"), _arithmetic("fsub", "sub", swapped=True)
    __mul__, __rmul__ = _arithmetic("fmul", "mul"), _arithmetic("fmul", "mul", swapped=True)
    __truediv__, __rtruediv__ = _arithmetic("fdiv", ""), _arithmetic("fdiv", "", swapped=True)
    __and__, __or__, __xor__ = _arithmetic("", "and"), _arithmetic("", "or"), _arithmetic("", "xor")
    __lshift__, __rshift__ = _arithmetic("", "shl"), _arithmetic("", "lshr")
    __lt__, __le__ = _comparison("olt", "slt"), _comparison("ole", "sle")
    __gt__, __ge__ = _comparison("ogt", "sgt"), _comparison("oge", "sge")
    __eq__, __ne__ = _comparison("oeq", "eq"), _comparison("une", "ne")

    def __neg__(self) -> Any:
        return Value(REAL, assign(f"fneg {self}"), self.lanes) if self.kind == REAL else 0 - self

    def __invert__(self) -> Any:
        return self ^ True

    def __abs__(self) -> Any:
        return intrinsic("fabs", self)

    def __bool__(self) -> bool:
        raise TypeError("a value is known only when the code runs; use when() or select()")


class Pointer:
    """`p[i]` is an element, `p[i, lanes]` a vector that starts there, and `p + i` its address."""

    element: str

    def __init__(self, text: str) -> None:
        self.text = text

    def __str__(self) -> str:
        return f"ptr {self.text}"

    def __add__(self, offset: Any) -> Any:
        if isinstance(offset, int) and not offset:
            return self
        return type(self)(assign(f"getelementptr i64, {self}, {constant(offset, INT)}"))

    def __getitem__(self, key: Any) -> Any:
        offset, lanes = key if isinstance(key, tuple) else (key, 1)
        load = f"load {type_of(self.element, lanes)}, {self + offset}, align 8, {ARRAY_ACCESS}"
        return Value(self.element, assign(load), lanes)

    def __setitem__(self, key: Any, value: Any) -> None:
        offset, lanes = key if isinstance(key, tuple) else (key, 1)
        stored = splat(constant(value, self.element), lanes)
        emit(f"store {stored}, {self + offset}, align 8, {ARRAY_ACCESS}")


class Reals(Pointer):
    element = REAL


class Ints(Pointer):
    element = INT

    def fetch_and_add(self, amount: Int) -> Int:
        return Value(INT, assign(f"atomicrmw add {self}, {constant(amount, INT)} monotonic"))


def type_of(kind: str, lanes: int) -> str:
    return kind if lanes == 1 else f"<{lanes} x {kind}>"


def constant(number: Any, kind: str | None = None) -> Any:
    """A Python number as a value. Anything else stays as it is."""
    if not isinstance(number, int | float):
        return number
    kind = kind or (FLAG if isinstance(number, bool) else INT if isinstance(number, int) else REAL)
    if kind == REAL:
        return Value(REAL, "0x" + struct.pack(">d", number).hex())
    assert isinstance(number, int), "convert integers with real() before mixing them with floats"
    return Value(kind, str(int(number) - (1 << 64 if number >= 1 << 63 else 0)))


def alike(*operands: Any) -> list[Value]:
    """The operands with one kind and one number of lanes."""
    values = [operand for operand in operands if isinstance(operand, Value)]
    kind = values[0].kind if values else None
    lanes = max([value.lanes for value in values], default=1)
    return [splat(constant(operand, kind), lanes) for operand in operands]


def splat(value: Any, lanes: int) -> Any:
    value = constant(value)
    if value.lanes == lanes:
        return value
    if not value.text.startswith("%"):
        return Value(value.kind, f"splat ({value})", lanes)
    vector = type_of(value.kind, lanes)
    first = assign(f"insertelement {vector} poison, {value}, i32 0")
    spread = f"shufflevector {vector} {first}, {vector} poison, <{lanes} x i32> zeroinitializer"
    return Value(value.kind, assign(spread), lanes)


def pack(elements: Sequence[Value]) -> Any:
    if len(elements) == 1:
        return elements[0]
    vector = Value(elements[0].kind, "poison", len(elements))
    for lane, element in enumerate(elements):
        inserted = assign(f"insertelement {vector}, {element}, i32 {lane}")
        vector = Value(vector.kind, inserted, vector.lanes)
    return vector


def unpack(vector: Value) -> list[Value]:
    return [
        Value(vector.kind, assign(f"extractelement {vector}, i32 {lane}"))
        for lane in range(vector.lanes)
    ]


def any_lane(flags: Flag) -> Flag:
    bits = assign(f"bitcast {flags} to i{flags.lanes}")
    return Value(FLAG, assign(f"icmp ne i{flags.lanes} {bits}, 0"))


def select(condition: Flag, then: Any, otherwise: Any) -> Any:
    a, b = (splat(x, max(x.lanes, condition.lanes)) for x in alike(then, otherwise))
    return Value(a.kind, assign(f"select {condition}, {a}, {b}"), a.lanes)


def lesser(a: Any, b: Any) -> Any:
    """The smaller, or `b` if either is NaN."""
    return select(a < b, a, b)


def greater(a: Any, b: Any) -> Any:
    """The larger, or `b` if either is NaN."""
    return select(a > b, a, b)


def is_finite(x: Real) -> Flag:
    return abs(x) < float("inf")


def convert(instruction: str, x: Value, kind: str) -> Any:
    return Value(kind, assign(f"{instruction} {x} to {type_of(kind, x.lanes)}"), x.lanes)


def real(x: Any) -> Real:
    if x.kind == REAL:
        return x
    return select(x, 1.0, 0.0) if x.kind == FLAG else convert("sitofp", x, REAL)


def integer(x: Real) -> Int:
    """Rounded toward 0. A number out of range gives some integer."""
    return Value(INT, assign(f"freeze {convert('fptosi', x, INT)}"), x.lanes)


def call(target: str, returns: str, arguments: Sequence[Any], flags: str = "") -> str:
    instruction = f"call {flags} {returns} {target}({', '.join(map(str, arguments))})"
    if returns != "void":
        return assign(instruction)
    emit(instruction)
    return ""


def declare(name: str, returns: str, parameters: Sequence[str], traits: str = "") -> str:
    text = f"declare {returns} @{name}({', '.join(parameters)}) nounwind {traits}"
    current().module.parts.setdefault(name, text)
    return f"@{name}"


def intrinsic(name: str, *operands: Any) -> Real:
    args = alike(*operands)
    kind, lanes = args[0].type, args[0].lanes
    target = declare(f"llvm.{name}.{_suffix(lanes)}", kind, [kind] * len(args))
    return Value(REAL, call(target, kind, args), lanes)


def multiply_add(a: Real, b: Real, c: Real) -> Real:
    return intrinsic("fmuladd", a, b, c)


def sqrt(x: Real) -> Real:
    return intrinsic("sqrt", x)


def floor(x: Real) -> Real:
    return intrinsic("floor", x)


def libm(name: str, *operands: Real) -> Real:
    """A function of the C library."""
    target = declare(name, REAL, [REAL] * len(operands), "nobuiltin willreturn memory(none)")
    return Value(REAL, call(target, REAL, [constant(x, REAL) for x in operands]))


def lane_sum(x: Real) -> Real:
    if x.lanes == 1:
        return x
    target = declare(f"llvm.vector.reduce.fadd.{_suffix(x.lanes)}", REAL, [REAL, x.type])
    return Value(REAL, call(target, REAL, [constant(-0.0), x], "reassoc"))


def lane_max(x: Real) -> Real:
    """NaN if any lane is."""
    if x.lanes == 1:
        return x
    target = declare(f"llvm.vector.reduce.fmaximum.{_suffix(x.lanes)}", REAL, [x.type])
    return Value(REAL, call(target, REAL, [x]))


def _suffix(lanes: int) -> str:
    return "f64" if lanes == 1 else f"v{lanes}f64"
