"""Has XLA's CPU back end compile a whole program, loops included, as one native function.

By default it dispatches each operation of each iteration from its runtime, which costs more than
the arithmetic on a group of cells small enough to stay in cache.
"""

from __future__ import annotations

import functools
import re
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata

from jaxpop.engine.backend.lanes.sharing import stored
from jaxpop.engine.backend.lanes.values import is_plain


class NotNative(Exception):
    """The function has an operation that only XLA's runtime can dispatch."""


@functools.cache
def require_hints() -> None:
    """An XLA that ignores the hints inlines the call, and the tuned layout is then a slow one."""
    probe = jax.jit(lambda x: native_call(lambda words: [words[0] + 1], [x]))
    with jax.default_device(jax.local_devices(backend="cpu")[0]):
        text = probe.lower(np.zeros(2, np.uint32)).compile().as_text() or ""
    if not re.search(r" call\(.*xla_cpu_small_call", text):
        raise NotImplementedError("this version of JAX ignores the hint xla_cpu_small_call")


def native_call(
    function: Callable[[list[jax.Array]], list[jax.Array]], arguments: list[Any]
) -> list[jax.Array]:
    """`function(arguments)`, as a native function.

    The arguments travel as one array, because jaxlib 0.10 aborts the process on a native function
    with an argument that the optimiser has left unused.
    """
    if not all(is_plain(a) and a.dtype.kind != "c" for a in arguments):
        raise NotNative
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

    # The cells come last. Stored, they are transposed by XLA's library and not entry by entry.
    last = stored(arguments[-1])
    results = native(jnp.concatenate([to_words(argument) for argument in [*arguments[:-1], last]]))
    return set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")


def native_closure(function: Callable[[], Any]) -> Any:
    """The same for a function that finds its arguments in the enclosing scope."""
    closed, result = jax.make_jaxpr(function, return_shape=True)()
    traced = [i for i, value in enumerate(closed.consts) if isinstance(value, jax.core.Tracer)]
    if not traced:
        raise NotNative

    def evaluate(arguments: list[jax.Array]) -> list[jax.Array]:
        given = dict(zip(traced, arguments, strict=True))
        constants = [given.get(i, value) for i, value in enumerate(closed.consts)]
        return jax.core.eval_jaxpr(closed.jaxpr, constants)

    outputs = native_call(evaluate, [closed.consts[i] for i in traced])
    return jax.tree.unflatten(jax.tree.structure(result), outputs)


def _unsigned(array: jax.Array) -> str:
    return f"uint{8 * array.dtype.itemsize}"
