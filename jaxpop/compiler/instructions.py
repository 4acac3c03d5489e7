"""LLVM's text for the values and the memory of a program, for `width` cells at a time.

A value that differs between cells is *wide*: a vector. Memory has the cell as its last axis.
"""

from __future__ import annotations

import itertools
import struct

import numpy as np

from jaxpop.compiler.program import BOOL, Buffer, Node, Value

_INSTRUCTIONS = {  # for real, signed and unsigned numbers
    **{name: (f"f{name}", name, name) for name in ("add", "sub", "mul", "and", "or", "xor", "shl")},
    **{name: (f"f{name}", f"s{name}", f"u{name}") for name in ("div", "rem")},
    **{name: (f"fcmp o{name}", f"icmp s{name}", f"icmp u{name}") for name in ("lt", "le")},
    **{"eq": ("fcmp oeq", "icmp eq", "icmp eq"), "shr": ("", "ashr", "lshr")},
}


def _scalar(dtype: np.dtype) -> str:
    if dtype.kind == "f":
        return "double" if dtype.itemsize == 8 else "float"
    return "i1" if dtype == BOOL else f"i{8 * dtype.itemsize}"


def _conversion(old: np.dtype, new: np.dtype) -> str:
    wider, signed = new.itemsize > old.itemsize or old == BOOL, "i" in (old.kind, new.kind)
    if old.kind == new.kind == "f":
        return "fpext" if wider else "fptrunc"
    if "f" in (old.kind, new.kind):
        return ("fpto{}i" if old.kind == "f" else "{}itofp").format("s" if signed else "u")
    if wider:
        return "sext" if old.kind == "i" else "zext"
    return "bitcast" if new.itemsize == old.itemsize else "trunc"


