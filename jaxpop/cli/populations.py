"""`jaxpop demography` and `jaxpop fit`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from jaxpop.cli import arguments as typed
from jaxpop.cli import data_files as files
from jaxpop.cli.output import check_picture, print_table, save


def demography(
    file: Annotated[str, typer.Argument(help="A matrix, a life table or a COMPADRE file.")],
    output: typed.Picture = Path("demography.png"),
    census: files.Census = None,
    species: files.Species = None,
    matrix: files.Matrix = None,
    blank: Annotated[float | None, typer.Option(help="The value of an empty cell.")] = None,
    columns: files.Columns = None,
    decimal: files.Decimal = None,
    sheet: files.SheetName = None,
    table: files.Table = None,
    step: files.Step = None,
    encoding: files.Encoding = None,
    transients: Annotated[
        bool, typer.Option("--transients", help="Give the transient bounds, and draw them too.")
    ] = False,
) -> None:
    """Print and draw a projection matrix's growth rate, structure and elasticities."""
    import jaxpop as jp

    check_picture(output)
    rates, births = files.load_matrix(
        file,
        census,
        species,
        matrix,
        blank,
        columns,
        step,
        table=table,
        decimal=decimal,
        sheet=sheet,
        encoding=encoding,
    )
    found = jp.demography(rates, fecundity=births)
    scalars: tuple[str, ...] = ("growth_rate", "damping_ratio", "R0", "generation_time")
    scalars += ("cohort_generation_time", "parental_age", "age_at_maturity")
    rows: list[Any] = [
        (name.replace("_", " "), f"{float(found[name]):.6f}")
        for name in scalars
        if not np.isnan(found[name])
    ]
    print_table(
        [*rows, *((name, "yes" if found[name] else "no") for name in ("irreducible", "primitive"))]
    )
    vectors = [
        n
        for n in ("stable_structure", "reproductive_value", "life_expectancy")
        if found[n].notnull().any()
    ]
    print()
    by_stage = [
        (stage, *(f"{found[n].values[i]:.6f}" for n in vectors))
        for i, stage in enumerate(found.stage.values)
    ]
    print_table([("stage", *(name.replace("_", " ") for name in vectors)), *by_stage])
    if found.notes.item():
        print(f"\nNote: {found.notes.item()}.")
    save(jp.plot.demography(found), output)
    if transients:
        bounds = jp.transients(rates)
        numbers = {k: v for k, v in bounds.items() if not v.ndim and k not in ("notes", *scalars)}
        print_table((str(k).replace("_", " "), f"{float(v):.6f}") for k, v in numbers.items())
        if bounds.notes.item():
            print(f"Note: {bounds.notes.item()}.")
        save(jp.plot.transients(bounds).figure, output.with_stem(f"{output.stem}-transients"))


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
    interval: Annotated[str | None, typer.Option(help="wald (default) or profile.")] = None,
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
    rows: Annotated[
        str | None, typer.Option(help="The rows to read, as Diet=rich,Trial=1+2.")
    ] = None,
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
    lines = [
        (name, f"{value:.6g}", f"{low:.4g} to {high:.4g}" if known else "not identifiable")
        for name, value, (low, high), known in zip(
            *(found[v].values for v in ("parameter", "estimate", "interval", "identifiable")),
            strict=True,
        )
    ]
    print_table([("parameter", "estimate", "95% interval"), *lines])
    state = "converged" if found.converged else "not converged"
    print(
        f"\n{found.attrs['method'].capitalize()}; {state}; log likelihood "
        f"{float(found.log_likelihood):.2f}, AIC {float(found.aic):.2f}\n"
    )
    if "log_likelihood_error" in found:
        print(f"Monte Carlo error of the log likelihood: {float(found.log_likelihood_error):.2f}\n")
    spread = jp.uncertainty(asked.model, found, **typed.given(backend=backend))
    print_table(
        (name, f"{p:7.1%}")
        for name, p in zip(spread.outcome.values, spread.probability.values, strict=True)
        if p
    )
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
        picture = jp.plot.confidence_region(found, jp.plot.regimes(atlas)).figure
        save(picture, output.with_stem(f"{output.stem}-atlas"))
