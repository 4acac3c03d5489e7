"""The digests by which the first release knew a model, a measure and an observer.

They hash the text of a lowered program, so each function here must trace exactly the operations
that the release did, in the same order. Nothing here is ever run.
"""

from __future__ import annotations

import dataclasses
import hashlib
from collections.abc import Callable
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.atlas.schema import Schema
from jaxpop.atlas.written import Written
from jaxpop.engine.devices import precision
from jaxpop.engine.identity import primitives_of
from jaxpop.engine.problem import Fixed, Problem
from jaxpop.measures.interface import Measure


def as_format_1(schema: Schema, written: Written) -> Schema:
    """The schema that the same call had in the first release."""
    settings = {name: value for name, value in schema.settings.items() if name != "long_period"}
    settings["fingerprint"] = fingerprint(written.problem)
    own = {measure.written.name: measure.written for measure in written.measures}
    dropped = {"reason"} - own.keys()
    with precision(written.problem.dtype):
        if "measures" in settings:
            built_in = settings["measures"][: len(settings["measures"]) - len(own)]
            settings["measures"] = [name for name in built_in if name not in dropped] + [
                f"{name} ({_of_measure(written.problem, measure)})" for name, measure in own.items()
            ]
        if written.observe:
            settings["observer"] = _digest(_trace(written.observe, written.problem.fixed.x0))
    variables = {name: v for name, v in schema.variables.items() if name not in dropped}
    return dataclasses.replace(schema, settings=settings, variables=variables)


def fingerprint(problem: Problem) -> str:
    def step(numbers: Any, x: Array, t: Any, key: Any) -> Array:
        return _bare_step(problem, numbers, x, t, key)

    with precision(problem.dtype):
        numbers = {k: np.zeros(np.shape(v), problem.dtype) for k, v in problem.fixed.params.items()}
        arguments = numbers, problem.fixed.x0, 0, jax.random.key(0)
        plain = _trace(step, *arguments)
        if "custom_jvp_call" in primitives_of(plain.jaxpr):
            return _digest(plain) + _digest(_trace(jax.jacfwd(step, 1), *arguments))
        return _digest(plain)


def _trace(function: Callable[..., Any], *arguments: Any) -> Any:
    def program(*arguments: Any) -> Any:
        return function(*arguments)

    return jax.jit(program, keep_unused=True).trace(*arguments)


def _literals(program: Any) -> list[Any]:
    found = []
    for eqn in program.eqns:
        found += [atom.val for atom in eqn.invars if hasattr(atom, "val")]
        for value in eqn.params.values():
            for inner in value if isinstance(value, tuple) else (value,):
                found += _literals(inner) if hasattr(inner, "eqns") else []
    return found


def _digest(traced: Any) -> str:
    digest = hashlib.sha256(traced.lower().as_text().encode())
    for constant in [*traced.jaxpr.consts, *_literals(traced.jaxpr)]:
        if getattr(constant, "ndim", 0):
            is_key = jax.dtypes.issubdtype(constant.dtype, jax.dtypes.prng_key)
            digest.update(np.array(jax.random.key_data(constant) if is_key else constant).tobytes())
    return digest.hexdigest()[:16]


def _bare_step(problem: Problem, numbers: Any, x: Array, t: Any, key: Any) -> Array:
    extras = {"t": t} if problem.model._takes_time else {}
    extras |= {"key": key} if problem.model._takes_key else {}
    return problem.model(x, **{**problem.params, **numbers}, **extras)


@dataclasses.dataclass(frozen=True)
class _Step:
    _advance: Callable[[Array, Any], Array]
    params: dict[str, Any]
    x: Array
    t: Array
    count: Array

    @cached_property
    def next(self) -> Array:
        return self._advance(self.x, self.t)

    @cached_property
    def jacobian(self) -> Array:
        return self.push(jnp.eye(len(self.x), dtype=self.x.dtype)).T

    def push(self, vectors: Array) -> Array:
        def along(vector: Array) -> tuple[Array, Array]:
            return jax.jvp(lambda x: self._advance(x, self.t), (self.x,), (vector,))

        return jax.vmap(along, out_axes=(None, 0))(vectors)[1]


def _of_measure(specific: Problem, measure: Measure) -> str:
    problem = specific.for_any_axes()

    def once(fixed: Fixed, cell: tuple[Array, Array], t: Array) -> Array:
        arrays = problem.parameters(fixed, cell[0])

        def advance(x: Array, t: Any) -> Array:
            key = None
            if problem.model._takes_key:
                key = jax.random.wrap_key_data(jnp.asarray(fixed.seed), impl="threefry2x32")
                for word in (cell[1][0], cell[1][1], t):
                    key = jax.random.fold_in(key, word)
            following = _bare_step(problem, arrays, x, t, key)
            return jnp.where((x == 0).all(), x, following) if undefined else following

        step: Any = _Step(advance, {**problem.params, **arrays}, jnp.asarray(fixed.x0), t, t)
        state = jax.tree.map(jnp.asarray, measure.start(step))
        shapes = jax.eval_shape(
            lambda state: measure.update(state, dataclasses.replace(step)), state
        )
        state = jax.tree.map(
            lambda a, b: jnp.broadcast_to(a, b.shape).astype(b.dtype), state, shapes
        )
        return jnp.asarray(measure.finish(measure.update(state, step), step))

    undefined = problem.dynamics.zero_is_undefined
    cell = np.zeros(len(problem.targets), problem.dtype), np.zeros(2, np.uint32)
    try:
        return _digest(_trace(once, problem.fixed, cell, jnp.zeros((), int)))
    except AttributeError:  # it reads something that a step did not have then
        return "another measure"
