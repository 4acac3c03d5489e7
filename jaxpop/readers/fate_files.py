"""Records of individuals: each one's stage, its fate a step later, and its offspring."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy.sparse.csgraph import shortest_path

from jaxpop.checks import positive_number, unknown, warn, whole_number
from jaxpop.matrices import fates
from jaxpop.matrices.perron import spectral_radius
from jaxpop.readers.columns import Column, check_roles, has_role, listed, named, pick, read_columns
from jaxpop.readers.labels import chosen_rows, singular, warn_of_lookalikes
from jaxpop.readers.matrix_files import split_matrix
from jaxpop.readers.numbers import Numbers, is_missing
from jaxpop.readers.regions import Misshapen, Region, headed_regions, open_sheet, read_region
from jaxpop.readers.sheets import Cell, Sheet, folded

MOST_STAGES = 100
_NOT_YET_RECRUITS = re.compile(r"\b(fruits?|seeds?|eggs?|flowers?)\b")
_ROLES = {
    "fate": (r"\bfates?\b", r"^to\b|\bnext\b|^(stage|class|state) ?(t ?1|2)$"),
    "stage": (r"^(life |size |age )?(stage|class|state)( ?(t|t0|1))?$|^from\b", r"\bstage\b"),
    "offspring": (
        r"\b(offspring|recruits?|seedlings?|births|young|daughters|calves|pups|chicks|fledglings)\b",
        f"fecund|fertil|{_NOT_YET_RECRUITS.pattern}",
    ),
}
_DEAD = ("dead", "died", "death", "die")
_MAY_BE_DEAD = ("d", "x", "0")  # unless a stage has that name
_YOUNG = (
    "seed egg spore recruit seedling newborn calf pup larva nymph yearling juvenile young small"
)
_FREQUENCY = re.compile(r"n|count|number|freq|frequency|individuals")


def read_fates(
    path: str | os.PathLike[str],
    *,
    stages: Sequence[str] | None = None,
    recruitment: float | Mapping[str, float] | None = None,
    dead: str | Sequence[str] | None = None,
    columns: Mapping[str, str | Sequence[str]] | None = None,
    rows: Mapping[str, Any] | None = None,
    level: float = 0.95,
    seed: int = 0,
    decimal: str | None = None,
    sheet: str | None = None,
    table: str | None = None,
    encoding: str | None = None,
) -> xr.DataArray:
    """A projection matrix from one row for each individual and step: stage, fate and offspring.

    Args:
        path: a CSV, TSV, xlsx or R file.
        stages: their order, the newborns' first. By default it follows the individuals' moves.
        recruitment: the recruits at the next census from each offspring, such as seedlings a
            fruit; or that for each stage that they enter. By default it is 1.
        dead: the fates that mean death, if they are not plain. `""` is an empty cell.
        columns: headers by role, where they are not recognised: `stage`, `fate`, and `offspring`,
            which may be a list. Offspring enter the stage of their column's name, or the first.
        rows: keeps the rows with these values, as `{"year": 2001}`. The rest are pooled.
        level: of the growth rate's interval.
        seed: fixes the bootstrap.
        decimal: `"."` or `","`, needed only where the file does not show which.
        sheet: needed only if several sheets of a workbook hold numbers.
        table: the title of one of several tables, an R object's name, or a range such as `"A3:C9"`.
        encoding: needed only for a legacy code page other than Windows-1252.

    Returns:
        The matrix, as (`to_stage`, `from_stage`). Its parts `survival` and `fecundity`, and each
        stage's `records`, are coordinates. Its attributes have the `growth_rate`, and
        `growth_rate_interval` from 2,000 resamplings of each stage's records.

    Examples:
        >>> import pathlib, jaxpop as jp
        >>> records = "stage,fate,recruits\\nsmall,large,0\\nsmall,dead,0\\nlarge,dead,8"
        >>> _ = pathlib.Path("plants.csv").write_text(records)
        >>> jp.read_fates("plants.csv").values.tolist()
        [[0.0, 8.0], [0.5, 0.0]]
    """
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, as 0.95 does, not {level!r}.")
    given, seed = check_roles(columns, _ROLES), whole_number("seed", seed, 0)
    request = _Request(given, stages, recruitment, dead, rows, decimal)

    def regions(whole: Sheet) -> list[Region]:
        return headed_regions(whole, lambda row: has_role(row, _ROLES["fate"], given.get("fate")))

    names, records = read_region(*open_sheet(path, sheet, table, encoding), regions, request.read)
    survival, fecundity = fates.estimate(records)
    for stage in np.flatnonzero(np.isnan(survival + fecundity).any(0)):
        raise ValueError(f"No record of {names[stage]!r} has its fate and offspring; add one.")
    matrix = split_matrix(survival, fecundity, names)
    entered = (matrix.values - np.diag(np.diag(matrix))).any(1) | fecundity.any(1)
    for stage in np.flatnonzero(~entered[1:])[:1] + 1:
        warn(
            f"No individual or offspring enters {names[stage]!r}; check its spelling, or give "
            "the order as stages, with the newborns first."
        )
    matrix.coords["records"] = "from_stage", np.bincount(records.stage)
    return matrix.assign_attrs(
        growth_rate=spectral_radius(matrix.values),
        growth_rate_interval=fates.growth_interval(records, level, seed).tolist(),
        level=level,
    )


def holds_fates(sheet: Sheet) -> bool:
    return any(has_role(row, _ROLES["fate"][:1], None) for row in sheet.rows[:20] if row[-1].value)


@dataclass(frozen=True)
class _Request:
    given: Mapping[str, Any]
    stages: Sequence[str] | None
    recruitment: float | Mapping[str, float] | None
    dead: str | Sequence[str] | None
    rows: Mapping[str, Any] | None
    decimal: str | None

    def read(self, table: Sheet) -> tuple[list[str], fates.Records]:
        name = table.name
        columns = chosen_rows(read_columns(table, self._is_header), self.rows, name)
        single = {role: header for role, header in self.given.items() if role != "offspring"}
        fate = pick(columns, "fate", _ROLES["fate"], single, name)
        stage = pick([c for c in columns if c is not fate], "stage", _ROLES["stage"], single, name)
        left = [column for column in columns if column is not fate and column is not stage]
        if fate is None or stage is None:
            raise _lacking(name, columns)
        for column in (c for c in left if _FREQUENCY.fullmatch(c.words)):
            if column.header not in listed(self.given.get("offspring", [])):
                raise ValueError(
                    f"{column.header!r} in {name} may say how many individuals a row stands for; "
                    "give each its own row, or rename the column."
                )
        young = self._offspring_columns(left, {_gist(cell.text) for cell in stage.cells}, name)
        if not young:
            raise _lacking(name, columns)
        numbers = Numbers(table, [cell for column in young for cell in column.cells], self.decimal)
        names, now, then = self._moves(numbers, stage, fate)
        counts = np.transpose([_counted(numbers, column, now) for column in young])
        order = self._order(names, now, then, young, np.nansum(counts, 1), name)
        names = [names[i] for i in order]
        place = np.r_[np.argsort(order), fates.UNKNOWN, fates.DEAD]
        recruits = np.array([self._recruits(column, names, name) for column in young])
        return names, fates.Records(place[now], place[then], counts @ recruits)

    def _is_header(self, row: list[Cell]) -> bool:
        return sum(cell.value != "" for cell in row) > 2 and has_role(
            row, _ROLES["fate"], self.given.get("fate")
        )

    def _offspring_columns(self, left: list[Column], stages: set[str], name: str) -> list[Column]:
        if "offspring" in self.given:
            return [named(left, header, name) for header in listed(self.given["offspring"])]
        one = [column for column in left if _gist(column.header) in stages]
        return one or list(filter(None, [pick(left, "offspring", _ROLES["offspring"], {}, name)]))

    def _moves(
        self, numbers: Numbers, stage: Column, fate: Column
    ) -> tuple[list[str], np.ndarray, np.ndarray]:
        """The stages, and the numbers of each record's stage and fate."""
        warn_of_lookalikes(numbers.name, stage)
        for cell in filter(is_missing, stage.cells):
            raise numbers.error(cell, f"has no {stage.header}", "fill it in, or remove the row")
        names = {folded(cell.text): cell.text for cell in reversed(stage.cells)}
        keys = list(dict.fromkeys(folded(cell.text) for cell in stage.cells))
        if len(keys) > MOST_STAGES:
            raise ValueError(f"{numbers.name} has over {MOST_STAGES} stages; put sizes in classes.")
        for cell in (c for c in stage.cells if folded(c.text) in _DEAD):
            raise numbers.error(cell, "is no stage to start from", "remove the row")
        codes = {key: number for number, key in enumerate(keys)}
        others = _MAY_BE_DEAD if self.dead is None else map(folded, listed(self.dead))
        codes = dict.fromkeys((*_DEAD, *others), fates.DEAD) | codes
        for cell in (c for c in fate.cells if folded(c.text) not in codes and not is_missing(c)):
            raise numbers.error(
                cell,
                f"is a fate that no record starts from ({', '.join(map(names.__getitem__, keys))})",
                "correct it, add records of that stage, or if it means death, give it as dead",
            )
        now, then = (
            np.array([codes.get(folded(cell.text), fates.UNKNOWN) for cell in column.cells])
            for column in (stage, fate)
        )
        if lost := int((then == fates.UNKNOWN).sum()):
            first = fate.cells[int(then.argmin())]
            warn(
                f"{lost} of the records in {numbers.name} have no fate, and were left out of "
                f"survival; if those individuals died, give dead={first.text!r}."
            )
        return [names[key] for key in keys], now, then

    def _order(
        self,
        names: list[str],
        now: np.ndarray,
        then: np.ndarray,
        young: list[Column],
        offspring: np.ndarray,
        name: str,
    ) -> list[int]:
        keys = list(map(folded, names))
        if self.stages is not None:
            wanted = [folded(stage) for stage in listed(self.stages)]
            if sorted(wanted) != sorted(keys):
                raise ValueError(f"stages must name each of {', '.join(names)} once.")
            return list(map(keys.index, wanted))
        digits = [re.fullmatch(r"\D*(\d+(?:\.\d+)?)\D*", key) for key in keys]
        if all(digits):
            return np.argsort([float(d[1]) for d in digits if d], kind="stable").tolist()
        moves = np.zeros((len(keys),) * 2)
        np.add.at(moves, (now[then >= 0], then[then >= 0]), 1)
        np.fill_diagonal(moves, 0)
        gists, is_barren = list(map(_gist, keys)), np.bincount(now, offspring) == 0
        headed = [gists.index(own) for c in young if (own := _gist(c.header)) in gists]
        firsts = headed or [gists.index(w) for w in map(singular, _YOUNG.split()) if w in gists]
        sources = np.flatnonzero((moves.sum(0) == 0) & is_barren).tolist()
        if not firsts and len(sources) != 1 and len(keys) > 1:
            raise ValueError(
                f"It is not clear which stage of {name} the offspring enter; give the order, "
                f"the newborns first, as stages={names}."
            )
        only = sources if len(sources) == 1 else []
        first = [*(i for i in firsts if i in sources), *headed, *only, *firsts, 0][0]
        # Stages come in the order in which individuals are likely to reach them.
        with np.errstate(divide="ignore"):
            waits = np.where(moves > 0, np.bincount(now)[:, None] / moves, 0)
        return np.argsort(shortest_path(waits, indices=first), kind="stable").tolist()

    def _recruits(self, column: Column, names: list[str], name: str) -> np.ndarray:
        """Into each stage, from one offspring of this column."""
        gists, shares = list(map(_gist, names)), np.zeros(len(names))
        if isinstance(self.recruitment, Mapping):
            for stage, share in self.recruitment.items():
                if _gist(stage) not in gists:
                    raise unknown("stage", stage, names, name)
                shares[gists.index(_gist(stage))] = positive_number("recruitment", share)
            return shares
        is_a_stage = (own := _gist(column.header)) in gists
        if self.recruitment is None and not is_a_stage and _NOT_YET_RECRUITS.search(column.words):
            warn(
                f"Each of the {column.header!r} in {name} was taken to give one {names[0]!r} at "
                "the next census; give the real number as recruitment."
            )
        share = 1 if self.recruitment is None else positive_number("recruitment", self.recruitment)
        shares[gists.index(own) if is_a_stage else 0] = share
        return shares


def _counted(numbers: Numbers, column: Column, stage: np.ndarray) -> np.ndarray:
    """An empty cell is a zero in a stage that never breeds. Elsewhere it is left out."""
    counts = np.array([numbers(cell) for cell in column.cells])
    breeds = (np.bincount(stage, np.nan_to_num(counts)) > 0)[stage]
    counts[np.isnan(counts) & ~breeds] = 0
    if (missing := np.isnan(counts)).any():
        warn(
            f"{missing.sum()} of the records in {numbers.name} have no {column.header} (the "
            f"first in {column.cells[missing.argmax()].place}), and were left out of the mean; "
            "write 0 where there were none."
        )
    return counts


def _gist(name: str) -> str:
    return singular(folded(name))


def _lacking(name: str, columns: list[Column]) -> Misshapen:
    return Misshapen(
        f"{name} needs columns of stage, fate and offspring, but has "
        f"{', '.join(column.header for column in columns)}; name them with columns."
    )
