"""Fits a model without noise of its own, by its predictions one step or one segment ahead."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxpop.checks import whole_number
from jaxpop.engine.backend.cache import cached
from jaxpop.engine.problem import Problem
from jaxpop.fitting import gaps
from jaxpop.fitting.bounds import Bounds
from jaxpop.fitting.estimator import Report, inputs_for, require_enough
from jaxpop.fitting.likelihoods import LIKELIHOODS
from jaxpop.fitting.objectives import Objective
from jaxpop.fitting.observations import Observations
from jaxpop.fitting.parameters import first_guess, scattered
from jaxpop.fitting.search import Optimum, Search

MOST_HIDDEN = 3000  # numbers; the Hessian over them is dense
_FEW_HIDDEN = 100  # so that a search takes a fraction of a second
_TOGETHER = 64  # points in one call


class Prediction:
    is_noisy = False

    def __init__(
        self,
        problem: Problem,
        bounds: Bounds,
        observed: Observations,
        likelihood: str,
        segment: int | None,
        mismatch: float,
    ) -> None:
        self.problem, self.likelihood = problem, likelihood
        self.segment = segment = _segment(observed, segment, problem.size)
        self.inputs = inputs_for(problem, bounds, observed, likelihood, mismatch)
        seen = self.inputs.seen
        predicted = seen if segment else gaps.predictable(seen)
        require_enough(int(predicted.sum()), len(problem.varied), problem.size if segment else 0)
        self.has_gaps = segment is None and gaps.has_gaps(seen)
        self.is_quick = not segment or seen[..., 0].size / segment * problem.size <= _FEW_HIDDEN
        self.method = "one step ahead" + ", and across gaps" * self.has_gaps
        self.method = f"multiple shooting, {segment} steps a segment" if segment else self.method
        objective = Objective(problem, likelihood, segment, self.has_gaps)
        self.search = cached(("fit", objective), lambda: Search(objective))

    def optima(self, starts: int) -> list[Optimum]:
        guess = first_guess(self.problem, self.inputs.bounds)
        return self.search.optima(scattered(guess, starts, self.problem.seed), self.inputs)

    def profile(self, best: Optimum, start: np.ndarray, held: Sequence[int]) -> Optimum:
        return self.search.polish(start, self.inputs, held)

    def losses(self, points: np.ndarray) -> np.ndarray:
        return _in_lots(lambda lot: self.search.losses(lot, self.inputs), points)

    def information(
        self, dispersion: np.ndarray, points: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        return _in_lots(lambda lot: self.search.information(lot, self.inputs, dispersion), points)

    def report(self, best: Optimum) -> Report:
        found = jax.tree.map(np.asarray, self.search.evaluate(best.unknowns, self.inputs))
        count = float(len(best.unknowns))
        if self.segment is not None:  # hidden states are partly fixed by each other
            data_only = np.asarray(self.search.curvature(best.unknowns, self.inputs, 0.0)[0])
            effective = np.trace(np.linalg.pinv(best.hessian, 1e-12) @ data_only)
            count = float(np.clip(effective, len(self.problem.varied), count))
        used, score, seen = found.used, found.score, self.inputs.seen
        known = (whole := seen.all(2, keepdims=True)) | used.any(2, keepdims=True)
        known = known if self.segment or self.has_gaps else whole
        report = Report(
            float(score.log_likelihood),
            count,
            score.dispersion,
            np.where(used, found.predicted, np.nan),
            np.where(used, score.residuals.reshape(used.shape), np.nan),
            np.where(known, found.states, np.nan),
            seen & ~used & ~(whole & used.any((1, 2), keepdims=True)),
        )
        if not LIKELIHOODS[self.likelihood].profiled:
            return report
        return report._replace(
            unknowns=count + used.shape[2],
            observations=used.sum(),
            freedom=max(used.sum() - count, 1),
        )


def _in_lots(function: Callable[[np.ndarray], Any], points: np.ndarray) -> Any:
    """All of one size, so that it is compiled once."""
    lots = np.resize(points, (-(-len(points) // _TOGETHER), _TOGETHER, points.shape[1]))
    return jax.tree.map(lambda *parts: np.concatenate(parts)[: len(points)], *map(function, lots))


def _segment(observed: Observations, segment: int | None, size: int) -> int | None:
    if segment is None and observed.complete and observed.counts.notnull().all("stage").any():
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
