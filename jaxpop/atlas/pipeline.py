"""Takes cells through a sweep's plan, and gives their results."""

from __future__ import annotations

import threading
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np

from jaxpop.atlas.execute.work import Planned, Results
from jaxpop.atlas.plan import SweepPlan
from jaxpop.atlas.written import Written
from jaxpop.classify.dimension import dimension_of
from jaxpop.engine.backend.cache import cached
from jaxpop.engine.backend.interface import Backend
from jaxpop.engine.devices import precision
from jaxpop.engine.runner import Runner
from jaxpop.engine.state import Absence, Cell, CellState, Cycle, Limits, Recurrence, take
from jaxpop.engine.system import Step, System
from jaxpop.measures import running
from jaxpop.measures.extent import EXTENT
from jaxpop.measures.lyapunov import Spectrum
from jaxpop.measures.own import OWN
from jaxpop.measures.selection import Selection
from jaxpop.regimes import Regime

_deepening = threading.RLock()


class Pipeline(Planned):
    """`extras` adds `last`, the final state, and a cycle's `point` and `phase` to the results."""

    def __init__(self, plan: SweepPlan, *, extras: bool = False) -> None:
        self.plan, self.selection, self.problem = plan, plan.selection, plan.problem
        self.extras = extras

    def __getstate__(self) -> dict[str, object]:
        return {name: vars(self)[name] for name in ("plan", "selection", "problem", "extras")}

    @property
    def written(self) -> Written:
        return Written(self.problem, self.selection.own)

    def prepare(self, backend: Backend, cells: int, in_turn: bool = False) -> None:
        self._backend, self._deeper = backend, dict[Hashable, Pipeline]()
        self.runner = Runner(
            self.problem,
            _shapes(self.plan),
            list(self.plan.rows()),
            backend,
            cells,
            wanted=("results", *["orbit"] * (in_turn or self.extras), *["cycle"] * self.extras),
            in_turn=in_turn,
            calls_out=any(measure.calls_out for measure in self.selection.own),
        )

    def results(self, cells: Cell, state: CellState) -> Results:
        found = sorted(state.results.items(), key=lambda item: item[0].startswith(OWN))
        results = {name.removeprefix(OWN): values for name, values in found}
        if self.selection.completes_dimension:
            self._complete_dimension(cells, results)
        if self.extras:
            results |= {"last": state.orbit.x, "point": state.cycle.point}
            results |= dict.fromkeys(("phase", "arrival"), state.cycle.phase)
        if np.any(slow := results.get("too_slow", False)) and (plan := self.plan.for_slow_orbits()):
            again = self._further("slow", lambda: Pipeline(plan, extras=self.extras))
            for name, values in again(take(cells, slow)).items():
                results[name] = np.array(results[name])
                results[name][slow] = values
        return results

    def _complete_dimension(self, cells: Cell, results: Results) -> None:
        """Run again, with more exponents, the cells whose sum of them is not yet negative."""
        regime, dimension, size = results["regime"], results["kaplan_yorke"], self.problem.size
        spread = np.isin(regime, (Regime.QUASIPERIODIC, Regime.CHAOTIC, Regime.HYPERCHAOTIC))
        plan, count = self.plan, self.selection.carried
        ran_on = results["steps_run"] > plan.transient + plan.steps
        while count < size and (wanting := spread & np.isnan(dimension)).any():
            count = min(2 * count, size)
            for which, steps in (
                (wanting & ~ran_on, plan.steps),
                (wanting & ran_on, plan.max_steps),
            ):
                if which.any():
                    transient = max(int(results["steps_run"][which].max()) - steps, plan.transient)
                    found = self._spectra(count, transient, steps)(take(cells, which))
                    spectra = Spectrum(found["lyapunov"], found["lyapunov_error"])
                    circle = regime[which] == Regime.QUASIPERIODIC
                    dimension[which] = np.minimum(
                        dimension_of(spectra, circle, steps, size),
                        results["persists"][which].sum(1),
                    )

    def _spectra(self, count: int, transient: int, steps: int) -> Pipeline:
        """For exponents alone, which compiles far sooner than labels do."""
        return self._further(
            (count, transient, steps),
            lambda: Pipeline(
                SweepPlan(Selection(self.problem, "lyapunov", count), transient, steps, False)
            ),
        )

    def _further(self, key: Hashable, build: Callable[[], Pipeline]) -> Pipeline:
        """One that a few cells need, so it is prepared only then."""
        with _deepening:
            if key not in self._deeper:
                deeper = build()
                deeper.prepare(self._backend, self.batch() // 16)
                self._deeper[key] = deeper
            return self._deeper[key]


def _shapes(plan: SweepPlan) -> CellState:
    """The shapes and dtypes of a cell's record."""
    dynamics, measures = plan.problem.dynamics, plan.selection.measures(with_extent=plan.examined)

    def measured(inputs: Any, x: jax.Array, t: jax.Array) -> Any:
        step = Step(System(dynamics, inputs), x, t, t, t, x[0])
        tallies = running.started(measures, step)
        return tallies, running.finished(measures, tallies, step)

    def of(dtype: Any, *shape: int) -> Any:
        return jax.ShapeDtypeStruct(shape, dtype)

    traits = dynamics.traits
    with precision(traits.dtype):
        key = "record", traits, measures
        tallies, values = cached(key, lambda: jax.eval_shape(measured, *dynamics.example))
    real, whole, truth, state = traits.real(), traits.whole(), of(bool), traits.real(traits.size)
    results = {name: value for name, value in values.items() if name.startswith(OWN)}
    results["steps_run"] = of(np.int32)
    if "lyapunov" in values:
        results["lyapunov"], results["lyapunov_error"] = values["lyapunov"]
    if "mean" in values:
        results |= dict.fromkeys(("mean", "minimum", "maximum"), state)
    others = {name: tally for name, tally in tallies.items() if name != EXTENT.name}
    shapes = CellState(others, tallies.get(EXTENT.name), values=values, results=results)
    shapes = shapes._replace(limits=Limits(truth, truth, truth))
    if not plan.examined:
        return shapes
    results |= {"regime": of(np.int8), "reason": of(np.int8), "period": of(plan.period_dtype)}
    results |= {"kaplan_yorke": real, "too_slow": truth, "persists": of(bool, traits.size)}
    counts = {"peaks": of(np.int16, traits.size), "bands": of(np.int16), "frequencies": of(np.int8)}
    results |= {name: counts[name] for name in counts if name in plan.selection.names}
    return shapes._replace(
        cycle=Cycle(state, whole, whole, whole, *[truth] * 7),
        absence=Absence(of(bool, traits.size), truth, truth, truth, real),
        recurrence=Recurrence(state, whole, state, real, real, whole, whole),
        earlier=values,
    )
