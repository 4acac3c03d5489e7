"""Finds where a step switches between smooth pieces, and can hold it to one of them.

A switch has a gap, which is zero on its border, and a side: 1 where the gap is positive, else -1.
"""

from __future__ import annotations

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array
from jax.extend.core import JaxprEqn

from jaxpop.engine import identity
from jaxpop.engine.reading import equations
from jaxpop.engine.reading.equations import Jaxpr, Read

MOST_SWITCHES = 256  # in a step; later ones are left free
_LONGEST_LOOP = 32  # that is written out to reach the switches inside it
_COMPARISONS = {"gt": 1, "ge": 1, "lt": -1, "le": -1}  # the side on which each is true
_HELD = {*_COMPARISONS, "max", "min", "abs", "sign", "clamp", "searchsorted"}
_OTHERS = {"reduce_max", "reduce_min", "sort", "argmax", "argmin"}
_WRAPPING = "remainder"  # an angle that wraps crosses no border


def _kind(eqn: JaxprEqn) -> str:
    name = eqn.params.get("name")
    if eqn.primitive.name == "jit" and name in ("searchsorted", _WRAPPING):
        return str(name)
    if eqn.primitive.name == "custom_jvp_call":  # such as relu, whose rule only settles the tie
        inside = identity.primitives_of(equations.called(eqn))
        if inside & _HELD and inside <= {"jit", "max", "min", "convert_element_type"}:
            return "rectifier"
    return eqn.primitive.name


def has_switches(program: Jaxpr, from_state: Sequence[bool]) -> bool:
    """Whether the state decides between pieces of the step."""
    depends = equations.depending_on(program, from_state)
    for eqn in equations.bare(program).eqns:
        moving, kind = list(filter(depends, eqn.invars)), _kind(eqn)
        if kind in {*_HELD, *_OTHERS, "rectifier"}:
            if any(map(equations.is_real, moving)):
                return True
        elif moving and kind != _WRAPPING:
            if any(has_switches(*part[1:]) for part in equations.inner_programs(eqn, depends)):
                return True
    return False


class Piece:
    """Runs a program with each switch held to its entry of `sides`, or free if that is None."""

    def __init__(self, sides: Array | None) -> None:
        self._given, self._count = sides, 0
        self._gaps: list[Array] = []
        self._taken: list[Array] = []

    @property
    def gaps(self) -> Array:
        return jnp.concatenate([jnp.zeros(0), *self._gaps])

    @property
    def sides(self) -> Array:
        return jnp.concatenate([jnp.zeros(0), *self._taken])

    def run(self, program: Jaxpr, arguments: Sequence[Array]) -> list[Array]:
        return equations.evaluated(program, arguments, self._apply)

    def _is_above(self, gap: Array, freely: Array) -> Array:
        if self._count + gap.size > MOST_SWITCHES:
            return freely
        if self._given is not None:
            freely = self._given[self._count : self._count + gap.size].reshape(gap.shape) > 0
        self._count += gap.size
        self._gaps.append(gap.ravel().astype(float))
        self._taken.append(jnp.where(freely, 1.0, -1.0).ravel())
        return freely

    def _extreme(self, kind: str, a: Array, b: Array) -> Array:
        above = self._is_above(jnp.subtract(a, b), jnp.greater_equal(a, b))
        return jnp.where(above, *((a, b) if kind == "max" else (b, a)))

    def _apply(self, eqn: JaxprEqn, read: Read) -> list[Array]:
        kind, operands = _kind(eqn), list(map(read, eqn.invars))
        if kind in _HELD and all(map(equations.is_real, eqn.invars)):
            return [self._switch(kind, operands, equations.as_traced(eqn, operands)[0])]
        if kind in (*equations.CALLS, "rectifier"):
            return self.run(equations.called(eqn), operands)
        if kind == "cond":
            arms = [self.run(branch, operands[1:]) for branch in eqn.params["branches"]]
            return [jnp.stack(values)[operands[0]] for values in zip(*arms, strict=True)]
        if kind == "scan" and 0 < eqn.params["length"] <= _LONGEST_LOOP:
            if has_switches(body := eqn.params["jaxpr"], [True] * len(body.in_avals)):
                return self._written_out(eqn, operands)
        return equations.as_traced(eqn, operands)

    def _switch(self, kind: str, operands: list[Array], free: Array) -> Array:
        if kind in _COMPARISONS:
            flipped = _COMPARISONS[kind] < 0
            return self._is_above(jnp.subtract(*operands), free ^ flipped) ^ flipped
        if kind in ("max", "min"):
            return self._extreme(kind, *operands)
        if kind == "clamp":
            return self._extreme("min", self._extreme("max", operands[1], operands[0]), operands[2])
        if kind == "searchsorted":
            knots, x = operands[:2]
            passed = jnp.arange(len(knots)) < free[..., None]
            return self._is_above(jnp.asarray(x)[..., None] - knots, passed).sum(-1, free.dtype)
        x = jnp.asarray(operands[0])
        size = x if kind == "abs" else jnp.ones_like(x)
        return jnp.where(self._is_above(x, x >= 0), size, -size)

    def _written_out(self, eqn: JaxprEqn, operands: list[Array]) -> list[Array]:
        body, length, order = eqn.params["jaxpr"], eqn.params["length"], eqn.params["reverse"]
        # The versions of JAX record these counts differently, but the shapes tell them.
        carried, whole = (
            sum(a.shape == b.aval.shape for a, b in zip(*pair, strict=True))
            for pair in ((body.out_avals, eqn.outvars), (body.in_avals, eqn.invars))
        )
        constants, carries = operands[: whole - carried], operands[whole - carried : whole]
        rows, way = [], -1 if order else 1
        for place in range(length)[::way]:
            results = self.run(body, constants + carries + [x[place] for x in operands[whole:]])
            carries = results[:carried]
            rows.append(results[carried:])
        return carries + [jnp.stack(column) for column in zip(*rows[::way], strict=True)]
