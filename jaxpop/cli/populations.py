"""`jaxpop demography`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
import typer

from jaxpop.cli import arguments as typed
from jaxpop.cli import data_files as files
from jaxpop.cli.output import check_picture, print_table, save

if TYPE_CHECKING:
    import xarray as xr


def demography(
    file: Annotated[
        str, typer.Argument(help="A matrix, a life table, records of fates or a COMPADRE file.")
    ],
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
    last: files.Last = None,
    offspring: files.Offspring = None,
    stages: files.Stages = None,
    recruitment: files.Recruitment = None,
    dead: files.Dead = None,
    rows: files.Rows = None,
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
        last=last,
        offspring=offspring,
        stages=stages,
        recruitment=recruitment,
        dead=dead,
        rows=rows,
        table=table,
        decimal=decimal,
        sheet=sheet,
        encoding=encoding,
    )
    if rates.ndim == 3:
        rates = _print_stack(rates)
    found = jp.demography(rates, fecundity=births)
    scalars: tuple[str, ...] = ("growth_rate", "damping_ratio", "R0", "generation_time")
    scalars += ("cohort_generation_time", "parental_age", "age_at_maturity")
    lines: list[Any] = [
        (name.replace("_", " "), _number(found, name, rates.attrs.get("step", 1)))
        for name in scalars
        if not np.isnan(found[name])
    ]
    print_table(
        [*lines, *((name, "yes" if found[name] else "no") for name in ("irreducible", "primitive"))]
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


def _number(found: xr.Dataset, name: str, step: float) -> str:
    text = f"{(value := float(found[name])):.6f}"
    if "units" in found[name].attrs:
        return f"{text} steps" + f" = {value * step:.6g} in the file's ages" * (step != 1)
    if name == "growth_rate" and "growth_rate_interval" in found:
        return "{} (95% bootstrap interval {:.4f} to {:.4f})".format(
            text, *found.growth_rate_interval.values
        )
    return text + f" a step of {step:g}" * (name == "growth_rate" and step != 1)


def _print_stack(stack: xr.DataArray) -> xr.DataArray:
    """Each matrix's growth rate, and those of all together. Gives their mean."""
    import jaxpop as jp

    names = [name for name, coordinate in stack.coords.items() if coordinate.dims == ("member",)]
    rates = (f"{rate:.6f}" for rate in jp.demography(stack).growth_rate.values)
    columns = [range(len(stack)), *(stack[name].values for name in names), rates]
    print_table([("matrix", *names, "growth rate"), *zip(*columns, strict=True)])
    print(
        f"\nGrowth rate with all in turn: {jp.periodic_growth_rate(stack).growth_rate.item():.6f}"
    )
    print(f"With all at random: {jp.stochastic_growth_rate(stack).growth_rate.item():.4f}")
    print("\nThe rest is for their mean; --matrix chooses one instead.")
    return stack.mean("member")
