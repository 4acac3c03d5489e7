"""Maximum-likelihood estimates, with their uncertainty."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
import xarray as xr
from scipy import stats

from jaxpop.atlas.schema import attributes
from jaxpop.checks import finite_array, unknown, whole_number
from jaxpop.definition import Interval, Model
from jaxpop.engine.backend.cache import cached
from jaxpop.engine.devices import precision
from jaxpop.engine.problem import Problem
from jaxpop.engine.starts import quasi_random
from jaxpop.fitting.bounds import Bounds
from jaxpop.fitting.likelihoods import LIKELIHOODS
from jaxpop.fitting.objectives import Inputs, Objective
from jaxpop.fitting.observations import Observations, observations
from jaxpop.fitting.search import Optimum, Search

MOST_HIDDEN = 3000  # numbers; the Hessian over them is dense


def fit(
    model: Model,
    data: Any,
    free: Sequence[str] | Mapping[str, Any] | None = None,
    *,
    likelihood: str = "lognormal",
    observe: Any = None,
    params: Mapping[str, Any] | None = None,
    segment: int | None = None,
    mismatch: float = 0.2,
    starts: int = 32,
    level: float = 0.95,
    seed: int = 0,
) -> xr.Dataset:
    """Estimate parameters from counts taken one model step apart.

    If every state is observed, each census is predicted from the one before. Otherwise the series
    is cut into short segments, each with a hidden start (multiple shooting).

    Args:
        data: a census file, the result of `read_census` or `simulate`, or an array (time, stage).
        free: the parameters or entries to estimate, by default all; or a range for each.
        likelihood: `"lognormal"`, `"sqrt_normal"`, `"poisson"` or `"negative_binomial"`.
        observe: what each series counts: a state's name, `"total"`, or weights over the states.
        params: the fixed values, and the centre of the search for the free ones.
        segment: steps per segment; giving it forces multiple shooting.
        mismatch: how far, in logs, a segment may be expected to miss the next one's start.

    Returns:
        Along `parameter`: `estimate`, `standard_error`, `interval` and `identifiable`. Also
        `log_likelihood`, `aic`, `converged`, `dispersion`, `observed`, `predicted` and `residuals`.
    """
    problem, bounds = _free_parameters(model, free, params, seed)
    likelihood = str(likelihood).lower().replace("-", "_").replace(" ", "_")
    if likelihood not in LIKELIHOODS:
        raise unknown("likelihood", likelihood, LIKELIHOODS)
    if not 0 < level < 1 or not mismatch > 0:
        raise ValueError(
            "level must lie between 0 and 1, as 0.95 does, and mismatch must be positive."
        )
    observed = observations(model, data, observe)
    segment = _segment(observed, segment, problem.size)
    inputs = _inputs(problem, bounds, observed, likelihood, segment, mismatch)
    guess = np.where(
        np.isnan(problem.current), bounds.bounded(np.zeros(len(problem.varied))), problem.current
    )
    scatter = quasi_random(whole_number("starts", starts, 1, 4096), len(guess), problem.seed)
    # Most starts stay near the given values; some reach a thousand times further, for wrong units.
    reach = np.resize([0, 1, 2, 2, 3, 4, 7, 7], len(scatter)).astype(float)
    reach[1:] = np.maximum(reach[1:], 1)
    centres = bounds.free(guess) + reach[:, None] * (2 * scatter - 1)
    search = cached(
        ("fit", problem, likelihood, segment),
        lambda: Search(Objective(problem, likelihood, segment)),
    )
    with precision("float64"):
        optima = search.optima(centres, inputs)
        if not optima:
            raise ValueError(
                "No start gives these counts a finite likelihood; set params nearer the truth."
            )
        best = optima[0]
        evaluation = jax.tree.map(np.asarray, search.evaluate(best.unknowns, inputs))
        count = float(len(best.unknowns))
        if segment is not None:  # hidden states are partly fixed by each other
            data_only = np.asarray(search.curvature(best.unknowns, inputs, 0.0)[0])
            count = float(
                np.clip(
                    np.trace(np.linalg.pinv(best.hessian, 1e-12) @ data_only), len(guess), count
                )
            )
    profiled = LIKELIHOODS[likelihood].profiled
    spare = max(evaluation.used.sum() - count, 1)
    variables = _estimates(
        best,
        bounds,
        evaluation.used.sum() / spare if profiled else 1,
        spare if profiled else np.inf,
        level,
    )
    counts, score = observed.counts, evaluation.score
    count += counts.sizes["stage"] * profiled
    agreeing = sum(optimum.loss < best.loss + 0.01 for optimum in optima)
    variables |= {
        "log_likelihood": score.log_likelihood,
        "aic": 2 * count - 2 * score.log_likelihood,
        "converged": best.converged,
        "agreeing_starts": (
            (),
            agreeing,
            {"long_name": "of the 4 best, how many reached this optimum"},
        ),
        "dispersion": ("stage", score.dispersion),
        "observed": counts.drop_attrs(),
        "predicted": (counts.dims, np.where(evaluation.used, evaluation.predicted, np.nan)),
        "residuals": (
            counts.dims,
            np.where(evaluation.used, score.residuals.reshape(counts.shape), np.nan),
        ),
    }
    method = (
        "one step ahead" if segment is None else f"multiple shooting, {segment} steps a segment"
    )
    settings = {
        "analysis": "fit",
        **problem.describe(),
        "likelihood": likelihood,
        "method": method,
        "level": level,
    }
    names = list(problem.varied)
    result = xr.Dataset(
        variables,
        {"parameter": names, "against": names, "end": ["low", "high"]},
        attributes(settings),
    )
    if not best.converged:
        warnings.warn(
            "The fit did not converge; try more starts, or params nearer the truth.", stacklevel=2
        )
    return result


def _free_parameters(model: Model, free: Any, params: Any, seed: int) -> tuple[Problem, Bounds]:
    values = Problem(model, params=params).params
    if model._takes_key:
        raise ValueError(
            f"{model.name} has noise of its own; fit its version without `key`, since the "
            "likelihood supplies the noise."
        )
    asked = [free] if isinstance(free, str) else list(values if free is None else free)
    ranges: dict[str, Any] = {}
    for name in asked:
        value = values.get(name, 0.0)
        if free is None and not (
            isinstance(value, np.ndarray) and value.dtype.kind == "f" or type(value) is int
        ):
            continue
        entries = [index for index in np.ndindex(np.shape(value)) if len(index) < 2 or value[index]]
        for index in entries:
            entry = name + (f"[{','.join(map(str, index))}]" if index else "")
            ranges[entry] = free[name] if isinstance(free, Mapping) else None
    if not ranges:
        raise ValueError("There is nothing to estimate; name a parameter in free.")
    problem = Problem(model, list(ranges), params=params, seed=seed)
    ends = []
    for (name, given), target in zip(ranges.items(), problem.targets, strict=True):
        if target.parameter is None:
            raise ValueError(
                f"{name!r} is a state, which the counts supply; free takes parameters."
            )
        valid = model.ranges.get(target.parameter, Interval())
        wanted = valid if given is None else Interval.parse(given)
        if wanted.low < valid.low or wanted.high > valid.high:
            raise ValueError(
                f"The range {wanted} of {name} reaches outside its valid range {valid}."
            )
        ends.append((wanted.low, wanted.high))
    current = np.abs(np.nan_to_num(problem.current))
    return problem, Bounds(*np.array(ends).T, np.where(current > 0, current, 1))  # type: ignore[call-arg]


def _segment(observed: Observations, segment: int | None, size: int) -> int | None:
    if segment is None and observed.complete:
        return None
    replicates, length, series = observed.counts.shape
    least = size // series + 1  # or the hidden start could match the segment exactly
    segment = 2 * least + 2 if segment is None else whole_number("segment", segment, least)
    if replicates * -(-length // segment) * size > MOST_HIDDEN:
        raise ValueError(
            f"Multiple shooting would need over {MOST_HIDDEN} hidden numbers; use a longer "
            "segment, or fewer counts."
        )
    return min(segment, length)


def _inputs(
    problem: Problem,
    bounds: Bounds,
    observed: Observations,
    likelihood: str,
    segment: int | None,
    mismatch: float,
) -> Inputs:
    counts = observed.counts.values
    seen = ~np.isnan(counts)
    predicted = seen if segment else seen[:, :-1].all(2, keepdims=True) & seen[:, 1:]
    if predicted.sum() <= len(problem.varied) + (problem.size if segment else 0):
        raise ValueError(
            f"Only {predicted.sum()} counts can be predicted, too few for {len(problem.varied)} "
            "parameters; free fewer."
        )
    if likelihood == "lognormal" and (counts == 0).any():
        raise ValueError(
            "A count of zero has no logarithm; use likelihood 'sqrt_normal', 'poisson' or "
            "'negative_binomial'."
        )
    if not LIKELIHOODS[likelihood].profiled and (counts[seen] % 1).any():
        raise ValueError(
            f"The {likelihood} likelihood needs whole counts; use 'lognormal' or 'sqrt_normal'."
        )
    filled = finite_array("The counts", np.where(seen, counts, 1))
    return Inputs(
        problem.fixed,
        bounds,
        filled,
        seen,
        observed.weights,
        np.int64(observed.first_step),
        np.float64(mismatch),
    )


def _estimates(
    best: Optimum, bounds: Bounds, inflation: float, freedom: float, level: float
) -> dict[str, Any]:
    """Wald intervals on the unbounded scale, so that they stay within the valid ranges."""
    count, hessian = len(bounds.low), best.hessian
    others = np.linalg.pinv(hessian[count:, count:], 1e-12, hermitian=True)
    information = (
        hessian[:count, :count] - hessian[:count, count:] @ others @ hessian[count:, :count]
    )
    scale = np.sqrt(np.abs(np.diag(information)) + 1e-12)
    values, vectors = np.linalg.eigh(information / np.outer(scale, scale))
    flat = values < 1e-7
    covariance = (
        inflation
        * (vectors[:, ~flat] / values[~flat])
        @ vectors[:, ~flat].T
        / np.outer(scale, scale)
    )
    free, spread = best.unknowns[:count], np.sqrt(np.diag(covariance))
    unbounded = ~np.isfinite(bounds.low) & ~np.isfinite(bounds.high)
    identifiable = ((vectors[:, flat] ** 2).sum(1) < 1e-3) & (spread < np.where(unbounded, 1e3, 5))
    covariance *= np.outer(identifiable, identifiable)
    spread = np.where(identifiable, spread, np.nan)

    def limit(tail: float) -> float:
        return stats.norm.ppf(tail) if freedom == np.inf else stats.t.ppf(tail, freedom)

    interval = bounds.bounded(
        free + np.outer([-1, 1], limit((1 + level) / 2) * np.nan_to_num(spread))
    ).T
    interval[~identifiable] = np.column_stack([bounds.low, bounds.high])[~identifiable]
    with np.errstate(invalid="ignore"):
        correlation = covariance / np.outer(spread, spread)
    # The outline of the joint region of each pair: this parameter's coordinate at each vertex.
    opening = (
        np.sign(np.subtract.outer(range(count), range(count)))
        * np.arccos(np.clip(correlation, -1, 1))
        / 2
    )
    waves = np.cos(np.linspace(0, 2 * np.pi, 97)[:, None, None] + opening.T)
    outline = bounds.bounded(free + np.sqrt(stats.chi2.ppf(level, 2)) * spread * waves).T
    pair = ("parameter", "against")
    return {
        "estimate": ("parameter", bounds.bounded(free)),
        "standard_error": ("parameter", bounds.slope(free) * spread),
        "interval": (("parameter", "end"), interval),
        "identifiable": ("parameter", identifiable),
        "correlation": (pair, correlation),
        "confidence_region": ((*pair, "vertex"), outline),
        "valid_range": (("parameter", "end"), np.column_stack([bounds.low, bounds.high])),
    }
