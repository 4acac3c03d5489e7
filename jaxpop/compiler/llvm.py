"""Writes a program as the text of one LLVM function, for `width` cells at a time.

A value that differs between cells is a vector, and memory has the cell as its last axis. Where
cells part ways at a loop or a branch, all go on under a mask. The function takes:

- `memory`, which it may overwrite up to `Text.memory` bytes;
- `places`, the offset from there of each operand and then each result;
- `links`, the address of each shared argument, then a function and its links for each symbol;
- `stop`, a byte that ends its long loops once it is set.
"""

from __future__ import annotations

import itertools
import struct
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from jaxpop.compiler.analysis import live_nodes, varying_nodes
from jaxpop.compiler.program import (
    BOOL,
    INDEX,
    Block,
    Branch,
    Buffer,
    Call,
    Load,
    Loop,
    Node,
    Program,
    Store,
    Value,
)

ENTRY, ALIGNMENT = "kernel", 64
_INSTRUCTIONS = {  # for real, signed and unsigned numbers
    **{name: (f"f{name}", name, name) for name in ("add", "sub", "mul", "and", "or", "xor", "shl")},
    **{name: (f"f{name}", f"s{name}", f"u{name}") for name in ("div", "rem")},
    **{name: (f"fcmp o{name}", f"icmp s{name}", f"icmp u{name}") for name in ("lt", "le")},
    **{"eq": ("fcmp oeq", "icmp eq", "icmp eq"), "shr": ("", "ashr", "lshr")},
}
_INTRINSICS = ("fabs", "sqrt", "floor", "ceil", "trunc", "rint", "fma")


class Text(NamedTuple):
    module: str
    memory: int
    symbols: list[Hashable]
    used: list[bool]  # whether each operand is read, and each result written


class _Mask(NamedTuple):
    name: str | None  # None if every cell is running
    depth: int  # of the block from which it holds


def written(program: Program, width: int, word: int) -> Text:
    """A truth that differs between cells fills `word` bytes, as a comparison of reals leaves it."""
    return _Writer(program, width, word).text()


def _scalar(dtype: np.dtype) -> str:
    return {"b": "i1", "f": ("float", "double")[dtype.itemsize == 8]}.get(
        dtype.kind, f"i{8 * dtype.itemsize}"
    )


def _literal(number: np.generic) -> str:
    if number.dtype.kind == "f":
        return f"0x{struct.pack('>d', number).hex()}"
    return str(int(number.item()))


