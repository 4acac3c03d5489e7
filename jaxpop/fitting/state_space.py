"""Fits a model with noise of its own to counts with noise of theirs, by a particle filter."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.optimize import differential_evolution
from scipy.special import logsumexp

from jaxpop.atlas.execute.threads import default_threads, in_threads
from jaxpop.checks import finite_array, warn, whole_number
from jaxpop.engine.backend.cache import cached
from jaxpop.engine.devices import precision
from jaxpop.engine.memory import require_memory
from jaxpop.engine.problem import Problem
from jaxpop.fitting.bounds import Bounds
from jaxpop.fitting.estimator import Report, inputs_for, require_enough
from jaxpop.fitting.likelihoods import LIKELIHOODS
from jaxpop.fitting.objectives import Inputs
from jaxpop.fitting.observations import Observations
from jaxpop.fitting.parameters import FURTHEST, first_guess, scattered
from jaxpop.fitting.particle_filter import ParticleFilter, first_censuses
from jaxpop.fitting.response_surface import BATCH, minimised
from jaxpop.fitting.search import Optimum

_TOGETHER = BATCH // 2  # parameter values that run in one call, and share its random numbers
_SEARCH_SHARE = 4  # the search for the optimum's neighbourhood takes a quarter of the particles
_GENERATIONS = 150
_GATHERED = 5.0  # log likelihood, and one more for each unknown, over the better half of a search
_COLLAPSED = 2.0  # effective particles at a census
_ERRATIC = 2.5  # standard deviation of one run's log likelihood, beyond which intervals suffer


class StateSpace:
    """Its unknowns end with the log of each series' dispersion, unless that is given."""

    is_noisy, is_quick = True, False

    def __init__(
        self,
        problem: Problem,
        bounds: Bounds,
        observed: Observations,
        likelihood: str,
        particles: int,
        dispersion: Any,
        known_start: bool,
    ) -> None:
        self.problem, self.likelihood, self.known_start = problem, likelihood, known_start
        self.particles = whole_number("particles", particles, 16, 10**7)
        self.inputs = inputs = inputs_for(problem, bounds, observed, likelihood)
        self.series, self.noise = inputs.counts.shape[2], LIKELIHOODS[likelihood]
        held = 64 * _TOGETHER * default_threads() * self.particles * (problem.size + self.series)
        require_memory(f"A filter of {self.particles:,} particles", held, "use fewer")
        self.dispersion = None if dispersion is None else self._checked(dispersion)
        self.firsts = first_censuses(inputs, likelihood) * (not known_start)
        scored = np.arange(inputs.seen.shape[1]) >= self.firsts[:, None] + (not known_start)
        require_enough(inputs.seen[scored].sum(), len(problem.varied))
        self.method, self._runs = f"particle filter, {self.particles} particles", 0

    def _checked(self, dispersion: Any) -> np.ndarray:
        given = finite_array("dispersion", dispersion)
        if self.noise.dispersion is None:
            raise ValueError(f"The {self.likelihood} likelihood has no dispersion; leave it out.")
        if given.shape not in ((), (self.series,)) or (given <= 0).any():
            raise ValueError("dispersion must be a positive number, or one for each series.")
        return np.broadcast_to(given, self.series)

    def _run(self, points: np.ndarray, particles: int, whole: bool = False) -> Any:
        """The log likelihood for each row of unknowns; with `whole`, all that the filter finds."""
        model = ParticleFilter(self.problem, self.likelihood, particles, self.known_start)
        run = cached((model, whole), lambda: _compiled(model, whole))
        together = 1 if whole else _TOGETHER
        lots = -(-len(points) // together)
        padded = points[np.minimum(np.arange(lots * together), len(points) - 1)]
        count, results = len(self.problem.varied), [None] * lots
        first, self._runs = self._runs, self._runs + lots

        def one(number: int) -> None:
            lot = padded[number * together : (number + 1) * together]
            with precision(np.float64):
                values, logs = self.inputs.bounds.bounded(lot[:, :count]), lot[:, count:]
                arguments = values, logs, self.dispersion, self.inputs, self.firsts, first + number
                results[number] = jax.tree.map(np.asarray, run(*arguments))

        in_threads(one, range(lots), default_threads())
        return jax.tree.map(lambda *parts: np.concatenate(parts)[: len(points)], *results)

    def losses(self, points: np.ndarray) -> np.ndarray:
        return -self._run(points, self.particles)

    def _guess(self) -> np.ndarray:
        guess = first_guess(self.problem, self.inputs.bounds)
        if self.dispersion is not None or self.noise.dispersion is None:
            return guess
        if not self.noise.profiled:
            return np.r_[guess, np.full(self.series, 2.0)]
        counts, seen = self.inputs.counts, self.inputs.seen[:, 1:] & self.inputs.seen[:, :-1]
        changes = np.asarray(self.noise.residual(counts[:, 1:], counts[:, :-1], jnp.ones(())))
        spread = np.sqrt((seen * changes**2).sum((0, 1)) / np.maximum(seen.sum((0, 1)), 1))
        return np.r_[guess, np.log(np.where(spread > 0, spread / 4, 0.1))]

    def optima(self, starts: int) -> list[Optimum]:
        guess, seed = self._guess(), self.problem.seed % 2**32
        if not len(guess):
            return [minimised(self.losses, guess, np.empty((0, 0)), seed)]
        few = max(self.particles // _SEARCH_SHARE, min(self.particles, 128))
        members = max(starts, 4 * len(guess) + 4)

        def has_gathered(intermediate_result: Any) -> bool:
            losses = intermediate_result.population_energies
            return bool(np.median(losses) - losses.min() < _GATHERED + len(guess))

        found = differential_evolution(
            lambda points: -self._run(points.T, few),
            np.c_[guess - 1.2 * FURTHEST, guess + 1.2 * FURTHEST],
            strategy="randtobest1bin",
            maxiter=_GENERATIONS,
            tol=0,
            recombination=0.9,
            seed=seed,
            callback=has_gathered,
            polish=False,
            init=scattered(guess, members, seed),
            updating="deferred",
            vectorized=True,
        )
        better = found.population[np.argsort(found.population_energies)[: members // 2]]
        better = self._with_signs_as_guessed(better, guess)
        spread = np.atleast_2d(np.cov(better.T))
        covariance = (spread + np.diag(np.diag(spread))) / 4
        return [minimised(self.losses, np.median(better, 0), covariance, seed, least_rounds=2)]

    def _with_signs_as_guessed(self, points: np.ndarray, guess: np.ndarray) -> np.ndarray:
        """A standard deviation that was given no range fits as well with either sign."""
        bounds = self.inputs.bounds
        for i in np.flatnonzero(~np.isfinite(bounds.low) & ~np.isfinite(bounds.high)):
            if (opposite := points[:, i] * guess[i] < 0).any():
                turned = points.copy()
                turned[opposite, i] *= -1
                change = self.losses(turned[opposite]) - self.losses(points[opposite])
                points = turned if np.median(change) < _ERRATIC else points
        return points

    def profile(self, best: Optimum, start: np.ndarray, held: Sequence[int]) -> Optimum:
        rest = np.delete(np.arange(len(start)), held)

        def with_rest(values: np.ndarray) -> np.ndarray:
            points = np.tile(start, (len(values), 1))
            points[:, rest] = values
            return points

        covariance = np.linalg.inv(best.hessian[np.ix_(rest, rest)])
        found = minimised(lambda v: self.losses(with_rest(v)), start[rest], covariance, self._runs)
        return found._replace(unknowns=with_rest(found.unknowns[None])[0], hessian=best.hessian)

    def report(self, best: Optimum) -> Report:
        runs = self._run(np.tile(best.unknowns, (BATCH, 1)), self.particles, whole=True)
        totals, mean = runs.log_likelihood.sum((1, 2)), jax.tree.map(lambda a: a.mean(0), runs)
        # The filter's likelihood is unbiased, and its log is not. The error is the jackknife's.
        without = [logsumexp(np.delete(totals, i)) for i in range(BATCH)]
        error, spread = np.sqrt(BATCH - 1) * np.std(without), totals.std(ddof=1)
        fewest = mean.effective_particles.min()
        if fewest < _COLLAPSED or not spread < _ERRATIC:
            replicate, time = np.argwhere(mean.effective_particles == fewest)[0]
            warn(
                f"The particle filter collapses: census {time} of replicate {replicate} (from 0) "
                f"leaves {fewest:.1f} effective particles, and runs differ by {spread:.3g} in log "
                "likelihood. Use more particles, or a likelihood with more noise; the model may "
                "also be unable to give that count."
            )
        dispersion = self.dispersion
        if dispersion is None:
            logs = jnp.asarray(best.unknowns[len(self.problem.varied) :])
            dispersion = np.asarray(self.noise.from_log(logs, self.series))
        extras = {
            "log_likelihood_error": error,
            "effective_particles": (("replicate", "time"), mean.effective_particles),
            "filtered": (("replicate", "time", "state"), mean.states),
        }
        total, count = logsumexp(totals) - np.log(BATCH), len(best.unknowns)
        found = mean.predicted, mean.residuals, mean.states, np.zeros_like(self.inputs.seen)
        return Report(total, count, dispersion, *found, extras=extras)


def _compiled(model: ParticleFilter, whole: bool) -> Any:
    def run(
        values: Array,
        logs: Array,
        given: Array | None,
        inputs: Inputs,
        firsts: Array,
        number: Array,
    ) -> Any:
        key = jax.random.fold_in(jax.random.wrap_key_data(inputs.fixed.seed), number)
        noise, series = LIKELIHOODS[model.likelihood], inputs.counts.shape[2]
        found = model(
            values, noise.from_log(logs, series) if given is None else given, inputs, firsts, key
        )
        return found if whole else found.log_likelihood.sum()

    return jax.jit(jax.vmap(run, (0, 0, None, None, None, None)))
