"""The times of a census, as numbers or dates, laid on an even grid."""

from __future__ import annotations

import datetime
import re
import warnings
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from jaxpop.readers.columns import Column
from jaxpop.readers.numbers import Numbers, is_missing, is_number
from jaxpop.readers.sheets import MOST_CELLS, Cell

_SLACK = 0.2  # of an interval, by which a census may be early or late
_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()


def regular_times(
    numbers: Numbers, column: Column, dayfirst: bool | None, step: float | None = None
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

    def refuse(index: int) -> ValueError:
        return numbers.error(
            column.cells[int((row == index).argmax())],
            "is not a whole number of census intervals after the time before",
            "correct or remove it, or give the interval as step",
        )

    times, places = even_grid(distinct, refuse, step and step * (86_400 if dated else 1))
    return times.astype("datetime64[s]") if dated else times, places[row]


def counts_years(times: np.ndarray) -> bool:
    return bool(not (times % 1).any() and 1500 < times[0] and times[-1] < 2200)


def even_grid(
    times: np.ndarray, refuse: Callable[[int], ValueError], step: float | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """All times at the census interval, and the place of each of these rising ones among them.

    The interval is the usual gap. If that does not fit, whole numbers that are years, or of which
    two are neighbours, have the interval 1.
    """
    gaps = np.diff(times)
    usual = np.quantile(gaps, 0.3, method="lower")
    steps = [step] if step else [np.mean(gaps[np.abs(gaps / usual - 1) < _SLACK])]
    if not step and not (times % 1).any() and (counts_years(times) or gaps.min() == 1 < usual <= 4):
        steps += [1.0]
    for strides in (gaps / one for one in steps):
        is_off = (np.abs(strides - np.round(strides)) > _SLACK) | (strides < 0.5) | (strides > 1e5)
        if not is_off.any():
            break
    else:
        raise refuse(int(is_off.argmax()) + 1)
    places = np.r_[0, np.cumsum(np.round(strides))].astype(int)
    if places[-1] > MOST_CELLS:
        raise ValueError(f"The times span over {MOST_CELLS:,} census intervals; check them.")
    return np.interp(np.arange(places[-1] + 1), places, times), places


def calendar(numbers: Numbers, parts: Sequence[Column]) -> Column:
    """One column of dates, from those of the year, the month and perhaps the day."""
    years, cells = [numbers.signed(cell) for cell in parts[0].cells], []
    if 50 < np.ptp(years) and min(years) < 100:
        raise numbers.error(parts[0].cells[0], "may be of either century", "write years in full")
    for year, month, *day in zip(*(part.cells for part in parts), strict=True):
        name = month.text.casefold()[:3]
        values = [numbers.signed(cell) for cell in (year, *day)]
        values.insert(1, _MONTHS.index(name) + 1 if name in _MONTHS else numbers.signed(month))
        when = (*map(int, values), 1)[:3]
        try:
            if any(value % 1 for value in values):
                raise ValueError
            date = datetime.datetime(when[0] + 2000 * (when[0] < 100), when[1], when[2])
        except (ValueError, OverflowError):
            raise numbers.error(month, "does not make a date with its year", "correct it") from None
        cells.append(month._replace(value=date))
    return Column(parts[0].header, cells)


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