class _Writer:
    def __init__(self, program: Program, width: int, word: int) -> None:
        self.program, self.width, self.live = program, width, live_nodes(program)
        self.varying = varying_nodes(program, self.live) if width > 1 else set()
        self.truth = np.dtype(f"i{word}")
        self.bits, self.truths = f"<{width} x i1>", f"<{width} x i{8 * word}>"
        self.lines: list[str] = []
        self.outside: dict[str, None] = {}  # declarations and tables
        self.names: dict[Node, str] = {}
        self.homes: dict[Value, int] = {}  # the line after which a value can be broadcast
        self.broadcast: set[Value] = set()
        self.numbers, self.symbols, self.memory = itertools.count(), dict[Hashable, int](), 0
        self.label = "entry"

    def text(self) -> Text:
        operands, results = map(self.program.buffers, ("operand", "result"))
        for i, buffer in enumerate(operands + results):
            place = self.emit(f"load i64, ptr {self.at('%places', 8 * i)}")
            self.names[buffer] = self.at("%memory", place)
        for i, buffer in enumerate(self.program.buffers("shared")):
            self.names[buffer] = self.emit(f"load ptr, ptr {self.at('%links', 8 * i)}")
        self.allot(self.program.body, 0)
        self.block(self.program.body, _Mask(None, 0))
        head = (
            f"define void @{ENTRY}(ptr %memory, ptr %places, ptr %links, ptr %stop) #0 {{\nentry:"
        )
        module = "\n".join([head, *self.lines, "ret void\n}", *self.outside])
        used = [buffer in self.live and buffer.size > 0 for buffer in operands + results]
        return Text(module, self.memory, list(self.symbols), used)

    def allot(self, block: Block, free: int) -> int:
        """Blocks that do not enclose one another share memory. Gives the end of this one's."""
        for buffer in (b for b in block.buffers if b in self.live and b not in self.names):
            if buffer.table is not None:
                self.names[buffer] = name = f"@table{next(self.numbers)}"
                content = "\\" + buffer.table.tobytes().hex("\\")
                kind = f"[{buffer.table.nbytes} x i8]"
                self.outside[f'{name} = private constant {kind} c"{content}", align 8'] = None
            else:
                self.names[buffer] = self.at("%memory", free)
                free += -(-buffer.size * self.stride(buffer) // ALIGNMENT) * ALIGNMENT
        self.memory = max(self.memory, free)
        for node in block.statements:
            if isinstance(node, Loop):
                self.allot(node.body, self.allot(node.head, free))
            for arm in node.arms if isinstance(node, Branch) else []:
                self.allot(arm, free)
        return free

    # Values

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
        self.names[value], self.homes[value] = name, len(self.lines) - 1

    def bare(self, value: Value, wide: bool) -> str:
        kind, scalar = self.kind(value.dtype, wide), _scalar(value.dtype)
        if value.number is not None and wide and value.dtype == BOOL:
            return f"splat ({_scalar(self.truth)} {-int(value.number.item())})"
        if value.number is not None:
            return f"splat ({scalar} {_literal(value.number)})" if wide else _literal(value.number)
        if not wide or value in self.varying:
            return self.names[value]
        name = source = self.names[value]
        if value not in self.broadcast:
            self.broadcast.add(value)
            if value.dtype == BOOL:
                source, scalar = f"{name}.word", _scalar(self.truth)
                self.lines[self.homes[value]] += f"\n{source} = sext i1 {name} to {scalar}"
            self.lines[self.homes[value]] += (
                f"\n{name}.one = insertelement {kind} poison, {scalar} {source}, i32 0"
                f"\n{name}.all = shufflevector {kind} {name}.one, {kind} poison,"
                f" <{self.width} x i32> zeroinitializer"
            )
        return f"{name}.all"

    def typed(self, value: Value, wide: bool) -> str:
        return f"{self.kind(value.dtype, wide)} {self.bare(value, wide)}"

    def as_bits(self, mask: str) -> str:
        return f"{self.bits} {self.emit(f'icmp slt {self.truths} {mask}, zeroinitializer')}"

    def suffix(self, dtype: np.dtype, wide: bool) -> str:
        dtype = self.truth if dtype == BOOL else dtype
        return f"v{self.width}" * wide + f"{'f' if dtype.kind == 'f' else 'i'}{8 * dtype.itemsize}"

    def operation(self, value: Value) -> str:
        op, (a, *rest), wide = value.op, value.needs, value in self.varying
        kind = self.kind(value.dtype, wide)
        if op == "select":
            which = self.as_bits(self.names[a]) if a in self.varying else self.typed(a, False)
            return self.emit(f"select {which}, {', '.join(self.typed(v, wide) for v in rest)}")
        if op in _INSTRUCTIONS:
            order = 0 if a.dtype.kind == "f" else 1 if a.dtype.kind == "i" else 2
            name = _INSTRUCTIONS[op][order]
            result = self.emit(f"{name} {self.typed(a, wide)}, {self.bare(rest[0], wide)}")
            return (
                self.emit(f"sext {self.bits} {result} to {kind}")
                if wide and "cmp" in name
                else result
            )
        if op in ("neg", "bitcast"):
            return self.emit(
                f"fneg {self.typed(a, wide)}"
                if op == "neg"
                else f"bitcast {self.typed(a, wide)} to {kind}"
            )
        if op == "convert":
            source = (
                self.as_bits(self.names[a]) if wide and a.dtype == BOOL else self.typed(a, wide)
            )
            return self.emit(f"{_conversion(a.dtype, value.dtype)} {source} to {kind}")
        operands = [self.typed(v, wide) for v in value.needs]
        if op in _INTRINSICS:
            name = f"llvm.{op}.{self.suffix(value.dtype, wide)}"
        else:
            name = self.library(op + "f" * (value.dtype.itemsize == 4), value, wide)
        if "each." not in name:
            self.outside[f"declare {kind} @{name}({', '.join([kind] * len(operands))})"] = None
        return self.emit(f"call {kind} @{name}({', '.join(operands)})")

    def library(self, name: str, value: Value, wide: bool) -> str:
        """The C library's function; for vectors, one that calls it for each cell."""
        if not wide:
            return name
        kind, scalar, each = (
            self.kind(value.dtype, True),
            _scalar(value.dtype),
            range(len(value.needs)),
        )
        self.outside[f"declare {scalar} @{name}({', '.join(scalar for _ in each)})"] = None
        self.outside[
            f"""define private {kind} @each.{name}({", ".join(f"{kind} %x{i}" for i in each)}) #0 {{
            entry: br label %cell
            cell: %i = phi i32 [0, %entry], [%next, %cell]
            %some = phi {kind} [poison, %entry], [%more, %cell]
            {" ".join(f"%a{i} = extractelement {kind} %x{i}, i32 %i" for i in each)}
            %y = call {scalar} @{name}({", ".join(f"{scalar} %a{i}" for i in each)})
            %more = insertelement {kind} %some, {scalar} %y, i32 %i
            %next = add i32 %i, 1  %left = icmp ult i32 %next, {self.width}
            br i1 %left, label %cell, label %end
            end: ret {kind} %more }}"""
        ] = None
        return f"each.{name}"

    # Memory

    def stride(self, buffer: Buffer) -> int:
        if buffer not in self.varying:
            return buffer.dtype.itemsize
        return self.width * (self.truth if buffer.dtype == BOOL else buffer.dtype).itemsize

    def address(self, buffer: Buffer, index: Value) -> str:
        """Of an entry; for an index that varies, of each cell's."""
        known, stride, pointer = 0, self.stride(buffer), self.names[buffer]
        while index.op == "add" and index.needs[1].number is not None:
            known, index = known + int(index.needs[1].number.item()), index.needs[0]
        if index.number is not None:
            return f"ptr {self.at(pointer, (known + int(index.number.item())) * stride)}"
        wide = index in self.varying
        moved = self.emit(
            f"getelementptr [{stride} x i8], ptr {pointer}, {self.typed(index, wide)}"
        )
        if not wide:
            return f"ptr {self.at(moved, known * stride)}"
        step = stride // self.width if buffer in self.varying else 0
        cells = ", ".join(f"i64 {known * stride + i * step}" for i in range(self.width))
        kind = f"<{self.width} x ptr>"
        return f"{kind} {self.emit(f'getelementptr i8, {kind} {moved}, {self.kind(INDEX, True)} <{cells}>')}"

    def load(self, buffer: Buffer, index: Value) -> str:
        address, own = self.address(buffer, index), buffer in self.varying
        if index not in self.varying:
            return self.emit(f"load {self.kind(buffer.dtype, own)}, {address}, align 1")
        dtype = np.dtype(np.int8) if buffer.dtype == BOOL and not own else buffer.dtype
        kind, name = self.kind(dtype, True), self.suffix(dtype, True)
        name = f"@llvm.masked.gather.{name}.v{self.width}p0"
        self.outside[f"declare {kind} {name}(<{self.width} x ptr>, i32, {self.bits}, {kind})"] = (
            None
        )
        found = self.emit(
            f"call {kind} {name}({address}, i32 1, {self.bits} splat (i1 1), {kind} poison)"
        )
        if dtype == buffer.dtype:
            return found
        return self.emit(
            f"sext {self.bits} {self.emit(f'trunc {kind} {found} to {self.bits}')} to {self.truths}"
        )

    def store(self, node: Store, mask: _Mask) -> None:
        buffer, wide = node.buffer, node.buffer in self.varying
        value, kind = self.typed(node.value, wide), self.kind(buffer.dtype, wide)
        if mask.name and buffer.block.depth < mask.depth:
            old = self.load(buffer, node.index)
            value = (
                f"{kind} {self.emit(f'select {self.as_bits(mask.name)}, {value}, {kind} {old}')}"
            )
        elif kind == "i1":
            value = f"i8 {self.emit(f'zext {value} to i8')}"
        if node.index not in self.varying:
            return self.lines.append(f"store {value}, {self.address(buffer, node.index)}, align 1")
        name = f"@llvm.masked.scatter.{self.suffix(buffer.dtype, True)}.v{self.width}p0"
        self.outside[f"declare void {name}({kind}, <{self.width} x ptr>, i32, {self.bits})"] = None
        address = self.address(buffer, node.index)
        self.lines.append(f"call void {name}({value}, {address}, i32 1, {self.bits} splat (i1 1))")

    def call(self, node: Call) -> None:
        """The callee's memory begins where this function's ends."""
        number = self.symbols.setdefault(node.symbol, len(self.symbols))
        link, places = (
            8 * len(self.program.buffers("shared")) + 16 * number,
            f"%p{next(self.numbers)}",
        )
        self.lines[0] += f"\n{places} = alloca i64, i32 {len(node.needs)}"
        rest = self.at("%memory", self.memory)
        for i, buffer in enumerate(node.needs):
            ends = (self.emit(f"ptrtoint ptr {p} to i64") for p in (self.names[buffer], rest))
            place = self.emit(f"sub i64 {', '.join(ends)}")
            self.lines.append(f"store i64 {place}, ptr {self.at(places, 8 * i)}")
        function, links = (
            self.emit(f"load ptr, ptr {self.at('%links', link + i)}") for i in (0, 8)
        )
        self.lines.append(f"call void {function}(ptr {rest}, ptr {places}, ptr {links}, ptr %stop)")

    # Control

    def block(self, block: Block, mask: _Mask) -> None:
        for node in block.statements:
            if node not in self.live:
                continue
            if isinstance(node, Load):
                self.define(node, self.load(node.source, node.needs[0]))
            elif isinstance(node, Value):
                self.define(node, self.operation(node))
            elif isinstance(node, Store):
                self.store(node, mask)
            elif isinstance(node, Call):
                self.call(node)
            else:
                self.loop(node, mask) if isinstance(node, Loop) else self.branch(node, mask)  # type: ignore[arg-type]

    def enter(self, label: str, jump: str = "") -> None:
        self.lines.append(f"{jump or f'br label %{label}'}\n{label}:")
        self.label = label

    def anyone(self, mask: str) -> str:
        word = self.emit(f"bitcast {self.as_bits(mask)} to i{self.width}")
        return self.emit(f"icmp ne i{self.width} {word}, 0")

    def both(self, mask: str | None, other: str) -> str:
        return self.emit(f"and {self.truths} {mask}, {other}") if mask else other

    def loop(self, node: Loop, mask: _Mask) -> None:
        """A cell that has left keeps its results; its other carries may go on changing."""
        name, masked = f"b{next(self.numbers)}", node.condition in self.varying
        phis: dict[Value, Value] = {carry: carry for carry in node.carries if carry in self.live}
        for result in (r for r in node.results if r in self.live):
            if (result in self.varying) != ((carry := result.needs[0]) in self.varying):
                phis[result] = carry
        firsts = [self.bare(carry.needs[0], phi in self.varying) for phi, carry in phis.items()]
        before, place = self.label, len(self.lines)
        self.enter(name)
        self.lines.append("")  # broadcasts come after all the phis
        for phi in phis:
            self.define(phi, f"%v{next(self.numbers)}")
        self.block(node.head, _Mask(f"%{name}.mask", node.head.depth) if masked else mask)
        go = self.bare(node.condition, masked)
        if masked:
            inner = _Mask(self.both(f"%{name}.mask", go), node.body.depth)
            go = self.anyone(str(inner.name))
        if node.may_be_long:
            stop = self.emit("load volatile i8, ptr %stop")
            go = self.emit(f"and i1 {go}, {self.emit(f'icmp eq i8 {stop}, 0')}")
        self.enter(f"{name}.body", f"br i1 {go}, label %{name}.body, label %{name}.end")
        self.block(node.body, inner if masked else mask)
        kept = {r.needs[0] for r in node.results if r in self.live and r not in phis}
        for (phi, carry), first in zip(phis.items(), firsts, strict=True):
            kind = self.kind(phi.dtype, phi in self.varying)
            new = self.bare(carry.needs[1], phi in self.varying)
            if masked and (phi in kept or phi is not carry):
                new = self.emit(
                    f"select {self.as_bits(str(inner.name))}, {kind} {new}, {kind} {self.names[phi]}"
                )
            self.lines[place] += (
                f"\n{self.names[phi]} = phi {kind} [{first}, %{before}], [{new}, %{self.label}]"
            )
        if masked:
            first = mask.name or f"splat ({_scalar(self.truth)} -1)"
            self.lines[place] += (
                f"\n%{name}.mask = phi {self.truths} [{first}, %{before}], [{inner.name}, %{self.label}]"
            )
        self.enter(f"{name}.end", f"br label %{name}")
        for result in (r for r in node.results if r in self.live and r not in phis):
            self.define(
                result, self.emit(f"freeze {self.typed(result.needs[0], result in self.varying)}")
            )

    def branch(self, node: Branch, mask: _Mask) -> None:
        """Each arm is run if any cell takes it, and replaces the results of those that do."""
        masked, results = (
            node.condition in self.varying,
            [r for r in node.results if r in self.live],
        )
        kinds = [self.kind(r.dtype, r in self.varying) for r in results]
        values = ["zeroinitializer"] * len(results)
        for side, arm in reversed(list(enumerate(node.arms))):
            if side and not arm.statements:
                values = [self.bare(r.needs[1], r in self.varying) for r in results]
                continue
            name, go = f"b{next(self.numbers)}", self.bare(node.condition, masked)
            if side:
                ones = f"splat ({_scalar(self.truth)} -1)" if masked else "1"
                go = self.emit(f"xor {self.kind(BOOL, masked)} {go}, {ones}")
            inner = _Mask(self.both(mask.name, go), arm.depth) if masked else mask
            go, before = self.anyone(str(inner.name)) if masked else go, self.label
            odds = ', !prof !{!"branch_weights", i32 1, i32 2000}' * (node.is_rare and not side)
            self.enter(name, f"br i1 {go}, label %{name}, label %{name}.end{odds}")
            self.block(arm, inner)
            news = [self.bare(r.needs[side], r in self.varying) for r in results]
            if masked:
                which = self.as_bits(str(inner.name))
                news = [
                    self.emit(f"select {which}, {k} {a}, {k} {b}")
                    for k, a, b in zip(kinds, news, values, strict=True)
                ]
            last = self.label
            self.enter(f"{name}.end")
            values = [
                self.emit(f"phi {k} [{a}, %{last}], [{b}, %{before}]")
                for k, a, b in zip(kinds, news, values, strict=True)
            ]
        for result, name in zip(results, values, strict=True):
            self.define(result, name)


def _conversion(old: np.dtype, new: np.dtype) -> str:
    wider = new.itemsize > old.itemsize or old == BOOL
    if old.kind == "f":
        return (
            ("fpext" if wider else "fptrunc")
            if new.kind == "f"
            else f"fpto{'su'[new.kind == 'u']}i"
        )
    if new.kind == "f":
        return "sitofp" if old.kind == "i" else "uitofp"
    if wider:
        return "sext" if old.kind == "i" else "zext"
    return "bitcast" if new.itemsize == old.itemsize else "trunc"
