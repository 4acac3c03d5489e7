"""Writes a program as one LLVM function, for `width` cells at a time.

Where cells part ways at a loop or a branch, all go on under a mask. The function takes:

- `memory`, which it may overwrite up to `Text.memory` bytes;
- `places`, the offset from there of each operand and then each result;
- `links`, the address of each shared argument, then a function and its links for each symbol;
- `stop`, a byte that ends its long loops once it is set, if the function is `stoppable`.
"""

from __future__ import annotations

from collections.abc import Hashable
from typing import NamedTuple

from jaxpop.compiler.analysis import idle_values, live_nodes, varying_nodes
from jaxpop.compiler.instructions import Instructions
from jaxpop.compiler.program import BOOL, Block, Branch, Call, Load, Loop, Program, Store, Value

ENTRY, ALIGNMENT = "kernel", 64
_RARELY = ', !prof !{!"branch_weights", i32 1, i32 2000}'


class Text(NamedTuple):
    module: str
    memory: int
    symbols: list[Hashable]
    used: list[bool]  # whether each operand is read, and each result written


class _Mask(NamedTuple):
    name: str  # empty if every cell is running
    depth: int  # of the block from which it holds


def signature(name: str = ENTRY) -> str:
    return f"void @{name}(ptr %memory, ptr %places, ptr %links, ptr %stop)"


def written(
    program: Program, width: int, word: int, *, stoppable: bool = True, parks: bool = False
) -> Text:
    """`word` is the size in bytes of most of the program's reals.

    With `parks`, at a width of 1, idle values wait in memory and leave the registers to the loops.
    """
    return _Writer(program, width, word, stoppable).text(parks)


