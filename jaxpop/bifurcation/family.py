"""The iterates of a model and their derivatives, as functions of state and parameters."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.checks import finite_array
from jaxpop.definition import Model
from jaxpop.engine.backend.cache import cached
from jaxpop.engine.devices import precision
from jaxpop.engine.iterate import repeat
from jaxpop.engine.period_map import autonomous
from jaxpop.engine.problem import Fixed, Problem
from jaxpop.engine.reading.switches import Piece
from jaxpop.engine.solve import one_sided
from jaxpop.engine.state import Cell
from jaxpop.engine.system import System

LONGEST_CYCLE = 1024
_RARE = 1e-13  # of a state's scale
_HALVES = np.array(list(itertools.product((0, 1), repeat=3)))


class Borders(NamedTuple):
    """For each point of a cycle and each switch of the step."""

    distances: np.ndarray  # of y from the border, to first order; negative on the wrong side
    normals: np.ndarray  # of unit length, pointing away from it


class _Constants(NamedTuple):
    fixed: Fixed
    scale: Array | np.ndarray
    low: Array | np.ndarray
    span: Array | np.ndarray
    logarithmic: Array | np.ndarray
    sides: Array | None = None  # padded, so that few shapes are compiled
    turn: Array | int = 1  # the rows that are in use


class Family:
    """A model over a window of parameters, in float64.

    A point y holds the state in units of `scale`, then each parameter's place in its window from
    0 to 1. A window that spans over two decades is measured in logs. If the step has switches,
    `on` gives the smooth family that holds them to `sides`, with a row for each point of a cycle.
    """

    sides: np.ndarray | None = None

    def __init__(
        self,
        model: Model,
        window: Mapping[str, Any],
        params: Mapping[str, Any] | None,
        x0: Any,
        *,
        bounded: bool = True,
    ) -> None:
        self.problem = Problem(autonomous(model), list(window), params=params, x0=x0)
        self.problem.dynamics.require_derivative()
        self.names, self.size = self.problem.varied, self.problem.size
        self.free = self.size + len(self.names)
        self.window = np.array([ends_of(name, ends) for name, ends in window.items()])
        for name, ends, target in zip(self.names, self.window, self.problem.targets, strict=True):
            if target.parameter is None:
                raise ValueError(f"{name!r} is a state; a bifurcation needs a parameter.")
            if bounded:
                self.problem.check_values(name, ends, closure=True)
        low, high = self.window.T
        self.logarithmic = (low > 0) & (high > 100 * low)
        self.low, high = (
            np.where(self.logarithmic, np.log(np.abs(e) + (e == 0)), e) for e in (low, high)
        )
        self.span = high - self.low
        self._functions = cached(("family", self.problem), lambda: _compile(self.problem))
        self.rescale(np.ones(self.size))

    def rescale(self, scale: np.ndarray) -> None:
        self.scale = scale
        with precision(np.float64):
            constants = (self.problem.fixed, scale, self.low, self.span, self.logarithmic)
            self._constants = jax.device_put(_Constants(*constants))

    def on(self, sides: np.ndarray | None) -> Family:
        if sides is None or sides is self.sides:
            return self
        held = copy.copy(self)
        held.sides, padded = sides, np.resize(sides, (len(_rows(len(sides))), sides.shape[1]))
        with precision(np.float64):
            padded, turn = jax.device_put((padded, len(sides)))
        held._constants = self._constants._replace(sides=padded, turn=turn)
        return held

    def sides_at(self, y: np.ndarray, period: int) -> np.ndarray | None:
        """Those that the step takes. An absent state is taken as rare, which settles a tie."""
        if not self.problem.dynamics.traits.has_switches:
            return None
        y = np.concatenate([np.where(y[: self.size] == 0, _RARE, y[: self.size]), y[self.size :]])
        sides = self._call("gaps", y, period, _rows(period))[1][1][:period]
        return sides if sides.size else None

    def gaps(self, y: np.ndarray, period: int) -> tuple[np.ndarray, np.ndarray]:
        """Each switch's gap, positive on the side that is held, and its derivative by y."""
        slopes, (gaps, sides) = self._call("gaps", y[: self.free], period, _rows(period))
        return (gaps * sides)[:period], (slopes * sides[..., None])[:period]

    def borders(self, y: np.ndarray, period: int) -> Borders:
        gaps, slopes = self.gaps(y, period)
        lengths = np.linalg.norm(slopes, axis=-1)
        known = np.isfinite(gaps) & np.isfinite(lengths) & (lengths > 0)
        lengths = np.where(known, lengths, 1)
        normals = np.where(known[..., None], slopes, 0) / lengths[..., None]
        return Borders(
            np.where(known, gaps / lengths, np.where(gaps < 0, -np.inf, np.inf)), normals
        )

    def one_sided(self, y: np.ndarray, period: int) -> np.ndarray:
        """The multipliers of a cycle that touches a kink; NaN for any other."""
        real, imaginary = self._call("one sided", y[: self.free], period)
        return real + 1j * imaginary

    def _call(self, name: str, *arguments: Any) -> Any:
        with jax.enable_x64():
            return jax.tree.map(np.asarray, self._functions[name](self._constants, *arguments))

    def values(self, y: np.ndarray) -> np.ndarray:
        linear = self.low + self.span * y[self.size : self.size + len(self.names)]
        np.exp(linear, out=linear, where=self.logarithmic)
        nearest = np.clip(linear, *self.window.T)  # an end of the window may end a valid range too
        return np.where(
            np.abs(linear - nearest) < 1e-11 * np.ptp(self.window, axis=1), nearest, linear
        )

    def point(self, x: Any, values: Any) -> np.ndarray:
        values = np.array(values, float)
        np.log(values, out=values, where=self.logarithmic)
        return np.concatenate([x / self.scale, (values - self.low) / self.span])

    def first(self, y: np.ndarray, period: int) -> tuple[np.ndarray, np.ndarray]:
        """f^period at y, and its derivative by y."""
        return self._call("first", y, period)

    def second(self, y: np.ndarray, period: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The same, and the second derivative."""
        return self._call("second", y, period)

    def forms(
        self, y: np.ndarray, period: int, *vectors: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """B(u, v) and C(u, v, w), the derivatives by the state along complex vectors."""
        halves = np.array([(v.real, v.imag) for v in vectors])[range(3), _HALVES]
        second, third = self._call("forms", y, period, halves)
        factors = np.array([1, 1j])[_HALVES]
        return (factors[::2, :2].prod(1) @ second[::2]), factors.prod(1) @ third

    def orbit(self, y: np.ndarray, steps: int, skip: int = 0) -> np.ndarray:
        """`steps` states from time `skip` on, in units of the scale."""
        name = "short orbit" if steps <= 64 else "long orbit"
        return self._call(name, y, skip, steps)[:steps]


def _rows(period: int) -> np.ndarray:
    """Stands for the room that a cycle of this period is given."""
    return np.zeros(16 if period <= 16 else LONGEST_CYCLE)


def ends_of(name: str, ends: Any) -> np.ndarray:
    array = finite_array(f"The range of {name}", ends)
    if array.shape != (2,) or not array[0] < array[1]:
        raise ValueError(f"The range of {name} must be (low, high) with low first, not {ends!r}.")
    return array


def _compile(problem: Problem) -> dict[str, Callable[..., Any]]:
    """The period is an argument, so one compilation serves every cycle."""
    size = problem.size

    def system_at(constants: _Constants, y: Array) -> System:
        linear, logarithmic = constants.low + constants.span * y[size:], constants.logarithmic
        values = jnp.where(logarithmic, jnp.exp(jnp.where(logarithmic, linear, 0)), linear)
        return problem.system(constants.fixed, Cell(values, None))

    def on_piece(constants: _Constants, y: Array, i: Array, x: Array) -> tuple[Array, Piece]:
        piece = Piece(None if constants.sides is None else constants.sides[i % constants.turn])
        inputs, scale = system_at(constants, y).inputs, constants.scale
        return problem.dynamics.on_piece(inputs, x * scale, piece) / scale, piece

    def stepper(constants: _Constants, y: Array) -> Callable[[Any, Array], Array]:
        if constants.sides is not None:
            return lambda i, x: on_piece(constants, y, i, x)[0]
        system = system_at(constants, y)
        return lambda _, x: system.advance(x * constants.scale, 0) / constants.scale

    def gaps(constants: _Constants, y: Array, period: Array, rows: Array) -> Any:
        def along(y: Array) -> Any:
            def step(i: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
                x, piece = on_piece(constants, y, i, carry[0])
                return x, carry[1].at[i].set(piece.gaps), carry[2].at[i].set(piece.sides)

            empty = jnp.zeros((len(rows), len(on_piece(constants, y, period, y[:size])[1].gaps)))
            found = repeat(period, step, (y[:size], empty, empty))
            return found[1], found[1:]

        return jax.jacfwd(along, has_aux=True)(y)

    def at_a_kink(constants: _Constants, y: Array, period: Array) -> tuple[Array, Array]:
        scale, unknown = jnp.asarray(constants.scale), (jnp.full(size, jnp.nan),) * 2
        return one_sided.multipliers(
            system_at(constants, y), y[:size] * scale, period, scale, unknown
        )

    def iterate(constants: Any, y: Array, period: Array) -> Array:
        return repeat(period, stepper(constants, y), y[:size])

    def first(constants: Any, y: Array, period: Array) -> Any:
        return jax.jacfwd(lambda y: (iterate(constants, y, period),) * 2, has_aux=True)(y)[::-1]

    def second(constants: Any, y: Array, period: Array) -> Any:
        def derivative(y: Array) -> Any:
            image, jacobian = first(constants, y, period)
            return jacobian, (image, jacobian)

        hessian, lower = jax.jacfwd(derivative, has_aux=True)(y)
        return *lower, hessian

    def forms(constants: Any, y: Array, period: Array, triples: Array) -> Any:
        def along(function: Any, vector: Array) -> Any:
            return lambda x: jax.jvp(function, (x,), (vector,))[1]

        def both(triple: Array) -> Any:
            image = lambda x: repeat(period, stepper(constants, y), x)  # noqa: E731
            return jax.jvp(along(along(image, triple[0]), triple[1]), (y[:size],), (triple[2],))

        return jax.vmap(both)(triples)

    def orbit(room: int) -> Callable[..., Any]:
        def states(constants: Any, y: Array, skip: Array, steps: Array) -> Array:
            step = stepper(constants, y)
            start = (repeat(skip, step, y[:size]), jnp.zeros((room, size)))
            return repeat(steps, lambda i, c: (step(i, c[0]), c[1].at[i].set(c[0])), start)[1]

        return states

    functions: dict[str, Any] = {"first": first, "second": second, "forms": forms}
    functions |= {"gaps": gaps, "one sided": at_a_kink}
    functions |= {"short orbit": orbit(64), "long orbit": orbit(LONGEST_CYCLE)}
    return {name: jax.jit(function) for name, function in functions.items()}
