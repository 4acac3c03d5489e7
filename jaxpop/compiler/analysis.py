"""What a target must know of a program: which nodes count, and how each is used."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

from jaxpop.compiler.program import Block, Branch, Call, Control, Loop, Node, Program, Store, Value

_MOST_IDLE = 56  # that fit in a GPU's 255 registers, of 32 bits, beside the values at work
_LONG_WAIT = 128  # uses of other values


def live_nodes(program: Program) -> set[Node]:
    """Those that the results depend on."""
    live: set[Node] = set()
    waiting: list[Node] = list(program.buffers("result"))
    while waiting:
        if (node := waiting.pop()) not in live:
            live.add(node)
            waiting += node.needs
            waiting += [] if isinstance(node, Block) else [node.block]
            waiting += [] if node.source is None else [node.source]
    return live


def varying_nodes(program: Program, live: set[Node]) -> set[Node]:
    """The values and buffers that may differ between cells.

    A loop's counter is not among them just because some cells leave early: it is the same in all
    that remain.
    """
    varying: set[Node] = {*program.buffers("operand"), *program.buffers("result")}

    def mark(node: Node, varies: bool) -> None:
        if varies or not varying.isdisjoint(node.needs):
            varying.add(node)

    def visit(block: Block, masked_from: int) -> None:
        """Blocks deeper than `masked_from` are run by all the cells that run this one."""
        for node in block.statements:
            if node not in live:
                continue
            if not isinstance(node, Loop | Branch | Call | Store):
                mark(node, node.source in varying)
            elif isinstance(node, Store):
                mark(node, node.buffer.block.depth < masked_from)
                varying.update([node.buffer] if node in varying else [])
            elif isinstance(node, Call):
                varying.update(node.needs)
            else:
                for carry in node.carries if isinstance(node, Loop) else ():
                    mark(carry, False)
                for inner in (node.head, node.body) if isinstance(node, Loop) else node.arms:
                    visit(inner, inner.depth if node.condition in varying else masked_from)
                for result in node.results:
                    mark(result, node.condition in varying)

    found = -1
    while found < len(varying):
        found = len(varying)
        visit(program.body, 0)
    return varying


def idle_values(program: Program, live: set[Node]) -> list[Value]:
    """Those that a long loop does not use, and that must outlast it or wait long for their use.

    Only the two outer levels of loops count. Deeper ones are parts of a step, and are short.
    """
    clock, loops = itertools.count(), list[tuple[int, int, int]]()
    born, last, deepest = dict[Value, int](), dict[Node, int](), dict[Node, int]()

    def use(values: Sequence[Node], depth: int, used: set[Node]) -> None:
        for value in values:
            last[value], deepest[value] = next(clock), max(deepest.get(value, 0), depth)
        used.update(values)

    def define(values: Sequence[Value], depth: int) -> None:
        born.update((value, next(clock)) for value in values if value in live)
        use(values, depth, set())

    def visit(block: Block, depth: int, used: set[Node]) -> None:
        for node in filter(live.__contains__, block.statements):
            if isinstance(node, Loop):
                carries, inside = [c for c in node.carries if c in live], set[Node]()
                use([carry.needs[0] for carry in carries], depth, used)
                began, inner = next(clock), depth + node.may_be_long
                define(carries, inner)
                visit(node.head, inner, inside)
                visit(node.body, inner, inside)
                use([node.condition, *(carry.needs[1] for carry in carries)], inner, inside)
                earlier = [v for v in inside if isinstance(v, Value) and born.get(v, began) < began]
                use(earlier, 0, used)  # the next turn needs them too
                loops.extend([(began, next(clock), inner)] * (node.may_be_long and inner <= 2))
            elif isinstance(node, Branch):
                for arm in node.arms:
                    visit(arm, depth, used)
                use([v for r in node.results if r in live for v in r.needs], depth, used)
            if not isinstance(node, Loop):
                use(node.needs, depth, used)
            if isinstance(node, Control | Value):
                define([node] if isinstance(node, Value) else node.results, depth)

    visit(program.body, 0, set())
    idle = [
        value
        for value, time in born.items()
        for began, ended, depth in loops
        if deepest[value] < depth and time < began and ended < last[value]
    ]
    if len(set(idle)) <= _MOST_IDLE:
        return []
    depth = max(depth for *_, depth in loops)
    idle += [v for v, time in born.items() if deepest[v] < depth and last[v] - time > _LONG_WAIT]
    # Otherwise all that goes into or comes out of such carries would be in registers at once.
    carried = {value for value in idle if value.op == "carry"}
    beside = {end for carry in carried for end in carry.needs if deepest[end] <= deepest[carry]}
    beside |= {value for value in born if value.op == "result" and value.needs[0] in carried}
    return list(dict.fromkeys(idle + [v for v in born if v in beside and v.op != "carry"]))
