"""Has XLA's CPU back end compile a whole program, loops included, as one native function.

By default it dispatches each operation of each iteration from its runtime, which costs more than
the arithmetic on a group of cells small enough to stay in cache.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata


def native_call(
    function: Callable[[list[jax.Array]], list[jax.Array]],
    arguments: list[Any],
    allowed: Callable[[], bool],
) -> list[jax.Array]:
    """`function(arguments)`, as a native function if `allowed()` once it has been traced.

    The arguments travel as one array, because jaxlib 0.10 aborts the process on a native function
    with an argument that the optimiser has left unused.
    """
    arguments = [jnp.asarray(argument) for argument in arguments]
    word = jax.dtypes.canonicalize_dtype(jnp.uint64)

    def to_words(array: jax.Array) -> jax.Array:
        if array.dtype != bool:
            array = lax.bitcast_convert_type(array, _unsigned(array))
        return array.astype(word).ravel()

    @jax.jit
    def native(words: jax.Array) -> list[jax.Array]:
        unpacked, first = [], 0
        for like in arguments:
            part = words[first : first + like.size].reshape(like.shape)
            bits = part.astype(_unsigned(like))
            unpacked.append(
                bits != 0 if like.dtype == bool else lax.bitcast_convert_type(bits, like.dtype)
            )
            first += like.size
        return function(unpacked)

    if any(jnp.iscomplexobj(argument) for argument in arguments):
        return function(arguments)
    results = native(jnp.concatenate([to_words(argument) for argument in arguments]))
    if not allowed():
        return results
    return set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")


def _unsigned(array: jax.Array) -> str:
    return f"uint{8 * array.dtype.itemsize}"
