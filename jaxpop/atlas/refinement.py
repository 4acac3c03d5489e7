"""A sweep that runs only the cells near a change of label, and checks a sample of the others."""

from __future__ import annotations

import dataclasses
import os
from dataclasses import dataclass

import numpy as np
import xarray as xr

from jaxpop.atlas.execute.work import TILE_BYTES, Job, Results
from jaxpop.atlas.grid import Tile
from jaxpop.atlas.lattices import Indices, Patch, first_stride
from jaxpop.atlas.pipeline import Pipeline
from jaxpop.atlas.schema import Schema, Variable, flags
from jaxpop.atlas.store.format import open_store
from jaxpop.atlas.store.strips import label_counts
from jaxpop.atlas.store.writing import keep_derived
from jaxpop.engine.backend.interface import Backend

PATCH_CELLS = 2**18  # each is refined by itself, so that tiles need nothing of one another
_SPOT_CHECKS = 2**13  # over the grid: enough to tell a share of 0.2% to a quarter of itself
_LEAST_RATE, _MOST_RATE = 1 / 1024, 1 / 16
_OUTCOMES = ["not_checked", "agreed", "differed"]
_WRONG = {"long_name": "estimated share of cells whose label is not the full sweep's"}


def refining(pipeline: Pipeline, schema: Schema, inherit: str | None) -> Job:
    if inherit is not None:
        raise ValueError("With inherit, each cell needs the one before it; leave out refine.")
    if "regime" not in schema.variables:
        raise ValueError("refine looks for changes of regime; add 'regime' to measures.")
    if not schema.grid.names:
        raise ValueError("One cell cannot be refined; give an axis, or leave out refine.")
    added = {
        "computed": Variable(bool, "the cell was run, not interpolated"),
        "spot_check": Variable(np.int8, "a random check of the label", attrs=flags(_OUTCOMES)),
    }
    for name in schema.variables.keys() & {*added, "wrong_share"}:
        raise ValueError(f"refine adds a variable {name!r}; rename your measure.")
    work = _Refining(pipeline, list(schema.variables))
    schema = dataclasses.replace(
        schema,
        variables={**schema.variables, **added},
        settings={**schema.settings, "inherit": None, "refine": True},
    )
    cells = max(min(PATCH_CELLS, TILE_BYTES // schema.bytes_per_cell), 1)
    return Job(work, schema, pipeline.written, tile=schema.grid.tile_shape(cells))


def _rate(cells: int) -> float:
    return min(max(_SPOT_CHECKS / cells, _LEAST_RATE), _MOST_RATE)


@dataclass
class _Refining:
    pipeline: Pipeline
    names: list[str]

    def prepare(self, backend: Backend, cells: int) -> None:
        self.pipeline.prepare(backend, cells // 16)  # about one round of a patch

    def batch(self) -> int:
        return self.pipeline.batch()

    def __call__(self, tile: Tile) -> Results:
        grid, corner = tile.grid, [part.start for part in tile.region]

        def compute(indices: Indices) -> Results:
            places = [index + first for index, first in zip(indices, corner, strict=True)]
            found = self.pipeline(grid.cells(self.pipeline.problem, places))
            return {name: found[name] for name in self.names}

        axes = list(grid.axes.values())
        own = [values[part] for values, part in zip(axes, tile.region, strict=True)]
        patch = Patch(own, list(map(first_stride, axes)), compute)
        guessed = patch.labels
        draws = np.random.default_rng(corner).random(guessed.shape, np.float32)
        sampled = (draws < _rate(grid.size)) & ~patch.computed
        patch.run(sampled)
        if "steps_run" in patch.values:
            patch.values["steps_run"][~patch.computed] = 0
        outcome = sampled.astype(np.int8) + (patch.labels != guessed)
        return patch.values | {"computed": patch.computed, "spot_check": outcome}


def with_wrong_share(result: xr.Dataset, store: str | os.PathLike[str] | None) -> xr.Dataset:
    """Each wrong label in the sample stands for those that were not drawn."""
    if "wrong_share" in result:
        return result
    checks = result.spot_check
    wrong = label_counts(checks, len(_OUTCOMES))[_OUTCOMES.index("differed")]
    share = xr.Variable((), wrong * (1 / _rate(checks.size) - 1) / checks.size, _WRONG)
    if store is not None:
        keep_derived(store, {"wrong_share": share})
        result = open_store(store)
    return result.assign(wrong_share=share)
