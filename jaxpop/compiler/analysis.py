"""What a target must know of a program: which nodes count, and which differ from cell to cell."""

from __future__ import annotations

from jaxpop.compiler.program import Block, Branch, Call, Loop, Node, Program, Store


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
