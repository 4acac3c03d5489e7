"""One trajectory, kept whole."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from jaxpop.atlas.recording import Recorder
from jaxpop.atlas.schema import attributes
from jaxpop.checks import run_length
from jaxpop.definition import Model
from jaxpop.engine.backend.interface import prepared
from jaxpop.engine.memory import require_memory
from jaxpop.engine.problem import Problem


def simulate(
    model: Model,
    steps: int,
    *,
    params: Mapping[str, Any] | None = None,
    x0: Any = None,
    transient: int = 0,
    dtype: Any = "float64",
    seed: int = 0,
    backend: str = "auto",
) -> xr.DataArray:
    """The states at times `transient` to `transient + steps`, as a (`time`, `state`) array.

    Time 0 is the start. A stochastic model gets the same noise as in a sweep with no axes.

    Args:
        model: the model to run.
        steps: steps to take after the transient.
        params: values in place of the model's defaults.
        x0: the start, in place of the model's.
        transient: steps to discard.
        dtype: `"float64"` or `"float32"`.
        seed: fixes a stochastic model's noise.
        backend: `"auto"`, `"tuned"` or `"vmap"`, as in `sweep`.

    Returns:
        The states, with dimensions `time` and `state`.

    Examples:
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
    facts, recorder = prepared(backend, lambda chosen: Recorder(problem, chosen), model.name)
    states = recorder(problem.cells(), transient, steps + 1)[0]
    coordinates = {"time": transient + np.arange(steps + 1), "state": list(model.state)}
    return xr.DataArray(
        states,
        coordinates,
        ("time", "state"),
        model.name,
        attributes(problem.describe() | facts),
    )
