"""Which measures a sweep runs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxpop.checks import unknown, whole_number
from jaxpop.engine import driver, tracing
from jaxpop.engine.devices import precision
from jaxpop.engine.measure import Measure
from jaxpop.engine.problem import Cell, Fixed, Problem
from jaxpop.engine.system import Step
from jaxpop.measures.extent import EXTENT
from jaxpop.measures.lyapunov import lyapunov

BUILT_IN = ("regime", "period", "lyapunov", "kaplan_yorke", "mean", "minimum", "maximum")
FULL_SPECTRUM_UP_TO = 32  # state entries; a full spectrum costs their cube per step
LEADING_EXPONENTS = 8  # computed for larger states unless the caller says otherwise
LONGEST_PERIOD = 2**15 - 1


class Survey:
    """The measures chosen for a problem."""

    def __init__(
        self, problem: Problem, measures: Any, exponents: int | None, max_period: int
    ) -> None:
        self.problem = problem
        self.names, self.own = _chosen(measures)
        self.max_period = whole_number("max_period", max_period, 1, LONGEST_PERIOD)
        self.judged = bool({"regime", "period", "kaplan_yorke"} & set(self.names))
        size = problem.size
        if exponents is not None:
            self.exponents = whole_number("exponents", exponents, 1, size)
        elif not {"lyapunov", "kaplan_yorke"} & set(self.names):
            self.exponents = min(size, 2)  # all that a label needs
        else:
            self.exponents = size if size <= FULL_SPECTRUM_UP_TO else LEADING_EXPONENTS
        self.needs_spectrum = self.judged or "lyapunov" in self.names
        self.needs_extent = self.judged or bool({"mean", "minimum", "maximum"} & set(self.names))
        self.own_shapes: dict[str, Any] = {}
        self.own_fingerprints = {measure.name: self._inspect(measure) for measure in self.own}

    def _inspect(self, measure: Measure) -> str:
        def once(fixed: Fixed, cell: Cell, t: Any) -> Any:
            system = problem.system(fixed, cell)
            step = Step(system, system.x0, t, t)
            value = measure.finish(measure.update(driver.started(measure, step), step), step)
            return jnp.asarray(value)

        problem = self.problem.for_any_axes()
        with precision(problem.dtype), tracing.explaining(f"Measure {measure.name!r}"):
            cell = jax.tree.map(lambda array: array[0], problem.example)
            traced = tracing.trace(once, problem.fixed, cell, jnp.zeros((), int))
            shape = self.own_shapes[measure.name] = traced.out_info
            if len(shape.shape) != len(measure.dims):
                raise ValueError(
                    f"Measure {measure.name!r} returns shape {shape.shape} but has dims "
                    f"{measure.dims}; name each axis, as in dims=('state',)."
                )
            return tracing.fingerprint(traced)

    def describe(self) -> dict[str, Any]:
        own = [f"{name} ({digest})" for name, digest in self.own_fingerprints.items()]
        return {
            "measures": [*self.names, *own],
            "exponents": self.exponents,
            "max_period": self.max_period,
        }

    def measures(self, *, pairwise: bool) -> list[Measure]:
        """`pairwise` is that of `orthonormalise`."""
        measures = [Measure(f"own {m.name}", m.start, m.update, m.finish) for m in self.own]
        if self.needs_spectrum:
            measures.append(lyapunov(self.exponents, self.problem.size, pairwise=pairwise))
        return [*measures, EXTENT] if self.needs_extent else measures

    @property
    def variables(self) -> list[str]:
        """The built-in variables of the result."""
        return [*self.names, *(["lyapunov_error"] if "lyapunov" in self.names else [])]


def _chosen(measures: Any) -> tuple[tuple[str, ...], Sequence[Measure]]:
    if measures is None:
        return BUILT_IN, ()
    given = [measures] if isinstance(measures, str | Measure) else list(measures)
    if not given:
        raise ValueError(f"measures is empty; name at least one of {', '.join(BUILT_IN)}.")
    own = [measure for measure in given if isinstance(measure, Measure)]
    names = {"lyapunov" if m == "lyapunov_error" else m for m in given if m not in own}
    for name in names - {"default", "steps_run", *BUILT_IN}:
        raise unknown("measure", name, [*BUILT_IN, "steps_run"])
    built_in = tuple(name for name in BUILT_IN if name in names or "default" in names)
    built_in += ("steps_run",) if "steps_run" in names else ()
    taken = [*built_in, "lyapunov_error"]
    for measure in own:
        if measure.name in taken:
            raise ValueError(f"Two measures are named {measure.name!r}; rename yours.")
        taken.append(measure.name)
    return built_in, own
