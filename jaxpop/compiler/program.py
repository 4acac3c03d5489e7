"""A scalar program for one cell: a few operations on numbers, memory, loops and branches.

It knows no target. While it is built, constants are folded, no operation is repeated, and each
goes outside any loop that it does not depend on.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from fractions import Fraction
from typing import Literal, TypeAlias, TypeVar

import numpy as np
from numpy.typing import DTypeLike

BOOL, INDEX = np.dtype(bool), np.dtype(np.int64)
Operand: TypeAlias = "Value | float"
Built = TypeVar("Built")


class Unsupported(Exception):
    """The function is sound, but is one for XLA."""


class Node:
    """`needs` are the nodes without which this one means nothing."""

    needs: Sequence[Node]
    block: Block
    source: Node | None = None  # the memory or the statement that a value comes out of


class Block(Node):
    """Statements in order. What is defined here can be used only while the block is open."""

    def __init__(self, parent: Block | None, owner: Node | None = None, *, floor: bool) -> None:
        self.parent, self.needs, self.open = parent, [owner] if owner else [], True
        self.depth: int = parent.depth + 1 if parent else 0
        self.floor: Block = self if floor or not parent else parent.floor  # nothing moves out of it
        self.statements: list[Node] = []
        # A loop's head is run once more than its body, with a counter that is past the end.
        self.proceeds_to: Block | None = None
        self.buffers: list[Buffer] = []


_OUTSIDE = Block(None, floor=True)  # of constants


class Value(Node):
    """A number. `vanishes` marks zero times something, which is zero or NaN."""

    needs: Sequence[Value]
    number: np.generic | None = None
    vanishes = False

    def __init__(self, op: str, dtype: np.dtype, needs: Sequence[Value], block: Block) -> None:
        self.op, self.dtype, self.needs, self.block = op, dtype, needs, block

    def like(self, other: Operand) -> Value:
        return other if isinstance(other, Value) else constant(other, self.dtype)

    def equals(self, other: Operand) -> Value:
        return binary("eq", self, self.like(other))

    def __neg__(self) -> Value:
        if self.op == "neg":
            return self.needs[0]
        negative = apply("neg", self.dtype, self) if self.dtype.kind == "f" else 0 - self
        negative.vanishes = self.vanishes
        return negative

    def __invert__(self) -> Value:
        return self ^ constant(-1, self.dtype)

    def __abs__(self) -> Value:
        return apply("fabs", self.dtype, self) if self.dtype.kind == "f" else maximum(self, -self)

    def __bool__(self) -> bool:
        raise TypeError("A value is not known until the program runs.")

    @staticmethod
    def _infix(op: str, swapped: bool = False) -> Callable[[Value, Operand], Value]:
        if swapped:
            return lambda a, b: binary(op, a.like(b), a)
        return lambda a, b: binary(op, a, a.like(b))

    # Between integers `//` and `%` round towards zero, and the divisor must not be 0 or -1.
    __add__ = __radd__ = _infix("add")
    __mul__ = __rmul__ = _infix("mul")
    __and__ = __rand__ = _infix("and")
    __truediv__ = __floordiv__ = _infix("div")
    __sub__, __rsub__, __rtruediv__ = _infix("sub"), _infix("sub", True), _infix("div", True)
    __mod__, __or__, __xor__ = _infix("rem"), _infix("or"), _infix("xor")
    __lshift__, __rshift__ = _infix("shl"), _infix("shr")
    __lt__, __le__ = _infix("lt"), _infix("le")
    __gt__, __ge__ = _infix("lt", True), _infix("le", True)


class Buffer(Node):
    """Memory. An operand or a result is one cell's, and a shared one is the same for all."""

    needs: list[Node]  # what writes it
    Kind: TypeAlias = Literal["scratch", "operand", "result", "shared", "table"]

    def __init__(
        self, kind: Kind, dtype: np.dtype, size: int, table: np.ndarray | None = None
    ) -> None:
        self.kind, self.dtype, self.size, self.table, self.needs = kind, dtype, size, table, []
        self.block = current().block if kind == "scratch" else current().body
        self.block.buffers.append(self)

    def __getitem__(self, index: int | Value) -> Value:
        place, program = _place(index), current()

        def load() -> Value:
            return _appended(Load(self, place))

        if self.kind != "scratch":  # it never changes
            return once((self, place), [place], load)
        return once((self, place, len(self.needs), program.block), [], load, program.block)

    def __setitem__(self, index: int | Value, value: Value) -> None:
        self.needs.append(_appended(Store(self, _place(index), value)))


class Load(Value):
    source: Buffer

    def __init__(self, buffer: Buffer, index: Value) -> None:
        super().__init__("load", buffer.dtype, [index], current().block)
        self.source = buffer


