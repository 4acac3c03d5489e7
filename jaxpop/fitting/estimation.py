"""Maximum-likelihood estimates, with their uncertainty."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from jaxpop.atlas.schema import attributes
from jaxpop.checks import unknown, warn, whole_number
from jaxpop.definition import Model
from jaxpop.definition.targets import require_model
from jaxpop.engine.devices import precision
from jaxpop.engine.problem import Problem
from jaxpop.fitting import caveats
from jaxpop.fitting.bounds import Bounds
from jaxpop.fitting.estimator import Estimator
from jaxpop.fitting.intervals import intervals
from jaxpop.fitting.likelihoods import LIKELIHOODS
from jaxpop.fitting.observations import Observations, observations
from jaxpop.fitting.parameters import free_parameters
from jaxpop.fitting.prediction import Prediction
from jaxpop.fitting.search import POLISHED, SAME_OPTIMUM, Optimum
from jaxpop.fitting.state_space import StateSpace

_MOST_KEPT = 64  # points of a ridge, from which `uncertainty` sets out


def fit(
    model: Model,
    data: Any,
    free: Sequence[str] | Mapping[str, Any] | None = None,
    *,
    method: str = "prediction",
    likelihood: str = "lognormal",
    interval: str = "auto",
    observe: Any = None,
    params: Mapping[str, Any] | None = None,
    segment: int | None = None,
    mismatch: float = 0.2,
    particles: int = 1000,
    dispersion: Any = None,
    x0: Any = None,
    starts: int = 32,
    level: float = 0.95,
    seed: int = 0,
) -> xr.Dataset:
    """Estimate parameters from counts taken one model step apart, which may have gaps.

    Args:
        model: the model to fit.
        data: a census file, the result of `read_census` or `simulate`, or an array (time, stage).
        free: the parameters or entries to estimate, by default all; or a range for each.
        method: `"prediction"` is for a model without noise. It predicts each census from those
            before, or if some states are not counted, short segments from hidden starts (multiple
            shooting). `"particle"` is for a model that takes `key`, whose counts have noise too.
        likelihood: how counts scatter: `"lognormal"`, `"sqrt_normal"`, `"normal"`, `"poisson"` or
            `"negative_binomial"`.
        interval: `"wald"`, from the curvature; `"profile"`, which is slower and more accurate; or
            `"auto"`, which follows the profile where the curvature misses it.
        observe: what each series counts: a state's name, `"total"`, or weights over the states.
        params: the fixed values, and the centre of the search for the free ones.
        segment: steps per segment; giving it forces multiple shooting.
        mismatch: how far, in logs, a segment may be expected to miss the next one's start.
        particles: how many the filter follows.
        dispersion: for the filter, the counts' standard deviation on the likelihood's scale, or the
            negative binomial's size. By default it is estimated.
        x0: for the filter, the state at the first census, if it is known. By default particles are
            drawn about the first count above zero, which is then left out of the likelihood.
        starts: how many points the search begins from.
        level: of the intervals and regions.
        seed: fixes the starts and the particles.

    Returns:
        Along `parameter`: `estimate`, `standard_error`, `interval`, `valid_range`, the `bound`
        that it has run to (or NaN), and whether it is `identifiable` and was `profiled`. For each
        pair, the `correlation` and the curvature's `confidence_region`. `notes` says what the
        counts could not tell.

        `log_likelihood`, `aic`, `converged`, and `agreeing_starts`: how many of the best four
        searches reached this optimum. For each series its `dispersion`, and for each count
        `observed`, `predicted` and the standardised `residuals`. `unused_counts` is how many
        played no part, and `last_state` is each replicate's at its last census with survivors.

        The filter adds `log_likelihood_error`, its Monte Carlo standard error; the number of
        `effective_particles` at each census; and `filtered`, the states' estimates.

    Examples:
        >>> import jaxpop as jp
        >>> counts = [20, 66, 180, 185, 190, 212, 195, 199, 207, 196]
        >>> jp.fit(jp.models.ricker(), counts).estimate.values.round().tolist()
        [1.0, 198.0]
    """
    likelihood = str(likelihood).lower().replace("-", "_").replace(" ", "_")
    for kind, name, known in (
        ("method", method, ("prediction", "particle")),
        ("likelihood", likelihood, tuple(LIKELIHOODS)),
        ("interval", interval, ("auto", "wald", "profile")),
    ):
        if name not in known:
            raise unknown(kind, name, known)
    if not 0 < level < 1 or not mismatch > 0:
        raise ValueError(
            "level must lie between 0 and 1, as 0.95 does, and mismatch must be positive."
        )
    _require_method(require_model(model), method, segment, x0 is not None or dispersion is not None)
    problem, bounds = free_parameters(model, free, params, x0, seed)
    observed = observations(model, data, observe, signed=not LIKELIHOODS[likelihood].positive)
    options: dict[str, Any] = {"segment": segment, "mismatch": mismatch}
    if method == "particle":
        options = {"particles": particles, "dispersion": dispersion, "known_start": x0 is not None}
    estimator = estimator_for(problem, bounds, observed, likelihood, options)
    with precision("float64"):
        if not (optima := estimator.optima(whole_number("starts", starts, 1, 4096))):
            raise ValueError(
                "No start gives these counts a finite likelihood; set params nearer the truth."
            )
        counts = observed.counts
        for _ in range(1 if estimator.is_noisy else 3):
            best, report = optima[0], estimator.report(optima[0])
            found = intervals(
                estimator, optima, bounds, report, level, interval, float(counts.max())
            )
            if found.better is None or estimator.is_noisy:
                break
            optima = [estimator.profile(best, found.better.unknowns, []), *optima]
    converged, names = best.converged and found.better is None, list(problem.varied)
    agreeing = sum(optimum.loss < best.loss + SAME_OPTIMUM for optimum in optima[:POLISHED])
    is_sampled = found.fitting and isinstance(estimator, Prediction) and estimator.segment is None
    grave, slight = caveats.on_parameters(names, found)
    grave += caveats.on_unused(report.unused, counts.time.values)
    variables = found.variables | {
        "log_likelihood": report.log_likelihood,
        "aic": 2 * report.unknowns - 2 * report.log_likelihood,
        "converged": converged,
        "agreeing_starts": (
            (),
            agreeing,
            {"long_name": "of the 4 best, how many reached this optimum"},
        ),
        "dispersion": ("stage", report.dispersion),
        "observed": counts.drop_attrs(),
        "predicted": (counts.dims, report.predicted),
        "residuals": (counts.dims, report.residuals),
        "unused_counts": int(report.unused.sum()),
        "last_state": (("replicate", "state"), _last_states(report.states, counts.values)),
        "notes": "; ".join(grave + slight),
        **(report.extras or {}),
    }
    settings = {"analysis": "fit", **problem.describe(), "likelihood": likelihood, "level": level}
    settings |= {"method": estimator.method, "interval_method": interval}
    settings["setup"] = {  # what `likelihood_surface` needs to go on from here
        "options": {name: np.asarray(value).tolist() for name, value in options.items()},
        "weights": observed.weights.tolist(),
        "first_step": observed.first_step,
        "unit": bounds.unit.tolist(),
        "optimum": best.unknowns.tolist(),
        "loss": best.loss,
        "hessian": best.hessian.tolist() if estimator.is_noisy else None,
        "freedom": report.freedom if np.isfinite(report.freedom) else None,
        "ridge": _spaced(found.fitting) if is_sampled else None,
    }
    if grave:
        warn(f"Take care with this fit: {'; '.join(grave)}.")
    if not converged:
        warn("The fit did not converge; try more starts, or params nearer the truth.")
    labels = {
        "parameter": names,
        "against": names,
        "end": ["low", "high"],
        "state": list(model.state),
    }
    return xr.Dataset(variables, labels, attributes(settings))


def _spaced(points: list[Optimum]) -> list[list[float]]:
    picks = np.unique(np.linspace(0, len(points) - 1, _MOST_KEPT).astype(int))
    return [points[i].unknowns.tolist() for i in picks]


def _last_states(states: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """NaN for a replicate that has none."""
    is_alive = (np.nan_to_num(counts) != 0).any(2) & np.isfinite(states).all(2)
    last = states[range(len(states)), -1 - is_alive[:, ::-1].argmax(1)]
    return np.where(is_alive.any(1)[:, None], last, np.nan)


def estimator_for(
    problem: Problem,
    bounds: Bounds,
    observed: Observations,
    likelihood: str,
    options: dict[str, Any],
) -> Estimator:
    kind = StateSpace if "particles" in options else Prediction
    return kind(problem, bounds, observed, likelihood, **options)


def _require_method(model: Model, method: str, segment: int | None, for_filter: bool) -> None:
    if method == "particle" and not model._takes_key:
        raise ValueError(
            f"{model.name} has no noise of its own for a particle filter to follow; "
            "give its step a keyword `key`, and draw the noise from that."
        )
    if method != "particle" and model._takes_key:
        raise ValueError(
            f"{model.name} has noise of its own; use method='particle', or fit its version "
            "without `key`, for which the likelihood supplies the noise."
        )
    if segment is not None if method == "particle" else for_filter:
        names = "segment is" if method == "particle" else "x0 and dispersion are"
        raise ValueError(f"{names} not for method={method!r}; leave that out.")
