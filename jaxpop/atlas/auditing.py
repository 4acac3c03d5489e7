"""Measures an atlas's own errors, by running a sample of its cells again for far longer."""

from __future__ import annotations

import json
import os
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import betaincinv

from jaxpop.atlas.grid import Grid
from jaxpop.atlas.inheritance import inherited
from jaxpop.atlas.pipeline import Pipeline
from jaxpop.atlas.plan import LONGEST_LAST_RUN, LONGEST_PERIOD, SweepPlan
from jaxpop.atlas.recorded import is_another_model, recorded_problem, sweep_settings
from jaxpop.atlas.schema import REGIME_FLAGS, attributes
from jaxpop.atlas.store.format import open_store
from jaxpop.checks import whole_number
from jaxpop.definition import Model
from jaxpop.engine.backend.interface import prepared
from jaxpop.engine.state import Cell, take
from jaxpop.measures.selection import BUILT_IN, SHAPES, Selection
from jaxpop.regimes import Regime

LONGER = 25
CELLS = 256
_LEVEL = 0.99
_NUDGE = 64  # roundings: enough to outlast the first step's own, and to change only the last digits
_LEAST_SECONDS = 0.3  # to read the sample and set up its runs
_UNEVEN = 3  # a few long cells keep whole groups of lanes waiting
_REFINED_SHARE = 0.1  # of the cells, which refining runs
_READ_AT_ONCE = 256  # cells; a store is read by the rows and columns that they span
_MOST_READS = 1024


def audit(
    model: Model,
    atlas: xr.Dataset | str | os.PathLike[str],
    cells: int = CELLS,
    *,
    seed: int = 0,
    backend: str = "auto",
) -> xr.Dataset:
    """Estimate the share of an atlas's labels that would change with a far longer run.

    A random sample of its cells runs 25 times as long, looks for cycles 25 times as long, and
    starts from `x0` nudged in its last digits. A label is the regime together with the period.

    Args:
        model: the one that made the atlas. Its settings are read from the atlas.
        atlas: the result of `jp.sweep` or a part of it, or its store, finished or not.
        cells: the size of the sample. Four times as many halve the interval.
        seed: fixes the sample and the nudges.
        backend: as in `sweep`.

    Returns:
        `wrong_share`, and along `end` its 99% `wrong_share_interval`. Along `cell`: each axis's
        value; the atlas's `regime` and `period`; `audit_regime` and `audit_period` from the longer
        run; whether the label `changed`; and `remedy`, the setting that alone gives the new label.
        The attribute `advice` says which setting would help most, and `summary` says all in a line.

    Examples:
        >>> import jaxpop as jp
        >>> model = jp.models.logistic()
        >>> float(jp.audit(model, jp.sweep(model, {"r": [2.8, 3.2, 3.9]})).wrong_share)
        0.0
    """
    cells = whole_number("cells", cells, 1, 10**6)
    random = np.random.default_rng(whole_number("seed", seed, 0, 2**64 - 1))
    runs = _Runs(model, atlas := _opened(atlas), backend)
    sample, old = _sample(atlas, runs.dims, cells, random)
    plain = runs.cells(sample)
    nudges = _NUDGE * np.finfo(plain.x0.dtype).eps * random.uniform(-1, 1, plain.x0.shape)
    nudged = plain._replace(x0=(plain.x0 * (1 + nudges)).astype(plain.x0.dtype))
    new = runs.labels(nudged, "transient", "steps", "max_period")
    changed = (new != old).any(1)
    remedy = np.where(changed, "all", "").astype(object)
    trials: list[tuple[str, Cell, list[str]]] = [("rerun", plain, []), ("x0", nudged, [])]
    trials += [(name, plain, [name]) for name in ("max_period", "transient", "steps")]
    for name, starts, raised in trials:
        if (left := np.flatnonzero(remedy == "all")).size:
            remedy[left[(runs.labels(take(starts, left), *raised) == new[left]).all(1)]] = name

    count, size = int(changed.sum()), len(changed)
    interval = _interval(count, size)
    advice = runs.advice(Counter(remedy[changed]).most_common(1)[0][0]) if count else ""
    summary = (
        f"Audit: {count:,} of {size:,} sampled labels change in a run {LONGER} times as long: "
        f"{count / size:.1%} ({interval[0]:.1%} to {interval[1]:.1%}). {advice}"
    )
    variables = {
        "wrong_share": count / size,
        "wrong_share_interval": ("end", interval),
        "changed": ("cell", changed),
        "remedy": ("cell", remedy.astype(str)),
    }
    for prefix, (regime, period) in (("", old.T), ("audit_", new.T)):
        variables[f"{prefix}regime"] = "cell", regime.astype(np.int8), REGIME_FLAGS
        variables[f"{prefix}period"] = "cell", period
    places = {name: ("cell", runs.grid.axes[name][sample[name]]) for name in runs.grid.names}
    for name in places.keys() & {*variables, "cell", "end"}:
        places[f"axis_{name}"] = places.pop(name)
    facts = {"analysis": "audit", **runs.problem.describe(), "level": _LEVEL}
    return xr.Dataset(
        variables,
        places | {"end": ["low", "high"]},
        attributes(facts | {"advice": advice, "summary": summary.strip()}),
    )


