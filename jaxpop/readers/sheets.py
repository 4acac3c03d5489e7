"""A text file, a workbook or an R object as rows of cells, however it was saved."""

from __future__ import annotations

import codecs
import csv
import io
import os
import re
import unicodedata
import warnings
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

from jaxpop.checks import unknown, warn
from jaxpop.readers import r_tables
from jaxpop.readers.r_files import LARGEST_R_FILE, is_r_data, r_objects

LARGEST_FILE = 20 * 2**20
LARGEST_WORKBOOK = 100 * 2**20  # unpacked
MOST_CELLS = 2_000_000
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NUMBER_LIKE = re.compile(r"[-+−]?[\d.,]*\d[.,]?(e[-+]?\d+)?%?", re.I)


class Cell(NamedTuple):
    value: Any  # trimmed text, or a workbook's number or date
    row: int  # in the file, from 1
    column: int

    @property
    def place(self) -> str:
        return f"row {self.row}, column {self.column}"

    @property
    def text(self) -> str:
        return f"{self.value:.15g}" if isinstance(self.value, float) else str(self.value)


class Sheet(NamedTuple):
    """Rows of equal length, without the rows and columns that are wholly empty."""

    rows: list[list[Cell]]
    name: str
    delimiter: str = ""
    text: str = ""


