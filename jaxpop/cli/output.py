"""Tables on the terminal and pictures on disk."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from jaxpop.checks import unknown

PICTURE_FORMATS = ("png", "pdf", "svg", "eps", "jpg", "tiff")


def print_table(rows: Iterable[Sequence[Any]], indent: int = 0) -> None:
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        padded = (cell.ljust(width) for cell, width in zip(row, widths, strict=True))
        print(" " * indent + "  ".join(padded).rstrip())


def printable(value: Any) -> str:
    """Text from a store or a file, without characters that a terminal would obey."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(value))


def check_picture(path: Path) -> Path:
    if path.suffix[1:].lower() not in PICTURE_FORMATS:
        raise unknown("picture format", path.suffix[1:], PICTURE_FORMATS)
    return path


def picture_beside(store: str) -> Path:
    """For a URL, in the current folder."""
    path = Path(store.rstrip("/").rpartition("/")[2] if "://" in store else store).expanduser()
    path = path if path.name not in ("", "..") else path.resolve()
    return path.with_name(path.name.removesuffix(".zarr") + ".png")


def save(figure: Any, path: Path, dpi: int = 200) -> None:
    import matplotlib.pyplot as plt

    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=dpi)
    plt.close(figure)
    print(f"Wrote {path}")
