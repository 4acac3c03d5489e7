"""Runs a traced program one equation at a time, so that some can be replaced."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias

import jax.numpy as jnp
from jax import Array
from jax.extend.core import JaxprEqn, Literal, Var

Jaxpr: TypeAlias = Any  # open or closed; the versions of JAX differ in their classes
Atom: TypeAlias = Var | Literal
Read: TypeAlias = Callable[[Atom], Array]
CALLS = ("jit", "closed_call", "remat2")  # they do nothing but run the program that they hold


def bare(program: Jaxpr) -> Jaxpr:
    return getattr(program, "jaxpr", program)


def called(eqn: JaxprEqn) -> Jaxpr:
    return eqn.params.get("jaxpr") or eqn.params["call_jaxpr"]


def is_real(atom: Atom) -> bool:
    return bool(jnp.issubdtype(getattr(atom.aval, "dtype", bool), jnp.floating))


def as_traced(eqn: JaxprEqn, operands: Sequence[Array], **changes: object) -> list[Array]:
    with eqn.ctx.manager:
        found = eqn.primitive.bind(*operands, **eqn.primitive.get_bind_params(eqn.params | changes))
    return list(found) if eqn.primitive.multiple_results else [found]


def evaluated(
    program: Jaxpr, arguments: Sequence[Array], apply: Callable[[JaxprEqn, Read], Sequence[Array]]
) -> list[Array]:
    jaxpr = bare(program)
    values = dict(zip(jaxpr.constvars, getattr(program, "consts", ()), strict=True))
    values.update(zip(jaxpr.invars, arguments, strict=True))

    def read(atom: Atom) -> Array:
        return atom.val if isinstance(atom, Literal) else values[atom]

    for eqn in jaxpr.eqns:
        values.update(zip(eqn.outvars, apply(eqn, read), strict=True))
    return list(map(read, jaxpr.outvars))


def depending_on(program: Jaxpr, inputs: Iterable[bool]) -> Callable[[Atom], bool]:
    """Whether a value is computed from the marked inputs."""
    marked = {var for var, mark in zip(bare(program).invars, inputs, strict=True) if mark}

    def depends(atom: Atom) -> bool:
        return not isinstance(atom, Literal) and atom in marked

    for eqn in bare(program).eqns:
        if any(map(depends, eqn.invars)):
            marked.update(eqn.outvars)
    return depends


def inner_programs(
    eqn: JaxprEqn, depends: Callable[[Atom], bool]
) -> list[tuple[str, Jaxpr, list[bool]]]:
    """Those of a call, a loop or a branch: the name of each, and which of its inputs depend."""
    marks, name = list(map(depends, eqn.invars)), eqn.primitive.name
    if name in CALLS:
        return [("jaxpr", called(eqn), marks)]
    if name == "cond":
        return [("branches", branch, marks[1:]) for branch in eqn.params["branches"]]
    keys = {"scan": ["jaxpr"], "while": ["cond_jaxpr", "body_jaxpr"]}.get(name, [])
    return [(k, eqn.params[k], [any(marks)] * len(bare(eqn.params[k]).invars)) for k in keys]
