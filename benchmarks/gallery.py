"""Every catalogue entry on its default axes, thinned; draws docs/images/gallery.png."""

import time
from pathlib import Path

import matplotlib.pyplot as plt

import jaxpop as jp
from benchmarks.timing import table
from jaxpop.cli.arguments import request, suggested_settings
from jaxpop.models.entry import CATALOGUE


def main() -> None:
    columns, rows = 6, []
    plt.rcParams["font.size"] = 7
    figure, axes = plt.subplots(
        -(-len(CATALOGUE) // columns), columns, figsize=(14, 10), layout="constrained"
    )
    for ax, name in zip(axes.flat, sorted(CATALOGUE), strict=False):
        model, over, _ = request(name, [])
        side = 60 if len(model.state) <= 5 else 30 if len(model.state) <= 20 else 8
        count = side if len(over) == 2 else 300
        thinned = {key: values[:: max(len(values) // count, 1)] for key, values in over.items()}
        run = {"transient": 1500, "steps": 1000, **suggested_settings(model), "exponents": 1}
        start = time.perf_counter()
        atlas = jp.sweep(model, thinned, measures=("regime", "period"), early_exit=False, **run)
        unresolved = float((atlas.regime == jp.Regime.UNRESOLVED).mean())
        rows.append((name, atlas.regime.size, time.perf_counter() - start, f"{unresolved:.1%}"))
        jp.plot.regimes(atlas, ax, legend=False).set_title(name)
    for ax in axes.flat[len(CATALOGUE) :]:
        ax.set_visible(False)
    figure.savefig(Path(__file__).parent.parent / "docs" / "images" / "gallery.png", dpi=110)
    table(["model", "cells", "seconds, with compilation", "unresolved"], rows)
