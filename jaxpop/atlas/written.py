"""The functions that a user wrote for a run, and how to know them again."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop.atlas.grid import Grid
from jaxpop.engine.backend.xla import kernel_for
from jaxpop.engine.devices import precision
from jaxpop.engine.problem import Fixed, Problem
from jaxpop.engine.state import Cell
from jaxpop.engine.system import Step
from jaxpop.engine.tracing import Traced
from jaxpop.measures import running
from jaxpop.measures.interface import Measure
from jaxpop.measures.own import OwnMeasure

_POINTS = 48
_DECADES = 2  # either side of the start, over which the points are scattered
_ROUNDINGS = 1e4  # by which another version of JAX may differ, in a step and its derivative


@dataclass(frozen=True)
class Written:
    problem: Problem
    measures: Sequence[OwnMeasure] = ()
    observe: Callable[[Array], Array] | None = None

    @property
    def observer(self) -> Traced | None:
        with precision(self.problem.dtype):
            return self.observe and Traced(self.observe, self.problem.fixed.x0)  # type: ignore[return-value]

    @property
    def _parts(self) -> list[Traced | OwnMeasure]:
        parts = self.problem.dynamics.step, *self.measures, self.observer
        return [part for part in parts if part is not None]

    @property
    def calls_out(self) -> bool:
        return any(part.calls_out for part in self._parts)

    @property
    def is_partly_hidden(self) -> bool:
        """From the fingerprints, so that two functions may share one."""
        return any(part.calls_out or part.hidden for part in self._parts)

    @property
    def fingerprints(self) -> list[str]:
        """They hold for one version of JAX."""
        found = [self.problem.fingerprint, *(measure.fingerprint for measure in self.measures)]
        return [*found, observer.digest] if (observer := self.observer) else found

    def responses(self, grid: Grid) -> list[float]:
        """What the functions and the step's derivative give at scattered states, times and cells.

        The numbers come in pairs: a weighted sum, and the sum of its terms' moduli.
        """
        problem, random = self.problem, np.random.RandomState(0)  # its streams never change
        values = np.reshape(
            [random.choice(axis, _POINTS) for axis in grid.axes.values()], (-1, _POINTS)
        )
        cells = problem.cells(values.T)
        unit = np.where(cells.x0 != 0, cells.x0, 1)
        factors = 10 ** random.uniform(-_DECADES, _DECADES, (_POINTS, 1)) * random.uniform(
            0.5, 1.5, unit.shape
        )
        if not problem.model.nonnegative:
            factors *= np.where(random.uniform(size=unit.shape) < 0.25, -1, 1)
        cells = cells._replace(x0=(unit * factors).astype(problem.dtype))
        arguments = problem.fixed, cells, problem.integers(random.randint(0, 10_000, _POINTS))
        program = _Respond(
            problem.for_any_axes(), tuple(m.traced for m in self.measures), self.observer
        )
        found = np.asarray(kernel_for(program, arguments, problem.dtype)(*arguments), float)
        return found.ravel().tolist()


@dataclass(frozen=True)
class _Respond:
    problem: Problem
    measures: tuple[Measure, ...]
    observer: Traced | None

    def __call__(self, fixed: Fixed, cells: Cell, times: Array) -> Array:
        def summary(value: Any) -> Array:
            terms = (jnp.real(value) + jnp.imag(value * 1)).astype(self.problem.dtype).ravel()
            terms = jnp.where(jnp.isfinite(terms), terms, 0) * np.cos(
                np.arange(len(terms), dtype=terms.dtype)
            )
            return jnp.stack([terms.sum(), jnp.abs(terms).sum()])

        def respond(item: tuple[Cell, Array]) -> Array:
            (cell, t), one = item, jnp.ones_like(item[1])
            step = Step(self.problem.system(fixed, cell), cell.x0, t, one, 3 * one)
            found = [step.next, *([self.observer(step.x)] if self.observer else [])]
            if self.problem.dynamics.has_derivative:
                found.append(
                    step.push(step.x[None] * np.sin(1 + np.arange(len(step.x), dtype=step.x.dtype)))
                )
            tallies = running.updated(self.measures, running.started(self.measures, step), step)
            end = Step(step._system, step.next, t + 1, 2 * one, 3 * one)
            tallies = running.checkpointed(
                self.measures, running.updated(self.measures, tallies, end), end
            )
            found += running.finished(self.measures, tallies, end).values()
            return jnp.stack(list(map(summary, found)))

        return jax.lax.map(respond, (cells, times))


def same_responses(old: Sequence[float], new: Sequence[float], dtype: np.dtype) -> bool:
    if len(old) != len(new):
        return False
    a, b = np.reshape([old, new], (2, -1, 2))
    limits = np.finfo(dtype)
    with np.errstate(invalid="ignore"):
        return not (np.abs(a - b) > _ROUNDINGS * limits.eps * a[:, 1:] + limits.tiny**0.5).any()
