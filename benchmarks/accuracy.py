"""What early exit and float32 do to labels and exponents, on 128 x 128 cells of two_age."""

import numpy as np

import jaxpop as jp
from benchmarks.timing import table

OVER = {"r": np.linspace(2, 60, 128), "v": np.linspace(0.01, 0.6, 128)}


def main() -> None:
    def run(**options: object) -> object:
        return jp.sweep(jp.models.two_age(), OVER, **options)

    long = dict(transient=40_000, steps=32_000)
    default, full = run(), run(early_exit=False, **long)
    pairs = {
        "early exit against none, both 40,000 + 32,000 steps": (
            run(max_steps=32_000, **long),
            full,
        ),
        "the default sweep against that long full run": (default, full),
        "early_exit=False at the default length against it": (run(early_exit=False), full),
        "float32 against float64, both default": (run(dtype="float32"), default),
    }
    rows = []
    for name, (ours, theirs) in pairs.items():
        differ = ((ours.regime != theirs.regime) | (ours.period != theirs.period)).values
        decided = (
            (ours.regime != jp.Regime.UNRESOLVED) & (theirs.regime != jp.Regime.UNRESOLVED)
        ).values
        gaps = np.abs(ours.lyapunov - theirs.lyapunov).values[..., 0]
        rows.append(
            (
                name,
                f"{differ.mean():.3%}",
                f"{(differ & decided).mean():.3%}",
                *map(float, np.nanquantile(gaps, [0.5, 0.99])),
            )
        )
    table(
        [
            "",
            "labels differ",
            "and neither is unresolved",
            "top exponent: median gap",
            "99th percentile",
        ],
        rows,
    )
