"""Checks a store: that each chunk can be read, and that its cells come out the same again."""

from __future__ import annotations

import json
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from jaxpop.atlas.recorded import (
    catalogue_problem,
    is_another_model,
    recorded_problem,
    sweep_settings,
)
from jaxpop.atlas.store.comparison import disagreement
from jaxpop.atlas.store.format import open_store, require_store
from jaxpop.atlas.store.locations import RECEIPTS, Location
from jaxpop.atlas.store.tiles import Inventory, Tiles
from jaxpop.atlas.sweeping import sweep
from jaxpop.definition import Model
from jaxpop.measures.selection import BUILT_IN


class Report(NamedTuple):
    sound: bool
    lines: list[str]


def verify_store(store: Any, model: Model | None, cells: int) -> Report:
    path = Location(store)
    manifest = require_store(path)
    tiles = Tiles(path, manifest)
    found = tiles.inventory(trusting=False)
    total = len(
        list(
            np.ndindex(
                *(-(-size // side) for size, side in zip(tiles.shape, tiles.tile, strict=True))
            )
        )
    )
    missing = total - len(found.whole) - len(found.damaged)
    lines = [
        f"Tiles: {len(found.whole):,} whole, {len(found.damaged):,} damaged, "
        f"{missing:,} not computed."
    ]
    for receipt in path.names(RECEIPTS) if found.damaged else ():
        if receipt.startswith("t.") and tuple(map(int, receipt.split(".")[1:-1])) in found.damaged:
            path.remove(f"{RECEIPTS}/{receipt}")  # or resuming would go on trusting it
    try:
        data = open_store(path)
        data[[name for name in manifest.others if name in data.variables]].load()
    except OSError:
        raise
    except Exception:  # each codec has its own errors
        return Report(
            False, [*lines, "An axis or a table is damaged; run the same call to mend it."]
        )
    if found.damaged:
        lines.append("Run the same call to compute the damaged tiles again.")
    agrees, line = _recompute(data, tiles, found, model, cells)
    return Report(agrees and not found.damaged, [*lines, line])


def _recompute(
    data: xr.Dataset, tiles: Tiles, found: Inventory, model: Model | None, cells: int
) -> tuple[bool, str]:
    facts, axes = data.attrs, list(json.loads(data.attrs["axes"]))
    names = [name for name in json.loads(facts.get("measures", "[]")) if name in BUILT_IN]
    if (
        facts["analysis"] != "sweep"
        or facts["inherit"] != "null"
        or not (names and cells and found.whole)
    ):
        return (
            True,
            "No cell was computed again: that is done for the built-in measures of a plain sweep.",
        )
    settings = sweep_settings(facts) | {
        "early_exit": json.loads(facts["early_exit"]),
        "max_steps": facts["max_steps"],
    }
    problem = (
        recorded_problem(model, facts, axes, x0=settings["x0"])
        if model
        else catalogue_problem(facts, axes)
    )
    if problem is None:
        return True, f"No cell was computed again: name the model {facts['model']} with --model."
    if is_another_model(problem, facts):
        return False, f"{problem.model.name} is not the model that wrote this store."
    fixed = {name: value for name, value in problem.params.items() if name not in axes}
    random, positions = np.random.default_rng(0), sorted(found.whole)
    chosen = random.choice(len(positions), min(len(positions), 8, cells), replace=False)
    side = max(round((cells / len(chosen)) ** (1 / max(len(axes), 1))), 1)
    old, new, computed = [], [], []
    for number in chosen:
        picks = {}
        for axis, part in zip(axes, tiles.region(positions[number]), strict=True):
            values = data[axis].values
            rows = np.sort(random.permutation(np.arange(part.start, part.stop))[:side])
            # A replicate's noise depends on how many of its value came before it.
            picks[axis] = rows, np.flatnonzero(np.isin(values[: rows[-1] + 1], values[rows]))
        over = {axis: data[axis].values[run] for axis, (_, run) in picks.items()}
        again = sweep(problem.model, over, params=fixed, measures=names, **settings)
        new.append(
            again.isel({axis: np.searchsorted(run, rows) for axis, (rows, run) in picks.items()})
        )
        sample = data.isel({axis: rows for axis, (rows, _) in picks.items()})
        old.append(sample[list(again)])
        computed += [sample.computed.values.ravel()] if "refine" in facts else []
    were_run = np.concatenate(computed) if computed else slice(None)

    def rows_of(parts: list[xr.Dataset]) -> dict[str, np.ndarray]:
        return {
            str(name): np.concatenate(
                [p[name].values.reshape(-1, *p[name].shape[len(axes) :]) for p in parts]
            )[were_run]
            for name in parts[0]
        }

    stored = rows_of(old)
    why = disagreement(stored, rows_of(new)) if len(stored[names[0]]) else None
    return (
        not why,
        f"{why}." if why else f"{len(stored[names[0]]):,} cells were computed again, and agree.",
    )