class Result(Value):
    """Of a loop, which needs its carry; or of a branch, which needs a value from each arm."""

    def __init__(self, control: Control, needs: Sequence[Value]) -> None:
        super().__init__("result", needs[0].dtype, needs, control.block)
        self.source = control


class Store(Node):
    def __init__(self, buffer: Buffer, index: Value, value: Value) -> None:
        self.buffer, self.index, self.value, self.block = buffer, index, value, current().block
        self.needs = [index, value]


class Call(Node):
    """Of a function that is compiled apart, and named by `symbol`."""

    needs: list[Buffer]

    def __init__(self, symbol: Hashable, operands: list[Buffer], results: list[Buffer]) -> None:
        self.symbol, self.needs, self.block = symbol, [*operands, *results], current().block
        for buffer in results:
            buffer.needs.append(self)
        _appended(self)


class Control(Node):
    condition: Value
    results: list[Value]


class Loop(Control):
    """While `head` gives a true condition, run `body`. A carry needs its first and next value."""

    head: Block
    body: Block
    carries: list[Value]
    may_be_long: bool  # so it must end when the run is told to stop


class Branch(Control):
    arms: list[Block]
    is_rare: bool  # the first arm


class Program:
    def __init__(self) -> None:
        self.body = self.block = Block(None, floor=True)
        self.known: dict[Hashable, tuple[object, Block]] = {}

    def buffers(self, kind: Buffer.Kind) -> list[Buffer]:
        return [buffer for buffer in self.body.buffers if buffer.kind == kind]


_building: ContextVar[Program] = ContextVar("program")
current = _building.get


@contextmanager
def building() -> Iterator[Program]:
    token = _building.set(Program())
    try:
        with np.errstate(all="ignore"):
            yield current()
    finally:
        _building.reset(token)


def _appended(node: Built) -> Built:
    assert isinstance(node, Node)
    node.block.statements.append(node)
    return node


def _within(block: Block, build: Callable[[], Built]) -> Built:
    program = current()
    before, program.block = program.block, block
    built = build()
    program.block = before
    return built


def is_at_hand(key: Hashable) -> bool:
    return key in current().known and current().known[key][1].open


def once(
    key: Hashable, needs: Sequence[Value], build: Callable[[], Built], home: Block | None = None
) -> Built:
    """What `build` gives, as far out of the loops as `needs` allow, unless it is at hand."""
    program = current()
    if (found := program.known.get(key)) is None or not found[1].open:
        home = home or program.block.floor
        for value in needs:
            home = value.block if value.block.depth > home.depth else home
        home = home.proceeds_to or home
        found = program.known[key] = _within(home, build), home
    return found[0]  # type: ignore[return-value]


def constant(number: object, dtype: DTypeLike) -> Value:
    scalar = np.asarray(number).astype(dtype).flat[0]
    known, key = current().known, (scalar.dtype, scalar.tobytes())
    if key not in known:
        value = Value("constant", scalar.dtype, (), _OUTSIDE)
        value.number, value.vanishes = scalar, scalar == 0
        known[key] = value, _OUTSIDE
    return known[key][0]  # type: ignore[return-value]


def _place(index: int | Value) -> Value:
    return index if isinstance(index, Value) else constant(index, INDEX)


def _fused(a: float, b: float, c: float) -> float:
    rounded = a * b + c
    if not np.isfinite(rounded) or not a * b:
        return rounded
    return float(Fraction(float(a)) * Fraction(float(b)) + Fraction(float(c)))


def _quotient(a: np.number, b: np.number) -> np.number:
    return a / b if a.dtype.kind == "f" else (a - np.fmod(a, b)) // b


_FOLDS: dict[str, Callable[..., object]] = {
    **{name: getattr(operator, name) for name in "add sub mul neg xor eq lt le".split()},
    **{name: getattr(np, name) for name in "fabs sqrt floor ceil trunc rint".split()},
    **{"and": operator.and_, "or": operator.or_, "shl": operator.lshift, "shr": operator.rshift},
    **{
        "div": _quotient,
        "rem": np.fmod,
        "fma": _fused,
        **dict.fromkeys(("convert", "opaque"), lambda a: a),
    },
}


def apply(op: str, dtype: np.dtype, *needs: Value) -> Value:
    """`op` is in `_FOLDS`, or is `select` or `bitcast`."""
    if all(value.number is not None for value in needs) and op in _FOLDS:
        return constant(_FOLDS[op](*(value.number for value in needs)), dtype)
    return once(
        (op, dtype, *needs), needs, lambda: _appended(Value(op, dtype, needs, current().block))
    )


