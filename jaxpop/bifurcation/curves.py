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
    search = CurveSearch(family, backend)
    periods, states = search.survey(
        whole_number("resolution", resolution, 4, 2000), max_period, transient
    )
    search.along_lines(transient)
    for period in range(1, max_period + 1):
        search.around_regions(period, periods == period, states)
    search.around_junctions(max_period)
    found = [part for curve in search.curves for part in curve.bifurcating()]
    found = found if boundary else [part for curve in found for part in _in_play(curve)]
    return _dataset(family, found, search.degenerate).assign_attrs(backend=search.backend)


def _in_play(curve: Curve) -> list[Curve]:
    """The whole curve, or if it lies on an invariant boundary, the stretches that are stable."""
    cycles = np.abs(np.concatenate([vertex.cycle for vertex in curve.vertices]))
    if not (cycles.max(0) < _ON_THE_BOUNDARY).any():
        return [curve]
    return curve.stretches(curve.bounds_stability, "already unstable")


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
            curve.bounds_stability(vertex),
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
