"""Whether rare states can grow, along whatever the others do without them."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array

from jaxpop.atlas.execute.jobs import Execution, execute
from jaxpop.atlas.execute.work import Job
from jaxpop.atlas.grid import Grid, Tile
from jaxpop.atlas.pipeline import Pipeline
from jaxpop.atlas.plan import SweepPlan
from jaxpop.atlas.schema import Schema, Variable
from jaxpop.atlas.sweeping import sweep_variables
from jaxpop.checks import unknown
from jaxpop.definition import Model
from jaxpop.definition.logarithms import LOG_OF_ZERO
from jaxpop.definition.targets import require_model
from jaxpop.engine.backend.interface import Backend
from jaxpop.measures.invader import invader, with_zeros
from jaxpop.measures.selection import Selection
from jaxpop.regimes import Regime


def invasion(
    model: Model,
    over: Mapping[str, Any] | None = None,
    *,
    absent: str | Sequence[str],
    params: Mapping[str, Any] | None = None,
    x0: Any = None,
    transient: int | None = None,
    steps: int | None = None,
    max_period: int | None = None,
    dtype: Any = "float64",
    seed: int = 0,
    **execution: Unpack[Execution],
) -> xr.Dataset:
    """Run the resident with some states at zero, and give their growth rate when rare.

    Args:
        model: the model to run.
        over: values for each axis, by name, as in `sweep`. None gives one cell.
        absent: the invader's states. A key of a dict state stands for all its entries. They must
            stay at zero once they are there, and their entries of `x0` are ignored.
        params: values in place of the model's defaults.
        x0: the start, in place of the model's.
        transient: steps to discard.
        steps: steps to measure.
        max_period: the longest cycle looked for, as in `sweep`.
        dtype: `"float64"` or `"float32"`.
        seed: fixes a stochastic model's noise.
        **execution: `store`, `progress`, `backend` and the like, as in `sweep`.

    Returns:
        `invasion_rate`, the natural log of the invader's growth per step: it can invade where this
        is positive. `invasion_error` is its standard error. `regime` and `period` are the
        resident's.

    Examples:
        >>> import jaxpop as jp
        >>> model = jp.models.ricker_competition()
        >>> found = jp.invasion(model, {"a21": [0.5, 1.5]}, absent="N2", params={"r2": 1.0})
        >>> found.invasion_rate.values.round(6).tolist()
        [0.5, -0.5]
    """
    grid, rare = Grid(over), _marked(require_model(model), absent)
    full = grid.bind(model, params=params, x0=x0, dtype=dtype, seed=seed)
    names = [name for name, is_rare in zip(model.state, rare, strict=True) if is_rare]
    for name, target in zip(grid.names, full.targets, strict=True):
        if target.parameter is None and rare[target.entry]:
            raise ValueError(f"{name!r} is absent, so it cannot be an axis; remove it from one.")
    full.dynamics.require_derivative()
    fixed = {name: value for name, value in full.params.items() if name not in grid.names}
    resident = grid.bind(_resident(model, rare, full.x0), params=fixed, dtype=dtype, seed=seed)
    selection = Selection(resident, ["regime", "period", invader(full, rare)])
    pipeline = Pipeline(SweepPlan(selection, transient, steps, max_period=max_period))
    variables = {
        "invasion_rate": Variable(full.dtype, "invasion rate, natural log per step"),
        "invasion_error": Variable(full.dtype, "standard error of the invasion rate"),
        **{name: sweep_variables(pipeline.plan)[name] for name in ("regime", "period")},
    }
    settings = {
        "analysis": "invasion",
        **resident.describe(),
        **pipeline.plan.describe(),
        "absent": names,
    }
    job = Job(_Invasion(pipeline, names), Schema(grid, variables, {}, settings), pipeline.written)
    return execute(job, **execution)


def _marked(model: Model, absent: Any) -> np.ndarray:
    rare = np.zeros(len(model.state), bool)
    for name in [absent] if isinstance(absent, str) else absent:
        entries = [state == name or state.startswith(f"{name}[") for state in model.state]
        if not any(entries):
            raise unknown("state", name, model.state, model.name)
        rare |= entries
    if not rare.any():
        raise ValueError(
            f"absent is empty; name the invader's states, such as {model.state[-1]!r}."
        )
    return rare


def _resident(model: Model, rare: np.ndarray, x0: np.ndarray) -> Model:
    """With no resident at all, one state that stays at zero stands for it."""

    def step(x: Array, **params: Any) -> Array:
        whole = with_zeros(x, rare)
        whole = jnp.where(rare, LOG_OF_ZERO, whole) if model.logarithmic else whole
        following = model._flat_step(whole, params)[np.flatnonzero(~rare)]
        return jnp.zeros_like(x) if rare.all() else following

    state = tuple(name for name, is_rare in zip(model.state, rare, strict=True) if not is_rare)
    return dataclasses.replace(
        model,
        _step=step,
        x0=np.zeros(1) if rare.all() else x0[~rare],
        state=state or ("none",),
        angles={name: length for name, length in model.angles.items() if name in state},
        _structure=None,
        _about=None,
        logarithmic=model.logarithmic and not rare.all(),
    )


@dataclasses.dataclass
class _Invasion:
    pipeline: Pipeline
    absent: list[str]

    def prepare(self, backend: Backend, cells: int) -> None:
        self.pipeline.prepare(backend, cells)

    def batch(self) -> int:
        return self.pipeline.batch()

    def __call__(self, tile: Tile) -> dict[str, np.ndarray]:
        found = self.pipeline(tile)
        failed = np.isin(found["regime"], (Regime.DIVERGED, Regime.INFEASIBLE))
        rate, error, arrivals = np.where(failed[:, None], np.nan, found["invader"]).T
        if (arrivals > 0).any():
            raise ValueError(
                f"{', '.join(self.absent[:8])} would not stay at zero, since the other states give "
                "rise to them; name every stage of the invader in absent, and allow no immigration."
            )
        return {**found, "invasion_rate": rate, "invasion_error": error}
