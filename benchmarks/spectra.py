"""Full spectra of a Leslie model beside C that orthonormalises at each step; every step is run."""

import functools
import tempfile
from typing import Any

import numpy as np

import jaxpop as jp
from benchmarks.models import dense, leslie
from benchmarks.speed import c_program
from benchmarks.timing import race, spread, table

OVER = {"s": np.linspace(0.3, 0.95, 64), "r": np.geomspace(10, 100, 64)}
RUN: dict[str, Any] = dict(transient=512, steps=2048, measures=["lyapunov"], early_exit=False)


def main() -> None:
    rows = []
    for classes in (6, 7, 8, 10, 12, 16, 24):
        with tempfile.TemporaryDirectory() as folder:
            runs = {
                "C": c_program(folder, "leslie", f"-DCLASSES={classes}"),
                "jaxpop": functools.partial(jp.sweep, leslie(classes), OVER, **RUN),
            }
            if classes == 8:
                runs["dense"] = functools.partial(jp.sweep, dense(8), OVER, **RUN)
            theirs, ours, *others = race(runs, 3 if classes > 16 else 7).values()
        ends = ours.result.lyapunov.mean(list(OVER))[[0, -1]]
        np.testing.assert_allclose(ends, theirs.result, atol=2e-3)
        rows.append((classes, ours.median, spread(theirs.rounds / ours.rounds), ours.compilation))
        for other in others:
            print(
                f"A dense 8-stage model takes {spread(other.rounds / ours.rounds)} times as long."
            )
    table(["classes", "seconds", "times as fast as C", "compile, s"], rows)
