"""`scan` and `cond`, written again with `while` and `select`, which the interpreter can split."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn, jaxpr_as_fun

from jaxpop.engine.backend.lanes.values import is_plain
from jaxpop.engine.identity import primitives_of

REWRITTEN = ("scan", "cond")


def rewritten(eqn: JaxprEqn) -> Any:
    """A program that does what the equation does, or None to leave it to JAX."""
    name = eqn.primitive.name
    if name not in REWRITTEN or eqn.effects:
        return None
    avals: list[Any] = [var.aval for var in (*eqn.invars, *eqn.outvars)]
    function = _scan(eqn) if name == "scan" else _cond(eqn)
    if function is None or not all(map(is_plain, avals)):
        return None
    shapes = (jax.ShapeDtypeStruct(a.shape, a.dtype) for a in avals[: len(eqn.invars)])
    return jax.make_jaxpr(function)(*shapes)


def _cond(eqn: JaxprEqn) -> Callable[..., Any] | None:
    branches = eqn.params["branches"]
    # A loop in a branch that is not taken may never end, and some branches are for other devices.
    if eqn.params.get("branches_platforms") or any("while" in primitives_of(b) for b in branches):
        return None

    def select(index: Array, *operands: Array) -> list[Array]:
        results = [jaxpr_as_fun(branch)(*operands) for branch in branches]
        return [lax.select_n(index, *cases) for cases in zip(*results, strict=True)]

    return select


def _scan(eqn: JaxprEqn) -> Callable[..., Any] | None:
    body, length = eqn.params["jaxpr"], eqn.params["length"]
    outputs: list[Any] = [var.aval for var in eqn.outvars]
    # What is scanned over, or stacked, has one more dimension outside the body than inside.
    carried = sum(a.shape == b.shape for a, b in zip(outputs, body.out_avals, strict=True))
    whole = sum(v.aval.shape == b.shape for v, b in zip(eqn.invars, body.in_avals, strict=True))  # type: ignore[attr-defined]
    indexing: dict[str, Any] = {"axis": 0, "allow_negative_indices": False}

    def loop(*inputs: Array) -> list[Array]:
        def iterate(state: Any) -> Any:
            i, carry, stacks = state
            at = length - 1 - i if eqn.params["reverse"] else i
            items = (
                lax.dynamic_index_in_dim(a, at, keepdims=False, **indexing) for a in inputs[whole:]
            )
            results = jaxpr_as_fun(body)(*inputs[: whole - carried], *carry, *items)
            pairs = zip(stacks, results[carried:], strict=True)
            stacks = [lax.dynamic_update_index_in_dim(*pair, at, **indexing) for pair in pairs]
            return i + 1, list(results[:carried]), stacks

        stacks = [jnp.zeros(aval.shape, aval.dtype) for aval in outputs[carried:]]
        start = jnp.zeros((), int), list(inputs[whole - carried : whole]), stacks
        _, carry, stacks = lax.while_loop(lambda state: state[0] < length, iterate, start)
        return [*carry, *stacks]

    return loop if length else None