def likely_seconds(atlas: xr.Dataset, seconds: float) -> float:
    """For an audit of the default size, if the atlas took `seconds` on this machine."""
    sides = [atlas.sizes[name] for name in json.loads(atlas.attrs["axes"])]
    run = np.prod(sides) * (_REFINED_SHARE if "refine" in atlas.attrs else 1)
    walked = sides[0] if atlas.attrs["inherit"] != "null" else 0
    return _LEAST_SECONDS + seconds * CELLS * (_UNEVEN * LONGER + walked) / run


def _opened(atlas: xr.Dataset | str | os.PathLike[str]) -> xr.Dataset:
    if isinstance(atlas, str | os.PathLike):
        atlas = open_store(atlas)
    if not isinstance(atlas, xr.Dataset) or atlas.attrs.get("analysis") != "sweep":
        raise ValueError(
            "audit checks an atlas; give it the whole result of jp.sweep, or its store."
        )
    if "regime" not in atlas:
        raise ValueError(
            "The atlas has no labels to check; sweep with 'regime' among the measures."
        )
    return atlas


def _sample(
    atlas: xr.Dataset, dims: Mapping[str, int], cells: int, random: np.random.Generator
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Of cells that have been computed: each one's index along each axis, and its label."""
    total = int(np.prod([*dims.values()]))
    drawn = random.choice(total, min(total, max(cells, _READ_AT_ONCE * _MOST_READS)), replace=False)
    numbers, labels = [np.zeros(0, int)], [np.zeros((0, 2), np.int32)]

    def indices(numbers: np.ndarray) -> dict[str, np.ndarray]:
        return dict(zip(dims, np.unravel_index(numbers, [*dims.values(), 1]), strict=False))

    for lot in np.split(drawn, range(_READ_AT_ONCE, len(drawn), _READ_AT_ONCE)):
        places = {
            n: xr.DataArray(i, dims="cell ") for n, i in indices(lot).items() if n in atlas.dims
        }
        regime = atlas.regime.isel(places).values.ravel()
        period = atlas.period.isel(places).values.ravel() if "period" in atlas else 0 * regime
        computed = regime > Regime.NOT_COMPUTED
        numbers.append(lot[computed])
        labels.append(np.stack([regime, period], 1)[computed].astype(np.int32))
        if sum(map(len, numbers)) >= cells:
            break
    if not len(chosen := np.concatenate(numbers)[:cells]):
        raise ValueError("No cell of the atlas has been computed; run its sweep first.")
    order = chosen.argsort()
    return indices(chosen[order]), np.concatenate(labels)[order]


def _interval(count: int, size: int) -> list[float]:
    """Clopper and Pearson's, which holds at least its level however few labels change."""
    tail = (1 - _LEVEL) / 2
    low = betaincinv(count, size - count + 1, tail) if count else 0
    return [float(low), float(betaincinv(count + 1, size - count, 1 - tail) if count < size else 1)]


class _Runs:
    """The atlas's own sweep, for some cells and with some settings raised."""

    def __init__(self, model: Model, atlas: xr.Dataset, backend: str) -> None:
        self.atlas, self.backend, facts = atlas, backend, atlas.attrs
        self.settings, axes = sweep_settings(facts), list(json.loads(facts["axes"]))
        for name in set(axes) - set(atlas.coords):
            raise ValueError(f"The atlas has lost its axis {name!r}; select from it without drop.")
        self.grid = Grid({name: np.atleast_1d(atlas[name].values) for name in axes})
        self.dims = dict(zip(axes, self.grid.shape, strict=True))
        self.inherit = facts.get("inherit", "null")
        if self.inherit != "null":
            whole = self.grid.describe()[axes[0]] == json.loads(facts["axes"])[axes[0]]
            if not whole:
                raise ValueError(
                    f"With inherit, a cell depends on all of {axes[0]}; keep it whole."
                )
            self.ways = np.atleast_1d(atlas.coords.get("direction", self.inherit))
            self.dims["direction"] = len(self.ways)
        start = {name: self.settings[name] for name in ("x0", "seed")}
        self.problem = recorded_problem(model, facts, axes, **start)
        if is_another_model(self.problem, facts):
            raise ValueError(f"{model.name} is not the model that made this atlas; pass that one.")
        names = [name for name in json.loads(facts["measures"]) if name in {*BUILT_IN} - {*SHAPES}]
        self.selection = Selection(self.problem, names, self.settings["exponents"])

    def _raised(self, name: str) -> int:
        facts = self.atlas.attrs
        if name == "max_period":
            return min(LONGER * facts.get("long_period", facts["max_period"]), LONGEST_PERIOD)
        return min(LONGER * facts[name], max(LONGEST_LAST_RUN, facts[name]))

    def _pipeline(self, cells: int, *raised: str, in_turn: bool = False) -> Pipeline:
        facts = self.atlas.attrs
        lengths: dict[str, Any] = {
            name: facts[name] for name in ("transient", "steps", "max_steps")
        }
        lengths |= {name: self._raised(name) for name in raised if name in lengths}
        if "steps" in raised:
            more = lengths["steps"] * facts["max_steps"] // facts["steps"]
            lengths["max_steps"] = max(min(more, LONGEST_LAST_RUN), lengths["steps"])
        plan = SweepPlan(
            self.selection,
            early_exit=json.loads(facts["early_exit"]),
            max_period=self.settings.get("max_period"),
            long_period=self._raised("max_period") if "max_period" in raised else None,
            **lengths,
        )
        runs = Pipeline(plan)
        prepared(self.backend, lambda on: runs.prepare(on, cells, in_turn), self.problem.model.name)
        return runs

    def labels(self, cells: Cell, *raised: str) -> np.ndarray:
        found = self._pipeline(len(cells.x0), *raised)(cells)
        return np.stack([found["regime"], found["period"] * ("period" in self.atlas)], 1)

    def cells(self, sample: Mapping[str, np.ndarray]) -> Cell:
        """With `inherit`, the walk to each cell is run again for its start."""
        indices = [sample[name] for name in self.grid.names]
        cells = self.grid.cells(self.problem, indices)
        if self.inherit == "null":
            return cells
        runner = self._pipeline(len(cells.x0), in_turn=True).runner
        order = np.argsort(self.grid.axes[self.grid.names[0]], kind="stable")
        walks = np.where((self.ways[sample["direction"]] == "up")[:, None], order, order[::-1])
        stops, starts = (walks == indices[0][:, None]).argmax(1), cells.x0.copy()
        for number in range(stops.max()):
            going = np.flatnonzero(stops > number)
            here = self.grid.cells(self.problem, [walks[going, number], *take(indices[1:], going)])
            starts[going] = inherited(runner(here._replace(x0=starts[going])), cells.x0[going])
        return cells._replace(x0=starts)

    def advice(self, remedy: str) -> str:
        if remedy == "x0":
            return "Most hang on the last digits of x0, so no setting helps; see jp.multistability."
        if remedy == "rerun":
            how = "with refine=False" if "refine" in self.atlas.attrs else "again with this version"
            return f"Most would be mended by running {how}."
        names = ("transient", "steps", "max_period") if remedy == "all" else (remedy,)
        return f"{', '.join(f'{name}={self._raised(name)}' for name in names)} would help most."
