"""Carries a fit's uncertainty through the engine."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
import xarray as xr

from jaxpop.atlas.pipeline import Pipeline
from jaxpop.atlas.plan import STEPS, TRANSIENT, SweepPlan
from jaxpop.atlas.schema import REGIME_FLAGS, attributes
from jaxpop.checks import warn, whole_number
from jaxpop.definition import Model
from jaxpop.engine.backend.interface import prepared
from jaxpop.engine.devices import precision
from jaxpop.engine.problem import Problem
from jaxpop.fitting import sampling
from jaxpop.fitting.parameters import first_guess
from jaxpop.fitting.prediction import Prediction
from jaxpop.fitting.resumption import fitted_estimator, fitted_problem, setup_of
from jaxpop.measures.selection import Selection
from jaxpop.regimes import Regime

_FEWEST_EFFECTIVE = 100  # draws; with fewer, a chance may be wrong by over 10 points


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
    """What the fitted model does, over parameters drawn in proportion to how well they fit.

    Args:
        model: the one that was fitted.
        fitted: the result of `jp.fit` for this model.
        draws: how many sets of parameters to run.
        x0: the start. By default it is the last census, of each replicate in turn.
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
    values = _drawn(problem, fitted, draws)
    cells = problem.cells(values, np.arange(draws, dtype=np.uint64)[:, None].view(np.uint32))
    if x0 is None and "last_state" in fitted:
        starts = fitted.last_state.dropna("replicate").values.astype(problem.dtype)
        if len(starts):
            cells = cells._replace(x0=np.resize(model._held(starts), (draws, problem.size)))
    runs = Pipeline(
        SweepPlan(
            Selection(problem, None, problem.size if problem.size <= 5 else 2), transient, steps
        )
    )
    ran, _ = prepared(backend, lambda chosen: runs.prepare(chosen, draws), model.name)
    found = runs(cells)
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


def _drawn(problem: Problem, fitted: xr.Dataset, draws: int) -> np.ndarray:
    setup, rng = setup_of(fitted), np.random.default_rng(problem.seed)
    if not setup.get("ridge"):
        if stuck := fitted.parameter.values[sampling.stuck(fitted)].tolist():
            warn(
                f"{', '.join(stuck)} could not be identified and stay at their estimates, "
                "so the uncertainty is understated; give them ranges in free."
            )
        return sampling.from_the_curvature(fitted, setup.get("freedom") or np.inf, draws, rng)
    estimator, bounds = fitted_estimator(problem, fitted)
    assert isinstance(estimator, Prediction)
    count = len(problem.varied)
    local = functools.partial(estimator.information, fitted.dispersion.values)
    centre = np.r_[first_guess(problem, bounds), setup["optimum"][count:]]
    with precision("float64"):
        points, worth = sampling.from_the_likelihood(
            local, np.array(setup["ridge"]), centre, draws, rng
        )
    if worth < min(_FEWEST_EFFECTIVE, draws / 4):
        warn(
            f"The ridge is so narrow that the draws are worth only {worth:.0f} independent ones, "
            "so the chances are rough; raise draws, or fix a parameter."
        )
    return bounds.bounded(points[:, :count])
