"""`jaxpop bench`."""

from __future__ import annotations

import itertools
import json
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from jaxpop.cli.output import print_table, save

_HEADER = "cells", "seconds", "million steps a second"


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
    from jaxpop.bench import throughput
    from jaxpop.checks import float_dtype, whole_number
    from jaxpop.cli.arguments import value
    from jaxpop.engine import devices

    dimensions = [whole_number("Each size", n, 2, 1000) for n in np.ravel(value(sizes)).tolist()]
    precisions = [float_dtype(name.strip()).name for name in dtypes.split(",")]
    output.parent.mkdir(parents=True, exist_ok=True)
    kinds = [device.device_kind for device in jax.local_devices()]
    print(f"jaxpop {jp.__version__}, JAX {jax.__version__}, on {len(kinds)} x {kinds[0]}")
    for dtype in precisions:
        throughput.check_answers(dtype)
        print(f"Known answers are right in {dtype}.")
    rows, best = list[dict[str, Any]](), [["dtype", "states", *_HEADER]]
    for dtype, size in itertools.product(precisions, dimensions):
        timings = list(throughput.of_leslie(size, dtype, seconds))
        rows += [{"dtype": dtype, "dimension": size, **timing._asdict()} for timing in timings]
        best.append([dtype, str(size), *_shown(max(timings, key=lambda timing: timing[-1]))])
    print("Two exponents of a Leslie model, with every step run, at the best size:")
    print_table(best)
    device = devices.current_device()
    contest = dict(throughput.contest(seconds, device.threads)) if device.target else {}
    timed = {name: found for name, found in contest.items() if not isinstance(found, str)}
    if contest:
        print("Both exponents of two_age, in float64:")
        print_table([["by", *_HEADER], *([name, *_shown(found)] for name, found in timed.items())])
    for name in contest.keys() - timed.keys():
        print(f"Not timed, {name}: {contest[name]}")
    report = {
        "jaxpop": jp.__version__,
        "jax": jax.__version__,
        "devices": kinds,
        "transient": throughput.TRANSIENT,
        "steps": throughput.STEPS,
        "runs": rows,
        "two_age": contest | {name: found._asdict() for name, found in timed.items()},
    }
    Path(f"{output}.json").write_text(json.dumps(report, indent=1))
    print(f"Wrote {output}.json")
    save(_picture(rows, kinds[0]), Path(f"{output}.png"))


def _shown(timing: tuple[int, float, float]) -> list[str]:
    return [f"{timing[0]:,}", f"{timing[1]:.3g}", f"{timing[2]:,.1f}"]


def _picture(rows: list[dict[str, Any]], device: str) -> Any:
    import matplotlib.pyplot as plt

    from jaxpop.plot.key import extend_key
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
    extend_key(ax, lines)
    ax.set(xlabel="cells", ylabel="million steps a second", title=device)
    return figure
