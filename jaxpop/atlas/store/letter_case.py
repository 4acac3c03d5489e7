"""Each array is a folder, and most disks of macOS and Windows take `k` and `K` for one name."""

from __future__ import annotations

import os
import tempfile
import unicodedata
from collections.abc import Iterable
from pathlib import Path

from jaxpop.atlas.store.locations import Location
from jaxpop.checks import warn


def clashes(names: Iterable[str]) -> list[tuple[str, str]]:
    """Pairs that differ only in case, or in how an accent is encoded."""
    first: dict[str, str] = {}
    pairs = (
        (first.setdefault(unicodedata.normalize("NFD", name).casefold(), name), name)
        for name in sorted(names)
    )
    return [(one, other) for one, other in pairs if one != other]


def ignores_case(path: Location) -> bool:
    """It is a matter of the disk or even the folder, not of the system, so it is tried."""
    if not path.is_local:
        return False
    folder = next(one for one in (Path(path.root), *Path(path.root).parents) if one.is_dir())
    with tempfile.NamedTemporaryFile(prefix=".jaxpop-case-", dir=folder) as probe:
        return os.path.exists(folder / Path(probe.name).name.upper())


def require_apart(path: Location, names: Iterable[str], foreign: Iterable[str] = ()) -> None:
    """Before jaxpop writes arrays of these names, beside what others have written."""
    names = set(names)
    pairs = [pair for pair in clashes({*names, *foreign}) if names & set(pair)]
    if not pairs:
        return
    listed = ", ".join(f"{one!r} and {other!r}" for one, other in pairs)
    if ignores_case(path):
        raise ValueError(
            f"The disk of {path} ignores letter case, so {listed} would share a folder; rename "
            "one, leave out the store, or put it on a disk that tells them apart."
        )
    warn(
        f"{path} has {listed}, so it cannot be copied to a disk that ignores letter case, as on "
        "macOS and Windows; rename one if it has to be."
    )


def require_unmerged(path: Location, names: Iterable[str]) -> None:
    """For a store that may have been copied to such a disk, or that an earlier release began."""
    for one, other in clashes(names):
        if len({one, other} & set(path.names())) == 1:
            raise ValueError(
                f"{one!r} and {other!r} share a folder in {path}, as on a disk that ignores letter "
                "case, so one has the other's values; use a copy on a disk that tells them apart."
            )
