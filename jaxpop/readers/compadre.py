"""The COMPADRE and COMADRE databases, in the older list layout and the S4 one."""

from __future__ import annotations

import hashlib
import json
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from rich.console import Console
from rich.progress import Progress

from jaxpop.checks import unknown
from jaxpop.folders import SUFFIX, cache_folder, keep, kept
from jaxpop.matrices.inputs import MATRIX_DIMS
from jaxpop.readers.r_files import LARGEST_R_FILE, NOTHING, RValue, r_objects
from jaxpop.readers.r_tables import database_in
from jaxpop.readers.sheets import folded, read_bytes

_CACHE_FORMAT = 1
_PARTS = "AUFC"


def read_compadre(
    path: str | os.PathLike[str], species: str | None = None, *, progress: bool = True
) -> list[xr.Dataset]:
    """The matrices of a COMPADRE or COMADRE .RData file; all, or those of one species.

    The first reading of a whole release takes some seconds, and is cached.

    Args:
        path: the file, in the older list layout or the S4 one.
        species: a Latin or common name.
        progress: say when a file is being read for the first time.

    Returns:
        A Dataset per matrix, with `A` = `U` + `F` + `C` over (`to_stage`, `from_stage`), and the
        attributes `species`, `citation`, `projection_interval` (years), `population`, `treatment`,
        `row` (from 0) and `problems`, which is empty for a usable matrix.

    Examples:
        >>> import jaxpop as jp
        >>> import numpy as np, pandas as pd, rdata
        >>> parts = {f"mat{part}": np.eye(1) / 2 * (part in "AU") for part in "AUFC"}
        >>> about = pd.DataFrame({"SpeciesAccepted": ["Poa annua"], "MatrixClassAuthor": ["all"]})
        >>> database = {"metadata": about, "matrixClass": [about], "mat": [parts]}
        >>> rdata.write_rda("tiny.RData", {"compadre": database})  # in place of a download
        >>> jp.read_compadre("tiny.RData", "Poa annua", progress=False)[0].A.item()
        0.5
    """
    content, name = read_bytes(path, LARGEST_R_FILE), Path(path).name
    records = _cached(content, name, progress)
    if species is not None:
        wanted = _folded(species)
        chosen = [r for r in records if wanted in map(_folded, (r["species"], *r["other_names"]))]
        if not chosen:
            raise unknown("species", species, sorted({r["species"] for r in records}), name)
        records = chosen
    return [_dataset(record) for record in records]


def _folded(name: str) -> str:
    return folded(name.replace("_", " "))


def _cached(content: bytes, name: str, progress: bool) -> list[dict[str, Any]]:
    """Kept as JSON, which unlike a pickle can hold no code."""
    folder = cache_folder("databases")
    file = folder and folder / f"{hashlib.sha256(content).hexdigest()[:24]}.{_CACHE_FORMAT}{SUFFIX}"
    with suppress(OSError, ValueError):
        if file:
            return json.loads(kept(file))
    console = Console(stderr=True, quiet=not progress)
    console.print(f"Reading {name}; this is done once.", markup=False, highlight=False)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        task, shown = bar.add_task("", total=1), 0.0

        def report(share: float) -> None:
            nonlocal shown
            if share > shown + 0.01:
                bar.update(task, completed=(shown := share))

        records = list(_records(r_objects(content, name, report), name))
    if file:
        keep(file, json.dumps(records).encode())
    return records


def _records(objects: dict[str, RValue], name: str) -> Iterator[dict[str, Any]]:
    if not (database := database_in(objects)):
        raise ValueError(
            f"{name} holds {', '.join(objects)}, but no COMPADRE or COMADRE database; "
            "jp.read_matrix reads a matrix."
        )
    metadata = {key: column.entries for key, column in database[0].items() if key != "mat"}
    for number, item in enumerate(database[1].value):
        matrices = item.members
        classes = database[2].value[number] if database[2].value else matrices["matrixClass"]

        def text(*keys: str, number: int = number) -> str:
            found = (metadata[key][number] for key in keys if key in metadata)
            return next((str(v).removesuffix(".0") for v in found if v is not None), "")

        citation = (
            text("Authors"),
            text("YearPublication"),
            text("Journal"),
            text("DOI.ISBN", "DOI_ISBN"),
        )
        interval = pd.to_numeric(text("ProjectionInterval", "AnnualPeriodicity"), errors="coerce")
        yield {
            "row": number,
            "species": text("SpeciesAccepted", "SpeciesAuthor").replace("_", " "),
            "other_names": [text("SpeciesAuthor"), text("CommonName")],
            "citation": ", ".join(filter(None, citation)),
            "projection_interval": float(interval),
            "population": text("MatrixPopulation"),
            "treatment": text("MatrixTreatment"),
            "stages": [
                "NA" if stage is None else str(stage).removesuffix(".0")
                for stage in classes.members.get("MatrixClassAuthor", NOTHING).entries
            ],
            **{part: _values(matrices.get(f"mat{part}", NOTHING)) for part in _PARTS},
        }


def _values(matrix: RValue) -> list[list[float]] | None:
    shape = matrix.attribute("dim")
    if not isinstance(matrix.value, np.ndarray) or shape is None:
        return None
    return matrix.value.reshape(shape.astype(int), order="F").tolist()


def _dataset(record: dict[str, Any]) -> xr.Dataset:
    size = len(record["A"] or ()) if np.ndim(record["A"]) == 2 else 0
    parts = {
        part: np.array(record[part], float)
        if np.shape(record[part]) == (size, size)
        else np.full((size, size), np.nan)
        for part in _PARTS
    }
    stages = (
        record["stages"] if len(record["stages"]) == size else [f"stage{i}" for i in range(size)]
    )
    stages = [
        f"{stage} ({i + 1})" if stages.count(stage) > 1 else stage for i, stage in enumerate(stages)
    ]
    problems = [
        f"{part} has missing values" for part, m in parts.items() if np.isnan(m).any() or not size
    ]
    problems += [f"{part} has negative entries" for part, m in parts.items() if (m < 0).any()]
    if (parts["U"].sum(0) > 1 + 1e-9).any():
        problems.append(f"survival from a stage is {np.nanmax(parts['U'].sum(0)):.10g}, above 1")
    if (np.abs(parts["A"] - parts["U"] - parts["F"] - parts["C"]) > 1e-3 * (1 + parts["A"])).any():
        problems.append("A is not U + F + C")
    facts = {k: v for k, v in record.items() if k not in (*_PARTS, "stages", "other_names")}
    variables = {part: (MATRIX_DIMS, matrix) for part, matrix in parts.items()}
    return xr.Dataset(
        variables, dict.fromkeys(MATRIX_DIMS, stages), facts | {"problems": "; ".join(problems)}
    )
