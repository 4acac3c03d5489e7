"""Which measures a sweep runs."""

from __future__ import annotations

from typing import Any

from jaxpop.checks import unknown, whole_number
from jaxpop.engine.problem import Problem
from jaxpop.engine.solve.linalg import SMALL
from jaxpop.measures.alignment import gali, sali
from jaxpop.measures.extent import EXTENT
from jaxpop.measures.interface import Measure
from jaxpop.measures.lyapunov import lyapunov
from jaxpop.measures.mean import MEAN
from jaxpop.measures.own import trace_measure

DEFAULT = ("regime", "reason", "period", "lyapunov", "kaplan_yorke", "mean", "minimum", "maximum")
SHAPES = ("peaks", "bands", "frequencies")
BUILT_IN = (*DEFAULT, "persists", "steps_run", *SHAPES)
ALIGNMENT = ("sali", "gali")
_FROM_LABELS = {"regime", "reason", "period", "kaplan_yorke", "persists", *SHAPES}
FULL_SPECTRUM_UP_TO = 32  # state entries; a full spectrum costs their cube per step
LEADING_EXPONENTS = 8  # computed for larger states unless the caller says otherwise


def default_exponents(size: int) -> int:
    return size if size <= FULL_SPECTRUM_UP_TO else LEADING_EXPONENTS


class Selection:
    """The measures chosen for a problem."""

    def __init__(
        self, problem: Problem, measures: Any = None, exponents: int | None = None
    ) -> None:
        self.problem, self._arguments = problem, (problem, measures, exponents)
        self.names, own = _chosen(measures, problem, exponents)
        self.classified = bool(_FROM_LABELS & set(self.names))
        size = problem.size
        if exponents is not None:
            self.exponents = whole_number("exponents", exponents, 1, size)
        elif not {"lyapunov", "kaplan_yorke", "frequencies"} & set(self.names):
            self.exponents = min(size, 2)  # all that a label needs
        else:
            self.exponents = default_exponents(size)
        # A dimension needs exponents only until their sum turns negative, so it starts with two.
        suggested = problem.model._about and problem.model._about.settings.get("exponents")
        adapts = exponents in (None, suggested) and "kaplan_yorke" in self.names
        wants_all = {"lyapunov", "frequencies"} & set(self.names)
        self.carried = 2 if adapts and not wants_all and size > SMALL else self.exponents
        self.completes_dimension = adapts and self.carried < size
        self.needs_spectrum = self.classified or "lyapunov" in self.names
        if self.needs_spectrum:
            problem.dynamics.require_derivative()
        self.own = [trace_measure(measure, problem.dynamics) for measure in own]

    def __reduce__(self) -> tuple[Any, ...]:
        return Selection, self._arguments

    def describe(self) -> dict[str, Any]:
        own = [f"{measure.written.name} ({measure.fingerprint})" for measure in self.own]
        return {"measures": [*self.names, *own], "exponents": self.exponents}

    def measures(self, *, with_extent: bool) -> tuple[Measure, ...]:
        measures = [measure.traced for measure in self.own]
        if self.needs_spectrum:
            measures.append(lyapunov(self.carried, self.problem.size))
        if (
            with_extent
            or self.problem.model.logarithmic
            or {"mean", "minimum", "maximum"} & set(self.names)
        ):
            measures += [MEAN, EXTENT]
        return tuple(measures)

    @property
    def variables(self) -> list[str]:
        """The built-in variables of the result."""
        return [*self.names, *(["lyapunov_error"] if "lyapunov" in self.names else [])]


def _alignment(name: str, problem: Problem, exponents: int | None) -> Measure:
    if problem.size < 2:
        raise ValueError(f"{name} compares directions, so it needs two states; use 'lyapunov'.")
    problem.dynamics.require_derivative()
    if name == "sali":
        return sali()
    count = min(problem.size, LEADING_EXPONENTS) if exponents is None else exponents
    return gali(whole_number("exponents, the order of gali,", count, 2, problem.size))


def _chosen(
    measures: Any, problem: Problem, exponents: int | None
) -> tuple[tuple[str, ...], list[Measure]]:
    if measures is None:
        return DEFAULT, []
    given = [measures] if isinstance(measures, str | Measure) else list(measures)
    if not given:
        raise ValueError(f"measures is empty; name at least one of {', '.join(BUILT_IN)}.")
    own = [measure for measure in given if isinstance(measure, Measure)]
    names = {"lyapunov" if m == "lyapunov_error" else m for m in given if m not in own}
    for name in names - {"default", *BUILT_IN, *ALIGNMENT}:
        raise unknown("measure", name, (*BUILT_IN, *ALIGNMENT))
    own += [_alignment(name, problem, exponents) for name in ALIGNMENT if name in names]
    if "default" in names:  # a measure of the user's own may be called "reason"
        names |= set(DEFAULT) - ({"reason"} & {measure.name for measure in own})
    built_in = tuple(name for name in BUILT_IN if name in names)
    taken = [*built_in, "lyapunov_error"]
    for measure in own:
        if measure.name in taken:
            raise ValueError(f"Two measures are named {measure.name!r}; rename yours.")
        taken.append(measure.name)
    return built_in, own
