"""Counts over time."""

from __future__ import annotations

import itertools
import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxpop.checks import unknown
from jaxpop.readers.census_times import regular_times
from jaxpop.readers.columns import Column, check_roles, has_role, named, pick, read_columns
from jaxpop.readers.labels import (
    codes_of,
    joined,
    levels,
    telling_apart,
    varies_within,
    warn_of_lookalikes,
)
from jaxpop.readers.numbers import Numbers, is_missing, is_number
from jaxpop.readers.regions import Misshapen, Region, headed_regions, open_sheet, read_region
from jaxpop.readers.sheets import MOST_CELLS, Cell, Sheet, folded

_ROLES = {
    "time": (
        r"^(time|t|dates?|days?|weeks?|months?|years?|yr|census|generation|step)\b",
        r"\b(time|date|year)\b",
    ),
    "replicate": (
        r"^(replicate|rep|site|plot|jar|cage|culture|bottle|tank|series|id)( (id|no|number))?$",
    ),
    "stage": (r"^(stage|class|age class|life stage)$",),
}


def read_census(
    path: str | os.PathLike[str],
    *,
    columns: Mapping[str, str | Sequence[str]] | None = None,
    stages: Sequence[str] | None = None,
    rows: Mapping[str, Any] | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    table: str | None = None,
    encoding: str | None = None,
) -> xr.DataArray:
    """Counts on evenly spaced times, with NaN for the gaps.

    The file has a time column (numbers or dates), any columns that name the replicate, and either a
    column of counts per stage or in total, or a stage column beside one of counts.

    Args:
        path: a CSV, TSV, xlsx or R file.
        columns: headers by role, where they are not recognised: `time`, `stage`, and `replicate`,
            which may be a list.
        stages: the stages to keep; by default every column of numbers that has no role.
        rows: keeps the rows with these values, as `{"Diet": "rich", "Trial": [1, 2]}`.
        dayfirst: whether 01/02/2024 is in February; needed only if no date shows it.
        decimal: `"."` or `","`, needed only where the file does not show which.
        sheet: needed only if several sheets of a workbook hold numbers.
        table: the title of one of several tables, an R object's name, or a range such as `"A3:C9"`.
        encoding: needed only for a legacy code page other than Windows-1252.

    Returns:
        The counts, as (`replicate`, `time`, `stage`).

    Examples:
        >>> import pathlib, jaxpop as jp
        >>> _ = pathlib.Path("counts.csv").write_text("year,adults\\n2001,5\\n2002,8\\n2004,6")
        >>> jp.read_census("counts.csv").values.ravel().tolist()
        [5.0, 8.0, nan, 6.0]
    """
    if not isinstance(rows, Mapping | None):
        raise TypeError("rows must be a dict of the values to keep, such as {'Diet': 'rich'}.")
    given = check_roles(columns, _ROLES)
    options = dict(rows=rows, dayfirst=dayfirst, decimal=decimal, sheet=sheet, table=table)
    options = {k: v for k, v in (options | {"encoding": encoding}).items() if v is not None}
    request = _Request(os.fspath(path), given, None if stages is None else _listed(stages), options)

    def regions(whole: Sheet) -> list[Region]:
        return headed_regions(whole, lambda row: has_role(row, _ROLES["time"], given.get("time")))

    return read_region(*open_sheet(path, sheet, table, encoding), regions, request.read)


def _listed(values: Any) -> list[Any]:
    return np.ravel(np.array(values, object)).tolist()


def _holds_counts(column: Column) -> bool:
    return 2 * sum(map(is_number, column.cells)) > sum(not is_missing(c) for c in column.cells)


def _matching(column: Column, wanted: list[Any], name: str) -> np.ndarray:
    warn_of_lookalikes(name, column)
    texts, keep = [folded(cell.text) for cell in column.cells], np.zeros(len(column.cells), bool)
    for value in wanted:
        asked = folded(Cell(value, 0, 0).text)
        same = np.array(texts) == asked
        if not isinstance(value, str):
            same |= (
                pd.to_numeric([text.replace(",", ".") for text in texts], errors="coerce") == value
            )
        if not same.any():
            raise unknown(column.header, value, dict.fromkeys(c.text for c in column.cells), name)
        keep |= same
    return keep


