"""The COMPADRE and COMADRE databases, in the older list layout and the S4 one."""

from __future__ import annotations

import bz2
import gzip
import hashlib
import io
import json
import lzma
import os
import warnings
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from rich.console import Console
from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

from jaxpop.checks import unknown
from jaxpop.folders import cache_folder
from jaxpop.matrices.inputs import MATRIX_DIMS
from jaxpop.readers.sheets import read_bytes

LARGEST_DATABASE = 50 * 2**20
LARGEST_UNPACKED = 500 * 2**20
_CACHE_FORMAT = 1
_PARTS = "AUFC"
_COMPRESSIONS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}


def read_compadre(
    path: str | os.PathLike[str], species: str | None = None, *, progress: bool = True
) -> list[xr.Dataset]:
    """The matrices of a COMPADRE or COMADRE .RData file; all, or those of one species.

    The first reading of a whole release takes some 20 s, and is cached.

    Returns:
        A Dataset per matrix, with `A` = `U` + `F` + `C` over (`to_stage`, `from_stage`), and the
        attributes `species`, `citation`, `projection_interval` (years), `population`, `treatment`,
        `row` (from 0) and `problems`, which is empty for a usable matrix.
    """
    content, name = read_bytes(path, LARGEST_DATABASE), Path(path).name
    records = _cached(content, name, progress)
    if species is not None:
        wanted = _folded(species)
        chosen = [r for r in records if wanted in map(_folded, (r["species"], *r["other_names"]))]
        if not chosen:
            raise unknown("species", species, sorted({r["species"] for r in records}), name)
        records = chosen
    return [_dataset(record) for record in records]


def _folded(name: str) -> str:
    return " ".join(name.replace("_", " ").casefold().split())


def _cached(content: bytes, name: str, progress: bool) -> list[dict[str, Any]]:
    """Kept as JSON, which unlike a pickle can hold no code."""
    folder = cache_folder("databases")
    kept = folder and folder / f"{hashlib.sha256(content).hexdigest()[:24]}.{_CACHE_FORMAT}.json"
    with suppress(OSError, ValueError):
        if kept:
            return json.loads(kept.read_bytes())
    columns = (
        SpinnerColumn(),
        TextColumn("Reading the database; this is done once"),
        TimeElapsedColumn(),
    )
    with Progress(
        *columns, console=Console(stderr=True), transient=True, disable=not progress
    ) as bar:
        bar.add_task("")
        records = list(_records(_parsed(content, name), name))
    with suppress(OSError):
        if kept:
            draft = kept.with_suffix(f".{os.getpid()}")
            draft.write_text(json.dumps(records))
            draft.replace(kept)
    return records


def _parsed(content: bytes, name: str) -> Any:
    import rdata

    try:
        for mark, module in _COMPRESSIONS.items():
            if content.startswith(mark):
                content = module.open(io.BytesIO(content)).read(LARGEST_UNPACKED + 1)
        if len(content) > LARGEST_UNPACKED:
            raise ValueError(f"it unpacks to over {LARGEST_UNPACKED >> 20} MB, the limit")
        if not content.startswith(b"RD"):
            raise ValueError("it does not start as one does")
        with warnings.catch_warnings(action="ignore"):  # of R classes that it leaves as they are
            parsed = rdata.parser.parse_data(content, extension=".rda")
            return rdata.conversion.convert(parsed, default_encoding="utf8")
    except Exception as error:
        raise ValueError(
            f"{name} cannot be read as an .RData file ({error}); download it again."
        ) from None


def _records(objects: dict[str, Any], name: str) -> Iterator[dict[str, Any]]:
    for database in objects.values():
        if isinstance(database, dict) and {"metadata", "mat", "matrixClass"} <= database.keys():
            table, parts, classes = database["metadata"], database["mat"], database["matrixClass"]
            break
        if isinstance(table := getattr(database, "data", None), pd.DataFrame) and "mat" in table:
            parts = [vars(matrices) for matrices in table["mat"]]
            classes = [matrices["matrixClass"] for matrices in parts]
            break
    else:
        raise ValueError(f"{name} holds {', '.join(objects)}, but no COMPADRE or COMADRE database.")
    rows = table.drop(columns="mat", errors="ignore").to_dict("records")
    for number, (row, matrices, stages) in enumerate(zip(rows, parts, classes, strict=True)):

        def text(*keys: str, row: Any = row) -> str:
            return next(
                (str(row[key]).removesuffix(".0") for key in keys if not pd.isna(row.get(key))), ""
            )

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
            "stages": [str(stage) for stage in stages.get("MatrixClassAuthor", ())],
            **{part: _values(matrices.get(f"mat{part}")) for part in _PARTS},
        }


def _values(matrix: Any) -> Any:
    try:
        entries = np.ma.filled(
            np.ma.asarray(getattr(matrix, "values", matrix)).astype(float), np.nan
        )
    except (TypeError, ValueError):
        return None
    # R's NA is a signalling NaN, on which arithmetic warns.
    return np.where(np.isnan(entries), np.nan, entries).tolist()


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
