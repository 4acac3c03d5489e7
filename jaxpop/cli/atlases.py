"""`jaxpop atlas`."""

from __future__ import annotations

import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxpop.checks import optional_module
from jaxpop.cli import arguments as typed
from jaxpop.cli import data_files as files
from jaxpop.cli.drawing import sliced
from jaxpop.cli.output import picture_beside, save
from jaxpop.cli.stores import print_shares

if TYPE_CHECKING:
    import xarray as xr

    from jaxpop.definition import Model

_AUDIT_SHARE = 0.05  # of a run's time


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
        from jaxpop import plot

        figure = plot.atlas(sliced(data, {}), found, boundary=boundary_curves)
        for ax in figure.axes if files.is_data(model) else ():
            plot.mark(_observed(asked), ax)
        save(figure, picture_beside(output))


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
