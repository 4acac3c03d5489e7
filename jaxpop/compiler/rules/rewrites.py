"""Primitives that are written in JAX, with simpler ones. A PRNG key is held as one 64-bit word."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import jaxpr_as_fun
from jax.extend.random import threefry_prng_impl as threefry

from jaxpop.compiler import arrays
from jaxpop.compiler.arrays import Array, Index
from jaxpop.compiler.program import Value, convert
from jaxpop.compiler.rules import samplers
from jaxpop.compiler.rules.moves import stacked
from jaxpop.compiler.rules.operation import Operation, Rule

KEY, _HALF = np.dtype(np.uint64), np.dtype(np.uint32)


def _through(function: Callable[..., object], op: Operation, *operands: Array) -> list[Array]:
    shapes = (jax.ShapeDtypeStruct(a.shape, a.dtype) for a in operands)
    return op.translator.run(jax.make_jaxpr(function)(*shapes), operands)


def _cumulative(combine: Callable[[jax.Array, jax.Array], jax.Array], op: Operation) -> list[Array]:
    def function(x: jax.Array) -> jax.Array:
        axis, way = op.params["axis"], -1 if op.params["reverse"] else 1
        x = jnp.moveaxis(x, axis, 0)[::way]
        later = lax.scan(lambda total, term: (combine(total, term),) * 2, x[0], x[1:])[1]
        return jnp.moveaxis(jnp.concatenate([x[:1], later])[::way], 0, axis)

    return _through(function, op, *op.operands) if op.operands[0].size else op.operands


def batched_while(op: Operation) -> list[Array]:
    """`vmap` has left a condition for each entry of the carries' first axes."""
    p, tested = op.params, op.params["cond_nconsts"]
    kept, avals = (
        tested + p["body_nconsts"],
        p["cond_jaxpr"].in_avals[:tested] + p["body_jaxpr"].in_avals,
    )

    def function(*given: jax.Array) -> list[jax.Array]:
        def goes(carries: list[jax.Array]) -> jax.Array:
            return jaxpr_as_fun(p["cond_jaxpr"])(*given[:tested], *carries)[0]

        def advance(olds: list[jax.Array]) -> list[jax.Array]:
            go, news = goes(olds), jaxpr_as_fun(p["body_jaxpr"])(*given[tested:kept], *olds)
            masks = (lax.broadcast_in_dim(go, old.shape, range(go.ndim)) for old in olds)
            return list(map(lax.select, masks, news, olds))

        return lax.while_loop(lambda carries: goes(carries).any(), advance, list(given[kept:]))

    shapes = (jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in avals)
    return op.translator.run(jax.make_jaxpr(function)(*shapes), op.operands)


def _sorted(columns: Sequence[jax.Array], axis: int, keys: int) -> list[jax.Array]:
    """Each entry goes to the place that is the number of entries before it."""
    columns = [jnp.moveaxis(column, axis, -1) for column in columns]
    places = np.arange(columns[0].shape[-1], dtype=np.int32)
    before = jnp.asarray(places[None] < places[:, None])
    for key in reversed(columns[:keys]):
        a, b = key[..., None, :], key[..., None]
        before = (a < b) | (a == a) & (b != b) | before & ((a == b) | (a != a) & (b != b))
    arrives = before.sum(-1, np.int32)[..., None, :] == places[:, None]

    def placed(column: jax.Array) -> jax.Array:
        nothing = np.asarray(-0.0).astype(column.dtype)  # which leaves the sign of a zero
        return jnp.where(arrives, column[..., None, :], nothing).sum(-1, column.dtype)

    return [jnp.moveaxis(placed(column), -1, axis) for column in columns]


def _sort(op: Operation) -> list[Array]:
    how = op.params["dimension"], op.params["num_keys"]
    return _through(lambda *columns: _sorted(columns, *how), op, *op.operands)


def _wrapped(halves: Array) -> Array:
    def entry(index: Index) -> Value:
        return convert(halves[(*index, 0)], KEY) << 32 | convert(halves[(*index, 1)], KEY)

    return Array(halves.shape[:-1], KEY, entry, [halves])


def _unwrapped(keys: Array) -> Array:
    words = (lambda key: convert(key >> 32, _HALF), lambda key: convert(key, _HALF))
    halves = [arrays.mapped(word, keys.shape, _HALF, [keys]) for word in words]
    return stacked(halves, len(keys.shape), (*keys.shape, 2))


def _with_keys(function: Callable[..., jax.Array], signature: str, op: Operation) -> Array:
    """JAX's own definitions, so that the bits are its bits whatever its settings."""
    keys, *others = op.operands
    return _through(jnp.vectorize(function, signature=signature), op, _unwrapped(keys), *others)[0]


def _bits(op: Operation) -> Array:
    shape, width = op.params["shape"], op.params["bit_width"]
    axes = ",".join(f"n{i}" for i in range(len(shape)))
    return _with_keys(lambda key: threefry.random_bits(key, width, shape), f"(k)->({axes})", op)


def _split(op: Operation) -> Array:
    shape = op.params["shape"]
    axes = "".join(f"n{i}," for i in range(len(shape)))
    return _wrapped(_with_keys(lambda key: threefry.split(key, shape), f"(k)->({axes}k)", op))


def _seed(op: Operation) -> Array:
    return _wrapped(
        _through(jnp.vectorize(threefry.seed, signature="()->(k)"), op, *op.operands)[0]
    )


def _drawn(sampler: Callable[..., jax.Array], setting: str, op: Operation) -> list[Array]:
    def draw(halves: jax.Array, given: jax.Array) -> jax.Array:
        if halves.ndim > 1:
            return jax.vmap(draw)(halves, given)
        key = jax.random.wrap_key_data(halves, impl="threefry2x32")
        return sampler(key, given, op.params[setting])

    return _through(draw, op, _unwrapped(op.operands[0]), op.operands[1])


RULES: dict[str, Rule] = {
    "cumsum": functools.partial(_cumulative, operator.add),
    "cumprod": functools.partial(_cumulative, operator.mul),
    "cummax": functools.partial(_cumulative, jnp.maximum),
    "cummin": functools.partial(_cumulative, jnp.minimum),
    "random_wrap": lambda op: _wrapped(op.operands[0]),
    "random_unwrap": lambda op: _unwrapped(op.operands[0]),
    "random_fold_in": lambda op: _wrapped(_with_keys(threefry.fold_in, "(k),()->(k)", op)),
    **{"sort": _sort, "random_bits": _bits, "random_split": _split, "random_seed": _seed},
    "random_gamma": functools.partial(_drawn, samplers.gamma, "log_space"),
    "random_poisson": functools.partial(_drawn, samplers.poisson, "dtype"),
}
