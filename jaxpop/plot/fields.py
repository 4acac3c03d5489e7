"""Takes from a dataset what a picture shows: variables over one or two axes."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np
import xarray as xr

from jaxpop.checks import unknown
from jaxpop.plot.palette import codes_of
from jaxpop.plot.thinning import kinds_of, representatives

MOST_PIXELS = 2000  # per side; a larger grid is thinned as it is read
LABELS = ("regime", "period")
_CELLS_READ = 2**21  # at a time


def require(data: object, name: str, source: str) -> None:
    if not isinstance(data, xr.Dataset) or name not in data:
        raise TypeError(f"This picture is drawn from the result of {source}.")


def state_index(data: xr.Dataset | xr.DataArray, state: str | int) -> int:
    names = data.state.values.tolist()
    if isinstance(state, int) and -len(names) <= state < len(names):
        return state
    if state not in names:
        raise unknown("state", state, names)
    return names.index(state)


def axes_of(data: xr.Dataset, name: str, inner: Sequence[str] = ()) -> list[Hashable]:
    """The one or two that a variable is drawn over."""
    if not isinstance(data, xr.Dataset):
        raise TypeError(f"Expected the Dataset of an analysis, not {type(data).__name__}.")
    if name not in data:
        raise ValueError(f"The dataset has no {name!r}; include it in the sweep's measures.")
    dims = [dim for dim in data[name].dims if dim not in inner]
    dims = [dim for dim in dims if data.sizes[dim] > 1] or dims
    if not 1 <= len(dims) <= 2:
        remedy = "sweep one"
        if dims:
            remedy = f"select first, as in atlas.isel({{{dims[-1]!r}: 0}}), or use jp.plot.facets"
        raise ValueError(f"A picture needs one or two axes, not {len(dims)}; {remedy}.")
    return dims


def fields(
    data: xr.Dataset,
    names: Sequence[str],
    inner: Sequence[str] = (),
    most: int | tuple[int, int] | None = None,
) -> xr.Dataset:
    """The first of these variables, and any of the others: sorted, thinned and loaded.

    Args:
        inner: dimensions that are no axes of the picture.
        most: cells along each axis.
    """
    dims = axes_of(data, names[0], inner)
    data = data[[name for name in dict.fromkeys(names) if name in data]]
    data = data.squeeze([d for d in data.dims if data.sizes[d] == 1 and d not in (*dims, *inner)])
    for dim in dims:
        if (np.diff(places := data[dim].values) < 0).any():
            data = data.isel({dim: np.argsort(places, kind="stable")})
    data = data.transpose(*dims, ...)
    counts = np.broadcast_to(most or MOST_PIXELS * (1 if len(dims) == 2 else 10), len(dims))
    sides = [-(-data.sizes[dim] // int(count)) for dim, count in zip(dims, counts, strict=True)]
    if len(dims) == 1 or max(sides) == 1:
        return data.isel({dims[0]: slice(None, None, sides[0])}).compute()
    return _thinned(data, names[0], dims, sides)


def field(
    data: xr.Dataset, name: str, inner: Sequence[str] = (), most: int | None = None
) -> xr.DataArray:
    return fields(data, [name], inner, most)[name]


def kinds_in(data: xr.Dataset, name: str) -> np.ndarray:
    """What tells one region from another, in a map of this variable."""
    if "regime" in data:
        return codes_of(data.regime.values, data.period.values if "period" in data else 0)
    return kinds_of(data[name].values)


def _thinned(data: xr.Dataset, name: str, dims: list[Hashable], sides: list[int]) -> xr.Dataset:
    """It is read a strip at a time, since a store may be larger than memory."""
    (across, up), (rows, columns) = dims, (data.sizes[dim] for dim in dims)
    chunk = (data[name].encoding.get("preferred_chunks") or {}).get(across, 1)
    height = -(-max(_CELLS_READ // columns, chunk, 1) // sides[0])  # in blocks
    starts = np.arange(0, rows, sides[0]), np.arange(0, columns, sides[1])
    strips = {
        first: {across: slice(first * sides[0], (first + height) * sides[0])}
        for first in range(0, len(starts[0]), height)
    }
    plane = data.isel({dim: 0 for dim in data.dims if dim not in dims})
    picks = representatives((kinds_in(plane.isel(s), name) for s in strips.values()), starts)
    thinned = data.drop_vars(data.data_vars).isel({across: starts[0], up: starts[1]})
    for key, variable in data.data_vars.items():
        parts = []
        for first, strip in strips.items():
            row, column = (pick[first : first + height] for pick in picks)
            parts.append(variable.isel(strip).values[row - first * sides[0], column])
        thinned[key] = variable.dims, np.concatenate(parts), variable.attrs
    return thinned
