"""Carries a fit's uncertainty through the engine."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import xarray as xr

from jaxpop.atlas.pipeline import Pipeline
from jaxpop.atlas.plan import STEPS, TRANSIENT, SweepPlan
from jaxpop.atlas.recorded import is_another_model, recorded_problem
from jaxpop.atlas.schema import REGIME_FLAGS, attributes
from jaxpop.checks import whole_number
from jaxpop.definition import Model
from jaxpop.engine.backend.interface import prepared
from jaxpop.engine.problem import Problem
from jaxpop.fitting.bounds import Bounds
from jaxpop.measures.selection import Selection
from jaxpop.regimes import Regime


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


def uncertainty(
    model: Model,
    fitted: xr.Dataset,
    *,
    draws: int = 2000,
    x0: Any = None,
    transient: int = TRANSIENT,
    steps: int = STEPS,
    seed: int = 0,
    backend: str = "auto",
) -> xr.Dataset:
    """What the fitted model does, over parameters drawn from the estimates' sampling distribution.

    Args:
        model: the one that was fitted.
        fitted: the result of `jp.fit` for this model.
        draws: how many sets of parameters to run.
        x0: the start, in place of the model's.
        transient: steps to discard.
        steps: steps to measure.
        seed: fixes the draws, and a stochastic model's noise.
        backend: `"auto"`, `"tuned"` or `"vmap"`, as in `sweep`.

    Returns:
        `probability` of each `outcome` (a regime), `lyapunov_interval` for the top exponent at the
        fit's level, and for each `draw` its `values`, `regime`, `period` and `lyapunov`.

    Examples:
        >>> import jaxpop as jp
        >>> model, counts = jp.models.ricker(), [20, 66, 180, 185, 190, 212, 195, 199, 207, 196]
        >>> spread = jp.uncertainty(model, jp.fit(model, counts), draws=100)
        >>> spread.probability.idxmax().item()
        'equilibrium'
    """
    problem = fitted_problem(model, fitted, x0=x0, seed=seed)
    names, draws = list(problem.varied), whole_number("draws", draws, 1, 10**6)
    if unknown := fitted.parameter.values[~fitted.identifiable].tolist():
        warnings.warn(
            f"{', '.join(unknown)} could not be identified and stay at their estimates, "
            "so the uncertainty is understated.",
            stacklevel=2,
        )
    bounds, estimate = Bounds(*fitted.valid_range.values.T, 1.0), fitted.estimate.values  # type: ignore[call-arg]
    centre = bounds.free(estimate)
    with np.errstate(all="ignore"):
        spread = np.nan_to_num(fitted.standard_error.values / bounds.slope(centre))
    normal = np.random.default_rng(problem.seed).multivariate_normal(
        0 * centre, np.nan_to_num(fitted.correlation), draws
    )
    values = np.where(fitted.identifiable, bounds.bounded(centre + spread * normal), estimate)
    runs = Pipeline(
        SweepPlan(
            Selection(problem, None, problem.size if problem.size <= 5 else 2), transient, steps
        )
    )
    ran, _ = prepared(backend, lambda chosen: runs.prepare(chosen, draws), model.name)
    found = runs(problem.cells(values, np.arange(draws, dtype=np.uint64)[:, None].view(np.uint32)))
    top, level = found["lyapunov"][:, 0], fitted.attrs["level"]
    tails = [(1 - level) / 2, (1 + level) / 2]
    defined = top[~np.isnan(top)]
    variables = {
        "probability": ("outcome", np.bincount(found["regime"], minlength=len(Regime))[1:] / draws),
        "lyapunov_interval": (
            "end",
            np.quantile(defined, tails, method="nearest") if defined.size else [np.nan] * 2,
        ),
        "values": (("draw", "parameter"), values),
        "regime": ("draw", found["regime"].astype(np.int8), REGIME_FLAGS),
        "period": ("draw", found["period"]),
        "lyapunov": ("draw", top),
    }
    labels = {
        "outcome": [r.name.lower() for r in Regime][1:],
        "end": ["low", "high"],
        "parameter": names,
    }
    return xr.Dataset(
        variables,
        labels,
        attributes({"analysis": "uncertainty", **problem.describe(), "level": level, **ran}),
    )