@dataclass(frozen=True)
class _Request:
    path: str
    given: Mapping[str, Any]
    stages: list[str] | None
    options: dict[str, Any]

    def read(self, table: Sheet) -> xr.DataArray:
        name, columns = table.name, read_columns(table)
        for header, wanted in self.options.get("rows", {}).items():
            columns = _only(columns, _matching(named(columns, header, name), _listed(wanted), name))
        clock, sites, kinds = self._roles(columns, name)
        if kinds and self.stages is not None:
            columns = _only(columns, _matching(kinds[0], self.stages, name))
            clock, sites, kinds = self._roles(columns, name)
        others = [c for c in columns if not any(c is used for used in (clock, *sites, *kinds))]
        counts = list(filter(_holds_counts, others))
        if self.stages is not None and not kinds:
            counts = [named(others, header, name) for header in self.stages]
        headers = [column.header for column in counts]
        numbers = Numbers(
            table, [cell for c in (clock, *counts) for cell in c.cells], self.options.get("decimal")
        )
        if not counts or len(set(headers)) < len(headers):
            raise Misshapen(
                f"{name} has counts under {headers}; give one distinct column per stage."
            )
        try:
            times, slots = regular_times(numbers, clock, self.options.get("dayfirst"))
        except ValueError as error:  # it may be the title of the next table
            raise Misshapen(error) from None
        replicates, replicate = levels(numbers, sites, len(slots))
        stages, stage = levels(numbers, kinds, len(slots))
        for i in np.flatnonzero(pd.MultiIndex.from_arrays([replicate, slots, stage]).duplicated()):
            more = telling_apart(replicate, joined([slots, stage], len(slots)), others)
            remedy = self._remedy([*sites, *more], counts, bool(kinds)) if more else _REMOVE
            raise Misshapen(numbers.error(clock.cells[i], "repeats a time", remedy))
        varying = [column for column in counts if varies_within(column, replicate)]
        if kinds and len(counts := varying or counts) > 1:
            raise ValueError(
                f"{name} has counts under {headers}; keep a single column beside the stage column."
            )
        if self.stages is None and not kinds and len(replicates) > 1 and varying and len(times) > 2:
            for column in (
                c for c in counts if not varies_within(c, replicate) and codes_of(c).any()
            ):
                warnings.warn(
                    f"{column.header!r} in {name} never changes within a replicate, so it may be a "
                    f"treatment and not a stage; if so, give stages={[c.header for c in varying]}.",
                    stacklevel=4,
                )
        stages = stages if kinds else headers
        if len(replicates) * len(times) * len(stages) > 5 * MOST_CELLS:
            raise ValueError(f"{name} has too many replicates and times to lay out; split it.")
        values = np.full((len(replicates), len(times), len(stages)), np.nan)
        for offset, column in enumerate(counts):
            values[replicate, slots, stage + offset] = [numbers(cell) for cell in column.cells]
        labels = {"replicate": replicates, "time": times, "stage": stages}
        return xr.DataArray(values, labels, name="count")

    def _roles(self, columns: list[Column], name: str) -> tuple[Column, list[Column], list[Column]]:
        """The time, the columns that name the replicate, and any that names the stage."""
        sites = [
            named(columns, header, name) for header in _listed(self.given.get("replicate", []))
        ]
        taken = [*sites, *(c for c in columns if c.header in (self.stages or ()))]
        left = [column for column in columns if not any(column is used for used in taken)]
        given = {role: header for role, header in self.given.items() if role != "replicate"}
        clock, kind = (pick(left, role, _ROLES[role], given, name) for role in ("time", "stage"))
        if clock is None:
            headers = ", ".join(column.header for column in columns)
            raise ValueError(
                f"{name} has no time column among {headers}; name it with columns={{'time': ...}}."
            )
        if "replicate" not in self.given:
            pattern = _ROLES["replicate"]
            sites = [c for c in left if pick([c], "replicate", pattern, given, name)]
        return clock, sites, [kind] if kind else []

    def _remedy(self, sites: list[Column], counts: list[Column], is_long: bool) -> str:
        series = joined(list(map(codes_of, sites)), len(sites[0].cells))
        varying = [column.header for column in counts if varies_within(column, series)]
        headers, stages = (
            [site.header for site in sites],
            self.stages or (None if is_long else varying),
        )
        roles = {**self.given, "replicate": headers if len(headers) > 1 else headers[0]}
        arguments = {"columns": roles, **({"stages": stages} if stages else {}), **self.options}
        call = ", ".join(
            [repr(self.path), *(f"{key}={value!r}" for key, value in arguments.items())]
        )
        return (
            f"{' and '.join(headers)} would tell the replicates apart, as in "
            f"jp.read_census({call}) (--columns 'replicate={'+'.join(headers)}'). "
            "Keep the stages that you need, and choose rows with rows={column: value}"
        )


_REMOVE = "remove the row, or name the replicate column with columns"


def _only(columns: list[Column], keep: np.ndarray) -> list[Column]:
    return [Column(c.header, list(itertools.compress(c.cells, keep))) for c in columns]
