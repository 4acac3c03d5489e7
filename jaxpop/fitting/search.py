"""Adam from many starts at once, then SciPy's trust-region method from the best few."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy.optimize import minimize

from jaxpop.fitting.objectives import Inputs, Objective

ADAM_STEPS = 400
POLISHED = 4
SAME_OPTIMUM = 0.01  # in log likelihood
_WORST = 1e100  # stands for a loss that is not finite
# In units of the curvature:
_LEVEL = 1e-8  # a gradient this small is rounding
_RIDGE = 1e-9  # keeps a step along a flat direction finite
_NEGLIGIBLE_GAIN = 1e-3  # in log likelihood, that one more Newton step would bring


class Optimum(NamedTuple):
    unknowns: np.ndarray
    loss: float
    hessian: np.ndarray
    converged: bool


class Search:
    """Use it inside `precision("float64")`."""

    def __init__(self, objective: Objective) -> None:
        adam = optax.chain(
            optax.zero_nans(),
            optax.clip_by_global_norm(1e4),
            optax.adam(optax.cosine_decay_schedule(0.1, ADAM_STEPS), b2=0.95),
        )

        def descend(free: jax.Array, inputs: Inputs) -> Any:
            def step(carry: Any, _: None) -> Any:
                unknowns, state, best = carry
                loss, gradient = jax.value_and_grad(objective.loss)(unknowns, inputs)
                best = jax.tree.map(
                    lambda new, old: jnp.where(loss < best[0], new, old), (loss, unknowns), best
                )
                change, state = adam.update(gradient, state)
                return (optax.apply_updates(unknowns, change), state, best), None

            start = objective.first_guess(free, inputs)
            return jax.lax.scan(
                step, (start, adam.init(start), (jnp.inf, start)), length=ADAM_STEPS
            )[0][2]

        def curvature(unknowns: jax.Array, inputs: Inputs, with_penalty: jax.Array) -> Any:
            def loss(unknowns: jax.Array) -> jax.Array:
                evaluation = objective.evaluate(unknowns, inputs)
                return with_penalty * evaluation.penalty - evaluation.score.log_likelihood

            return jax.jacfwd(lambda u: (jax.grad(loss)(u),) * 2, has_aux=True)(unknowns)

        self.descend = jax.jit(jax.vmap(descend, (0, None)))
        self.curvature, self.loss = jax.jit(curvature), jax.jit(objective.loss)
        self.evaluate = jax.jit(objective.evaluate)
        self.losses = jax.jit(jax.vmap(objective.loss, (0, None)))
        self.information = jax.jit(jax.vmap(objective.information, (0, None, None)))

    def optima(self, starts: np.ndarray, inputs: Inputs) -> list[Optimum]:
        """The best first; empty if no start has a finite likelihood. Only the best are polished."""
        losses, points = map(np.asarray, self.descend(starts, inputs))
        order = [i for i in np.argsort(losses) if np.isfinite(losses[i])]
        best = [self.polish(points[i], inputs) for i in order[:POLISHED]]
        rest = [Optimum(points[i], losses[i], best[0].hessian, False) for i in order[POLISHED:]]
        return sorted(best, key=lambda one: one.loss) + rest

    def polish(self, start: np.ndarray, inputs: Inputs, held: Sequence[int] = ()) -> Optimum:
        """The nearest optimum, with the `held` unknowns left as they are."""
        moving = np.delete(np.arange(len(start)), held)

        @functools.lru_cache(maxsize=2)
        def derivatives(place: bytes) -> tuple[np.ndarray, np.ndarray]:
            hessian, gradient = map(np.asarray, self.curvature(np.frombuffer(place), inputs, 1.0))
            if np.isfinite(hessian).all() and np.isfinite(gradient).all():
                return hessian, gradient
            return np.zeros_like(hessian), np.full_like(gradient, np.nan)

        # In units of the curvature, but a flat direction must not get an enormous unit.
        unit = 1 / np.sqrt(np.abs(np.diag(derivatives(start.tobytes())[0]))[moving] + 1)

        def at(steps: np.ndarray) -> np.ndarray:
            return start + np.bincount(moving, steps * unit, len(start))

        def loss(steps: np.ndarray) -> float:
            return float(np.nan_to_num(self.loss(at(steps), inputs), nan=_WORST, posinf=_WORST))

        def slope(steps: np.ndarray) -> np.ndarray:
            return np.nan_to_num(derivatives(at(steps).tobytes())[1][moving]) * unit

        def bend(steps: np.ndarray) -> np.ndarray:
            hessian = derivatives(at(steps).tobytes())[0][np.ix_(moving, moving)]
            return hessian * np.outer(unit, unit) + _RIDGE * np.eye(len(moving))

        steps, promised = np.zeros(len(moving)), 0.0
        if len(moving):
            limits = {"gtol": _LEVEL, "maxiter": 200, "max_trust_radius": 1e3}
            with np.errstate(all="ignore"):
                steps = minimize(loss, steps, (), "trust-exact", slope, bend, options=limits).x
            values, vectors = np.linalg.eigh(bend(steps))
            promised = ((slope(steps) @ vectors) ** 2 / (np.abs(values) + _RIDGE)).sum() / 2
        hessian, gradient = derivatives(at(steps).tobytes())
        converged = np.isfinite(gradient).all() and promised < _NEGLIGIBLE_GAIN
        return Optimum(at(steps), loss(steps), hessian, bool(converged))
