"""Keeps XLA's CPU back end from recomputing a shared value in every loop that uses it.

It makes one loop over the cells for each result, and copies all cheap operations upstream into each
of them. A norm that ten entries are divided by would be summed ten times.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Literal

from jaxpop.engine.lanes.exponential import exp

_WORTH_STORING = 8  # operations saved
_NEVER_COPIED = {"div", "exp", "expm1", "log", "log1p", "logistic", "pow", "rsqrt", "sqrt", "tanh"}


@jax.jit
def _identity(value: jax.Array) -> jax.Array:
    return jax.lax.optimization_barrier(value)


def stored(value: jax.Array) -> jax.Array:
    """XLA fuses across a barrier, but not across a call that it may not inline."""
    return set_xla_metadata(_identity(value), inlineable="false")


def with_shared_values(function: Callable[[Any], Any], argument: Any) -> Any:
    """`function(argument)`, storing each vector whose recomputation would cost more."""
    closed, result = jax.make_jaxpr(function, return_shape=True)(argument)
    jaxpr = closed.jaxpr
    values = dict(zip(jaxpr.constvars, closed.consts, strict=True))
    values.update(zip(jaxpr.invars, jax.tree.leaves(argument), strict=True))

    def variables(atoms: Any) -> set[Any]:
        return {atom for atom in atoms if not isinstance(atom, Literal)}

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else values[atom]

    users = Counter(var for eqn in jaxpr.eqns for var in variables(eqn.invars))
    users.update(variables(jaxpr.outvars))
    upstream: dict[Any, set[Any]] = {}  # the unstored vectors that each is computed from
    for eqn in jaxpr.eqns:
        name, inputs = eqn.primitive.name, list(map(read, eqn.invars))
        if name == "exp" and np.ndim(inputs[0]) == 1 and inputs[0].dtype == np.float64:
            values[eqn.outvars[0]] = stored(exp(inputs[0]))
            continue
        results = eqn.primitive.bind(*inputs, **eqn.params)
        results = results if eqn.primitive.multiple_results else [results]
        for var, value in zip(eqn.outvars, results, strict=True):
            if value.ndim == 1 and name not in _NEVER_COPIED:
                work = {var}.union(*(upstream.get(used, ()) for used in variables(eqn.invars)))
                if (users[var] - 1) * len(work) >= _WORTH_STORING:
                    value = stored(value)
                else:
                    upstream[var] = work
            values[var] = value
    return jax.tree.unflatten(jax.tree.structure(result), map(read, jaxpr.outvars))
