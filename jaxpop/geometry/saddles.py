"""A map at one set of parameter values, applied to many points at once, and its saddle cycles."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array
from scipy.optimize import root

from jaxpop.engine.backend.cache import cached
from jaxpop.engine.devices import precision
from jaxpop.engine.iterate import follow
from jaxpop.engine.problem import Fixed, Problem
from jaxpop.engine.state import Cell
from jaxpop.engine.system import System

KEPT_STEPS = 64
_LOT = 512  # points in a call, so that any number of them needs one compilation
_HYPERBOLIC = 1e-6  # a multiplier nearer the unit circle than this is not known to be off it
_CLOSED = 1e-11  # of the scale: how far a cycle may miss itself


@dataclass(frozen=True)
class Map:
    """`values` are those of the problem's varied names. `scale` is the size of each state."""

    problem: Problem
    values: tuple[float, ...]
    scale: np.ndarray

    @property
    def arguments(self) -> tuple[Fixed, np.ndarray]:
        return self.problem.fixed, np.array(self.values, float)

    @functools.cached_property
    def _functions(self) -> dict[str, Any]:
        return cached(("map", self.problem), lambda: _compile(self.problem))

    def _call(self, name: str, *arguments: Any) -> Any:
        with precision(np.float64):
            return jax.tree.map(np.asarray, self._functions[name](*self.arguments, *arguments))

    def _for_each(self, name: str, points: np.ndarray, *arguments: Any) -> np.ndarray:
        padded = np.resize(points, (-(-len(points) // _LOT), _LOT, points.shape[1]))
        return np.concatenate([self._call(name, lot, *arguments) for lot in padded])[: len(points)]

    def images(self, points: np.ndarray, steps: int) -> np.ndarray:
        return self._for_each("images", points, steps)

    def orbits(self, points: np.ndarray, stride: int = 1) -> np.ndarray:
        """(point, time, state), at `KEPT_STEPS` times that lie `stride` steps apart."""
        return self._for_each("orbits", points, stride)

    def jacobians(self, points: np.ndarray) -> np.ndarray:
        return self._for_each("jacobians", points)

    def linearised(self, x: np.ndarray, steps: int) -> tuple[np.ndarray, np.ndarray]:
        """The image of one point, and the derivative of that."""
        return self._call("linearised", x, steps)

    def in_units(self, jacobians: np.ndarray) -> np.ndarray:
        """Of the scale."""
        return jacobians * self.scale / self.scale[:, None]

    def gap(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """a - b in units of the scale, with angles taken the short way round."""
        gap, lengths = a - b, self.problem.dynamics.circumferences
        if lengths.any():
            gap = gap - lengths * np.round(gap / np.where(lengths > 0, lengths, np.inf))
        return gap / self.scale

    def distance(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.linalg.norm(self.gap(a, b), axis=-1)

    def is_feasible(self, points: np.ndarray) -> np.ndarray:
        feasible = np.isfinite(points).all(-1)
        if self.problem.model.nonnegative:
            feasible &= (points >= -_CLOSED * self.scale).all(-1)
        return feasible


def _compile(problem: Problem) -> dict[str, Any]:
    def system(fixed: Fixed, values: Array) -> System:
        return problem.system(fixed, Cell(values, None))

    def image(fixed: Fixed, values: Array, x: Array, steps: Array) -> Array:
        return follow(system(fixed, values), x, 0, steps)[0]

    def orbit(fixed: Fixed, values: Array, x: Array, stride: Array) -> Array:
        return jax.lax.scan(
            lambda x, _: (image(fixed, values, x, stride), x), x, length=KEPT_STEPS
        )[1]

    def jacobian(fixed: Fixed, values: Array, x: Array) -> Array:
        return system(fixed, values).jacobian(x, 0)

    def linearised(fixed: Fixed, values: Array, x: Array, steps: Array) -> tuple[Array, Array]:
        frame = jnp.eye(len(x))
        x, frame = follow(
            system(fixed, values), x, 0, steps, lambda v, s: s._system.push(s.x, s.t, v), frame
        )
        return x, frame.T

    functions: dict[str, Any] = {
        "images": jax.vmap(image, (None, None, 0, None)),
        "orbits": jax.vmap(orbit, (None, None, 0, None)),
        "jacobians": jax.vmap(jacobian, (None, None, 0)),
        "linearised": linearised,
    }
    return {name: jax.jit(function) for name, function in functions.items()}


class Saddle(NamedTuple):
    """A cycle with multipliers on both sides of the unit circle, seen from one of its points."""

    point: np.ndarray
    period: int
    multipliers: np.ndarray  # by falling modulus
    vectors: np.ndarray  # a column for each, of length 1 in units of the scale

    @property
    def expanding(self) -> int:
        return int((np.abs(self.multipliers) > 1).sum())

    @property
    def contracting(self) -> int:
        return len(self.multipliers) - self.expanding


def saddle_at(f: Map, point: np.ndarray, period: int) -> Saddle | None:
    matrix = f.in_units(f.linearised(point, period)[1])
    if not np.isfinite(matrix).all():
        return None
    multipliers, vectors = np.linalg.eig(matrix)
    order = np.argsort(-np.abs(multipliers))
    saddle = Saddle(point, period, multipliers[order], vectors[:, order])
    is_hyperbolic = (np.abs(np.abs(multipliers) - 1) > _HYPERBOLIC).all()
    return saddle if is_hyperbolic and saddle.expanding and saddle.contracting else None


def continued(f: Map, saddle: Saddle) -> Saddle | None:
    """The same saddle for a nearby map, with its unstable direction pointing the same way."""

    def miss(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        image, slope = f.linearised(y * f.scale, saddle.period)
        return f.gap(image, y * f.scale), f.in_units(slope) - np.eye(len(y))

    found = root(miss, saddle.point / f.scale, jac=True, tol=_CLOSED / 100)
    moved = saddle_at(f, found.x * f.scale, saddle.period)
    if not np.abs(found.fun).max() < _CLOSED or not moved or moved.expanding != saddle.expanding:
        return None
    if (moved.vectors[:, 0] @ saddle.vectors[:, 0]).real < 0:
        moved.vectors[:, 0] *= -1
    return moved


def saddles_among(f: Map, solutions: xr.Dataset, period: int) -> list[Saddle]:
    """Of one cell of `jp.equilibria`."""
    points = solutions.point.values
    found = (saddle_at(f, point, period) for point in points[np.isfinite(points).all(1)])
    return [saddle for saddle in found if saddle]


def scaled_map(problem: Problem, values: tuple[float, ...], points: np.ndarray) -> Map:
    """Each state is measured against the largest that it is on these points or the attractor."""
    f = Map(problem, values, np.ones(problem.size))
    points = points.reshape(-1, problem.size)
    orbit = f.orbits(f.images(problem.fixed.x0[None], 16 * KEPT_STEPS))[0]
    sizes = np.abs(np.concatenate([points[np.isfinite(points).all(1)], problem.x0[None]])).max(0)
    if (np.abs(orbit) < 1e6 * max(sizes.max(), 1)).all() and np.abs(
        orbit
    ).max() > 1e-6 * sizes.max():
        sizes = np.maximum(sizes, np.abs(orbit).max(0))
    else:  # it died out or ran away, so gives no size
        sizes = np.maximum(sizes, 1)
    sizes = np.where(sizes > 1e-9 * sizes.max(), sizes, sizes.max())
    lengths = problem.dynamics.circumferences
    return Map(problem, values, np.where(lengths > 0, lengths, sizes))
