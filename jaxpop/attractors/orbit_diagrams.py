"""The classical bifurcation diagram, as a density."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array

from jaxpop.atlas.executor import Execution, Job, execute
from jaxpop.atlas.grid import Grid
from jaxpop.atlas.inheritance import inheriting, is_serial
from jaxpop.atlas.layout import Layout, Variable
from jaxpop.checks import finite_array, run_length, unknown, whole_number
from jaxpop.definition import Model
from jaxpop.engine import tracing
from jaxpop.engine.compiled import kernel_for
from jaxpop.engine.devices import precision
from jaxpop.engine.kernel import Kernel, Program
from jaxpop.engine.loops import repeat
from jaxpop.engine.problem import Cell, Problem
from jaxpop.engine.recording import orbit_tuning, record

SAMPLES = 272  # kept per cell, and the steps between two updates of the counts


def orbit_diagram(
    model: Model,
    over: Mapping[str, Any],
    *,
    inherit: str | None = None,
    observe: str | int | Callable[[Array], Any] = 0,
    params: Mapping[str, Any] | None = None,
    x0: Any = None,
    transient: int = 1000,
    steps: int = 4000,
    bins: int = 600,
    limits: tuple[float, float] | None = None,
    log: bool = False,
    dtype: Any = "float64",
    seed: int = 0,
    **execution: Unpack[Execution],
) -> xr.Dataset:
    """Where the orbit spends its time, for each value of a parameter.

    Args:
        inherit: `"up"`, `"down"` or `"both"`: start each value of the first axis from where the
            last one ended, which shows hysteresis. `"both"` adds a dimension `direction`.
        observe: a state, by name or position, or a function of the state that gives one number.
        bins: how finely the observed range is divided.
        limits: that range; by default from a trial run on up to 256 of the cells.
        log: space the bins logarithmically.
        execution: `store`, `overwrite`, `progress` and the like, as in `sweep`.

    Returns:
        `density` along `value`, the share of the steps in each bin; `outside`, the share in none;
        and `samples`, the first 272 observations, or all if there are fewer.

    Example:
        >>> import jaxpop as jp
        >>> diagram = jp.orbit_diagram(jp.models.logistic(), {"r": [2.8, 3.2, 3.5]})
        >>> (diagram.density > 0).sum("value").values.tolist()
        [1, 2, 4]
    """
    grid = Grid(over)
    problem = grid.bind(model, params=params, x0=x0, dtype=dtype, seed=seed)
    transient, steps = run_length(transient, steps)
    bins = whole_number("bins", bins, 1, 2**16)
    work = _Histograms(
        problem, observe, transient, steps, bins, bool(log), is_serial(grid, inherit)
    )
    ends = finite_array("limits", work.trial_range(grid, inherit) if limits is None else limits)
    if ends.shape != (2,) or not ends[0] < ends[1] or (log and ends[0] <= 0):
        raise ValueError(f"limits must be (low, high){', above 0' * bool(log)}, not {limits!r}.")
    work.ends = np.log(ends) if log else ends
    centres = work.ends[0] + (np.arange(bins) + 0.5) * np.ptp(work.ends) / bins
    settings = {
        "analysis": "orbit_diagram",
        **problem.describe(),
        **dict(transient=transient, steps=steps, bins=bins, limits=ends.tolist(), log=bool(log)),
        "observed": work.label,
        "observer": work.fingerprint,
    }
    layout = Layout(
        grid, work.variables(), {"value": np.exp(centres) if log else centres}, settings
    )
    return execute(inheriting(Job(work, layout), inherit), **execution)


def observer(problem: Problem, observe: Any) -> tuple[Callable[[Array], Array], str, str]:
    """A function from a state to one number, with its label and fingerprint."""
    names = problem.model.state
    if isinstance(observe, int) and -len(names) <= observe < len(names):
        observe = names[observe]
    if not callable(observe) and observe not in names:
        raise unknown("state", observe, names, problem.model.name)

    def function(x: Array) -> Array:
        value = jnp.asarray(observe(x) if callable(observe) else x[names.index(observe)], x.dtype)
        if value.size != 1:
            raise ValueError(f"observe returned shape {value.shape}; it must give one number.")
        return value.reshape(())

    with precision(problem.dtype), tracing.explaining("The function in observe"):
        fingerprint = tracing.fingerprint(tracing.trace(function, problem.fixed.x0))
    label = getattr(observe, "__name__", "") if callable(observe) else observe
    return function, label if label not in ("", "<lambda>") else "observed", fingerprint


class _Histograms:
    def __init__(
        self,
        problem: Problem,
        observe: Any,
        transient: int,
        steps: int,
        bins: int,
        log: bool,
        serial: bool,
    ) -> None:
        self.problem, self.transient, self.steps, self.bins, self.log = (
            problem,
            transient,
            steps,
            bins,
            log,
        )
        self.observe, self.label, self.fingerprint = observer(problem, observe)
        self.tuning = orbit_tuning(problem, serial=serial)
        if self.tuning.platform == "cpu" and not serial:
            self.tuning = dataclasses.replace(self.tuning, groups=4)
        self.ends = np.array([0.0, 1.0])

    def variables(self) -> dict[str, Variable]:
        return {
            "density": Variable(np.float32, "share of the steps in each bin", {"value": self.bins}),
            "outside": Variable(np.float32, "share of the steps outside the limits, or not finite"),
            "samples": Variable(
                self.problem.dtype, self.label, {"sample": min(SAMPLES, self.steps)}
            ),
        }

    def trial_range(self, grid: Grid, inherit: str | None) -> tuple[float, float]:
        """From the samples of a thinned grid, passing over orbits that are running away."""
        side = max(round((64 if inherit else 256) ** (1 / max(len(grid.names), 1))), 2)
        picks = {
            n: np.sort(v)[np.unique(np.linspace(0, len(v) - 1, side).astype(int))]
            for n, v in grid.axes.items()
        }
        short = copy.copy(self)
        short.steps = min(self.steps, SAMPLES)
        job = Job(short, Layout(Grid(picks), {"samples": short.variables()["samples"]}, {}, {}))
        samples = (
            execute(inheriting(job, inherit)).samples.values.reshape(-1, short.steps).astype(float)
        )
        with np.errstate(all="ignore"):
            halves = [np.abs(half).max(1, initial=0) for half in np.array_split(samples, 2, axis=1)]
            samples = samples[(halves[1] < 1e3 * halves[0]) & (halves[0] < 1e30)]
            values = np.log(samples[samples > 0]) if self.log else samples.ravel()
        if not values.size:
            return (0.1, 10.0) if self.log else (0.0, 1.0)
        low, high = max(values.min(), values.max() - 40 if self.log else -np.inf), values.max()
        margin = 0.04 * (high - low) if high - low > 1e-9 * abs(high) else 0.1 * abs(high) or 0.5
        return (
            (np.exp(low - margin), np.exp(high + margin))
            if self.log
            else (low - margin, high + margin)
        )

    def batch(self) -> int:
        return self.tuning.batch

    def _shared(self) -> Any:
        problem = self.problem
        return (
            problem.fixed,
            problem.integers([self.transient, self.steps]),
            self.ends.astype(problem.dtype),
        )

    def prepare(self) -> Kernel:
        problem, bins = self.problem, self.bins

        def settle(shared: Any, item: tuple[Cell, Array]) -> Array:
            system = problem.system(shared[0], item[0])
            return repeat(shared[1], lambda t, x: system.advance(x, t), item[1], self.tuning.block)

        def stretch(shared: Any, item: tuple[Cell, Array]) -> tuple[Array, Array]:
            return record(
                problem.system(shared[0], item[0]), item[1], shared[1], SAMPLES, self.observe
            )

        def program(lanes: Any, shared: Any, item: tuple[Cell, Array]) -> Any:
            fixed, (transient, steps), (low, high) = shared
            width = item[1].shape[-1]

            def count(i: Array, carry: Any) -> Any:
                x, counts, first = carry
                x, values = lanes(stretch, (fixed, transient + i * SAMPLES), (item[0], x))
                place = ((jnp.log(values) if self.log else values) - low) * (bins / (high - low))
                wanted = (i * SAMPLES + jnp.arange(SAMPLES) < steps)[:, None]
                row = jnp.where(wanted & (place >= 0) & (place < bins), place, bins).astype(
                    jnp.int32
                )
                slots = row * width + jnp.arange(width, dtype=jnp.int32)
                counts = counts.at[slots.ravel()].add(
                    1, mode="promise_in_bounds", wrap_negative_indices=False
                )
                return x, counts, jax.lax.cond(i == 0, lambda: values, lambda: first)

            x = lanes(settle, (fixed, transient), item)
            start = (
                x,
                jnp.zeros((bins + 1) * width, jnp.int32),
                jnp.zeros((SAMPLES, width), x.dtype),
            )
            x, counts, first = repeat(-(-steps // SAMPLES), count, start)
            return x, counts.reshape(-1, width)[:bins], first

        key, example = (
            ("histogram", self.fingerprint, bins, self.log),
            (problem.example, problem.starts(problem.example)),
        )
        return kernel_for(
            key,
            problem,
            Program(program, problem.size <= 64, True),
            self.tuning,
            self._shared(),
            example,
        )

    def __call__(self, cells: Cell, starts: np.ndarray | None = None) -> dict[str, np.ndarray]:
        starts = self.problem.starts(cells) if starts is None else starts
        last, counts, samples = self.prepare()(self._shared(), (cells, starts))
        density, outside = counts.astype(np.float32) / self.steps, 1 - counts.sum(1) / self.steps
        return {
            "density": density,
            "outside": outside,
            "samples": samples[:, : self.steps],
            "last": last,
        }
