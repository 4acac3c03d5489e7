"""How an equilibrium, its stability and a bifurcation point respond to each parameter."""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from jaxpop.atlas.schema import attributes
from jaxpop.bifurcation.branches import natural_scale, starting_cycle
from jaxpop.bifurcation.conditions import bifurcation_equations
from jaxpop.bifurcation.family import LONGEST_CYCLE, Family
from jaxpop.bifurcation.normal_forms import eigenvectors
from jaxpop.checks import whole_number
from jaxpop.definition import Model
from jaxpop.definition.step_function import is_numeric
from jaxpop.definition.targets import require_model, resolved, target_of
from jaxpop.engine.solve.eigenvalues import eigenvalues_on_host

MOST_DERIVATIVES = 10**8  # entries of the second derivative


def sensitivity(
    model: Model,
    event: xr.Dataset | None = None,
    *,
    period: int = 1,
    params: Mapping[str, Any] | None = None,
    x0: Any = None,
    transient: int = 2000,
) -> xr.Dataset:
    """Derivatives by every parameter, through the implicit function theorem.

    Args:
        model: the model to run.
        event: one event of `jp.branch`, as `found.isel(event=0)`, which then sets the parameters
            and the cycle. Without it, they are chosen as `jp.branch` chooses its start.
        period: of the cycle, if no event is given.
        params: values in place of the model's defaults.
        x0: the start, in place of the model's.
        transient: steps to run from `x0` towards that cycle.

    Returns:
        Each parameter's `value`.

        `point`, `spectral_radius`, and `threshold`: the event's parameter value, or else NaN. Along
        `parameter`, each has its derivative and its proportional derivative: `point_sensitivity`,
        `point_elasticity`, `spectral_radius_sensitivity`, `spectral_radius_elasticity`,
        `threshold_sensitivity` and `threshold_elasticity`. One that does not exist, as for the
        point at a fold, is NaN.

    Examples:
        >>> import jaxpop as jp
        >>> found = jp.branch(jp.models.two_age(), "r", (5, 20))
        >>> moves = jp.sensitivity(jp.models.two_age(), found.isel(event=0)).threshold_elasticity
        >>> abs(moves).idxmax().item()
        'b'
    """
    if event is not None:
        if "event_kind" not in event or event.event_kind.size != 1 or params:
            raise ValueError(
                "event must be one event of jp.branch, found.isel(event=0), without params."
            )
        event = event.squeeze("event") if "event" in event.dims else event
        stored = json.loads(event.attrs["params"])
        params = {name: value for name, value in stored.items() if is_numeric(value)}
        params[event.attrs["parameter"]] = event.event_parameter.item()
        period = event.event_period.item()
    values = resolved(require_model(model), params)[0]
    entries = _entries(model, values)
    size = len(model.state)
    if not entries or size * (size + len(entries)) ** 2 > MOST_DERIVATIVES:
        raise ValueError(
            f"{model.name} has {len(entries)} parameter entries, too many or too few; "
            "wrap it in a model with just those of interest."
        )
    # Each parameter is measured in units of its own value.
    units = np.array([abs(value) or 1.0 for value in entries.values()])
    window = {name: (0, unit) for name, unit in zip(entries, units, strict=True)}
    family = Family(model, window, params, x0, bounded=False)
    period = whole_number("period", period, 1, LONGEST_CYCLE // 2)
    if event is None:
        y = starting_cycle(family, period, transient, clip=None).y
    else:
        family.rescale(natural_scale(np.abs(event.event_point.values), family.problem.x0))
        y = family.point(event.event_point.values, list(entries.values()))

    point, radius, by_point, by_radius = _cycle_derivatives(family, y, period)
    threshold, by_threshold = np.nan, np.full(len(entries), np.nan)
    if event is not None and event.event_kind.item() != "border_collision":
        axis = family.problem.targets.index(target_of(model, event.attrs["parameter"], values))
        threshold = event.event_parameter.item()
        by_threshold = units[axis] * _threshold_derivatives(family, y, period, event, axis)
    data = xr.Dataset(
        {
            "value": ("parameter", list(entries.values())),
            "point": ("state", point),
            "spectral_radius": radius,
            "threshold": threshold,
            "point_sensitivity": (("state", "parameter"), by_point / units),
            "spectral_radius_sensitivity": ("parameter", by_radius / units),
            "threshold_sensitivity": ("parameter", by_threshold / units),
        },
        {"state": list(model.state), "parameter": list(entries)},
        attributes({"analysis": "sensitivity", **family.problem.describe()}),
    )
    for name in ("point", "spectral_radius", "threshold"):
        whole = data[name].where(data[name] != 0)
        data[f"{name}_elasticity"] = data[f"{name}_sensitivity"] * data.value / whole
    return data


def _entries(model: Model, values: Mapping[str, Any]) -> dict[str, float]:
    """Every real entry of every parameter. A matrix's zeros are structure, and are left out."""
    entries = {}
    for name, value in values.items():
        if (
            isinstance(value, np.ndarray)
            and value.dtype.kind == "f"
            or _is_free_integer(model, values, name)
        ):
            for index, number in np.ndenumerate(value):
                if number or len(index) < 2:
                    entries[name + (f"[{','.join(map(str, index))}]" if index else "")] = float(
                        number
                    )
    return entries


def _is_free_integer(model: Model, values: Mapping[str, Any], name: str) -> bool:
    """An int default may be a rate written without a point, or a count that cannot vary."""
    if type(values[name]) is not int:
        return False
    try:
        Family(model, {name: (0, 1)}, None, None, bounded=False)
    except TypeError:
        return False
    return True


def _cycle_derivatives(family: Family, y: np.ndarray, period: int) -> tuple[Any, ...]:
    size = family.size
    _, jacobian, hessian = family.second(y, period)
    monodromy = jacobian[:, :size]
    multipliers = eigenvalues_on_host(monodromy)
    moves = np.full((size, len(family.names)), np.nan)
    if np.abs(multipliers - 1).min() > 1e-7:
        moves = np.linalg.solve(np.eye(size) - monodromy, jacobian[:, size:])
    leading, p, q = eigenvectors(monodromy, multipliers[0])
    by_radius = np.full(len(family.names), np.nan)
    rivals = (np.abs(multipliers) > abs(leading) * (1 - 1e-7)).sum()
    if leading != 0 and rivals == (2 if abs(leading.imag) > 1e-7 else 1):
        slope = q @ np.tensordot(p, hessian[:, :size], 1) / (p @ q)
        by_radius = ((slope[:size] @ moves + slope[size:]) * leading.conjugate()).real / abs(
            leading
        )
    return y[:size] * family.scale, abs(leading), moves * family.scale[:, None], by_radius


def _threshold_derivatives(
    family: Family, y: np.ndarray, period: int, event: xr.Dataset, axis: int
) -> np.ndarray:
    size, kind = family.size, event.event_kind.item()
    if kind == "neimark_sacker":
        y = np.append(y, event.event_multiplier.item().real)
    jacobian = bifurcation_equations(family, y, period, kind, [size + axis])[1]
    known = range(size, size + len(family.names))
    unknown = [*range(size), size + axis, *range(known.stop, len(y))]
    moves = np.linalg.lstsq(jacobian[:, unknown], -jacobian[:, known], rcond=1e-9)[0][size]
    moves[axis] = np.nan  # it is the threshold itself
    return moves