def folded(text: object) -> str:
    """The same for a name in any case, spacing or Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", str(text)).casefold().split())


def read_bytes(path: str | os.PathLike[str], limit: int = LARGEST_FILE) -> bytes:
    file = Path(path).expanduser()
    if not file.is_file():
        raise FileNotFoundError(f"There is no file {path}; check the path.")
    if file.stat().st_size > limit:
        raise ValueError(
            f"{file.name} is over the limit of {limit >> 20} MB; keep only the table that you need."
        )
    return file.read_bytes()


def has_r_suffix(path: str | os.PathLike[str]) -> bool:
    return Path(path).suffix.lower() in (".rdata", ".rda", ".rds")


def read_sheet(path: str | os.PathLike[str], sheet: str | None, encoding: str | None) -> Sheet:
    content = read_bytes(path, LARGEST_R_FILE if has_r_suffix(path) else LARGEST_FILE)
    name = Path(path).name
    if is_r_data(content):
        return _tidied(_r_rows(content, name, sheet), name)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{name} is an old or encrypted Excel file; save it as .xlsx or .csv.")
    if content.startswith(b"PK\x03\x04"):
        with warnings.catch_warnings():  # they are of styles and extensions, which are not read
            warnings.filterwarnings("ignore", module="openpyxl")
            return _tidied(_workbook_rows(content, name, sheet), name)
    return text_sheet(decoded(content, name, encoding), name)


def decoded(content: bytes, name: str, encoding: str | None) -> str:
    marked = next((codec for mark, codec in _MARKS if content.startswith(mark)), None)
    start = content[:400]
    if not (marked or encoding) and start.count(0) > len(start) / 3:
        marked = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(marked or encoding or "utf-8")
    except LookupError:
        raise ValueError(f"There is no encoding {encoding!r}; try 'cp1252' or 'utf-8'.") from None
    except UnicodeDecodeError as error:
        line = content[: error.start].count(b"\n") + 1
        if marked or encoding:
            raise ValueError(
                f"{name}, line {line}, is not {error.encoding}; save it as UTF-8."
            ) from None
        text = content.decode("cp1252", "replace")
        warn(
            f"{name}, line {line}, is not UTF-8, so it was read as Windows-1252; "
            "if a name looks wrong, give the encoding."
        )
    if "\0" in text.rstrip("\0"):
        raise ValueError(f"{name} is not a text file or a workbook; save it as .csv or .xlsx.")
    return text.replace("\ufeff", "").rstrip("\0\x1a")


def text_sheet(text: str, name: str) -> Sheet:
    lines = re.split(r"\r*\n|\r", text)
    choices = ["\t", ";", ",", "|", " "]
    if declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.I):
        lines[0], choices = "", [declared[1]]
    if sum(text.count(mark) for mark in choices) + len(lines) > 4 * MOST_CELLS:
        raise _too_many(name)

    def split(some: list[str], delimiter: str) -> list[list[str]]:
        padded = (f"{line.strip() if delimiter == ' ' else line}\n" for line in some)
        try:
            return list(csv.reader(padded, delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            raise ValueError(
                f"{name} has an unclosed quotation mark or a huge cell; mend it."
            ) from None

    def fit(delimiter: str) -> tuple[float, int]:
        """Splitting at the right mark leaves no other mark between numbers."""
        rows = [
            row
            for row in split([line for line in lines if line.strip()][:200], delimiter)
            if len(row) > 1
        ]
        cells = [cell.strip() for row in rows for cell in row if re.search(r"\d", cell)]
        whole = [cell for cell in cells if not re.search(r"[\t;|]|,.*,.*,", cell)]
        numbers = sum(bool(_NUMBER_LIKE.fullmatch(cell)) for cell in whole)
        return round(len(rows) * (numbers > 0) * len(whole) / max(len(cells), 1)), -choices.index(
            delimiter
        )

    delimiter = max(choices, key=fit)
    if (
        delimiter == " "
        and len(choices) > 1
        and fit(better := max(choices[:-1], key=fit))[0] >= 0.6 * fit(" ")[0]
    ):
        delimiter = better  # spaces also occur in titles and names
    return _tidied(split(lines, delimiter), name)._replace(delimiter=delimiter, text=text)


def _too_many(name: str) -> ValueError:
    return ValueError(
        f"{name} has over {MOST_CELLS:,} cells, the limit; keep only the table that you need."
    )


def _r_rows(content: bytes, name: str, wanted: str | None) -> list[list[Any]]:
    objects = r_objects(content, name)
    if r_tables.database_in(objects):
        raise r_tables.IsDatabase(f"{name} is a database of many species; use jp.read_compadre.")
    tables = dict(r_tables.tables_in(objects))
    short = [key.rpartition("$")[2] for key in tables]
    names = dict(zip(short if len(set(short)) == len(short) else tables, tables, strict=True))
    if not tables:
        raise ValueError(f"{name} holds no matrix or data frame; save one from R.")
    if wanted is None and len(tables) > 1:
        raise several_tables(name, list(names))
    key = next(iter(tables)) if wanted is None else names.get(str(wanted), str(wanted))
    if key not in tables:
        raise unknown("table", wanted, names, name)
    if r_tables.cells_in(tables[key]) > MOST_CELLS:
        raise _too_many(name)
    return r_tables.rows_of(tables[key])


def several_tables(name: str, titles: list[str]) -> ValueError:
    listed = ", ".join(titles[:24]) + ", ..." * (len(titles) > 24)
    return ValueError(
        f"{name} holds {len(titles)} tables ({listed}); choose one, "
        f"as table={titles[0]!r} (--table)."
    )


def _workbook_rows(content: bytes, name: str, sheet: str | None) -> list[list[Any]]:
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
        if unpacked > LARGEST_WORKBOOK:
            raise OverflowError
        # A formula's saved result is read; the formula itself never is.
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    except OverflowError:
        raise ValueError(
            f"{name} unpacks to over {LARGEST_WORKBOOK >> 20} MB, the limit; save the table alone."
        ) from None
    except Exception as error:
        raise ValueError(
            f"{name} cannot be read as a workbook ({error}); save it as .xlsx or .csv."
        ) from None
    if sheet is not None and sheet not in book.sheetnames:
        raise unknown("sheet", sheet, book.sheetnames, name)
    tables, cells = {}, 0
    for page in book.worksheets:
        if page.title == sheet or (sheet is None and page.sheet_state == "visible"):
            page.reset_dimensions()
            rows = []
            for row in page.iter_rows(values_only=True):
                rows.append(list(row))
                if (cells := cells + len(row) + 1) > MOST_CELLS:
                    raise _too_many(name)
            if (
                sum(bool(_NUMBER_LIKE.fullmatch(str(v).strip())) for row in rows for v in row) > 1
                or sheet
            ):
                tables[page.title] = rows
    if len(tables) > 1:
        raise ValueError(
            f"{name} has numbers on several sheets ({', '.join(tables)}); choose one with sheet."
        )
    return next(iter(tables.values()), [])


def _tidied(rows: list[list[Any]], name: str) -> Sheet:
    def trimmed(value: Any) -> Any:
        if isinstance(value, str | None):
            text = unicodedata.normalize("NFC", value or "")
            return " ".join(text.replace("\u200b", "").split())
        return float(value) if type(value) is int else value

    numbered = ((n, [trimmed(value) for value in row]) for n, row in enumerate(rows, 1))
    kept = {n: cells for n, cells in numbered if any(cell != "" for cell in cells)}
    kept = {n: cells for n, cells in kept.items() if not re.match(r"#(?![A-Z/]{3})", str(cells[0]))}
    columns = sorted({i for cells in kept.values() for i, cell in enumerate(cells) if cell != ""})
    if not columns:
        raise ValueError(f"{name} holds no table; check the file.")
    if len(kept) * len(columns) > MOST_CELLS:
        raise _too_many(name)
    return Sheet(
        [
            [Cell(cells[i] if i < len(cells) else "", n, i + 1) for i in columns]
            for n, cells in kept.items()
        ],
        name,
    )
