"""Adam from many starts at once, then damped Newton steps from the best few."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxpop.fitting.objectives import Inputs, Objective

ADAM_STEPS = 400
POLISHED = 4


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

    def optima(self, starts: np.ndarray, inputs: Inputs) -> list[Optimum]:
        """The best first; empty if no start has a finite likelihood."""
        losses, points = map(np.asarray, self.descend(starts, inputs))
        best = [i for i in np.argsort(losses)[:POLISHED] if np.isfinite(losses[i])]
        return sorted(
            (self._polish(points[i], inputs) for i in best), key=lambda optimum: optimum.loss
        )

    def _polish(self, unknowns: np.ndarray, inputs: Inputs) -> Optimum:
        loss, damping = float(self.loss(unknowns, inputs)), 1e-4
        for _ in range(150):
            hessian, gradient = map(np.asarray, self.curvature(unknowns, inputs, 1.0))
            if not np.isfinite(hessian).all():
                return Optimum(unknowns, loss, np.zeros_like(hessian), False)
            scale = np.sqrt(np.abs(np.diag(hessian)) + 1e-9)
            values, vectors = np.linalg.eigh(hessian / np.outer(scale, scale))
            slope = (gradient / scale) @ vectors
            promised = (
                slope**2 / (np.abs(values) + 1e-9)
            ).sum() / 2  # what Newton's step would gain
            while damping < 1e8 and promised > 1e-16:
                step = vectors @ (slope / (np.abs(values) + damping)) / scale
                trial = unknowns - step / max(np.abs(step).max() / 2, 1)
                if (lower := float(self.loss(trial, inputs))) < loss:
                    unknowns, loss, damping = trial, lower, max(damping / 10, 1e-12)
                    break
                damping *= 10
            else:
                break
        return Optimum(unknowns, loss, hessian, bool(promised < 1e-3))
