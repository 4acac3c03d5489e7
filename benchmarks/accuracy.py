"""The default sweep against a run 25 times as long, with every step run, on 96 x 96 cells."""

import numpy as np
import xarray as xr

import jaxpop as jp
from benchmarks.timing import table

WINDOWS = {
    "two_age": {"r": (2, 60), "v": (0.01, 0.6)},
    "lpa": {"c_pa": (0, 1), "mu_a": (0.02, 1)},
    "henon": {"a": (0, 2), "b": (-0.5, 0.5)},
}


def differing(ours: xr.Dataset, theirs: xr.Dataset) -> str:
    resolved = (ours.regime != jp.Regime.UNRESOLVED) & (theirs.regime != jp.Regime.UNRESOLVED)
    differ = (ours.regime != theirs.regime) | (ours.period != theirs.period)
    return f"{float((differ & resolved).sum() / resolved.sum()):.2%}"


def main() -> None:
    rows = []
    for name, window in WINDOWS.items():
        model, over = (
            getattr(jp.models, name)(),
            {k: np.linspace(*ends, 96) for k, ends in window.items()},
        )
        ours = jp.sweep(model, over)
        long = jp.sweep(model, over, transient=100_000, steps=100_000, early_exit=False)
        circles = ((ours.regime == jp.Regime.QUASIPERIODIC) & (long.regime == ours.regime)).values
        gaps = np.maximum(abs(ours.minimum - long.minimum), abs(ours.maximum - long.maximum))
        close = (gaps <= 1e-3 * (long.maximum - long.minimum)).all("state").values[circles]
        unresolved = f"{float((ours.regime == jp.Regime.UNRESOLVED).mean()):.2%}"
        rows.append(
            (name, differing(ours, long), unresolved, f"{close.sum():,} of {circles.sum():,}")
        )
        if name == "two_age":
            changed = differing(jp.sweep(model, over, dtype="float32"), ours)
            print(f"float32 changes {changed} of the resolved labels of two_age.\n")
    table(["", "resolved labels that differ", "unresolved", "circles with the range to 0.1%"], rows)
