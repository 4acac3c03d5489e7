"""The time loop, which every analysis uses."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxpop.engine.system import Step, System

Carry = TypeVar("Carry")
Operands = TypeVar("Operands")


def repeat(
    count: Array | int, body: Callable[[Any, Carry], Carry], carry: Carry, block: int | None = None
) -> Carry:
    """Apply `body(i, carry)` for i = 0 .. count - 1, with `block` applications per iteration."""
    block = block or 1
    if isinstance(count, int) and count > block == 1:
        return jax.lax.fori_loop(0, count, body, carry)
    if isinstance(count, int) and count <= block:
        for i in range(count):
            carry = body(i, carry)
        return carry

    def run(first: Any, size: int, carry: Carry) -> Carry:
        def iterate(state: tuple[Any, Carry]) -> tuple[Any, Carry]:
            i, carry = state
            for offset in range(size):
                carry = body(i + offset, carry)
            return i + size, carry

        start = (jnp.asarray(first, int), carry)
        return jax.lax.while_loop(lambda state: state[0] + size <= count, iterate, start)[1]

    carry = run(0, block, carry)
    return carry if block == 1 else run(count - count % block, 1, carry)


def choose(condition: Any, if_true: Carry, if_false: Carry) -> Carry:
    """`jnp.where` over two pytrees of the same structure."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def when(
    condition: Array, function: Callable[[Operands], Carry], operands: Operands, otherwise: Carry
) -> Carry:
    """Like `lax.cond`, but even under `vmap` the function is run only if some cell needs it."""

    def once(state: tuple[Array, Carry]) -> tuple[Array, Carry]:
        return jnp.array(False), function(jax.lax.optimization_barrier((state[0], operands))[1])

    return jax.lax.while_loop(lambda state: state[0], once, (condition, otherwise))[1]


def follow(
    system: System,
    x: Array,
    t: Any,
    steps: Any,
    visit: Callable[[Carry, Step], Carry] = lambda seen, step: seen,
    seen: Any = None,
    block: int | None = None,
    step_at: Callable[[System, Array, Array, Array], Step] = Step,
) -> tuple[Array, Carry]:
    """The state `steps` on from `x` at time `t`, and `seen` after `visit` has seen each step."""

    def one_step(i: Array, carry: tuple[Array, Carry]) -> tuple[Array, Carry]:
        step = step_at(system, carry[0], t + i, i)
        seen = visit(carry[1], step)
        return step.next, seen

    return repeat(steps, one_step, (x, seen), block)
