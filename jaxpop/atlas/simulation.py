"""One trajectory, kept whole."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from jaxpop.atlas.layout import attributes
from jaxpop.atlas.memory import require_memory
from jaxpop.checks import run_length
from jaxpop.definition import Model
from jaxpop.engine.compiled import cached
from jaxpop.engine.kernel import precision
from jaxpop.engine.loops import repeat
from jaxpop.engine.problem import Fixed, Problem

_PIECE = 1024  # steps per call, so that runs of any length share one compilation


def simulate(
    model: Model,
    steps: int,
    *,
    params: Mapping[str, Any] | None = None,
    x0: Any = None,
    transient: int = 0,
    dtype: Any = "float64",
    seed: int = 0,
) -> xr.DataArray:
    """The states at times `transient` to `transient + steps`, as a (`time`, `state`) array.

    Time 0 is the start. A stochastic model gets the same noise as in a sweep with no axes.

    Example:
        >>> import jaxpop as jp
        >>> jp.simulate(jp.models.logistic(), 2, params={"r": 2}, x0=0.25).values.ravel().tolist()
        [0.25, 0.375, 0.46875]
    """
    transient, steps = run_length(transient, steps, least=0)
    problem = Problem(model, params=params, x0=x0, dtype=dtype, seed=seed)
    size = (steps + 1) * (problem.size * problem.dtype.itemsize + 8)
    require_memory(
        f"A trajectory of {steps:,} steps", size, "keep fewer, or reduce it with jp.sweep"
    )
    states = np.empty((steps + 1, problem.size), problem.dtype)
    piece = cached(("simulate", problem.key), functools.partial(_piece_function, problem))
    with precision(problem.dtype):
        x, t, skipped = problem.fixed.x0, 0, transient
        for first in range(0, steps + 1, _PIECE):
            x, kept = piece(problem.fixed, x, t, skipped)
            states[first : first + _PIECE] = np.asarray(kept)[: steps + 1 - first]
            t, skipped = t + skipped + _PIECE, 0
    coordinates = {"time": transient + np.arange(steps + 1), "state": list(model.state)}
    return xr.DataArray(
        states, coordinates, ("time", "state"), model.name, attributes(problem.describe())
    )


def _piece_function(problem: Problem) -> Callable[..., Any]:
    @jax.jit
    def piece(fixed: Fixed, x: Any, t: Any, skipped: Any) -> Any:
        system = problem.system(fixed, jax.tree.map(lambda array: array[0], problem.example))
        x = repeat(skipped, lambda i, x: system.advance(x, t + i), x)
        times = t + skipped + jnp.arange(_PIECE)
        return jax.lax.scan(lambda x, t: (system.advance(x, t), x), x, times)

    return piece
