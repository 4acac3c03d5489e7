"""Bifurcation theory needs a map that is the same at every step."""

from __future__ import annotations

import dataclasses
from typing import Any

from jaxpop.definition import Model
from jaxpop.definition.targets import require_model
from jaxpop.engine.iterate import repeat


def autonomous(model: Model) -> Model:
    """The model itself, or for a periodic one its map over a whole period from t = 0."""
    if require_model(model)._takes_key:
        raise ValueError(
            f"{model.name} is stochastic, so it has no fixed attractors or bifurcations; "
            "analyse a version without `key`."
        )
    if not model._takes_time:
        return model
    period = model.forcing_period
    if period is None:
        raise ValueError(
            f"{model.name} is time-dependent, so it has no fixed attractors or bifurcations; if "
            "it is periodic, declare forcing_period in jp.model to analyse its period map."
        )

    def step(x: Any, **params: Any) -> Any:
        block, structure = period if period <= 12 else 1, model._structure
        x = structure.flatten(x, "The state") if structure else x
        x = repeat(period, lambda t, x: model._flat_step(x, {**params, "t": t}), x, block)
        return model._as_written(x)

    return dataclasses.replace(model, _step=step, _takes_time=False, _about=None)
