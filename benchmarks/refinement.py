"""A refined 2000 x 2000 atlas against the full one, and the memory of a 10,000 x 10,000 one."""

import tempfile

import numpy as np

import jaxpop as jp
from benchmarks.memory import run
from benchmarks.timing import race, spread, table

COMMAND = "import jaxpop.cli; jaxpop.cli.main()"
POSTER = """
import sys, time, numpy as np, jaxpop as jp
over = {"r": np.linspace(2, 60, 10_000), "v": np.linspace(0.01, 0.6, 10_000)}
start = time.perf_counter()
atlas = jp.sweep(jp.models.two_age(), over, refine=True, store=sys.argv[1])
print(time.perf_counter() - start, float(atlas.wrong_share))
"""


def main() -> None:
    model, over = (
        jp.models.two_age(),
        {"r": np.linspace(2, 60, 2000), "v": np.linspace(0.01, 0.6, 2000)},
    )
    runs = {refine: lambda r=refine: jp.sweep(model, over, refine=r) for refine in (True, False)}
    refined, full = race(runs).values()
    a, b = refined.result, full.result
    shares = (
        a.computed.mean(),
        ((a.regime != b.regime) | (a.period != b.period)).mean(),
        a.wrong_share,
    )
    table(
        [
            "time, of the full sweep's",
            "full sweep, s",
            "cells run",
            "labels that differ",
            "estimated",
        ],
        [(spread(refined.rounds / full.rounds), full.median, *(f"{float(s):.2%}" for s in shares))],
    )
    del refined, full, a, b
    with tempfile.TemporaryDirectory() as folder:
        seconds, wrong, peak = map(float, run(POSTER, f"{folder}/a.zarr"))
        drawing = float(run(COMMAND, "plot", f"{folder}/a.zarr", "--pixels")[-1])
    table(
        ["poster, s", "estimated wrong", "peak, GB", "`jaxpop plot --pixels` peak, GB"],
        [(seconds, f"{wrong:.2%}", peak / 1e6, drawing / 1e6)],
    )
