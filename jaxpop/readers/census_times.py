"""The times of a census, as numbers or dates, laid on an even grid."""

from __future__ import annotations

import datetime
import re
import warnings

import numpy as np
import pandas as pd

from jaxpop.readers.columns import Column
from jaxpop.readers.numbers import Numbers, is_missing, is_number
from jaxpop.readers.sheets import MOST_CELLS, Cell


def regular_times(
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
