"""Every catalogue entry on its default axes, thinned; draws docs/images/gallery.png."""

import time
from pathlib import Path

import matplotlib.pyplot as plt

import jaxpop as jp
from benchmarks.timing import table
from jaxpop.cli.arguments import request, suggested_settings
from jaxpop.models.entry import CATALOGUE
from jaxpop.plot.panels import sharing


def main() -> None:
    columns, rows, atlases = 6, [], {}
    plt.rcParams["font.size"] = 7
    figure, axes = plt.subplots(
        -(-len(CATALOGUE) // columns), columns, figsize=(13, 12), layout="constrained"
    )
    for name in sorted(CATALOGUE):
        model, over, _ = request(name, [])
        side = 120 if len(model.state) <= 5 else 30 if len(model.state) <= 20 else 8
        count = side if len(over) == 2 else 300
        thinned = {key: values[:: max(len(values) // count, 1)] for key, values in over.items()}
        run = {"transient": 1500, "steps": 1000, **suggested_settings(model), "exponents": 1}
        start = time.perf_counter()
        atlas = jp.sweep(model, thinned, measures=("regime", "period"), early_exit=False, **run)
        unresolved = float((atlas.regime == jp.Regime.UNRESOLVED).mean())
        rows.append((name, atlas.regime.size, time.perf_counter() - start, f"{unresolved:.1%}"))
        atlases[name] = atlas
    with sharing(list(axes.flat)):
        for ax, (name, atlas) in zip(axes.flat, atlases.items(), strict=False):
            jp.plot.regimes(atlas, ax).set_title(name)
    for ax in axes.flat[len(CATALOGUE) :]:
        ax.set_visible(False)
    figure.savefig(Path(__file__).parent.parent / "docs" / "images" / "gallery.png", dpi=110)
    table(["model", "cells", "seconds, with compilation", "unresolved"], rows)
