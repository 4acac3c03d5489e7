"""Counts over time."""

from __future__ import annotations

import datetime
import os
import re
import warnings
from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from jaxpop.readers.columns import Column, check_roles, pick, read_columns
from jaxpop.readers.numbers import Numbers, is_missing, is_number
from jaxpop.readers.sheets import MOST_CELLS, Cell, read_sheet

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
    columns: Mapping[str, str] | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> xr.DataArray:
    """Counts as (`replicate`, `time`, `stage`), on evenly spaced times with NaN for the gaps.

    The file has a time column (numbers or dates), optionally a replicate column, and either a
    column of counts per stage or in total, or a stage column beside one of counts.

    Args:
        columns: headers by role, where they are not recognised: `time`, `replicate`, `stage`.
        dayfirst: whether 01/02/2024 is in February; needed only if no date shows it.
    """
    table, given = read_sheet(path, sheet, encoding), check_roles(columns, _ROLES)
    left = read_columns(table)
    roles = {
        role: pick(left, role, patterns, given, table.name) for role, patterns in _ROLES.items()
    }
    clock = roles["time"]
    if clock is None:
        headers = ", ".join(column.header for column in left)
        raise ValueError(
            f"{table.name} has no time column among {headers}; name it with "
            f"columns={{'time': ...}}."
        )
    others = [column for column in left if column not in roles.values()]
    counts = [
        c
        for c in others
        if 2 * sum(map(is_number, c.cells)) > sum(not is_missing(cell) for cell in c.cells)
    ]
    headers = [column.header for column in counts]  # type: ignore[assignment]
    if not counts or len(set(headers)) < len(headers) or (roles["stage"] and len(counts) > 1):
        raise ValueError(
            f"{table.name} has counts under {headers}; give one distinct column per stage, "
            "or a single one beside a stage column."
        )
    numbers = Numbers(
        table, [cell for column in (clock, *counts) for cell in column.cells], decimal
    )
    times, slots = _regular_times(numbers, clock, dayfirst)
    replicates, replicate = _levels(numbers, roles["replicate"], len(slots))
    stages, stage = _levels(numbers, roles["stage"], len(slots))
    stages = stages if roles["stage"] else list(headers)
    if len(replicates) * len(times) * len(stages) > 5 * MOST_CELLS:
        raise ValueError(f"{table.name} has too many replicates and times to lay out; split it.")
    values = np.full((len(replicates), len(times), len(stages)), np.nan)
    for i in np.flatnonzero(pd.MultiIndex.from_arrays([replicate, slots, stage]).duplicated()):
        raise numbers.error(
            clock.cells[i],
            "repeats a time",
            "remove the row, or name the replicate column with columns",
        )
    for offset, column in enumerate(counts):
        values[replicate, slots, stage + offset] = [numbers(cell) for cell in column.cells]
    return xr.DataArray(
        values, {"replicate": replicates, "time": times, "stage": stages}, name="count"
    )


def _levels(numbers: Numbers, column: Column | None, rows: int) -> tuple[list[str], np.ndarray]:
    if column is None:
        return ["1"], np.zeros(rows, int)
    for cell in filter(is_missing, column.cells):
        raise numbers.error(cell, f"has no {column.header}", "fill it in on every row")
    codes, _ = pd.factorize(np.array([cell.text.casefold() for cell in column.cells]))
    return [column.cells[i].text for i in np.unique(codes, return_index=True)[1]], codes


def _regular_times(
    numbers: Numbers, column: Column, dayfirst: bool | None
) -> tuple[np.ndarray, np.ndarray]:
    """Evenly spaced times, and each row's place among them. Months and years count as even."""
    dated = 2 * sum(map(is_number, column.cells)) <= len(column.cells)
    if dated:
        stamps = np.array(_dates(numbers, column.cells, dayfirst), "datetime64[s]").astype(float)
    else:
        stamps = np.array([numbers.signed(cell) for cell in column.cells])
    distinct, row = np.unique(stamps, return_inverse=True)
    if len(distinct) < 2:
        raise ValueError(f"{numbers.name} has only one time; a series needs more.")
    gaps = np.diff(distinct)
    step = np.quantile(gaps, 0.3, method="lower")
    strides = gaps / np.mean(gaps[np.abs(gaps / step - 1) < 0.2])
    for i in np.flatnonzero(
        (np.abs(strides - np.round(strides)) > 0.2) | (strides < 0.5) | (strides > 1e5)
    ):
        cell = column.cells[int((row == i + 1).argmax())]
        raise numbers.error(
            cell,
            "is not a whole number of census intervals after the time before",
            "correct or remove it",
        )
    places = np.r_[0, np.cumsum(np.round(strides))].astype(int)
    if places[-1] > MOST_CELLS:
        raise ValueError(
            f"{numbers.name} spans over {MOST_CELLS:,} census intervals; check its times."
        )
    times = np.interp(np.arange(places[-1] + 1), places, distinct)
    return times.astype("datetime64[s]") if dated else times, places[row]


def _dates(numbers: Numbers, cells: list[Cell], dayfirst: bool | None) -> list[datetime.datetime]:
    numeric = [
        (cell, m) for cell in cells if (m := re.match(r"(\d\d?)[-./](\d\d?)[-./]\d\d", cell.text))
    ]
    if dayfirst is None and numeric:
        orders = {int(m[1]) > 12 for _, m in numeric if max(int(m[1]), int(m[2])) > 12}
        doubtful = [cell for cell, m in numeric if int(m[1]) != int(m[2])]
        if len(orders) != 1 and doubtful:
            raise numbers.error(
                doubtful[0],
                "could be day or month first",
                "write dates as 2024-02-01, or give dayfirst",
            )
        dayfirst = any(orders)
    by_order = {cell for cell, _ in numeric}

    def parsed(cell: Cell) -> datetime.datetime:
        try:
            with warnings.catch_warnings(action="error"):
                stamp = pd.to_datetime(cell.value, dayfirst=bool(dayfirst) and cell in by_order)
            if not is_number(cell) and not is_missing(cell) and stamp.year > 1000:
                return stamp.tz_localize(None).to_pydatetime()
        except (ValueError, OverflowError, TypeError, UserWarning):
            pass
        raise numbers.error(cell, "is not a date like the others", "write it as 2024-02-01")

    return [parsed(cell) for cell in cells]
