"""`jaxpop bench`."""

from __future__ import annotations

import json
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from jaxpop.cli.output import print_table, save

TRANSIENT, STEPS = 512, 2048


def bench(
    output: Annotated[
        Path, typer.Option("-o", "--output", help="Stem of the .json and .png.")
    ] = Path("bench"),
    seconds: Annotated[
        float, typer.Option(min=0, help="Grids grow until a run takes this long.")
    ] = 1.0,
    sizes: Annotated[str, typer.Option(help="State dimensions to try.")] = "2,4,15,50",
    dtypes: Annotated[str, typer.Option(help="Precisions to try.")] = "float64,float32",
) -> None:
    """Check known answers on this device, then measure its throughput."""
    import jax

    import jaxpop as jp
    from jaxpop.checks import float_dtype, whole_number
    from jaxpop.cli.arguments import value

    dimensions = [whole_number("Each size", n, 2, 1000) for n in np.ravel(value(sizes)).tolist()]
    precisions = [float_dtype(name.strip()).name for name in dtypes.split(",")]
    output.parent.mkdir(parents=True, exist_ok=True)
    kinds = [device.device_kind for device in jax.local_devices()]
    print(f"jaxpop {jp.__version__}, JAX {jax.__version__}, on {len(kinds)} x {kinds[0]}")
    for dtype in precisions:
        _check_answers(dtype)
        print(f"Known answers are right in {dtype}.")
    rows = [
        row
        for dtype in precisions
        for size in dimensions
        for row in _throughput(size, dtype, seconds)
    ]
    formatted = ([f"{v:.3g}" if isinstance(v, float) else v for v in row.values()] for row in rows)
    print_table([[name.replace("_", " ") for name in rows[0]], *formatted])
    report = {
        "jaxpop": jp.__version__,
        "jax": jax.__version__,
        "devices": kinds,
        "transient": TRANSIENT,
        "steps": STEPS,
        "runs": rows,
    }
    Path(f"{output}.json").write_text(json.dumps(report, indent=1))
    print(f"Wrote {output}.json")
    save(_picture(rows, kinds[0]), Path(f"{output}.png"))


def _check_answers(dtype: str) -> None:
    """Rows of Neverova and others' Fig. 2."""
    import jaxpop as jp

    atlas = jp.sweep(jp.models.two_age(), {"r": [10, 12, 27, 35]}, dtype=dtype, early_exit=False)
    exponents = [(-0.0528, -0.0528), (0, -0.0389), (-0.1060, -0.2369), (-0.2648, -0.6985)]
    if atlas.period.values.tolist() != [1, 0, 10, 3] or not np.allclose(
        atlas.lyapunov, exponents, atol=0.002
    ):
        raise ValueError(
            f"This device gives wrong answers in {dtype}, so nothing was timed; please report it."
        )


def _throughput(size: int, dtype: str, seconds: float) -> Iterator[dict[str, Any]]:
    """The two leading exponents of a Leslie model, with every step run and counted."""
    import jaxpop as jp

    model = jp.models.from_leslie(np.linspace(0, 4, size), np.full(size - 1, 0.8))

    def timed(cells: int) -> float:
        options: Any = dict(measures=["lyapunov"], exponents=2, early_exit=False, dtype=dtype)
        start = time.perf_counter()
        jp.sweep(
            model,
            {"fecundity_scale": np.linspace(1, 10, cells)},
            transient=TRANSIENT,
            steps=STEPS,
            **options,
        )
        return time.perf_counter() - start

    timed(64)  # compiles
    for cells in (4**power for power in range(3, 13)):
        taken = timed(cells)
        rate = float(cells * (TRANSIENT + STEPS) / taken / 1e6)
        yield {
            "dtype": dtype,
            "dimension": size,
            "cells": int(cells),
            "seconds": taken,
            "million_steps_per_second": rate,
        }
        if taken > seconds:
            return


def _picture(rows: list[dict[str, Any]], device: str) -> Any:
    import matplotlib.pyplot as plt

    from jaxpop.plot.canvas import extend_legend
    from jaxpop.plot.palette import DISTINCT

    figure, ax = plt.subplots(figsize=(7, 4), layout="constrained")
    sizes, lines = sorted({row["dimension"] for row in rows}), {}
    for dtype, size in dict.fromkeys((row["dtype"], row["dimension"]) for row in rows):
        points = [
            (r["cells"], r["million_steps_per_second"])
            for r in rows
            if (r["dtype"], r["dimension"]) == (dtype, size)
        ]
        style, colour = (
            "o-" if dtype == "float64" else "s--",
            DISTINCT[sizes.index(size) % len(DISTINCT)],
        )
        (lines[f"{size} entries, {dtype}"],) = ax.loglog(
            *np.transpose(points), style, color=colour, markersize=3
        )
    extend_legend(ax, lines)
    ax.set(xlabel="cells", ylabel="million steps a second", title=device)
    return figure