def binary(op: str, a: Value, b: Value) -> Value:
    if a.number is not None and op in ("add", "mul", "and", "or", "xor", "eq"):
        a, b = b, a
    if op == "mul" and "neg" in (a.op, b.op):  # so that a product and its negative are one
        return -(a.needs[0] * b if a.op == "neg" else a * b.needs[0])
    if (known := b.number) is not None:
        exact = a.dtype.kind != "f"  # a sum of zeros has a sign
        if known == 1 and op in ("mul", "div") or a.dtype == BOOL and known and op == "and":
            return a
        if known == -1 and op == "mul" and not exact:
            return -a
        if known == 0 and op in ("add", "sub", "or", "xor", "shl", "shr"):
            if exact or np.signbit(known) == (op == "add"):
                return a
        if known == 0 and exact and op in ("mul", "and") or (a.dtype, op) == (BOOL, "or"):
            return b
    value = apply(op, BOOL if op in ("eq", "lt", "le") else a.dtype, a, b)
    if op == "mul" and (a.vanishes or b.vanishes) or op == "add" and a.vanishes and b.vanishes:
        value.vanishes = True
    return value


def fma(a: Value, b: Operand, c: Operand) -> Value:
    """a * b + c, rounded once. The program says where, so every target rounds alike."""
    b, c = a.like(b), a.like(c)
    if a.dtype.kind != "f" or a.vanishes or b.vanishes or a.number == 1 or b.number == 1:
        return a * b + c
    return apply("fma", a.dtype, a, b, c)


def select(condition: Value, yes: Operand, no: Operand) -> Value:
    like = yes if isinstance(yes, Value) else no
    assert isinstance(like, Value)
    yes, no = like.like(yes), like.like(no)
    if condition.number is not None or yes is no:
        return yes if condition.number else no
    return apply("select", yes.dtype, condition, yes, no)


def maximum(a: Value, b: Value, lowest: bool = False) -> Value:
    """Or with `lowest`, the minimum. NaN wins."""
    a, b = (b, a) if a.number is not None else (a, b)
    if b.number is not None and not np.isnan(b.number):
        return select(a >= b if lowest else a <= b, b, a)
    picked = select(a < b if lowest else b < a, a, b)
    return select(a.equals(a), picked, a) if a.dtype.kind == "f" else picked


def convert(value: Value, dtype: DTypeLike) -> Value:
    """A real number that becomes an integer must be in range."""
    dtype = np.dtype(dtype)
    if dtype == BOOL and value.dtype != BOOL:
        return ~value.equals(0)
    return value if value.dtype == dtype else apply("convert", dtype, value)


def bitcast(value: Value, dtype: DTypeLike) -> Value:
    if value.number is not None:
        return constant(value.number.view(dtype), dtype)
    return value if value.dtype == dtype else apply("bitcast", np.dtype(dtype), value)


def pinned(value: Value) -> Value:
    """Whatever is computed from this stays in the present block."""
    return _appended(Value("bitcast", value.dtype, [value], current().block))


def loop(
    firsts: Sequence[Value],
    test: Callable[[list[Value]], Value],
    advance: Callable[[list[Value]], Sequence[Value]],
    may_be_long: bool = False,
) -> list[Value]:
    node = Loop()
    node.block, node.may_be_long = current().block, may_be_long
    node.head = Block(node.block, node, floor=False)
    node.body = Block(node.head, node, floor=False)
    node.carries = [Value("carry", first.dtype, (), node.head) for first in firsts]
    node.condition = _within(node.head, lambda: test(node.carries))
    node.head.proceeds_to = node.body
    nexts = _within(node.body, lambda: advance(node.carries))
    for carry, *ends in zip(node.carries, firsts, nexts, strict=True):
        carry.needs = ends
    node.results = [Result(node, [carry]) for carry in node.carries]
    node.needs, node.head.open, node.body.open = [node.condition], False, False
    return _appended(node).results


def count(
    length: int, advance: Callable[[Value, list[Value]], Sequence[Value]], firsts: Sequence[Value]
) -> list[Value]:
    """`advance(i, carries)` for i = 0 .. length - 1."""
    return loop(
        [constant(0, INDEX), *firsts],
        lambda carries: carries[0] < length,
        lambda carries: [carries[0] + 1, *advance(carries[0], carries[1:])],
        may_be_long=length > 2**12,
    )[1:]


def branch(
    condition: Value, *arms: Callable[[], Sequence[Value]], is_rare: bool = False
) -> list[Value]:
    """The values of the first arm where the condition holds, and elsewhere those of the second."""
    if condition.number is not None:
        return list(arms[0 if condition.number else 1]())
    node, given = Branch(), []
    node.block, node.condition, node.is_rare = current().block, condition, is_rare
    node.arms, node.needs = [Block(node.block, node, floor=True) for _ in arms], [condition]
    for block, arm in zip(node.arms, arms, strict=True):
        given.append(_within(block, arm))
        block.open = False
    node.results = [Result(node, values) for values in zip(*given, strict=True)]
    return _appended(node).results
