"""Columns that say which replicate or stage a row belongs to."""

from __future__ import annotations

import itertools
import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxpop.checks import unknown, warn
from jaxpop.readers.columns import Column, listed, named
from jaxpop.readers.numbers import Numbers, is_missing, is_number
from jaxpop.readers.sheets import Cell, folded

_MOST_TOGETHER, _MOST_CANDIDATES = 4, 12  # columns tried as a replicate's name


def codes_of(column: Column) -> np.ndarray:
    return pd.factorize(np.array([folded(cell.text) for cell in column.cells], object))[0]


def joined(codes: Sequence[np.ndarray], rows: int) -> np.ndarray:
    """One number for each combination, in order of appearance."""
    together = np.zeros(rows, int)
    for more in codes:
        together = pd.factorize(together * (more.max() + 1) + more)[0]
    return together


def levels(numbers: Numbers, columns: Sequence[Column], rows: int) -> tuple[list[str], np.ndarray]:
    """The distinct labels, and each row's number among them."""
    for column in columns:
        # "None" may well be a treatment.
        for cell in (c for c in column.cells if is_missing(c) and c.text.lower() != "none"):
            raise numbers.error(cell, f"has no {column.header}", "fill it in on every row")
        warn_of_lookalikes(numbers.name, column)
    codes = joined(list(map(codes_of, columns)), rows)
    firsts = np.unique(codes, return_index=True)[1]
    return [" / ".join(column.cells[i].text for column in columns) or "1" for i in firsts], codes


def warn_of_lookalikes(name: str, column: Column) -> None:
    seen: dict[str, Cell] = {}
    for i in np.unique(codes_of(column), return_index=True)[1]:
        cell = column.cells[i]
        letters = re.sub(r"[\W_]", "", unicodedata.normalize("NFKD", folded(cell.text)))
        if (first := seen.setdefault(letters, cell)) is not cell and not (
            is_number(cell) and is_number(first)
        ):
            warn(
                f"{name} has {first.text!r} ({first.place}) and {cell.text!r} ({cell.place}) under "
                f"{column.header}. They differ only in punctuation or accents, and are kept apart; "
                "if they are one, spell them alike."
            )


def telling_apart(known: np.ndarray, slots: np.ndarray, columns: Sequence[Column]) -> list[Column]:
    """The columns that, with the `known` labels, leave each series one row in each slot.

    Counts may do so by chance, but make many short series; so the fewest series win.
    """
    rows = len(slots)
    coded = [(c, codes_of(c)) for c in columns if not any(cell.value == "" for cell in c.cells)]
    coded = [pair for pair in coded if 0 < pair[1].max() < rows / 2]
    likeliest = sorted(range(len(coded)), key=lambda i: coded[i][1].max())[:_MOST_CANDIDATES]
    best, fewest = [], rows // 2 + 1
    for size in range(1, _MOST_TOGETHER + 1):
        for chosen in itertools.combinations(sorted(likeliest), size):
            series = joined([known, *(coded[i][1] for i in chosen)], rows)
            if series.max() + 1 < fewest and joined([series, slots], rows).max() + 1 == rows:
                best, fewest = [coded[i][0] for i in chosen], series.max() + 1
    return best


def varies_within(column: Column, series: np.ndarray) -> bool:
    return bool(joined([series, codes_of(column)], len(series)).max() > series.max())


def singular(word: str) -> str:
    """The same for a name and its plural, though not always a word."""
    if len(word) < 3:
        return word
    for plural, one in (("ae", "a"), ("ies", "y"), ("ves", "f"), ("es", ""), ("s", ""), ("e", "")):
        if word.endswith(plural):
            return word.removesuffix(plural) + one
    return word


def matching(column: Column, wanted: list[Any], name: str) -> np.ndarray:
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


def only(columns: list[Column], keep: np.ndarray) -> list[Column]:
    return [Column(c.header, list(itertools.compress(c.cells, keep))) for c in columns]


def chosen_rows(columns: list[Column], rows: Mapping[str, Any] | None, name: str) -> list[Column]:
    if not isinstance(rows, Mapping | None):
        raise TypeError("rows must be a dict of the values to keep, such as {'Diet': 'rich'}.")
    for header, wanted in (rows or {}).items():
        columns = only(columns, matching(named(columns, header, name), listed(wanted), name))
    return columns
