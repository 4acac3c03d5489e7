"""What a way of fitting offers to the intervals and surfaces that are built on it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from jaxpop.engine.problem import Problem
from jaxpop.fitting.bounds import Bounds
from jaxpop.fitting.likelihoods import LIKELIHOODS
from jaxpop.fitting.objectives import Inputs
from jaxpop.fitting.observations import Observations
from jaxpop.fitting.search import Optimum


class Report(NamedTuple):
    log_likelihood: float
    unknowns: float  # their effective number, for AIC
    dispersion: np.ndarray
    predicted: np.ndarray
    residuals: np.ndarray
    states: np.ndarray  # (replicate, time, state), with NaN where they are not known
    unused: np.ndarray  # of the counts
    observations: int = 0  # if their spread was estimated from the residuals, their number
    freedom: float = np.inf  # and then the degrees of freedom that are left
    extras: dict[str, Any] | None = None


class Estimator(Protocol):
    """Its unknowns are the free parameters, on the scale without bounds, and then any others."""

    method: str
    is_noisy: bool
    is_quick: bool  # enough to be profiled without being asked

    def optima(self, starts: int) -> list[Optimum]:
        """The best first."""

    def report(self, best: Optimum) -> Report: ...

    def losses(self, points: np.ndarray) -> np.ndarray: ...

    def profile(self, best: Optimum, start: np.ndarray, held: Sequence[int]) -> Optimum:
        """The optimum near `start`, with the `held` unknowns left as they are."""


def inputs_for(
    problem: Problem, bounds: Bounds, observed: Observations, likelihood: str, mismatch: float = 1
) -> Inputs:
    counts = observed.counts.values
    seen = ~np.isnan(counts)
    if likelihood == "lognormal" and (counts == 0).any():
        raise ValueError(
            "A count of zero has no logarithm; use likelihood 'sqrt_normal', 'poisson' or "
            "'negative_binomial'."
        )
    if not LIKELIHOODS[likelihood].profiled and (counts[seen] % 1).any():
        raise ValueError(
            f"The {likelihood} likelihood needs whole counts; use 'lognormal' or 'sqrt_normal'."
        )
    numbers = np.int64(observed.first_step), np.float64(mismatch)
    return Inputs(
        problem.fixed, bounds, np.where(seen, counts, 1), seen, observed.weights, *numbers
    )


def require_enough(predicted: int, parameters: int, hidden: int = 0) -> None:
    if predicted <= parameters + hidden:
        raise ValueError(
            f"Only {predicted} counts can be predicted, too few for {parameters} parameters; "
            "free fewer."
        )


def along_the_ridge(best: Optimum, held: Sequence[int], values: np.ndarray) -> np.ndarray:
    """The unknowns that a quadratic loss would favour, for each row of values of the held ones."""
    rest = np.delete(np.arange(len(best.unknowns)), held)
    inverse = np.linalg.pinv(best.hessian[np.ix_(rest, rest)], 1e-9, hermitian=True)
    shift = np.zeros((*np.shape(values)[:-1], len(best.unknowns)))
    shift[..., held] = values - best.unknowns.take(held)
    shift[..., rest] = -shift[..., held] @ best.hessian.take(held, 0)[:, rest] @ inverse
    return best.unknowns + shift
