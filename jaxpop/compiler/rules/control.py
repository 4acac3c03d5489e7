"""Calls, loops and branches."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence

from jax.extend.core import jaxprs_in_params

from jaxpop.compiler import arrays, program
from jaxpop.compiler.arrays import Array
from jaxpop.compiler.program import Buffer, Value
from jaxpop.compiler.rules import rewrites
from jaxpop.compiler.rules.moves import RULES as MOVES
from jaxpop.compiler.rules.moves import row, stacked
from jaxpop.compiler.rules.operation import Jaxpr, Operation, Rule, Translator

CALLS = ("jit", "closed_call", "eval_jaxpr", "remat2", "custom_jvp_call", "custom_vjp_call")
_WORK_PER_ENTRY = 6  # operations of a scan that may be written out, for each entry that is held


def work(jaxpr: Jaxpr) -> int:
    """About how many operations the program would be if its arrays were held."""
    return sum(
        sum(map(work, jaxprs_in_params(eqn.params)))
        or sum(math.prod(v.aval.shape) for v in eqn.outvars if eqn.primitive.name not in MOVES)
        for eqn in jaxpr.eqns
    )


class _Slots:
    """Arrays that come out of a loop or a branch: small ones as values, the others in memory."""

    def __init__(self, likes: Sequence[Array], memory: Callable[[int], Array]) -> None:
        self.likes = likes
        self.stored = {
            i: memory(i) for i, a in enumerate(likes) if a.size > arrays.limits.get().dense
        }

    def values(self, given: Sequence[Array]) -> list[Value]:
        held = (a for i, a in enumerate(given) if i not in self.stored)
        return [a[index] for a in held for index in arrays.indices(a.shape)]

    def put(self, given: Sequence[Array]) -> list[Value]:
        values, changing = self.values(given), {a.buffer for a in self.stored.values()}
        new = {i: given[i] for i, slot in self.stored.items() if given[i].buffer is not slot.buffer}
        for i, array in new.items():
            if array.reads & (changing - {self.stored[i].buffer}) or array.shifts & changing:
                new[i] = arrays.copied(array)
        for i, array in new.items():
            arrays.write(self.stored[i], array)
        return values

    def get(self, values: Sequence[Value]) -> list[Array]:
        rest = iter(values)
        return [
            self.stored.get(i)
            or arrays.of_items(a.shape, a.dtype, [*itertools.islice(rest, a.size)])
            for i, a in enumerate(self.likes)
        ]


def _carried(translator: Translator, firsts: Sequence[Array]) -> _Slots:
    return _Slots(firsts, lambda i: translator.writable(firsts[i], [*firsts[:i], *firsts[i + 1 :]]))


def _while(op: Operation) -> list[Array]:
    p, run = op.params, op.translator.run
    tested, kept = p["cond_nconsts"], p["cond_nconsts"] + p["body_nconsts"]
    if p["cond_jaxpr"].out_avals[0].shape:
        return rewrites.batched_while(op)
    constants, firsts = list(map(arrays.reusable, op.operands[:kept])), op.operands[kept:]

    def test(values: list[Value]) -> Value:
        with op.translator.keeping(carries := slots.get(values)):
            return run(p["cond_jaxpr"], constants[:tested] + carries)[0][()]

    def advance(values: list[Value]) -> list[Value]:
        return slots.put(run(p["body_jaxpr"], constants[tested:] + slots.get(values)))

    with op.translator.keeping(constants):
        slots = _carried(op.translator, firsts)
        return slots.get(program.loop(slots.values(firsts), test, advance, may_be_long=True))


def _scan(op: Operation) -> list[Array]:
    body, length = op.params["jaxpr"], op.params["length"]
    # The versions of JAX record these counts differently, but the shapes tell them.
    carried = sum(a.shape == shape for a, shape in zip(body.out_avals, op.shapes, strict=True))
    whole = sum(a.shape == x.shape for a, x in zip(body.in_avals, op.operands, strict=True))
    constants = list(map(arrays.reusable, op.operands[: whole - carried]))
    firsts, sliced = op.operands[whole - carried : whole], op.operands[whole:]

    def once(number: arrays.Place, carries: list[Array]) -> tuple[arrays.Place, list[Array]]:
        place = length - 1 - number if op.params["reverse"] else number
        return place, op.translator.run(body, constants + carries + [row(x, place) for x in sliced])

    def advance(number: Value, values: list[Value]) -> list[Value]:
        place, results = once(number, slots.get(values))
        for stack, result in zip(stacks, results[carried:], strict=True):
            arrays.write(stack, result, lambda index: (place, *index))
        return slots.put(results[:carried])

    with op.translator.keeping(constants + sliced):
        if 0 < length * work(body) <= _WORK_PER_ENTRY * arrays.limits.get().dense or length == 1:
            rows: dict[arrays.Place, list[Array]] = {}
            for number in range(length):
                with op.translator.keeping([*itertools.chain(*rows.values())]):
                    place, results = once(number, firsts)
                firsts, rows[place] = results[:carried], results[carried:]
            columns = zip(*(rows[place] for place in range(length)), strict=True)
            return firsts + [
                stacked(c, 0, s) for c, s in zip(columns, op.shapes[carried:], strict=True)
            ]
        slots = _carried(op.translator, firsts)
        stacks = list(map(arrays.empty, op.shapes[carried:], op.dtypes[carried:]))
        values = slots.values(firsts)
        return slots.get(program.count(length, advance, values) if length else values) + stacks


def _cond(op: Operation) -> list[Array]:
    which, *operands = op.operands
    branches, operands = op.params["branches"], list(map(arrays.reusable, operands))
    if not isinstance(known := arrays.place_of(which[()]), Value):
        return op.translator.run(branches[arrays.clamped(known, len(branches) - 1)], operands)

    def among(first: int) -> list[Value]:
        def arm() -> list[Value]:
            return slots.put(op.translator.run(branches[first], operands))

        if first == len(branches) - 1:
            return arm()
        return program.branch(which[()] <= first, arm, lambda: among(first + 1))

    likes = list(map(arrays.empty, op.shapes, op.dtypes))
    slots = _Slots(likes, likes.__getitem__)
    with op.translator.keeping(operands):
        return slots.get(among(0))


def _external(op: Operation) -> list[Array]:
    def in_memory(array: Array) -> Buffer:
        if array.buffer is not None and array.buffer.kind in ("scratch", "operand"):
            return array.buffer
        if (items := array.items) is None:
            return arrays.copied(array).buffer  # type: ignore[return-value]
        return program.once(("operand", *items), items, lambda: in_memory(arrays.copied(array)))

    operands, results = (
        list(map(in_memory, op.operands)),
        list(map(arrays.empty, op.shapes, op.dtypes)),
    )
    program.Call(op.params["symbol"], operands, list(map(in_memory, results)))
    return results


def _platform(op: Operation) -> Array:
    """The compiler is none of XLA's platforms, so it takes the default."""
    if None not in op.params["platforms"]:
        raise program.Unsupported("code for particular platforms")
    number = program.constant(op.params["platforms"].index(None), op.dtype)
    return arrays.of_items((), op.dtype, [number])


def _call(op: Operation) -> list[Array]:
    return op.translator.run(op.params.get("jaxpr") or op.params["call_jaxpr"], op.operands)


RULES: dict[str, Rule] = {
    **dict.fromkeys(CALLS, _call),
    **{"while": _while, "scan": _scan, "cond": _cond},
    **{"external": _external, "platform_index": _platform},
}
