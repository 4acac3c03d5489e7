"""`jaxpop atlas` and `jaxpop plot`."""

from __future__ import annotations

import json
import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
import typer

from jaxpop.checks import finite_array, optional_module, unknown
from jaxpop.cli import arguments as typed
from jaxpop.cli import data_files as files
from jaxpop.cli.output import check_picture, picture_beside, save
from jaxpop.cli.stores import Store, print_shares

if TYPE_CHECKING:
    import xarray as xr

    from jaxpop.definition import Model

_AUDIT_SHARE = 0.05  # of a run's time

# The variable that is drawn for an analysis with no picture of its own.
_LEADING = {
    "oscillation": "rotation_number",
    "fractal_dimensions": "correlation_dimension",
    "settling_time": "settling_time",
    "extinction": "extinction_probability",
}


def atlas(
    model: typed.ModelName,
    assignments: typed.Assignments = None,
    output: Annotated[str, typer.Option("-o", "--output", help="The store.")] = "atlas.zarr",
    x0: typed.Start = None,
    transient: typed.Transient = None,
    steps: typed.Steps = None,
    exponents: Annotated[int | None, typer.Option(help="How many leading exponents.")] = None,
    max_period: Annotated[int | None, typer.Option(help="Longest cycle sought.")] = None,
    measures: Annotated[str | None, typer.Option(help="Such as lyapunov,mean.")] = None,
    early_exit: Annotated[bool, typer.Option(help="Fit each cell's run to its need.")] = True,
    inherit: typed.Inherit = None,
    refine: Annotated[
        bool, typer.Option("--refine", help="Run only the cells near a change of label.")
    ] = False,
    dtype: typed.Dtype = None,
    seed: typed.Seed = None,
    backend: typed.BackendName = None,
    threads: Annotated[
        int | None, typer.Option(help="By default, one per core and two more.")
    ] = None,
    scheduler: Annotated[str | None, typer.Option(help="Address of a Dask scheduler.")] = None,
    overwrite: typed.Overwrite = False,
    density: Annotated[
        str | None,
        typer.Option(help="For a matrix file: fecundity, survival, all, or entries as 1,0;2,1."),
    ] = None,
    response: Annotated[str | None, typer.Option(help="ricker, beverton_holt or power.")] = None,
    weights: Annotated[
        str | None, typer.Option(help="The stages that crowd, or a weight for each.")
    ] = None,
    census: files.Census = None,
    species: files.Species = None,
    table: files.Table = None,
    step: files.Step = None,
    curves: Annotated[bool, typer.Option("--curves", help="Draw bifurcation curves too.")] = False,
    curve_period: Annotated[int, typer.Option(help="Longest cycle that gets curves.")] = 8,
    boundary_curves: Annotated[
        bool,
        typer.Option("--boundary-curves", help="Also those of unstable cycles with a state at 0."),
    ] = False,
) -> None:
    """Sweep a model over a grid into a store, and draw it. Run it again to resume."""
    if scheduler is not None:  # the workers compute, so this process should take no GPU
        os.environ.setdefault("JAX_PLATFORMS", "cpu")
    began = time.monotonic()
    from jaxpop.atlas.store.locations import Location
    from jaxpop.atlas.sweeping import sweep

    building = typed.given(
        density=density, response=response, weights=weights, census=census, species=species
    ) | typed.given(table=table, step=step)
    asked = typed.request(model, [*(assignments or ()), *(f"{k}={v}" for k, v in building.items())])
    options = typed.given(
        x0=x0,
        transient=transient,
        steps=steps,
        exponents=exponents,
        max_period=max_period,
        measures=measures and [name.strip() for name in measures.split(",")],
        early_exit=early_exit,
        inherit=inherit,
        refine=refine,
        dtype=dtype,
        seed=seed,
        threads=threads,
        backend=backend,
    )
    found = None
    if (
        curves or boundary_curves
    ):  # first, so that a model that has none is refused before the sweep
        from jaxpop.bifurcation.curves import bifurcation_curves

        if len(asked.over) != 2:
            raise ValueError("--curves needs exactly two axes; for one, use `jaxpop branch`.")
        window = {name: (values.min(), values.max()) for name, values in asked.over.items()}
        print("Finding bifurcation curves...", file=sys.stderr)
        found = bifurcation_curves(
            asked.model,
            window,
            params=asked.params,
            x0=options.get("x0"),
            max_period=curve_period,
            boundary=boundary_curves,
            **typed.given(backend=backend),
        )
    is_new = overwrite or not Location(output).exists()
    with resumable(), _connected(scheduler) as client:
        data = sweep(
            asked.model,
            asked.over,
            params=asked.params,
            store=output,
            overwrite=overwrite,
            progress=True,
            client=client,
            **{**typed.suggested_settings(asked.model), **options},
        )
    print_shares(data)
    if "regime" in data:
        _audit(asked.model, data, output, time.monotonic() - began if is_new else 0, backend)
    print(f"Wrote {output}")
    if {"regime", "lyapunov", "kaplan_yorke", "peaks", "bands", "frequencies"} & set(data):
        _draw(
            _sliced(data, {}),
            picture_beside(output),
            curves=found,
            observed=_observed(asked) if files.is_data(model) else None,
        )


