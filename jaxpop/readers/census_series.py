"""Counts over time."""

from __future__ import annotations

import itertools
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxpop.checks import positive_number, warn
from jaxpop.readers.census_layouts import from_times_across, with_a_time_header
from jaxpop.readers.census_times import calendar, regular_times
from jaxpop.readers.columns import Column, check_roles, has_role, listed, named, pick, read_columns
from jaxpop.readers.labels import (
    chosen_rows,
    codes_of,
    joined,
    levels,
    matching,
    only,
    telling_apart,
    varies_within,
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
_CALENDAR = (r"^(year|yr)$", r"^(month|mon|mo)$", r"^day$")
_THE_COUNT = re.compile(r"counts?|abundance|number|population( size)?|pop|density|individuals")
_NO_COUNT = re.compile(
    r"^(observer|obs|recorder|surveyor|effort|temp|temperature|rain|rainfall|precipitation|lat|"
    r"latitude|lon|long|longitude|elevation|area|set|trial|block|treatment|visit|survey|se|sd|cv|"
    r"lower|upper|month|week|day|doy|quarter|season)s?( (id|no|number|code|c|mm|m|km|ha|h))?$"
)


def read_census(
    path: str | os.PathLike[str],
    *,
    columns: Mapping[str, str | Sequence[str]] | None = None,
    stages: Sequence[str] | None = None,
    rows: Mapping[str, Any] | None = None,
    step: float | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    table: str | None = None,
    encoding: str | None = None,
) -> xr.DataArray:
    """Counts on evenly spaced times, with NaN for the gaps.

    The file has a time column (numbers or dates), any columns that name the replicate, and either a
    column of counts per stage or in total, or a stage column beside one of counts. The times may
    also run across the columns, or be split into year, month and day.

    Args:
        path: a CSV, TSV, xlsx or R file.
        columns: headers by role, where they are not recognised: `time`, `stage`, and `replicate`.
            The last may be a list, and so may `time`, as `["year", "month"]`.
        stages: the stages to keep; by default the columns of numbers that have no role and
            are not plainly something else, such as an observer.
        rows: keeps the rows with these values, as `{"Diet": "rich", "Trial": [1, 2]}`.
        step: the time that one step of the model takes, in days if there are dates. By default
            it is the usual time between censuses.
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
    step = step if step is None else positive_number("step", step)
    given = check_roles(columns, _ROLES)
    options = dict(
        rows=rows, step=step, dayfirst=dayfirst, decimal=decimal, sheet=sheet, table=table
    )
    options = {k: v for k, v in (options | {"encoding": encoding}).items() if v is not None}
    request = _Request(os.fspath(path), given, None if stages is None else listed(stages), options)

    def regions(whole: Sheet) -> list[Region]:
        return headed_regions(whole, lambda row: has_role(row, _ROLES["time"], given.get("time")))

    return read_region(*open_sheet(path, sheet, table, encoding), regions, request.read)


def _holds_counts(column: Column) -> bool:
    return 2 * sum(map(is_number, column.cells)) > sum(not is_missing(c) for c in column.cells)


def _is_a_header(row: list[Cell]) -> bool:
    return sum(cell.value != "" for cell in row) > 1 and not any(map(is_number, row))


def _counts_among(columns: list[Column]) -> tuple[list[Column], list[Column]]:
    """The columns of numbers that count the population, and those that seem not to."""
    numeric = list(filter(_holds_counts, columns))
    likely = [column for column in numeric if not _NO_COUNT.search(column.words)] or numeric
    whole = [column for column in likely if _THE_COUNT.fullmatch(column.words)]
    kept = whole if len(whole) == 1 else likely
    return kept, [column for column in numeric if not any(column is one for one in kept)]


@dataclass(frozen=True)
class _Request:
    path: str
    given: Mapping[str, Any]
    stages: list[str] | None
    options: dict[str, Any]

    def read(self, table: Sheet) -> xr.DataArray:
        table, name, chosen = self._with_a_time_column(table), table.name, self.options.get("rows")
        columns = self._dated(chosen_rows(read_columns(table), chosen, name), table)
        clock, sites, kinds = self._roles(columns, name)
        if kinds and self.stages is not None:
            columns = only(columns, matching(kinds[0], self.stages, name))
            clock, sites, kinds = self._roles(columns, name)
        others = [c for c in columns if not any(c is used for used in (clock, *sites, *kinds))]
        doubtful: list[Column] = []
        if self.stages is not None and not kinds:
            counts = [named(others, header, name) for header in self.stages]
        else:
            selectors = list(map(folded, chosen or ()))
            counts, doubtful = _counts_among(
                [c for c in others if folded(c.header) not in selectors]
            )
        headers = [column.header for column in counts]
        numbers = Numbers(
            table, [cell for c in (clock, *counts) for cell in c.cells], self.options.get("decimal")
        )
        if not counts or len(set(headers)) < len(headers):
            raise Misshapen(
                f"{name} has counts under {headers}; give one distinct column per stage."
            )
        try:
            times, slots = regular_times(
                numbers, clock, self.options.get("dayfirst"), self.options.get("step")
            )
        except ValueError as error:  # it may be the title of the next table
            raise Misshapen(error) from None
        replicates, replicate = levels(numbers, sites, len(slots))
        stages, stage = levels(numbers, kinds, len(slots))
        for i in np.flatnonzero(pd.MultiIndex.from_arrays([replicate, slots, stage]).duplicated()):
            more = telling_apart(replicate, joined([slots, stage], len(slots)), others)
            remedy = self._remedy([*sites, *more], counts, bool(kinds)) if more else _REMOVE
            raise Misshapen(numbers.error(clock.cells[i], "repeats a time", remedy))
        if doubtful and not kinds:
            warn(
                f"In {name}, {', '.join(repr(c.header) for c in doubtful)} did not look like a "
                f"stage, so only {', '.join(headers)} was read; say which to read with "
                f"stages={headers}."
            )
        varying = [column for column in counts if varies_within(column, replicate)]
        if kinds and len(counts := varying or counts) > 1:
            raise ValueError(
                f"{name} has counts under {headers}; keep a single column beside the stage column."
            )
        if self.stages is None and not kinds and len(replicates) > 1 and varying and len(times) > 2:
            for column in (
                c for c in counts if not varies_within(c, replicate) and codes_of(c).any()
            ):
                warn(
                    f"{column.header!r} in {name} never changes within a replicate, so it may be a "
                    f"treatment and not a stage; if so, give stages={[c.header for c in varying]}."
                )
        stages = stages if kinds else headers
        if len(replicates) * len(times) * len(stages) > 5 * MOST_CELLS:
            raise ValueError(f"{name} has too many replicates and times to lay out; split it.")
        values = np.full((len(replicates), len(times), len(stages)), np.nan)
        for offset, column in enumerate(counts):
            values[replicate, slots, stage + offset] = [numbers(cell) for cell in column.cells]
        labels = {"replicate": replicates, "time": times, "stage": stages}
        return xr.DataArray(values, labels, name="count")

    def _with_a_time_column(self, table: Sheet) -> Sheet:
        if "time" in self.given:
            return table
        if across := from_times_across(table, _ROLES["replicate"][0]):
            return across
        if any(has_role(row, _ROLES["time"], None) and _is_a_header(row) for row in table.rows):
            return table
        return with_a_time_header(table) or table

    def _dated(self, columns: list[Column], table: Sheet) -> list[Column]:
        """With any columns of year, month and day as one."""
        if "time" in self.given:
            parts = [named(columns, header, table.name) for header in listed(self.given["time"])]
        else:
            spoken_for = [*listed(self.given.get("replicate", [])), *(self.stages or ())]
            free = [column for column in columns if column.header not in spoken_for]
            found = (pick(free, "time", (pattern,), {}, table.name) for pattern in _CALENDAR)
            parts = list(itertools.takewhile(bool, found))  # type: ignore[arg-type]
        if len(parts) > len(_CALENDAR):
            raise ValueError(
                "The time may be split into a year, a month and a day, but no further."
            )
        if len(parts) < 2:
            return columns
        dates = calendar(Numbers(table, [], self.options.get("decimal")), parts)
        return [dates, *(c for c in columns if not any(c is part for part in parts))]

    def _roles(self, columns: list[Column], name: str) -> tuple[Column, list[Column], list[Column]]:
        """The time, the columns that name the replicate, and any that names the stage."""
        sites = [named(columns, header, name) for header in listed(self.given.get("replicate", []))]
        taken = [*sites, *(c for c in columns if c.header in (self.stages or ()))]
        left = [column for column in columns if not any(column is used for used in taken)]
        given = {role: listed(h)[0] for role, h in self.given.items() if role != "replicate"}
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
