"""JAX's primitives on whole arrays whose last axis is the cell."""

from __future__ import annotations

import functools
import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn

from jaxpop.engine.backend.lanes.entrywise import BINARY, COMBINERS, ELEMENTWISE, MOVES
from jaxpop.engine.backend.lanes.indexing import INDEXING, indexed
from jaxpop.engine.backend.lanes.sharing import stored
from jaxpop.engine.backend.lanes.values import Value, Whole, is_plain, joined, per_cell, varies
from jaxpop.engine.backend.tuning import LONGEST_SUM

_NATIVE = ELEMENTWISE | MOVES.keys() | {"dynamic_slice", "iota", "pad"}
_SUMS = {"dot_general", *(name for name in COMBINERS if not name.startswith("scatter"))}


def evaluate(
    eqn: JaxprEqn, inputs: list[Value], width: int, longest: int
) -> tuple[list[Value], bool]:
    """The results, and whether XLA's CPU back end can compile them inside a native function.

    Sums of up to `longest` terms are written out: they then vectorise along the cells, and need no
    library call.
    """
    name = eqn.primitive.name
    shape = getattr(eqn.outvars[0].aval, "shape", ()) if eqn.outvars else ()
    if not any(map(varies, inputs)):
        return _bind(eqn, *(joined(value, width) for value in inputs)), name in _NATIVE
    if not all(is_plain(var.aval) for var in (*eqn.invars, *eqn.outvars)):
        name = ""
    if name in ELEMENTWISE and (name != "bitcast_convert_type" or inputs[0].shape == shape):
        # Left to vmap, operands of unequal rank would have their cell axis moved to the front.
        spread = [jnp.broadcast_to(per_cell(value, width), (*shape, width)) for value in inputs]
        return [Whole(_bind(eqn, *spread)[0])], True
    if name in ("concatenate", "split", "squeeze", "stack", "unstack"):
        # Their axes count from the front, so they apply as they are; vmap would transpose.
        return list(map(Whole, _bind(eqn, *(per_cell(value, width) for value in inputs)))), True
    result = None
    if name == "broadcast_in_dim":
        dimensions = (*eqn.params["broadcast_dimensions"], len(shape))
        result = lax.broadcast_in_dim(per_cell(inputs[0], width), (*shape, width), dimensions)
    elif name == "reshape" and eqn.params["dimensions"] is None:
        result = per_cell(inputs[0], width).reshape(*shape, width)
    elif name.startswith("reduce") and name in COMBINERS:
        result = _reduced(
            per_cell(inputs[0], width), eqn.params["axes"], BINARY[COMBINERS[name]], longest
        )
    elif (
        name.startswith("cum")
        and name in COMBINERS
        and 0 < math.prod(shape)
        and max(shape) <= longest
    ):
        combine, array = BINARY[COMBINERS[name]], per_cell(inputs[0], width)
        result = lax.associative_scan(combine, array, eqn.params["reverse"], eqn.params["axis"])
    elif name == "dynamic_slice" and shape and not any(map(varies, inputs[1:])):
        corner = [joined(index, width) for index in inputs[1:]]
        result = lax.dynamic_slice(
            per_cell(inputs[0], width),
            [*corner, 0 * corner[0]],
            (*shape, width),
            allow_negative_indices=False,
        )
    elif name == "dynamic_update_slice" and shape and not any(map(varies, inputs[2:])):
        corner = [joined(index, width) for index in inputs[2:]]
        arrays = (per_cell(value, width) for value in inputs[:2])
        result = lax.dynamic_update_slice(*arrays, [*corner, 0 * corner[0]])  # type: ignore[call-arg]
    elif name == "dot_general":
        result = _product(eqn, inputs, width, longest)
    elif name in INDEXING:
        result = indexed(eqn, inputs, width)
    if result is not None:
        return [Whole(result)], True
    if width == 1:  # a callback may have no batching rule, and one cell needs none
        alone = _bind(eqn, *(per_cell(v, 1)[..., 0] if varies(v) else joined(v, 1) for v in inputs))
        return [Whole(result[..., None]) for result in alone], name in _NATIVE
    axes = [-1 if varies(value) else None for value in inputs]
    mapped = jax.vmap(functools.partial(_bind, eqn), axes, -1)(*(joined(v, width) for v in inputs))
    return list(map(Whole, mapped)), name in MOVES or name == "pad"


def written_out(eqn: JaxprEqn, inputs: list[Value], width: int) -> tuple[list[Value], bool]:
    """As `evaluate`, with each sum stored, or XLA would redo it for every row that uses it."""
    if eqn.primitive.name in (*_SUMS, *INDEXING) and not any(map(varies, inputs)):
        results, native = written_out(eqn, [Whole(per_cell(inputs[0], 1)), *inputs[1:]], 1)
        return [per_cell(result, 1)[..., 0] for result in results], native
    if eqn.primitive.name not in _SUMS:
        return evaluate(eqn, inputs, width, LONGEST_SUM)
    results, native = evaluate(eqn, inputs, width, LONGEST_SUM)
    return [Whole(stored(per_cell(result, width))) for result in results], native


def _bind(eqn: JaxprEqn, *arrays: Any) -> list[Any]:
    results = eqn.primitive.bind(*arrays, **eqn.params)
    return list(results) if eqn.primitive.multiple_results else [results]


def _reduced(array: Array, axes: Any, combine: Any, longest: int) -> Array | None:
    if not all(0 < array.shape[axis] <= longest for axis in axes):
        return None
    for axis in sorted(axes, reverse=True):
        parts = (lax.index_in_dim(array, i, axis, keepdims=False) for i in range(array.shape[axis]))
        array = functools.reduce(combine, parts)
    return array


def _product(eqn: JaxprEqn, inputs: list[Value], width: int, longest: int) -> Array | None:
    """A short inner product as a sum of outer products. A shared matrix is left to the library."""
    summed, batched = eqn.params["dimension_numbers"]
    lengths = [inputs[0].shape[axis] for axis in summed[0]]
    dtypes = {getattr(var.aval, "dtype", None) for var in (*eqn.invars, *eqn.outvars)}
    large_shared = any(not varies(v) and math.prod(v.shape) > 256 for v in inputs)
    if (
        not 0 < math.prod(lengths) <= longest
        or len(dtypes) > 1
        or np.dtype(bool) in dtypes
        or large_shared
    ):
        return None
    operands, ranks = [], []
    for value, inner, outer in zip(inputs, summed, batched, strict=True):
        free = [axis for axis in range(len(value.shape)) if axis not in (*inner, *outer)]
        operands.append(per_cell(value, width).transpose(*inner, *outer, *free, len(value.shape)))
        ranks.append(len(free))
    first = len(lengths) + len(batched[0])
    left = jnp.expand_dims(operands[0], range(first + ranks[0], first + sum(ranks)))
    right = jnp.expand_dims(operands[1], range(first, first + ranks[0]))
    terms = (left[index] * right[index] for index in itertools.product(*map(range, lengths)))
    return functools.reduce(jnp.add, terms)
