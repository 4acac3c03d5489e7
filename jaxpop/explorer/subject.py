"""What is being explored: a store, a model, or both. It knows nothing of the page."""

from __future__ import annotations

import json
import os
import shlex
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from jaxpop.atlas.grid import Grid
from jaxpop.atlas.recorded import (
    catalogue_problem,
    is_another_model,
    recorded_problem,
    sweep_settings,
)
from jaxpop.atlas.store.format import open_store
from jaxpop.atlas.sweeping import sweep
from jaxpop.checks import whole_number
from jaxpop.definition import Model
from jaxpop.definition.step_function import is_numeric
from jaxpop.plot.canvas import is_logarithmic
from jaxpop.plot.fields import fields

PIXELS = (640, 520)  # of the map, and so the default grid
MOST_CELLS = 2000  # along a side; a browser is sent every one
COARSENESS = (8, 2, 1)  # the pictures of a view have so many times fewer cells along each side
MAPS = ("regime", "period", "lyapunov", "kaplan_yorke")

Window = Mapping[str, tuple[float, float]]


@dataclass
class Subject:
    name: str
    axes: dict[str, np.ndarray]  # the first two are shown; the others get sliders
    params: dict[str, Any]
    settings: dict[str, Any]
    model: Model | None = None
    stored: xr.Dataset | None = None
    words: list[str] = field(default_factory=list)  # that name the model, or store, in a command
    grid: tuple[int, int] = PIXELS  # cells across and up, at most

    @classmethod
    def of_model(cls, model: Model, over: Any, params: Any, settings: Mapping[str, Any]) -> Subject:
        grid = Grid(over, takes_ranges=True)
        problem = grid.bind(model, params=params, x0=settings.get("x0"))
        values = {k: v for k, v in problem.params.items() if k not in grid.names}
        return cls(model.name, _plane(grid.axes), values, dict(settings), model, words=[model.name])

    @classmethod
    def of_store(cls, store: str | os.PathLike[str], model: Model | None) -> Subject:
        data = open_store(store)
        facts = data.attrs
        if facts.get("analysis") != "sweep" or not (set(MAPS) - {"period"}) & set(data):
            raise ValueError(
                f"{store} holds no regimes, exponents or dimensions of a sweep to explore."
            )
        data = data[[name for name in (*MAPS, "reason", "persists") if name in data]]
        data = data.isel(direction=0, missing_dims="ignore", drop=True)
        axes = _plane({name: data[name].values for name in json.loads(facts["axes"])})
        settings = sweep_settings(facts)
        if "persists" in data:
            settings["measures"] = ["default", "persists"]
        problem = None
        if model is not None:
            problem = recorded_problem(model, facts, list(axes), x0=settings["x0"])
            if is_another_model(problem, facts):
                raise ValueError(
                    f"{model.name} is not the model that wrote {store}; name that one, or none."
                )
        elif facts.get("inherit") == "null":
            problem = catalogue_problem(facts, list(axes))
        if problem is None:
            return cls(str(facts["model"]), axes, {}, settings, None, data, [str(store)])
        values = {k: v for k, v in problem.params.items() if k not in axes}
        return cls(
            problem.model.name, axes, values, settings, problem.model, data, [problem.model.name]
        )

    @property
    def shown(self) -> list[str]:
        return list(self.axes)[:2]

    @property
    def whole(self) -> dict[str, tuple[float, float]]:
        return {name: (self.axes[name].min(), self.axes[name].max()) for name in self.shown}

    def is_logarithmic(self, name: str) -> bool:
        return is_logarithmic(np.sort(self.axes[name]))

    def sliders(self) -> dict[str, tuple[float, float, float]]:
        """Low, value and high for the further axes and, given a model, its other scalars."""
        further = list(self.axes.items())[2:]
        sliders = {name: (a.min(), a[len(a) // 2], a.max()) for name, a in further if np.ptp(a)}
        for name, value in self.params.items() if self.model else ():
            if isinstance(value, np.ndarray) and value.ndim == 0:
                reach = 2 * abs(float(value)) or 1.0
                low, high = self._valid(name, float(value) - reach, float(value) + reach)
                sliders[name] = (min(low, float(value)), float(value), max(high, float(value)))
        return sliders

    def _valid(self, name: str, low: float, high: float) -> tuple[float, float]:
        """The part of a range that the model accepts."""
        assert self.model is not None
        if name in self.model.state and self.model.nonnegative:
            return max(low, 0.0), high
        if (valid := self.model.ranges.get(name.partition("[")[0])) is None:
            return low, high
        margin = 1e-6 * (high - low)
        return max(low, valid.low + margin * (not valid.includes_low)), min(
            high, valid.high - margin * (not valid.includes_high)
        )

    def valid_window(self, window: Window) -> dict[str, tuple[float, float]]:
        return {name: self._valid(name, *window[name]) for name in self.shown}

    def fixed(self, chosen: Mapping[str, float]) -> dict[str, Any]:
        further = {name: values[len(values) // 2] for name, values in list(self.axes.items())[2:]}
        return {**self.params, **further, **chosen}

    def pictures(self, window: Window, chosen: Mapping[str, float]) -> Iterator[xr.Dataset]:
        """Ever sharper atlases of the window: from the store while it will do, else computed."""
        untouched = all(
            np.isclose(chosen[k], v) for k, (_, v, _) in self.sliders().items() if k in chosen
        )
        everything = np.allclose(
            [window[name] for name in self.shown], list(self.whole.values()), rtol=1e-9
        )
        if self.stored is not None and (self.model is None or (untouched and everything)):
            yield from self._read(window, chosen)
            return
        assert self.model is not None
        ends = list(self.valid_window(window).values())
        if not all(low < high for low, high in ends):
            raise ValueError("This window is outside the parameters' valid ranges; reset the view.")
        for shrink in COARSENESS:
            over = {
                name: (np.geomspace if self.is_logarithmic(name) else np.linspace)(
                    *span, max(count // shrink, 3)
                )
                for name, span, count in zip(self.shown, ends, self.grid, strict=True)
            }
            atlas = sweep(self.model, over, params=self.fixed(chosen), **self.settings)
            yield atlas[[name for name in (*MAPS, "persists") if name in atlas]]

    def _read(self, window: Window, chosen: Mapping[str, float]) -> Iterator[xr.Dataset]:
        assert self.stored is not None
        further = {
            k: np.abs(self.axes[k] - v).argmin()
            for k, v in self.fixed(chosen).items()
            if k in self.axes
        }
        plane, inside = self.stored.isel(further), {}
        for name in self.shown:
            order = np.argsort(self.axes[name])
            first, last = np.searchsorted(self.axes[name][order], window[name])
            inside[name] = order[max(min(first, len(order) - 1) - 1, 0) : max(last + 1, 2)]
        plane = plane.isel(inside)
        # Reading every cell of a huge store takes a while, so it first gives a sample.
        if np.prod([len(indices) for indices in inside.values()], dtype=float) > 2e7:
            strides = {k: slice(None, None, -(-len(v) // 12)) for k, v in inside.items()}
            yield plane.isel(strides).load()
        names = [name for name in (*MAPS, *map(str, plane)) if name in plane and name != "period"]
        inner = ("exponent", "state")
        yield fields(plane.transpose(*self.shown, ...), [*names, "period"], inner, self.grid)

    def command(self, picture: xr.Dataset, chosen: Mapping[str, float]) -> str:
        """The command that makes this picture."""
        if self.model is None:
            return shlex.join(
                ["jaxpop", "plot", *self.words, *(f"{k}={v:.10g}" for k, v in chosen.items())]
            )
        axes = [
            f"{name}={picture[name].values[0]:.12g}:{picture[name].values[-1]:.12g}:{picture.sizes[name]}"
            + ":log" * self.is_logarithmic(name)
            for name in self.shown
        ]
        changed = {
            k: v
            for k, v in self.fixed(chosen).items()
            if not np.array_equal(v, self.model.params.get(k, ()))
        }
        options = [
            f"--{name.replace('_', '-')}={_typed(value)}" for name, value in self.settings.items()
        ]
        values = [f"{name}={_typed(value)}" for name, value in changed.items()]
        return shlex.join(
            ["jaxpop", "atlas", *self.words, *axes, *values, *options, "-o", "view.zarr"]
        )


def grid_size(grid: int | Sequence[int]) -> tuple[int, int]:
    sides = list(grid) if isinstance(grid, Sequence | np.ndarray) else [grid, grid]
    if len(sides) != 2:
        raise ValueError(f"grid takes a number of cells, or one for each axis, not {grid!r}.")
    across, up = (whole_number("grid", side, 3, MOST_CELLS) for side in sides)
    return across, up


def _plane(axes: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The axes, those that vary first."""
    if sum(np.ptp(values) > 0 for values in axes.values()) < 2:
        raise ValueError("The explorer needs two axes that vary; along one, draw an orbit diagram.")
    return dict(sorted(axes.items(), key=lambda axis: not np.ptp(axis[1])))


def _typed(value: Any) -> str:
    if not is_numeric(value):
        return ",".join(value) if isinstance(value, list | tuple) else str(value)
    return (
        (";" if np.ndim(value) > 1 else ",").join(map(_typed, value))
        if np.ndim(value)
        else f"{value:.12g}"
    )
