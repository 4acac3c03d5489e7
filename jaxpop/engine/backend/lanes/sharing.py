"""Keeps XLA's CPU back end from recomputing a shared value in every loop that uses it.

It makes one loop over the cells for each result, and copies all cheap operations upstream into each
of them. A norm that ten entries are divided by would be summed ten times.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Literal

from jaxpop.engine.backend.lanes.exponential import exp
from jaxpop.engine.backend.lanes.values import Split, Value, Whole

_WORTH_STORING = 8  # operations saved, in an innermost loop
_WORTH_STORING_ONCE = 40  # elsewhere, where each stored value also takes time to compile
_FREE = {"bitcast_convert_type", "broadcast_in_dim", "reshape", "slice", "squeeze", "transpose"}
_NEVER_COPIED = {"div", "exp", "expm1", "log", "log1p", "logistic", "pow", "rsqrt", "sqrt", "tanh"}


@jax.jit
def _identity(value: jax.Array) -> jax.Array:
    return jax.lax.optimization_barrier(value)


def stored(value: jax.Array) -> jax.Array:
    """XLA fuses across a barrier, but not across a call that it may not inline."""
    return set_xla_metadata(_identity(value), inlineable="false")


def _variables(atoms: Any) -> set[Any]:
    return {atom for atom in atoms if not isinstance(atom, Literal)}


def worth_storing(equations: list[Any], results: Any) -> set[Any]:
    """The variables of a one-cell program, outside its innermost loops, that should be stored."""

    def size(var: Any) -> int:
        return max(math.prod(getattr(var.aval, "shape", ())), 1)

    uses: Counter[Any] = Counter(_variables(results))
    for eqn in reversed(equations):  # a value that is only moved is used wherever its copy is
        for var in _variables(eqn.invars):
            spread = max(max(map(size, eqn.outvars), default=1) // size(var), 1)
            uses[var] += spread * (uses[eqn.outvars[0]] if eqn.primitive.name in _FREE else 1)
    chosen, upstream = set(), {}  # type: ignore[var-annotated]
    for eqn in equations:
        name = eqn.primitive.name
        if name == "while" or name in _NEVER_COPIED:
            continue
        work = set().union(*(upstream.get(var, ()) for var in _variables(eqn.invars)))
        for var in eqn.outvars:
            # One entry of a sum needs all of its terms.
            terms = max(max(map(size, eqn.invars), default=1) // size(var), 1)
            own = set() if name in _FREE else {(var, i) for i in range(min(terms, 8))}
            if name not in _FREE and (uses[var] - 1) * len(work | own) >= _WORTH_STORING_ONCE:
                chosen.add(var)
            else:
                upstream[var] = work | own
    return chosen


def stored_value(value: Value) -> Value:
    if isinstance(value, Split):
        return Split(value.shape, [stored(a) if a.ndim else a for a in value.entries])
    return Whole(stored(value.array)) if isinstance(value, Whole) else value


def with_shared_values(function: Callable[[Any], Any], argument: Any) -> Any:
    """`function(argument)`, storing each vector whose recomputation would cost more."""
    closed, result = jax.make_jaxpr(function, return_shape=True)(argument)
    jaxpr = closed.jaxpr
    values = dict(zip(jaxpr.constvars, closed.consts, strict=True))
    values.update(zip(jaxpr.invars, jax.tree.leaves(argument), strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else values[atom]

    users = Counter(var for eqn in jaxpr.eqns for var in _variables(eqn.invars))
    users.update(_variables(jaxpr.outvars))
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
                work = {var}.union(*(upstream.get(used, ()) for used in _variables(eqn.invars)))
                if (users[var] - 1) * len(work) >= _WORTH_STORING:
                    value = stored(value)
                else:
                    upstream[var] = work
            values[var] = value
    return jax.tree.unflatten(jax.tree.structure(result), map(read, jaxpr.outvars))