class Instructions:
    """A wide truth fills `word` bytes, as a comparison of reals leaves it."""

    def __init__(self, width: int, word: int, varying: set[Node]) -> None:
        self.width, self.varying, self.truth = width, varying, np.dtype(f"i{word}")
        self.bits, self.truths = f"<{width} x i1>", f"<{width} x i{8 * word}>"
        self.everyone, self.numbers = f"splat (i{8 * word} -1)", itertools.count()
        self.lines: list[str] = []
        self.outside: dict[str, None] = {}  # declarations and tables
        self.names: dict[Node, str] = {}
        self.parked: dict[Value, str] = {}  # the address of each value that is kept in memory
        self._unbroadcast: dict[Value, int] = {}  # the line after which a value can be

    def emit(self, text: str) -> str:
        name = f"%v{next(self.numbers)}"
        self.lines.append(f"{name} = {text}")
        return name

    def at(self, pointer: str, offset: int | str) -> str:
        return self.emit(f"getelementptr i8, ptr {pointer}, i64 {offset}")

    def kind(self, dtype: np.dtype, wide: bool) -> str:
        if not wide:
            return _scalar(dtype)
        return self.truths if dtype == BOOL else f"<{self.width} x {_scalar(dtype)}>"

    def define(self, value: Value, name: str) -> None:
        self.names[value], self._unbroadcast[value] = name, len(self.lines) - 1
        if value in self.parked:
            self.lines.append(
                f"store volatile {_scalar(value.dtype)} {name}, ptr {self.parked[value]}"
            )

    def bare(self, value: Value, wide: bool) -> str:
        scalar = _scalar(self.truth if wide and value.dtype == BOOL else value.dtype)
        if (number := value.number) is not None:
            whole = -int(number.item()) if value.dtype == BOOL else number.item()
            text = f"0x{struct.pack('>d', number).hex()}" if value.dtype.kind == "f" else str(whole)
            return f"splat ({scalar} {text})" if wide else text
        if value in self.parked:
            return self.emit(f"load volatile {scalar}, ptr {self.parked[value]}")
        name = source = self.names[value]
        if not wide or value in self.varying:
            return name
        if (home := self._unbroadcast.pop(value, None)) is not None:
            kind, first = self.kind(value.dtype, True), f"<{self.width} x i32> zeroinitializer"
            if value.dtype == BOOL:
                self.lines[home] += f"\n{(source := f'{name}.word')} = sext i1 {name} to {scalar}"
            self.lines[home] += (
                f"\n{name}.one = insertelement {kind} poison, {scalar} {source}, i32 0"
                f"\n{name}.all = shufflevector {kind} {name}.one, {kind} poison, {first}"
            )
        return f"{name}.all"

    def typed(self, value: Value, wide: bool) -> str:
        return f"{self.kind(value.dtype, wide)} {self.bare(value, wide)}"

    def as_bits(self, mask: str) -> str:
        return f"{self.bits} {self.emit(f'icmp slt {self.truths} {mask}, zeroinitializer')}"

    def blend(self, mask: str, kind: str, yes: str, no: str) -> str:
        return self.emit(f"select {self.as_bits(mask)}, {kind} {yes}, {kind} {no}")

    def called(self, kind: str, name: str, *operands: tuple[str, str]) -> str:
        """The text of a call, with (type, value) for each operand."""
        self.outside[f"declare {kind} @{name}({', '.join(kind for kind, _ in operands)})"] = None
        return f"call {kind} @{name}({', '.join(map(' '.join, operands))})"

    def _suffix(self, dtype: np.dtype, wide: bool) -> str:
        dtype = self.truth if dtype == BOOL else dtype
        return f"v{self.width}" * wide + f"{'f' if dtype.kind == 'f' else 'i'}{8 * dtype.itemsize}"

    def operation(self, value: Value) -> str:
        """The text of its last instruction."""
        op, (a, *rest), wide = value.op, value.needs, value in self.varying
        kind = self.kind(value.dtype, wide)
        if (
            op == "lt"
            and a.op == "fabs"
            and self.width == 1
            and float(np.asarray(rest[0].number or 0)) > 0
        ):
            # The bits are in the same order, and a GPU has far more units for integers.
            whole = np.dtype(f"i{a.dtype.itemsize}")
            bits = self.emit(f"bitcast {self.typed(a.needs[0], False)} to {_scalar(whole)}")
            size = self.emit(f"and {_scalar(whole)} {bits}, {np.iinfo(whole).max}")
            return f"icmp ult {_scalar(whole)} {size}, {np.asarray(rest[0].number).view(whole)}"
        if op in ("select", "convert") and a.dtype == BOOL:
            first = self.as_bits(self.names[a]) if a in self.varying else self.typed(a, False)
        else:
            first = self.typed(a, wide)
        if op == "select":
            return f"select {first}, {', '.join(self.typed(v, wide) for v in rest)}"
        if op in _INSTRUCTIONS:
            name = _INSTRUCTIONS[op]["fiu".find(a.dtype.kind)]
            text = f"{name} {first}, {self.bare(rest[0], wide)}"
            return (
                f"sext {self.bits} {self.emit(text)} to {kind}" if wide and "cmp" in name else text
            )
        if op == "opaque":  # an int32, as it is
            return f"bitcast {first} to {kind}" if wide else f'call i32 asm "", "=r,0"({first})'
        if op == "neg":
            return f"fneg {first}"
        if op in ("convert", "bitcast"):
            return (
                f"{op if op == 'bitcast' else _conversion(a.dtype, value.dtype)} {first} to {kind}"
            )
        operands = [(kind, self.bare(v, wide)) for v in value.needs]
        return self.called(kind, f"llvm.{op}.{self._suffix(value.dtype, wide)}", *operands)

    def stride(self, buffer: Buffer) -> int:
        if buffer not in self.varying:
            return buffer.dtype.itemsize
        return self.width * (self.truth if buffer.dtype == BOOL else buffer.dtype).itemsize

    def _address(self, buffer: Buffer, index: Value) -> str:
        """Of an entry; for a wide index, of each cell's."""
        known, stride, pointer = 0, self.stride(buffer), self.names[buffer]
        while index.op == "add" and index.needs[1].number is not None:
            known, index = known + int(index.needs[1].number.item()), index.needs[0]
        if index.number is not None:
            return self.at(pointer, (known + int(index.number.item())) * stride)
        rows = self.typed(index, index in self.varying)
        moved = self.emit(f"getelementptr [{stride} x i8], ptr {pointer}, {rows}")
        if index not in self.varying:
            return self.at(moved, known * stride)
        step, vector = stride // self.width * (buffer in self.varying), f"<{self.width} x"
        cells = ", ".join(f"i64 {known * stride + i * step}" for i in range(self.width))
        return self.emit(f"getelementptr i8, {vector} ptr> {moved}, {vector} i64> <{cells}>")

    def _scattered(self, address: str) -> list[tuple[str, str]]:
        return [(f"<{self.width} x ptr>", address), ("i32", "1"), (self.bits, "splat (i1 1)")]

    def load(self, buffer: Buffer, index: Value) -> str:
        address, own = self._address(buffer, index), buffer in self.varying
        if index not in self.varying:
            return self.emit(
                f"load {self.kind(buffer.dtype, own)}, ptr {address}, align {buffer.dtype.itemsize}"
            )
        dtype = np.dtype(np.int8) if buffer.dtype == BOOL and not own else buffer.dtype
        kind, name = (
            self.kind(dtype, True),
            f"llvm.masked.gather.{self._suffix(dtype, True)}.v{self.width}p0",
        )
        found = self.emit(self.called(kind, name, *self._scattered(address), (kind, "poison")))
        if dtype == buffer.dtype:
            return found
        found = self.emit(f"trunc {kind} {found} to {self.bits}")
        return self.emit(f"sext {self.bits} {found} to {self.truths}")

    def store(self, buffer: Buffer, index: Value, value: Value, mask: str | None) -> None:
        kind, new = (
            self.kind(buffer.dtype, buffer in self.varying),
            self.bare(value, buffer in self.varying),
        )
        if mask:
            # Frozen, or LLVM would make this a masked store, which some processors are slow at.
            new = self.blend(
                mask, kind, new, self.emit(f"freeze {kind} {self.load(buffer, index)}")
            )
        elif kind == "i1":
            kind, new = "i8", self.emit(f"zext i1 {new} to i8")
        address = self._address(buffer, index)
        if index not in self.varying:
            return self.lines.append(
                f"store {kind} {new}, ptr {address}, align {buffer.dtype.itemsize}"
            )
        name = f"llvm.masked.scatter.{self._suffix(buffer.dtype, True)}.v{self.width}p0"
        self.lines.append(self.called("void", name, (kind, new), *self._scattered(address)))