def _audit(model: Model, data: xr.Dataset, store: str, seconds: float, backend: str | None) -> None:
    """If that is quick beside the `seconds` in which the whole atlas was computed."""
    from jaxpop.atlas import auditing

    if auditing.likely_seconds(data, seconds) < _AUDIT_SHARE * seconds:
        print(auditing.audit(model, data, backend=backend or "auto").summary)
    else:
        print(f"`jaxpop audit {store}` estimates the share of wrong labels.")


def _observed(asked: typed.Request) -> dict[str, float]:
    """Where the file's own rates lie on the axes."""
    from jaxpop.engine.problem import Problem

    return dict(zip(asked.over, Problem(asked.model, list(asked.over)).current, strict=True))


def _connected(scheduler: str | None) -> Any:
    if scheduler is None:
        return nullcontext()
    return optional_module("distributed", "cluster").Client(scheduler, timeout=15)


@contextmanager
def resumable() -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt:
        print("Stopped; run the same command to resume.", file=sys.stderr)
        raise typer.Exit(130) from None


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
    pixels: Annotated[
        bool, typer.Option("--pixels", help="The regimes alone, as a PNG with one pixel a cell.")
    ] = False,
) -> None:
    """Draw a store, finished or not."""
    from jaxpop.atlas.store.format import open_store
    from jaxpop.plot import journal, poster

    picture = check_picture(output or picture_beside(store))
    if pixels and picture.suffix.lower() != ".png":
        raise ValueError(f"--pixels writes a PNG; name the output {picture.with_suffix('.png')}.")
    data = _sliced(open_store(store), typed.split_assignments(assignments))
    if not pixels:
        with journal(typed.value(width)) if width else nullcontext():
            _draw(data, picture, dpi or (600 if width else 200))
        return
    picture.parent.mkdir(parents=True, exist_ok=True)
    poster.pixels(data, picture)
    print(f"Wrote {picture}")


def _sliced(data: xr.Dataset, slices: dict[str, str]) -> xr.Dataset:
    axes = list(json.loads(data.attrs["axes"]))
    analysis = data.attrs["analysis"]
    if "direction" in data.dims and analysis == "sweep":
        data = data.sel(direction=slices.pop("direction", "up"))
    for name, text in slices.items():
        if name not in axes:
            raise unknown("axis", name, axes)
        at = finite_array(f"The slice {name}={text}", typed.value(text))
        data = data.isel({name: int(np.abs(data[name].values - at).argmin())})
    for name in [name for name in axes if data.sizes.get(name, 1) > 1][
        1 if analysis == "orbit_diagram" else 2 :
    ]:
        data = data.isel({name: data.sizes[name] // 2})
        print(f"Drawing the slice {name}={data[name].item():g}; `jaxpop plot` takes another.")
    return data


def _draw(
    data: xr.Dataset,
    picture: Path,
    dpi: int = 200,
    curves: xr.Dataset | None = None,
    observed: dict[str, float] | None = None,
) -> None:
    from jaxpop import plot

    figure = _figure(data.attrs["analysis"], data, curves)
    if observed:
        for ax in figure.axes:
            plot.mark(observed, ax)
    save(figure, picture, dpi)


def _figure(analysis: str, data: xr.Dataset, curves: Any) -> Any:
    from jaxpop import plot

    if analysis == "orbit_diagram":
        return plot.orbit_diagram(data).figure
    if analysis == "multistability":
        return plot.multistability(data).figure
    if analysis == "equilibria":
        return plot.values(
            data.spectral_radius.isel(solution=0), cmap="RdBu_r", vmin=0, vmax=2
        ).figure
    if analysis == "basins" and "attractor" in data:
        return plot.basins(data).figure
    if analysis in _LEADING:
        return plot.values(data[_LEADING[analysis]]).figure
    return plot.atlas(data, curves)
