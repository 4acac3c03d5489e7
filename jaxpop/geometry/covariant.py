"""Covariant Lyapunov vectors, by the forward and backward passes of Ginelli et al. (2007)."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxpop.atlas.plan import TRANSIENT
from jaxpop.atlas.schema import attributes
from jaxpop.checks import run_length, whole_number
from jaxpop.definition import Model
from jaxpop.engine.backend.cache import cached
from jaxpop.engine.devices import precision
from jaxpop.engine.iterate import follow
from jaxpop.engine.memory import require_memory
from jaxpop.engine.problem import Fixed, Problem
from jaxpop.engine.solve.linalg import generic_vectors, orthonormalise, rounding
from jaxpop.engine.state import Cell
from jaxpop.engine.system import Step
from jaxpop.measures.selection import default_exponents

_NEUTRAL = 4.0  # over the number of steps: an exponent this small may be zero, as on a circle


def lyapunov_vectors(
    model: Model,
    steps: int,
    *,
    params: Mapping[str, Any] | None = None,
    x0: Any = None,
    transient: int = TRANSIENT,
    alignment: int = 1000,
    exponents: int | None = None,
    seed: int = 0,
) -> xr.Dataset:
    """The directions that grow at each Lyapunov exponent, at every point of an orbit.

    Where two exponents are equal, as for complex multipliers, only the plane of their two vectors
    has a meaning.

    Args:
        model: any model that has a derivative.
        steps: how many points to give.
        params: values in place of the model's defaults.
        x0: the start, in place of the model's.
        transient: steps to discard. The vectors align during them too.
        alignment: steps to run beyond the end. The vectors' error falls as exp(-alignment * gap),
            for the gap between neighbouring exponents.
        exponents: how many leading directions; by default all, or 8 for over 32 states.
        seed: fixes a stochastic model's noise.

    Returns:
        At each `time`: the orbit's `point`; a unit `vector` for each exponent; its
        `local_exponent`, the log of its growth in the next step; and `angle`, in radians, between
        the expanding directions (or the leading one, if none expands) and the rest. `lyapunov` is
        the mean of the local exponents.

    Examples:
        >>> import jaxpop as jp
        >>> found = jp.lyapunov_vectors(jp.models.henon(), 5000)
        >>> found.lyapunov.values.round(1).tolist(), bool(found.angle.min() < 0.05)
        ([0.4, -1.6], True)
    """
    transient, steps = run_length(transient, steps)
    alignment = whole_number("alignment", alignment, 0, 10**8)
    problem = Problem(model, params=params, x0=x0, seed=seed)
    problem.dynamics.require_derivative()
    size = problem.size
    exponents = default_exponents(size) if exponents is None else exponents
    count, total = whole_number("exponents", exponents, 1, size), steps + alignment
    require_memory(
        f"Keeping {count} vectors for {total:,} steps",
        8 * total * (5 * count + 2) * size,
        "ask for fewer steps or exponents",
    )
    passes = functools.partial(_passes, problem, count, total)
    with precision(np.float64):
        run = cached(("covariant", problem, count, total), lambda: jax.jit(passes))
        points, vectors, local = (np.asarray(a)[:steps] for a in run(problem.fixed, transient))
    with np.errstate(invalid="ignore"):
        means = local.mean(0)
    expanding = max(int((means > _NEUTRAL / steps).sum()), 1)
    variables = {
        "point": (("time", "state"), model._natural(points)),
        "vector": (("time", "exponent", "state"), vectors),
        "local_exponent": (("time", "exponent"), local, {"long_name": "local exponent"}),
        "angle": ("time", _least_angle(vectors, expanding), {"long_name": "angle, radians"}),
        "lyapunov": ("exponent", means),
    }
    labels = {"time": transient + np.arange(steps), "exponent": np.arange(count)}
    settings = {"analysis": "lyapunov_vectors", **problem.describe(), "alignment": alignment}
    return xr.Dataset(
        variables,
        {**labels, "state": list(model.state)},
        attributes(settings | {"expanding": expanding}),
    )


def _passes(
    problem: Problem, count: int, steps: int, fixed: Fixed, transient: Array
) -> tuple[Array, Array, Array]:
    system = problem.system(fixed, Cell((), jnp.zeros(2, np.uint32)))

    def carry(frame: Array, step: Step) -> tuple[Array, Array]:
        return orthonormalise(system.push(step.x, step.t, frame))

    def forward(now: tuple[Array, Array], t: Array) -> tuple[Any, Any]:
        step = Step(system, now[0], t, t)
        frame, stretch = carry(now[1], step)
        return (step.next, frame), (*now, stretch)

    def backward(later: Array, stretch: Array) -> tuple[Array, Any]:
        """Rows are the vectors' coordinates in the frame."""
        # A direction that the step destroys has an exponent of minus infinity, not a NaN vector.
        least = rounding(stretch) ** 2 * jnp.abs(stretch).max() + np.finfo(float).tiny ** 0.25
        destroyed = jnp.abs(jnp.diagonal(stretch)) <= least
        stretch = jnp.where(jnp.diag(destroyed), least, stretch)
        rows = solve_triangular(stretch.T, later.T).T
        lengths = jnp.linalg.norm(rows, axis=1)
        rows = rows / lengths[:, None]
        return rows, (rows, jnp.where(destroyed, -jnp.inf, -jnp.log(lengths)))

    frame = generic_vectors(count, problem.size, problem.dtype)
    start = follow(system, fixed.x0, 0, transient, lambda v, step: carry(v, step)[0], frame)
    _, (points, frames, stretches) = jax.lax.scan(forward, start, transient + jnp.arange(steps))
    _, (rows, local) = jax.lax.scan(backward, jnp.eye(count), stretches, reverse=True)
    return points, rows @ frames, local


def _least_angle(vectors: np.ndarray, split: int) -> np.ndarray:
    """Between the spans of the vectors before `split` and of those after. Its sine keeps digits."""
    angle, known = np.full(len(vectors), np.nan), np.isfinite(vectors).all((1, 2))
    if split < vectors.shape[1]:
        a, b = (np.linalg.qr(part.mT)[0] for part in np.split(vectors[known], [split], axis=1))
        sines = np.linalg.svd(b - a @ (a.mT @ b), compute_uv=False)
        angle[known] = np.arcsin(np.minimum(sines[:, -1], 1))
    return angle
