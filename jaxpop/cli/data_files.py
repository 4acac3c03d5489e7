"""A matrix from whichever kind of file is named, and a model of it."""

from __future__ import annotations

import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
import typer

from jaxpop.checks import whole_number
from jaxpop.cli.output import printable

if TYPE_CHECKING:
    import xarray as xr

    from jaxpop.definition import Model

Census = Annotated[
    str | None, typer.Option(help="pre or post (breeding): the file is a life table.")
]
Species = Annotated[str | None, typer.Option(help="Which species of a COMPADRE file.")]
Matrix = Annotated[int | None, typer.Option(help="Which of that species' matrices, from 0.")]
Decimal = Annotated[
    str | None, typer.Option(help="The decimal mark, if the file does not show it.")
]
SheetName = Annotated[str | None, typer.Option(help="Which sheet of a workbook.")]
Encoding = Annotated[str | None, typer.Option(help="A legacy code page, such as cp1250.")]
Columns = Annotated[
    str | None, typer.Option(help="Headers by role, as time=Week,replicate=Jar+Trial.")
]
Table = Annotated[
    str | None, typer.Option(help="A table's title, an R object's name, or a range as B4:F8.")
]
Step = Annotated[float | None, typer.Option(help="The time step, for a life table's uneven ages.")]

WORDS = ("species", "decimal", "sheet", "table", "encoding", "columns")  # never numbers or axes
READING = (*WORDS, "census", "matrix", "blank", "step")


def is_data(name: str) -> bool:
    return name.startswith("[") or name.lower().endswith(
        (".csv", ".tsv", ".txt", ".xlsx", ".xls", ".rdata", ".rda", ".rds")
    )


def choices(text: str | None) -> dict[str, Any] | None:
    """From a=x,b=y+z, where + joins a list."""
    pairs = [part.partition("=") for part in text.split(",")] if text else []
    lists = {key.strip(): re.split(r"(?<=\S)\+(?=\S)", value.strip()) for key, _, value in pairs}
    return {key: values if len(values) > 1 else values[0] for key, values in lists.items()} or None


def load_matrix(
    name: str,
    census: Any = None,
    species: Any = None,
    matrix: Any = None,
    blank: Any = None,
    columns: Any = None,
    step: Any = None,
    **text: Any,
) -> tuple[xr.DataArray, Any]:
    """The matrix, and its reproductive part where the file tells it."""
    import jaxpop as jp
    from jaxpop.readers.r_tables import IsDatabase

    if species is not None and name.lower().endswith((".rdata", ".rda", ".rds")):
        return _from_database(name, species, matrix)
    if census is not None:
        leslie = jp.read_life_table(
            name, census=census, step=step, columns=choices(columns), **text
        )
        return leslie, leslie * (np.arange(len(leslie)) == 0)[:, None]
    try:
        return jp.read_matrix(name, blank=blank, **text), None
    except IsDatabase:
        example = printable(jp.read_compadre(name)[0].attrs["species"])
        raise ValueError(
            f"{Path(name).name} holds many species; choose one, as --species '{example}'."
        ) from None


def _from_database(name: str, species: str, matrix: Any) -> tuple[xr.DataArray, Any]:
    import jaxpop as jp

    found = jp.read_compadre(name, species)
    usable = next((i for i, one in enumerate(found) if not one.attrs["problems"]), 0)
    number = usable if matrix is None else whole_number("--matrix", matrix, 0, len(found) - 1)
    chosen, facts = found[number], found[number].attrs
    which = f"matrix {number} of 0 to {len(found) - 1}"
    print(printable(f"{facts['species']}, {which}; {facts['citation']}"))
    print(f"Projection interval: {facts['projection_interval']:g} years")
    if facts["problems"]:
        print(f"Problems: {facts['problems']}")
    births = chosen.F + chosen.C.fillna(0)
    return chosen.A, np.minimum(births, chosen.A) if (births >= 0).all() else None


def model_of(name: str, values: dict[str, Any]) -> Model:
    """Takes the values that say how to read and build out of `values`."""
    from jaxpop.models import from_matrix

    matrix, births = load_matrix(name, **{key: values.pop(key) for key in READING if key in values})
    structure = {
        key: values.pop(key) for key in ("density", "response", "weights") if key in values
    }
    if isinstance(structure.get("density"), list):
        structure["density"] = np.reshape(np.array(structure["density"], object), (-1, 2)).tolist()
    return from_matrix(
        matrix,
        fecundity=births,
        name="matrix" if name.startswith("[") else Path(name).stem,
        **structure,
    )
