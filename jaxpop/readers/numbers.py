"""Numbers as they are typed, with one decimal mark for the whole file."""

from __future__ import annotations

import math
import re

from jaxpop.readers.sheets import Cell, Sheet

_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "–", "—", ".", "?"}
_WIDE_DIGITS = str.maketrans("０１２３４５６７８９．，", "0123456789.,")
_FORMS = {
    mark: re.compile(
        rf"[-+]?(?:(?:[1-9]\d{{0,2}}(?:[{grouping} '’]\d{{3}})+|\d+)(?:[{mark}]\d*)?"
        rf"|[{mark}]\d+)(?:e[-+]?\d+)?",
        re.I | re.ASCII,
    )
    for mark, grouping in ((".", ","), (",", "."))
}


def _parsed(text: str, mark: str) -> float | None:
    text = text.translate(_WIDE_DIGITS).replace("−", "-").removeprefix("'")
    digits = text.removesuffix("%").rstrip()
    if not _FORMS[mark].fullmatch(digits):
        return None
    plain = re.sub(rf"[^\d{mark}eE+-]", "", digits).replace(mark, ".")
    return float(plain) / (100 if text.endswith("%") else 1)


def is_missing(cell: Cell) -> bool:
    return isinstance(cell.value, str) and cell.value.lower() in _MISSING


def is_number(cell: Cell) -> bool:
    if isinstance(cell.value, str):
        return any(_parsed(cell.value, mark) is not None for mark in _FORMS)
    return isinstance(cell.value, float)


class Numbers:
    """Reads the numbers among `cells`, which together must settle what a comma or point means."""

    def __init__(self, sheet: Sheet, cells: list[Cell], decimal: str | None) -> None:
        if decimal not in (None, *_FORMS):
            raise ValueError(f"decimal must be '.' or ',', not {decimal!r}.")
        self.name = sheet.name
        self.mark = decimal or self._detect(
            sheet, [cell for cell in cells if isinstance(cell.value, str)]
        )

    def _detect(self, sheet: Sheet, cells: list[Cell]) -> str:
        proof: dict[str, Cell] = {}
        doubtful = []
        for cell in cells:
            point, comma = (_parsed(cell.value, mark) for mark in _FORMS)
            if (point is None) != (comma is None):
                proof.setdefault("." if comma is None else ",", cell)
            elif point != comma:
                doubtful.append(cell)
        if len(proof) == 2:
            point, comma = (f"{proof[mark].value!r} ({proof[mark].place})" for mark in _FORMS)  # type: ignore[assignment]
            raise ValueError(f"{self.name} mixes decimal marks, in {point} and {comma}; use one.")
        for cell in () if proof else doubtful:
            if "," in cell.value or sheet.delimiter == ";":
                raise self.error(
                    cell,
                    "could be a decimal or thousands",
                    "say which mark is decimal, with decimal",
                )
        return next(iter(proof), ".")

    def error(self, cell: Cell, problem: str, remedy: str) -> ValueError:
        shown = repr(cell.text[:40]) if cell.value != "" else "the empty cell"
        return ValueError(f"{self.name}, {cell.place}: {shown} {problem}; {remedy}.")

    def __call__(self, cell: Cell) -> float:
        """NaN if the value is missing. No quantity in these files can be negative."""
        if is_missing(cell):
            return math.nan
        number = self.signed(cell)
        if number < 0:
            raise self.error(cell, "is negative", "correct it, or leave it empty if it is missing")
        return number

    def rate(self, cell: Cell, blank: float | None) -> float:
        """An entry of a matrix, in which `blank` stands for an empty cell."""
        if not is_missing(cell):
            return self(cell)
        if blank is None or cell.value not in ("", "-", "–", "—", "."):
            raise self.error(
                cell, "has no value", "fill it in, or give blank=0 if empty cells are zeros"
            )
        return blank

    def signed(self, cell: Cell) -> float:
        number = _parsed(cell.value, self.mark) if isinstance(cell.value, str) else cell.value
        if not isinstance(number, float) or not math.isfinite(number):
            raise self.error(cell, "is not a number", "correct it")
        return number
