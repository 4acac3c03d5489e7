"""Lane-steps of a million-cell atlas under an H100's tuning. Nothing runs on a GPU.

The share of the cells in each stage comes from a coarse grid that is run here.
"""

import math

import numpy as np

import jaxpop as jp
from benchmarks.imitation import visits_of, widths_of
from benchmarks.timing import table

CELLS = 10**6


def leslie(size: int) -> tuple[jp.Model, dict[str, np.ndarray]]:
    model = jp.models.from_leslie(np.r_[0, np.ones(size - 1)], np.full(size - 1, 0.9))
    return model, {
        "fecundity_scale": np.geomspace(0.5, 60, 10),
        "survival_scale": np.linspace(0.2, 1, 6),
    }


def main() -> None:
    two_age = jp.models.two_age(), {"r": np.linspace(2, 60, 128), "v": np.linspace(0.01, 0.6, 128)}
    rows = []
    for model, over in (two_age, leslie(15), leslie(200)):
        capacity, layouts = widths_of(model, over, CELLS)
        pool, useful, spent = min(capacity, CELLS), 0.0, 0.0
        for stage, share, steps in visits_of(model, over):
            width = layouts[stage].width
            useful += share * steps
            spent += math.ceil(share * pool / width) * width / pool * steps
        rows.append(
            (len(model.state), pool, layouts["run"].width, f"{useful / spent:.0%}", round(spent))
        )
    table(
        ["states", "cells in a pool", "width", "useful", "lane-steps a cell (plain run: 8,000)"],
        rows,
    )
