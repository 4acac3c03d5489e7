"""What is minimised: predictions from observed states, or multiple shooting from hidden ones."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpop.engine.problem import Problem
from jaxpop.engine.state import Cell
from jaxpop.fitting import gaps
from jaxpop.fitting.bounds import Bounds
from jaxpop.fitting.likelihoods import LIKELIHOODS, Score

_PASSES = 3  # across gaps, since each needs the ratios of the series' spreads from the one before


class Inputs(NamedTuple):
    """Passed as arguments, so that other data of the same shape compile nothing."""

    fixed: Any
    bounds: Bounds
    counts: Any  # (replicate, time, series), with 1 in the gaps
    seen: Any
    weights: Any
    first_step: Any
    mismatch: Any  # the standard deviation, in logs, of a jump between segments


class Evaluation(NamedTuple):
    score: Score
    predicted: Array
    used: Array
    penalty: Array
    inflation: Array  # of each count's variance, by a gap before it
    states: Array  # at each census, as well as they are known


@dataclass(frozen=True)
class Objective:
    """The unknowns are the free parameters, any searched dispersions, then any hidden states."""

    problem: Problem
    likelihood: str
    segment: int | None  # None: one step ahead
    has_gaps: bool = False

    def _sizes(self, inputs: Inputs) -> int:
        return inputs.counts.shape[2] * (LIKELIHOODS[self.likelihood].dispersion == "size")

    def _split(self, unknowns: Array, inputs: Inputs) -> tuple[Any, Array, Array]:
        free = len(self.problem.varied)
        sizes = free + self._sizes(inputs)
        values = inputs.bounds.bounded(unknowns[:free], jnp)
        return (
            self.problem.system(inputs.fixed, Cell(values, None)),
            unknowns[free:sizes],
            unknowns[sizes:],
        )

    def evaluate(self, unknowns: Array, inputs: Inputs) -> Evaluation:
        system, log_sizes, hidden = self._split(unknowns, inputs)
        if self.segment is not None:
            states, used, penalty = self._shoot(system, hidden, inputs)
            found = self._scored(states @ inputs.weights.T, used, log_sizes, inputs)
            return found._replace(penalty=penalty, states=states)
        if self.has_gaps:
            return self._across_gaps(system, log_sizes, inputs)
        following, used = self._one_step(system, inputs)
        return self._scored(following @ inputs.weights.T, used, log_sizes, inputs)

    def _scored(
        self,
        predicted: Array,
        used: Array,
        log_sizes: Array,
        inputs: Inputs,
        inflation: Array | None = None,
    ) -> Evaluation:
        noise = LIKELIHOODS[self.likelihood]
        predicted = jnp.where(used, noise.feasible(predicted), 1)
        wider = jnp.where(used, 1.0 if inflation is None else inflation, 1)
        counts, means, mask, factors = (
            a.reshape(-1, used.shape[2]) for a in (inputs.counts, predicted, used, wider)
        )
        score = noise.score(counts, means, mask, log_sizes, None if inflation is None else factors)
        states = inputs.counts @ jnp.linalg.pinv(inputs.weights).T
        return Evaluation(score, predicted, used, jnp.zeros(()), wider, states)

    def _across_gaps(self, system: Any, log_sizes: Array, inputs: Inputs) -> Evaluation:
        noise, (_, length, series) = LIKELIHOODS[self.likelihood], inputs.counts.shape
        to_state, times = jnp.linalg.pinv(inputs.weights), inputs.first_step + jnp.arange(length)

        def advance(counts: Array, t: Array) -> Array:
            return inputs.weights @ system.advance(to_state @ counts, t)

        def given(dispersion: Array) -> Evaluation:
            forecast = functools.partial(gaps.forecast, advance, noise, dispersion, times=times)
            found = jax.vmap(forecast)(inputs.counts, inputs.seen)
            used = jnp.asarray(gaps.predictable(inputs.seen))
            scored = self._scored(found.predicted, used, log_sizes, inputs, found.inflation)
            return scored._replace(states=found.filtered @ to_state.T)

        if not noise.profiled:
            return given(noise.from_log(log_sizes, series))
        if series == 1:
            return given(jnp.ones(1))

        def refine(dispersion: Array, _: None) -> tuple[Array, Evaluation]:
            return (found := given(dispersion)).score.dispersion, found

        passes = jax.lax.scan(refine, jnp.ones(series), length=_PASSES)[1]
        return jax.tree.map(lambda part: part[-1], passes)

    def information(
        self, unknowns: Array, inputs: Inputs, dispersion: Array
    ) -> tuple[Array, Array]:
        """The loss, and Fisher's information on the predictions at this dispersion."""
        noise = LIKELIHOODS[self.likelihood]

        def predictions(unknowns: Array) -> tuple[Array, Evaluation]:
            found = self.evaluate(unknowns, inputs)
            return noise.transform(found.predicted).ravel(), found

        slopes, found = jax.jacfwd(predictions, has_aux=True)(unknowns)
        weights = found.used / (noise.variance(found.predicted, dispersion) * found.inflation)
        return -found.score.log_likelihood, slopes.T * weights.ravel() @ slopes

    def loss(self, unknowns: Array, inputs: Inputs) -> Array:
        evaluation = self.evaluate(unknowns, inputs)
        return evaluation.penalty - evaluation.score.log_likelihood

    def _one_step(self, system: Any, inputs: Inputs) -> tuple[Array, Array]:
        known = inputs.seen.all(2, keepdims=True)
        states = jnp.where(
            known, inputs.counts @ jnp.linalg.pinv(inputs.weights).T, inputs.fixed.x0
        )
        times = inputs.first_step + jnp.arange(states.shape[1])
        following = jax.vmap(jax.vmap(system.advance), (0, None))(states, times)
        used = jnp.roll(known, 1, 1).at[:, 0].set(False) & inputs.seen
        return jnp.roll(following, 1, 1), used

    def _shoot(self, system: Any, hidden: Array, inputs: Inputs) -> tuple[Array, Array, Array]:
        """Hidden states are in logs, as counted populations are positive."""
        assert self.segment is not None
        replicates, length, _ = inputs.counts.shape
        starts = hidden.reshape(replicates, -1, self.problem.size)

        def run(start: Array, first: Array) -> tuple[Array, Array]:
            times = first + jnp.arange(self.segment)
            return jax.lax.scan(lambda x, t: (system.advance(x, t), x), jnp.exp(start), times)

        firsts = inputs.first_step + self.segment * jnp.arange(starts.shape[1])
        ends, states = jax.vmap(jax.vmap(run), (0, None))(starts, firsts)
        # Jumps are relative, but not so far down that an all but empty stage would dominate.
        floor = 1e-3 * jnp.where(inputs.seen, inputs.counts, 0).sum() / inputs.seen.sum()
        jumps = jnp.log((jnp.exp(starts[:, 1:]) + floor) / (jnp.maximum(ends[:, :-1], 0) + floor))
        states = states.reshape(replicates, -1, self.problem.size)[:, :length]
        return states, inputs.seen, ((jumps / inputs.mismatch) ** 2).sum() / 2

    def first_guess(self, free: Array, inputs: Inputs) -> Array:
        """All unknowns, given the parameters. Hidden states come from a run that the data steer."""
        log_sizes = jnp.full(self._sizes(inputs), 2.0)
        if self.segment is None:
            return jnp.concatenate([free, log_sizes])
        system = self._split(jnp.concatenate([free, log_sizes]), inputs)[0]
        typical = jnp.where(inputs.seen, inputs.counts, 0).sum() / inputs.seen.sum()

        def steer(x: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            counts, seen, t = row
            x = jnp.clip(jnp.nan_to_num(x, nan=typical), 1e-4 * typical, 1e4 * typical)
            ratios = jnp.log(jnp.maximum(counts, 1e-3 * typical) / (inputs.weights @ x))
            touched = (inputs.weights > 0) & seen[:, None]
            x *= jnp.exp(ratios @ touched / jnp.maximum(touched.sum(0), 1))
            return system.advance(x, t), jnp.log(x)

        def replicate(counts: Array, seen: Array) -> Array:
            times = inputs.first_step + jnp.arange(len(counts))
            return jax.lax.scan(steer, jnp.full(self.problem.size, typical), (counts, seen, times))[
                1
            ]

        hidden = jax.vmap(replicate)(inputs.counts, inputs.seen)[:, :: self.segment]
        return jnp.concatenate([free, log_sizes, hidden.ravel()])
