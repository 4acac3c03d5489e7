"""The bifurcation curves in a window of two parameters."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from jaxpop.atlas.schema import attributes
from jaxpop.bifurcation.codimension_two import Curve
from jaxpop.bifurcation.curve_search import CurveSearch
from jaxpop.bifurcation.family import Family
from jaxpop.bifurcation.tables import table
from jaxpop.checks import whole_number
from jaxpop.definition import Model

_ON_THE_BOUNDARY = 1e-7  # of a state's usual size: zero, as far as Newton's method can tell
_SAME_POINT = 1e-6  # of the window: more than the error with which two curves locate one point

_Special = tuple[str, int, np.ndarray]  # kind, period and place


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
    """Find the fold, flip, Neimark-Sacker, transcritical and border-collision curves in a window.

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
        `coefficient`, `bounds_stability`, which is false where the cycle is already unstable, and
        `unstable_on_boundary`, which marks what `boundary=False` omits. Along `special`, the
        codimension-2 points: `special_kind`, `special_period`, `special_<parameter>` and
        `special_unstable_on_boundary`. Along `curve_id`: `stop_reason` for each `end`.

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
    search = CurveSearch(family, backend)
    periods, states = search.survey(
        whole_number("resolution", resolution, 4, 2000), max_period, transient
    )
    search.along_lines(transient)
    for period in range(1, max_period + 1):
        search.around_regions(period, periods == period, states)
    search.around_junctions(max_period)
    found = [part for curve in search.curves for part in curve.bifurcating()]
    in_play = [part for curve in found for part in _in_play(curve)]
    data = _dataset(family, found if boundary else in_play, in_play, search.degenerate)
    return data.assign_attrs(backend=search.backend)


def _in_play(curve: Curve) -> list[Curve]:
    """The whole curve, or if it lies on an invariant boundary, the stretches that are stable."""
    cycles = np.abs(np.concatenate([vertex.cycle for vertex in curve.vertices]))
    if not (cycles.max(0) < _ON_THE_BOUNDARY).any():
        return [curve]
    return curve.stretches(curve.bounds_stability, "already unstable")


def _special(curves: list[Curve], size: int) -> list[_Special]:
    """Each codimension-2 point once, though several curves may pass through it."""
    found: list[_Special] = []
    for curve in curves:
        for kind, vertex in curve.special:
            if not _is_among(point := (kind, curve.path.period, vertex.y[size : size + 2]), found):
                found.append(point)
    return found


def _is_among(point: _Special, others: list[_Special]) -> bool:
    return any(o[:2] == point[:2] and np.abs(o[2] - point[2]).max() < _SAME_POINT for o in others)


def _dataset(
    family: Family, curves: list[Curve], in_play: list[Curve], degenerate: bool
) -> xr.Dataset:
    size, playing = family.size, {id(vertex) for curve in in_play for vertex in curve.vertices}
    vertices = [
        (
            number,
            "transcritical" if curve.kind == "branch_point" else curve.kind,
            curve.path.period,
            *family.values(vertex.y),
            vertex.y[:size] * family.scale,
            curve.coefficient(vertex),
            curve.bounds_stability(vertex),
            id(vertex) not in playing,
        )
        for number, curve in enumerate(curves)
        for vertex in curve.vertices
    ]
    special_in_play = _special(in_play, size)
    rows = [
        (
            *point[:2],
            *family.values(np.append(np.zeros(size), point[2])),
            not _is_among(point, special_in_play),
        )
        for point in _special(curves, size)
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
        ("unstable_on_boundary", bool, {}),
    ]
    settings = {
        "analysis": "bifurcation_curves",
        **family.problem.describe(),
        "window": dict(zip(family.names, family.window.tolist(), strict=True)),
        "degenerate": degenerate,
    }
    return xr.Dataset(
        table("vertex", vertices, [("curve", int, {}), *columns, *details])
        | table("special", rows, [(f"special_{n}", k, {}) for n, k, _ in [*columns, details[-1]]])
        | table(
            "curve_id", [(curve.reasons,) for curve in curves], [("stop_reason", str, {"end": 2})]
        ),
        {"state": list(family.problem.model.state), "end": ["first", "last"]},
        attributes(settings),
    )
