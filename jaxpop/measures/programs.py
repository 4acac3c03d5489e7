"""The three kernels of a sweep: settle, measure and judge."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from jaxpop.engine import driver
from jaxpop.engine.compiled import kernel_for
from jaxpop.engine.devices import Tuning, devices, tune
from jaxpop.engine.driver import Orbit
from jaxpop.engine.kernel import Kernel, Program
from jaxpop.engine.lanes import LONGEST_SUM
from jaxpop.engine.linalg import SMALL
from jaxpop.engine.problem import Cell
from jaxpop.measures.extent import Extent
from jaxpop.measures.glance import glance
from jaxpop.measures.lyapunov import Spectrum
from jaxpop.measures.survey import Survey
from jaxpop.measures.verdict import failures, judge


class Evidence(NamedTuple):
    cell: Cell
    orbit: Orbit
    spectrum: Spectrum
    extent: Extent


class Recipe(NamedTuple):
    """What `kernel_for` and `trace_program` need."""

    key: Any
    program: Program
    tuning: Tuning
    shared: Any
    cells: Any


class Programs:
    def __init__(
        self, survey: Survey, *, serial: bool = False, platform: str | None = None
    ) -> None:
        self.survey, self.problem = survey, survey.problem.for_any_axes()
        self.serial, self.platform = serial, platform or devices()[0].platform

    def kernel(self, recipe: Recipe) -> Kernel:
        return kernel_for(recipe.key, self.problem, *recipe[1:])

    def _tune(self, split: bool, entries: int, **options: bool) -> Tuning:
        native = not self.problem.model._takes_key
        options |= dict(split=split, native=native, serial=self.serial)
        return tune(entries=entries, platform=self.platform, **options)

    def _example(self) -> tuple[Cell, Orbit]:
        cell = self.problem.example
        return cell, driver.start_orbits(self.problem.starts(cell))

    def settling_times(self, since: int, until: int) -> Any:
        return self.problem.fixed, self.problem.integers([since, until])

    def settling(self) -> Recipe:
        """(cell, orbit) -> the orbit later, whether it has failed, and a glance ahead."""
        problem, max_period, split = self.problem, self.survey.max_period, self.problem.size <= 64
        tuning = self._tune(split, 8 * problem.size)

        def program(shared: Any, item: tuple[Cell, Orbit]) -> Any:
            system = problem.system(shared[0], item[0])
            orbit = driver.settle(system, item[1], shared[1][0], shared[1][1], tuning.block)
            return orbit, failures(system, orbit), glance(system, orbit, max_period)

        shared = self.settling_times(0, 0)
        return Recipe(
            ("settle", max_period), Program(program, split), tuning, shared, self._example()
        )

    def measuring_times(self, since: int, transient: int, steps: int) -> Any:
        edges = np.maximum(driver.schedule(transient, steps), since)
        return self.problem.fixed, self.problem.integers(since), self.problem.integers(edges)

    def measuring(self) -> Recipe:
        """(cell, orbit) -> the orbit at the end, whether it has failed, and each measure."""
        survey, problem, size = self.survey, self.problem, self.problem.size
        vectors = survey.exponents * survey.needs_spectrum
        on_cpu = self.platform == "cpu"
        # Beyond these sizes the split form takes too long to compile.
        few = (vectors <= 1 and size <= 32) if on_cpu else (size * vectors**2 <= 256 and size <= 64)
        split = size <= SMALL or few
        written_out = on_cpu and not split and size <= LONGEST_SUM
        tuning = self._tune(split, size * (4 + 2 * vectors), written_out=written_out, busiest=True)
        measures = survey.measures(pairwise=written_out)

        def program(shared: Any, item: tuple[Cell, Orbit]) -> Any:
            system = problem.system(shared[0], item[0])
            orbit, results = driver.run(
                system, item[1], shared[1], measures, shared[2], tuning.block
            )
            return orbit, failures(system, orbit), results

        key = ("measure", vectors, survey.needs_extent, tuple(survey.own_fingerprints.items()))
        return Recipe(
            key,
            Program(program, split, written_out=written_out),
            tuning,
            self.measuring_times(0, 0, 1),
            self._example(),
        )

    def judging_times(
        self, end: int, steps: int, max_period: int, *, early: bool, solve: bool
    ) -> Any:
        return self.problem.fixed, self.problem.integers([end, steps, max_period, early, solve])

    def judging(self) -> Recipe:
        """Evidence -> the verdict, and one turn of the cycle."""
        problem, size, count = self.problem, self.problem.size, self.survey.exponents

        def program(shared: Any, seen: Evidence) -> Any:
            system = problem.system(shared[0], seen.cell)
            end, steps, longest, early, solve = shared[1]
            options = dict(
                end=end, steps=steps, max_period=longest, early=early > 0, solve=solve > 0
            )
            return judge(system, seen.orbit, seen.spectrum, seen.extent, **options)

        def zeros(*shape: int) -> Any:
            return np.zeros((1, *shape), problem.dtype)

        extent = Extent(zeros(size), zeros(4, size), zeros(4, size))
        example = Evidence(*self._example(), Spectrum(zeros(count), zeros(count)), extent)
        tuning = self._tune(size <= SMALL, size * (size + 6))
        shared = self.judging_times(0, 1, 1, early=False, solve=True)
        return Recipe(("judge", count), Program(program, size <= SMALL), tuning, shared, example)
