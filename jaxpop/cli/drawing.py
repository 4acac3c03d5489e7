"""`jaxpop plot`."""

from __future__ import annotations

import json
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
import typer

from jaxpop.checks import finite_array, unknown
from jaxpop.cli import arguments as typed
from jaxpop.cli.output import check_picture, picture_beside, save
from jaxpop.cli.stores import Store

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes


# The variable that is drawn for an analysis with no picture of its own.
_LEADING = {
    "oscillation": "rotation_number",
    "fractal_dimensions": "correlation_dimension",
    "settling_time": "settling_time",
    "extinction": "extinction_probability",
}


def plot(
    store: Store,
    assignments: Annotated[
        list[str] | None,
        typer.Argument(metavar="[AXIS=VALUE]...", help="Where to slice.", show_default=False),
    ] = None,
    output: Annotated[
        Path | None, typer.Option("-o", "--output", help="A .png, .pdf or .svg file.")
    ] = None,
    dpi: Annotated[
        int | None, typer.Option(min=20, max=1200, help="200, or 600 with --width.")
    ] = None,
    width: Annotated[
        str | None, typer.Option(help="For a journal: single, double, or millimetres.")
    ] = None,
    view: Annotated[
        str | None, typer.Option(help="Draw only this, such as regime, lyapunov or kaplan_yorke.")
    ] = None,
    by: Annotated[
        str | None,
        typer.Option("--by", "--facets", help="A panel for each value of AXIS, or of AXIS=A,B,C."),
    ] = None,
    label: Annotated[
        list[str] | None, typer.Option(help="An axis's text, such as 'r=fecundity $r$'.")
    ] = None,
    pixels: Annotated[
        bool, typer.Option("--pixels", help="The regimes alone, as a PNG with one pixel a cell.")
    ] = False,
) -> None:
    """Draw a store, finished or not."""
    from jaxpop.atlas.store.format import open_store
    from jaxpop.plot import facets, journal, poster

    picture = check_picture(output or picture_beside(store))
    if pixels and picture.suffix.lower() != ".png":
        raise ValueError(f"--pixels writes a PNG; name the output {picture.with_suffix('.png')}.")
    if pixels and (by or view not in (None, "regime")):
        raise ValueError("--pixels draws the regimes of one slice; leave out --by and --view.")
    data, slices = open_store(store), typed.split_assignments(assignments)
    by, data = _facet_axis(data, by, slices)
    data = sliced(data, slices, by)
    if not pixels:
        with journal(typed.value(width) if width else None, labels=typed.split_assignments(label)):
            figure = facets(_view(data, view), data, by) if by else _figure(data, view)
            save(figure, picture, dpi or (600 if width else 200))
        return
    picture.parent.mkdir(parents=True, exist_ok=True)
    poster.pixels(data, picture)
    print(f"Wrote {picture}")


def _facet_axis(
    data: xr.Dataset, by: str | None, slices: dict[str, str]
) -> tuple[str | None, xr.Dataset]:
    """The axis of the panels, and the data at its chosen values. A list of slices chooses too."""
    if by and "=" in by:
        slices |= typed.split_assignments([by])
        by = by.partition("=")[0].strip()
    by = by or next((name for name, text in slices.items() if "," in text), None)
    if by is None:
        return None, data
    if by not in data.dims:
        raise unknown("axis", by, json.loads(data.attrs["axes"]))
    if by in slices and by != "direction":
        data = data.isel({by: _nearest(data, by, slices.pop(by))})
    return by, data


def _nearest(data: xr.Dataset, name: str, text: str) -> np.ndarray:
    at = finite_array(f"The slice {name}={text}", typed.value(text))
    return np.abs(data[name].values - at.reshape(-1, 1)).argmin(1)


def sliced(data: xr.Dataset, slices: dict[str, str], by: str | None = None) -> xr.Dataset:
    axes = [name for name in json.loads(data.attrs["axes"]) if name != by]
    analysis = data.attrs["analysis"]
    if "direction" in data.dims and analysis == "sweep" and by != "direction":
        data = data.sel(direction=slices.pop("direction", "up"))
    for name, text in slices.items():
        if name not in axes:
            raise unknown("axis", name, axes)
        if len(places := _nearest(data, name, text)) > 1:
            raise ValueError(f"Only one axis can have panels; give {name} one value.")
        data = data.isel({name: places[0]})
    for name in [name for name in axes if data.sizes.get(name, 1) > 1][
        1 if analysis == "orbit_diagram" else 2 :
    ]:
        data = data.isel({name: data.sizes[name] // 2})
        print(f"Drawing the slice {name}={data[name].item():g}; `jaxpop plot` takes others.")
    return data


def _view(data: xr.Dataset, view: str | None) -> Callable[..., Axes]:
    """What draws one picture of this store, given the data and axes."""
    from jaxpop import plot
    from jaxpop.plot.panels import VIEWS

    analysis = data.attrs["analysis"]
    if view is None and analysis in ("orbit_diagram", "multistability"):
        return getattr(plot, analysis)
    if view is None and analysis == "basins" and "attractor" in data:
        return plot.basins
    if view is None and analysis == "equilibria":
        look: dict[str, Any] = dict(cmap="RdBu_r", limits=(0, 2))
        return lambda part, ax: plot.values(part.spectral_radius.isel(solution=0), ax, **look)
    name = view or _LEADING.get(analysis) or next((v for v in VIEWS if v in data), "regime")
    if name not in data.data_vars:
        raise unknown("view", name, map(str, data.data_vars))
    return VIEWS[name][1] if name in VIEWS else lambda part, ax: plot.values(part[name], ax)


def _figure(data: xr.Dataset, view: str | None) -> Any:
    from jaxpop import plot
    from jaxpop.plot.lettering import add_caption

    analysis = data.attrs["analysis"]
    has_one_picture = analysis in ("orbit_diagram", "multistability", "equilibria", *_LEADING)
    if not (view or has_one_picture or "attractor" in data):
        return plot.atlas(data)
    figure: Any = _view(data, view)(data, None).figure
    add_caption(figure, data)
    return figure