class _Writer(Instructions):
    def __init__(self, program: Program, width: int, word: int, stoppable: bool) -> None:
        self.program, self.live, self.stoppable = program, live_nodes(program), stoppable
        super().__init__(width, word, varying_nodes(program, self.live) if width > 1 else set())
        self.symbols, self.memory, self.label = dict[Hashable, int](), 0, "entry"

    def text(self, parks: bool) -> Text:
        own = self.program.buffers("operand") + self.program.buffers("result")
        self.lines.append(f"define {signature()} #0 {{\nentry:")
        for i, buffer in enumerate(own):
            place = self.emit(f"load i64, ptr {self.at('%places', 8 * i)}")
            self.names[buffer] = self.at("%memory", place)
        for i, buffer in enumerate(self.program.buffers("shared")):
            self.names[buffer] = self.link(i)
        self.allot(self.program.body, 0)
        for value in idle_values(self.program, self.live) if parks else ():
            self.parked[value], self.memory = self.at("%memory", self.memory), self.memory + 8
        self.memory += -self.memory % ALIGNMENT
        self.block(self.program.body, _Mask("", 0))
        module = "\n".join([*self.lines, "ret void\n}", *self.outside])
        return Text(
            module, self.memory, list(self.symbols), [b.size > 0 and b in self.live for b in own]
        )

    def link(self, number: int) -> str:
        return self.emit(f"load ptr, ptr {self.at('%links', 8 * number)}")

    def allot(self, block: Block, free: int) -> int:
        """Blocks that do not enclose one another share memory. Gives the end of this one's."""
        for buffer in (b for b in block.buffers if b in self.live and b not in self.names):
            if buffer.table is not None:
                self.names[buffer] = name = f"@table{next(self.numbers)}"
                kind, content = f"[{buffer.table.nbytes} x i8]", buffer.table.tobytes().hex("\\")
                self.outside[f'{name} = private constant {kind} c"\\{content}", align 8'] = None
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

    def block(self, block: Block, mask: _Mask) -> None:
        for node in filter(self.live.__contains__, block.statements):
            match node:
                case Load():
                    self.define(node, self.load(node.source, node.needs[0]))
                case Value():
                    self.define(node, self.emit(self.operation(node)))
                case Store():
                    outlives = node.buffer.block.depth < mask.depth
                    self.store(node.buffer, node.index, node.value, mask.name if outlives else None)
                case Call():
                    self.call(node)
                case Loop():
                    self.loop(node, mask)
                case Branch():
                    self.branch(node, mask)

    def call(self, node: Call) -> None:
        """The callee's memory begins where this function's ends."""
        number = self.symbols.setdefault(node.symbol, len(self.symbols))
        places, rest = f"%p{next(self.numbers)}", self.at("%memory", self.memory)
        self.lines[0] += f"\n{places} = alloca i64, i32 {len(node.needs)}"
        for i, buffer in enumerate(node.needs):
            ends = (self.emit(f"ptrtoint ptr {p} to i64") for p in (self.names[buffer], rest))
            place = self.emit(f"sub i64 {', '.join(ends)}")
            self.lines.append(f"store i64 {place}, ptr {self.at(places, 8 * i)}")
        first = len(self.program.buffers("shared")) + 2 * number
        function, links = self.link(first), self.link(first + 1)
        self.lines.append(f"call void {function}(ptr {rest}, ptr {places}, ptr {links}, ptr %stop)")

    def enter(self, label: str, jump: str = "") -> None:
        self.lines.append(f"{jump or f'br label %{label}'}\n{label}:")
        self.label = label

    def narrowed(self, mask: str, condition: str, block: Block) -> tuple[_Mask, str]:
        """The cells of a mask that enter the block, and whether there are any."""
        mask = self.emit(f"and {self.truths} {mask}, {condition}") if mask else condition
        word = self.emit(f"bitcast {self.as_bits(mask)} to i{self.width}")
        return _Mask(mask, block.depth), self.emit(f"icmp ne i{self.width} {word}, 0")

    def loop(self, node: Loop, mask: _Mask) -> None:
        """A cell that has left keeps its results; its other carries may go on changing."""
        name, masked = f"b{next(self.numbers)}", node.condition in self.varying
        results = {result: result.needs[0] for result in node.results if result in self.live}
        # A carry that is the same in all the cells that remain needs a wide twin for its result.
        twins = {r: c for r, c in results.items() if r in self.varying and c not in self.varying}
        parked = [carry for carry in node.carries if carry in self.parked]
        phis = {c: c for c in node.carries if c in self.live and c not in self.parked} | twins
        for carry in parked:
            self.define(carry, self.bare(carry.needs[0], False))
        firsts = [self.bare(carry.needs[0], phi in self.varying) for phi, carry in phis.items()]
        before, top, inner = self.label, len(self.lines), mask
        self.enter(name)
        self.lines.append("")  # broadcasts come after all the phis
        for phi in phis:
            self.define(phi, f"%v{next(self.numbers)}")

        def join(phi: str, kind: str, first: str, new: str) -> None:
            self.lines[top] += f"\n{phi} = phi {kind} [{first}, %{before}], [{new}, %{self.label}]"

        self.block(node.head, _Mask(f"%{name}.mask", node.head.depth) if masked else mask)
        go = self.bare(node.condition, masked)
        if masked:
            inner, go = self.narrowed(f"%{name}.mask", go, node.body)
        if node.may_be_long and self.stoppable:
            stop = self.emit("load volatile i8, ptr %stop")
            go = self.emit(f"and i1 {go}, {self.emit(f'icmp eq i8 {stop}, 0')}")
        self.enter(f"{name}.body", f"br i1 {go}, label %{name}.body, label %{name}.end")
        self.block(node.body, inner)
        kept = {*twins, *results.values()} & self.varying if masked else set()
        for (phi, carry), first in zip(phis.items(), firsts, strict=True):
            kind, new = (
                self.kind(phi.dtype, phi in self.varying),
                self.bare(carry.needs[1], phi in self.varying),
            )
            new = self.blend(inner.name, kind, new, self.names[phi]) if phi in kept else new
            join(self.names[phi], kind, first, new)
        moved = [carry for carry in parked if carry.needs[1] is not carry]
        olds = {c: self.bare(c.needs[1], False) for c in moved if c.needs[1] in node.carries}
        for carry in moved:
            self.define(carry, olds.get(carry) or self.bare(carry.needs[1], False))
        if masked:
            join(f"%{name}.mask", self.truths, mask.name or self.everyone, inner.name)
        self.enter(f"{name}.end", f"br label %{name}")
        for result in (result for result in results if result not in twins):
            last = self.typed(results[result], result in self.varying)
            self.define(result, self.emit(f"freeze {last}"))

    def branch(self, node: Branch, mask: _Mask) -> None:
        """Each arm is run if any cell takes it, and replaces the results of those that do."""
        masked, results = (
            node.condition in self.varying,
            [r for r in node.results if r in self.live],
        )
        kinds = {result: self.kind(result.dtype, result in self.varying) for result in results}
        values = dict.fromkeys(results, "zeroinitializer")
        for side, arm in reversed(list(enumerate(node.arms))):
            if side and not arm.statements:
                values = {r: self.bare(r.needs[1], r in self.varying) for r in results}
                continue
            name, go, inner = f"b{next(self.numbers)}", self.bare(node.condition, masked), mask
            if side:
                go = self.emit(
                    f"xor {self.kind(BOOL, masked)} {go}, {self.everyone if masked else 1}"
                )
            if masked:
                inner, go = self.narrowed(mask.name, go, arm)
            before, odds = self.label, _RARELY * (node.is_rare and not side)
            self.enter(name, f"br i1 {go}, label %{name}, label %{name}.end{odds}")
            self.block(arm, inner)
            news = {r: self.bare(r.needs[side], r in self.varying) for r in results}
            if masked:
                news = {r: self.blend(inner.name, kinds[r], news[r], values[r]) for r in results}
            last = self.label
            self.enter(f"{name}.end")
            for r in results:
                values[r] = self.emit(
                    f"phi {kinds[r]} [{news[r]}, %{last}], [{values[r]}, %{before}]"
                )
        for result, name in values.items():
            self.define(result, name)
