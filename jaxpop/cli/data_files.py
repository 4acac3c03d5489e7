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
Matrix = Annotated[int | None, typer.Option(help="Which of several matrices, from 0.")]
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
Last = Annotated[str | None, typer.Option(help="A life table's last age: open or closed.")]
Offspring = Annotated[
    str | None, typer.Option(help="A life table's births: each (survivor's) or total.")
]
Stages = Annotated[str | None, typer.Option(help="For records of fates: the stages, in order.")]
Recruitment = Annotated[
    float | None, typer.Option(help="For records of fates: the recruits from each offspring.")
]
Dead = Annotated[str | None, typer.Option(help="For records of fates: the word for death.")]
Rows = Annotated[str | None, typer.Option(help="The rows to read, as Diet=rich,Trial=1+2.")]

# These are never numbers or axes.
WORDS = ("species", "decimal", "sheet", "table", "encoding", "columns", "stages", "dead", "rows")
READING = (*WORDS, "census", "matrix", "blank", "step", "last", "offspring", "recruitment")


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
    last: Any = None,
    offspring: Any = None,
    stages: Any = None,
    recruitment: Any = None,
    dead: Any = None,
    rows: Any = None,
    **text: Any,
) -> tuple[xr.DataArray, Any]:
    """The matrix, and its reproductive part where the file tells it."""
    import jaxpop as jp

    if species is not None and name.lower().endswith((".rdata", ".rda", ".rds")):
        return _from_database(name, species, matrix)
    if census is not None:
        leslie = jp.read_life_table(
            name,
            census=census,
            step=step,
            last=last,
            offspring=offspring,
            columns=choices(columns),
            **text,
        )
        return leslie, leslie.fecundity
    roles = choices(columns)
    if "fate" in (roles or ()) or (found := _unless_fates(name, blank, **text)) is None:
        stages = stages and [stage.strip() for stage in stages.split(",")]
        options = dict(stages=stages, recruitment=recruitment, dead=dead, rows=choices(rows))
        found = jp.read_fates(name, columns=roles, **options, **text)
        return found, found.fecundity
    if found.ndim == 3 and (matrix is not None or len(found) == 1):
        found = found[whole_number("--matrix", matrix or 0, 0, len(found) - 1)]
    return found, None


def _unless_fates(name: str, blank: Any, **text: Any) -> xr.DataArray | None:
    """The matrix is tried first, since its corner or margin may say "fate" too."""
    import jaxpop as jp
    from jaxpop.readers.r_tables import IsDatabase

    try:
        found = jp.read_matrix(name, blank=blank, **text)
    except IsDatabase:
        example = printable(jp.read_compadre(name)[0].attrs["species"])
        raise ValueError(
            f'{Path(name).name} is a database; choose from it with --species "{example}".'
        ) from None
    except ValueError:
        if _holds_fates(name, **text):
            return None
        raise
    # A few records, in numbered stages, may happen to be square.
    is_doubtful = any("fate" in stage.casefold() for stage in found.to_stage.values)
    return None if is_doubtful and _holds_fates(name, **text) else found


def _holds_fates(name: str, **text: Any) -> bool:
    from jaxpop.readers.fate_files import holds_fates
    from jaxpop.readers.regions import open_sheet

    where = (text.get(key) for key in ("sheet", "table", "encoding"))
    return not name.startswith("[") and holds_fates(open_sheet(name, *where)[0])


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
    if matrix.ndim == 3:
        raise ValueError(f"{Path(name).name} has {len(matrix)} matrices; choose one, as matrix=0.")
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
