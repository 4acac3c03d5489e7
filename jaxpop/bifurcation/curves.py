"""Finds the bifurcation curves in a window of two parameters."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
import xarray as xr
from scipy import ndimage
from scipy.spatial import KDTree

from jaxpop.atlas.schema import attributes
from jaxpop.atlas.sweeping import sweep
from jaxpop.bifurcation.arclength import Vertex
from jaxpop.bifurcation.branches import natural_scale
from jaxpop.bifurcation.codimension_two import Curve, curve_through
from jaxpop.bifurcation.events import (
    Event,
    branch_path,
    cycle_near,
    cycle_of_attractor,
    follow_arm,
    is_isolated,
    reversed_vertex,
)
from jaxpop.bifurcation.family import Family
from jaxpop.bifurcation.tables import table
from jaxpop.checks import whole_number
from jaxpop.definition import Model
from jaxpop.measures.interface import Measure

_LINES = (0.03, 0.27, 0.51, 0.74, 0.97)  # across the window, along which equilibria are followed
_SEEDS_PER_PERIOD = 24
_ON_THE_CIRCLE = 1e-6  # how closely a curve's critical multiplier is held to modulus 1
_ON_THE_BOUNDARY = 1e-7  # of a state's usual size: zero, as far as Newton's method can tell
_LAST_STATE = Measure(
    "last",
    lambda step: jnp.zeros(()),
    lambda state, step: state,
    lambda state, step: step.x,
    dims=("state",),
)


def bifurcation_curves(
    model: Model,
    window: Mapping[str, tuple[float, float]],
    *,
    params: Mapping[str, Any] | None = None,
    x0: Any = None,
    max_period: int = 8,
    resolution: int | None = None,
    transient: int = 2000,
    boundary: bool = True,
    backend: str = "auto",
) -> xr.Dataset:
    """Find and follow the fold, flip, Neimark-Sacker and transcritical curves in a window.

    Args:
        model: the model to run.
        window: (low, high) for each of two parameters.
        params: values in place of the model's defaults.
        x0: the start, in place of the model's.
        max_period: the longest cycles whose curves are wanted.
        resolution: cells per side of the atlas in which cycles are sought: 96, or 24 for a state of
            over 5 entries. A region that falls between its cells is missed.
        transient: steps that each orbit runs before its cycle is sought.
        boundary: include the curves of unstable cycles on an invariant boundary, where a state is
            zero. No orbit comes near such a cycle, so its curves explain nothing in an atlas.
        backend: runs that atlas, as in `sweep`.

    Returns:
        Along `vertex`: `curve`, `kind`, `period`, each parameter, `point` and the normal-form
        `coefficient`, and `bounds_stability`, which is false where the cycle is already unstable.
        Along `special`, the codimension-2 points: `special_kind`, `special_period` and
        `special_<parameter>`. Along `curve_id`: `stop_reason` for each `end`.

    Examples:
        >>> import jaxpop as jp
        >>> window = {"r": (2, 60), "v": (0.01, 0.6)}
        >>> found = jp.bifurcation_curves(jp.models.two_age(), window, max_period=1)
        >>> set(found.kind.values.tolist())
        {'neimark_sacker'}
    """
    if not isinstance(window, Mapping) or len(window) != 2:
        raise ValueError("window must give two parameters, as {'r': (2, 60), 'v': (0.01, 0.6)}.")
    max_period = whole_number("max_period", max_period, 1, 256)
    transient = whole_number("transient", transient, 0, 10**9)
    family = Family(model, window, params, x0)
    if resolution is None:
        resolution = 96 if family.size <= 5 else 24
    search = _Search(family, backend)
    periods, states = search.survey(
        whole_number("resolution", resolution, 4, 2000), max_period, transient
    )
    search.along_lines(transient)
    for period in range(1, max_period + 1):
        search.around_regions(period, periods == period, states)
    found = search.curves if boundary else [p for c in search.curves for p in _in_play(c)]
    return _dataset(family, found, search.degenerate).assign_attrs(backend=search.backend)


class _Search:
    def __init__(self, family: Family, backend: str) -> None:
        self.family, self.backend = family, backend
        self.curves: list[Curve] = []
        self.degenerate = False

    def survey(self, side: int, max_period: int, transient: int) -> tuple[np.ndarray, np.ndarray]:
        """The period and last state in each cell of a coarse atlas; sets the family's scale."""
        family, problem = self.family, self.family.problem
        places = (np.arange(side) + 0.5) / side
        if max_period == 1 or family.size > 32:
            side, places = 0, places[:: side // 4]
        axes = np.array([family.values(np.full(family.size + 2, place)) for place in places]).T
        fixed = {k: v for k, v in problem.params.items() if k not in family.names}
        atlas = sweep(
            problem.model,
            dict(zip(family.names, axes, strict=True)),
            params=fixed,
            x0=problem.x0,
            measures=["period", _LAST_STATE] if side else [_LAST_STATE],
            exponents=1,
            transient=transient,
            steps=512 if side else 1,
            max_period=max(max_period, 16),
            backend=self.backend,
        )
        self.backend = atlas.backend
        states = atlas["last"].values
        sizes = np.abs(states).reshape(-1, family.size)
        lasting = sizes[
            np.isfinite(sizes).all(1) & (sizes.max(1) > 1e-9 * np.abs(problem.x0).max())
        ]
        typical = np.quantile(lasting, 0.6, axis=0) if len(lasting) else 0 * problem.x0
        family.rescale(natural_scale(typical, problem.x0))
        return (atlas.period.values if side else np.zeros(states.shape[:2])), states / family.scale

    def along_lines(self, transient: int) -> None:
        """Equilibria, stable or not, on a grid of lines."""
        x0 = self.family.problem.x0 / self.family.scale
        for axis in (0, 1):
            for held in _LINES:
                followed: list[Vertex] = []
                for place in (0.52, 0.04, 0.96):
                    start = np.concatenate([x0, [place, held] if axis == 0 else [held, place]])
                    found = cycle_of_attractor(self.family, start, 1, transient, axis)
                    if found and not any(found.distance(v.y) < 0.012 for v in followed):
                        followed += self._probe(found, 1, axis, while_stable=False)

    def around_regions(self, period: int, inside: np.ndarray, states: np.ndarray) -> None:
        """Probe out from those edge cells of a period's region that no known curve accounts for."""
        cells = np.argwhere(inside & ~ndimage.binary_erosion(inside, border_value=1))
        places, cell_width = (cells + 0.5) / len(inside), 1 / len(inside)
        distance = np.full(len(cells), 10.0)  # from any cell tried so far
        for _ in range(_SEEDS_PER_PERIOD):
            open_cells = distance > 2 * cell_width
            if len(cells) and len(known := self._outline(period)):
                open_cells &= KDTree(known).query(places)[0] > 1.5 * cell_width
            if not open_cells.any():
                return
            chosen = np.where(open_cells, distance, -1).argmax()
            distance = np.minimum(distance, np.linalg.norm(places - places[chosen], axis=1))
            guess = np.concatenate([states[tuple(cells[chosen])], places[chosen]])
            for axis in (0, 1):
                if found := cycle_near(self.family, guess, period, axis):
                    self._probe(found, period, axis, while_stable=True)

    def _outline(self, period: int) -> np.ndarray:
        """Points on the known curves at which a cycle of this period changes stability."""
        size = self.family.size
        return np.array(
            [
                (a.y + share * (b.y - a.y))[size : size + 2]
                for curve in self.curves
                if curve.path.period == period
                or (curve.kind, 2 * curve.path.period) == ("flip", period)
                for a, b in zip(curve.vertices, curve.vertices[1:], strict=False)
                if _bounds_stability(a)
                for share in (0, 0.33, 0.67)
            ]
        )

    def _probe(self, start: Vertex, period: int, axis: int, *, while_stable: bool) -> list[Vertex]:
        path = branch_path(self.family, period, start.y, axis)
        if not is_isolated(path, start):
            self.degenerate = True
            return [start]
        vertices = []
        for heading in (start, reversed_vertex(start)):
            arm = follow_arm(path, heading, axis, while_stable=while_stable)
            self.degenerate |= arm.degenerate
            vertices += arm.vertices
            for event in arm.events:
                if event.kind != "border_collision" and not self._is_known(event, 1 - axis):
                    curve = curve_through(self.family, event)
                    if curve and len(curve.vertices) > 1:
                        self.curves.append(curve)
        return vertices

    def _is_known(self, event: Event, held: int) -> bool:
        """Whether a known curve, corrected onto the event's line, meets the event."""
        size, at = self.family.size, event.vertex
        for curve in self.curves:
            if (curve.kind, curve.path.period) != (event.kind, event.period):
                continue
            ys = np.array([vertex.y for vertex in curve.vertices])
            offsets = ys[:, size : size + 2] - at.y[size:]
            for i in np.flatnonzero(offsets[:-1, held] * offsets[1:, held] <= 0):
                share = offsets[i, held] / (offsets[i, held] - offsets[i + 1, held] or 1)
                guess = ys[i] + share * (ys[i + 1] - ys[i])
                gap = np.abs(guess[size : size + 2] - at.y[size:]).max()
                if gap > 0.02:
                    continue
                y = curve.path.correct(
                    guess, np.eye(len(guess))[size + held], curve.vertices[i].weights
                )
                if y is None and gap < 1e-3:
                    return True
                if y is not None and np.abs(y[size : size + 2] - at.y[size:]).max() < 1e-7:
                    if np.abs((at.cycle - y[:size]) * at.weights[:size]).max(1).min() < 1e-4:
                        return True
        return False


def _bounds_stability(vertex: Vertex) -> bool:
    return bool(abs(vertex.multipliers[0]) < 1 + _ON_THE_CIRCLE)


def _in_play(curve: Curve) -> list[Curve]:
    """The whole curve, or if it lies on an invariant boundary, the stretches that are stable."""
    cycles = np.abs(np.concatenate([vertex.cycle for vertex in curve.vertices]))
    if not (cycles.max(0) < _ON_THE_BOUNDARY).any():
        return [curve]
    runs = [list(run) for kept, run in itertools.groupby(curve.vertices, _bounds_stability) if kept]
    special, cut = [p for p in curve.special if _bounds_stability(p[1])], "already unstable"
    return [
        dataclasses.replace(
            curve,
            vertices=run,
            special=special,
            reasons=(
                curve.reasons[0] if run[0] is curve.vertices[0] else cut,
                curve.reasons[1] if run[-1] is curve.vertices[-1] else cut,
            ),
        )
        for run in runs
        if len(run) > 1
    ]


def _dataset(family: Family, curves: list[Curve], degenerate: bool) -> xr.Dataset:
    size = family.size
    vertices = [
        (
            number,
            "transcritical" if curve.kind == "branch_point" else curve.kind,
            curve.path.period,
            *family.values(vertex.y),
            vertex.y[:size] * family.scale,
            curve.coefficient(vertex),
            _bounds_stability(vertex),
        )
        for number, curve in enumerate(curves)
        for vertex in curve.vertices
    ]
    special: list[tuple[str, int, np.ndarray]] = []
    for curve in curves:
        for kind, vertex in curve.special:
            label, place = (kind, curve.path.period), vertex.y[size : size + 2]
            if not any(row[:2] == label and np.abs(row[2] - place).max() < 1e-6 for row in special):
                special.append((*label, place))
    rows = [
        (kind, period, *family.values(np.append(np.zeros(size), at)))
        for kind, period, at in special
    ]
    columns: list[Any] = [
        ("kind", str, {}),
        ("period", int, {}),
        *((n, float, {}) for n in family.names),
    ]
    details = [
        ("point", float, {"state": size}),
        ("coefficient", float, {}),
        ("bounds_stability", bool, {}),
    ]
    settings = {
        "analysis": "bifurcation_curves",
        **family.problem.describe(),
        "window": dict(zip(family.names, family.window.tolist(), strict=True)),
        "degenerate": degenerate,
    }
    return xr.Dataset(
        table("vertex", vertices, [("curve", int, {}), *columns, *details])
        | table("special", rows, [(f"special_{name}", kind, {}) for name, kind, _ in columns])
        | table(
            "curve_id", [(curve.reasons,) for curve in curves], [("stop_reason", str, {"end": 2})]
        ),
        {"state": list(family.problem.model.state), "end": ["first", "last"]},
        attributes(settings),
    )
