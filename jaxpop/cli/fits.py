"""`jaxpop fit`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
import typer

from jaxpop.cli import arguments as typed
from jaxpop.cli import data_files as files
from jaxpop.cli.output import check_picture, print_table, printable, save

if TYPE_CHECKING:
    import xarray as xr

_CHAOS = ["chaotic", "hyperchaotic"]
_SURFACE_SIDE = 25  # cells; each is a search


def fit(
    model: typed.ModelName,
    file: Annotated[
        Path, typer.Argument(help="Counts: a time column, and one per stage or a total.")
    ],
    assignments: typed.Assignments = None,
    free: Annotated[
        str | None, typer.Option(help="What to estimate, as r,K; by default all.")
    ] = None,
    likelihood: Annotated[
        str, typer.Option(help="lognormal, sqrt_normal, normal, poisson or negative_binomial.")
    ] = "lognormal",
    method: Annotated[
        str | None, typer.Option(help="prediction (default), or particle for a model with noise.")
    ] = None,
    interval: Annotated[str | None, typer.Option(help="auto (default), wald or profile.")] = None,
    particles: Annotated[int | None, typer.Option(help="In the filter (1000).")] = None,
    observe: Annotated[
        str | None, typer.Option(help="What each column counts, as adults or total.")
    ] = None,
    segment: Annotated[
        int | None, typer.Option(help="Steps per segment of multiple shooting.")
    ] = None,
    output: typed.Picture = Path("fit.png"),
    columns: files.Columns = None,
    stages: Annotated[
        str | None, typer.Option(help="The stages to read, as Larvae,Adults.")
    ] = None,
    rows: files.Rows = None,
    step: Annotated[float | None, typer.Option(help="The time that one model step takes.")] = None,
    table: files.Table = None,
    dayfirst: Annotated[
        bool | None, typer.Option(help="Whether 01/02/2024 is in February.")
    ] = None,
    decimal: files.Decimal = None,
    sheet: files.SheetName = None,
    encoding: files.Encoding = None,
    seed: typed.Seed = None,
    backend: typed.BackendName = None,
) -> None:
    """Fit a model to counts, and give each regime's chance. Two axes add an atlas of the fit."""
    import jaxpop as jp

    check_picture(output)
    asked = typed.request(model, assignments, default_axes=False)
    counts = jp.read_census(
        file,
        columns=files.choices(columns),
        stages=typed.names(stages) if stages else None,
        rows=files.choices(rows),
        step=step,
        table=table,
        dayfirst=dayfirst,
        decimal=decimal,
        sheet=sheet,
        encoding=encoding,
    )
    names: Any = free and typed.names(free)
    if len(asked.over) not in (0, 2) or (names and not set(asked.over) <= set(names)):
        raise ValueError(
            "For an atlas with the confidence region, give axes for two free parameters."
        )
    options = typed.given(observe=observe and typed.names(observe), segment=segment, seed=seed)
    options |= typed.given(method=method, interval=interval, particles=particles)
    found = jp.fit(
        asked.model, counts, names, likelihood=likelihood, params=asked.params, **options
    )
    lines = (_line(found.sel(parameter=name)) for name in found.parameter.values)
    print_table([("parameter", "estimate", "95% interval"), *lines])
    state = "converged" if found.converged else "not converged"
    print(
        f"\n{found.attrs['method'].capitalize()}; {state}; log likelihood "
        f"{float(found.log_likelihood):.2f}, AIC {float(found.aic):.2f}\n"
    )
    if found.notes.item():
        print(printable(f"Note: {found.notes.item()}."), end="\n\n")
    if "log_likelihood_error" in found:
        print(f"Monte Carlo error of the log likelihood: {float(found.log_likelihood_error):.2f}\n")
    spread = jp.uncertainty(asked.model, found, **typed.given(backend=backend))
    print_table(
        (name, f"{p:7.1%}")
        for name, p in zip(spread.outcome.values, spread.probability.values, strict=True)
        if p or name == "chaotic"
    )
    print(f"Chance of chaos: {float(spread.probability.sel(outcome=_CHAOS).sum()):.1%}")
    print("Top exponent: {:.4f} to {:.4f}".format(*spread.lyapunov_interval.values))
    save(jp.plot.fit(found), output)
    if asked.over:
        values = asked.params | dict(
            zip(found.parameter.values.tolist(), found.estimate.values, strict=True)
        )
        fixed = {name: value for name, value in values.items() if name not in asked.over}
        atlas = jp.sweep(
            asked.model,
            asked.over,
            params=fixed,
            progress=True,
            backend=spread.backend,
            **typed.suggested_settings(asked.model),
        )
        ax = jp.plot.regimes(atlas)
        if found.profiled.sel(parameter=list(asked.over)).any() and "shooting" not in found.method:
            coarse = {
                k: v[np.unique(np.linspace(0, len(v) - 1, _SURFACE_SIDE).astype(int))]
                for k, v in asked.over.items()
            }
            jp.plot.likelihood(jp.likelihood_surface(asked.model, found, coarse), ax)
        else:
            jp.plot.confidence_region(found, ax)
        save(ax.figure, output.with_stem(f"{output.stem}-atlas"))


def _line(one: xr.Dataset) -> tuple[str, str, str]:
    (low, high), valid, value = one.interval.values, one.valid_range.values, float(one.estimate)
    estimate, interval = f"{value:.6g}", f"{low:.4g} to {high:.4g}"
    if not np.isnan(one.bound):
        estimate = f"{float(one.bound):g} (its bound)"
    elif not one.identifiable and abs(value) < 1e-3 * (high - low) < np.inf:
        estimate = "about 0"
    if low == valid[0] and high == valid[1]:
        interval += " (not identifiable)"
    return one.parameter.item(), estimate, interval
