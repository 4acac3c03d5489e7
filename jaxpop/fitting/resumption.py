"""From the result of a fit back to the problem and the estimator that made it."""

from __future__ import annotations

import json
from typing import Any

import numpy as np
import xarray as xr

from jaxpop.atlas.recorded import is_another_model, recorded_problem
from jaxpop.definition import Model
from jaxpop.engine.problem import Problem
from jaxpop.fitting.bounds import Bounds
from jaxpop.fitting.estimation import estimator_for
from jaxpop.fitting.estimator import Estimator
from jaxpop.fitting.observations import Observations


def fitted_problem(model: Model, fitted: xr.Dataset, **settings: Any) -> Problem:
    if not isinstance(fitted, xr.Dataset) or fitted.attrs.get("analysis") != "fit":
        raise TypeError("fitted must be the result of jp.fit.")
    problem = recorded_problem(model, fitted.attrs, fitted.parameter.values.tolist(), **settings)
    if is_another_model(problem, fitted.attrs):
        raise ValueError(
            f"This is not the {fitted.attrs['model']} that was fitted; pass that model, with any "
            "function that the fit had in params as its default."
        )
    return problem


def setup_of(fitted: xr.Dataset) -> dict[str, Any]:
    """Empty for a fit of the first release."""
    return json.loads(fitted.attrs.get("setup", "{}"))


def fitted_estimator(problem: Problem, fitted: xr.Dataset) -> tuple[Estimator, Bounds]:
    if not (setup := setup_of(fitted)):
        raise ValueError("This fit was made by an earlier jaxpop; run jp.fit again.")
    low, high = fitted.valid_range.values.T
    bounds = Bounds(low, high, np.array(setup["unit"]))
    observed = Observations(fitted.observed, np.array(setup["weights"]), setup["first_step"])
    likelihood = fitted.attrs["likelihood"]
    return estimator_for(problem, bounds, observed, likelihood, setup["options"]), bounds
