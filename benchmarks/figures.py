"""Draws the pictures in docs/images, except the gallery. The explorer's needs chromium."""

import re
import tempfile
import time
from contextlib import chdir
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxpop as jp
from benchmarks.timing import table
from jaxpop.cli.arguments import request

DOCS = Path(__file__).resolve().parent.parent / "docs"
NOISE = {"r": np.linspace(1, 3.5, 200), "sigma": np.linspace(0.005, 0.6, 150)}


def save(picture: plt.Figure | plt.Axes, name: str, dpi: int = 110) -> None:
    picture.figure.savefig(DOCS / "images" / f"{name}.png", dpi=dpi)


@jp.model(x0=0.5, nonnegative=True)
def noisy_ricker(x, key, r=1.5, sigma=0.1):
    return x * jnp.exp(r * (1 - x) + sigma * jax.random.normal(key))


def tutorial() -> None:
    names: dict = {}
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        for block in re.findall(
            r"^```python.*?\n(.*?)^```", (DOCS / "tutorial.md").read_text(), re.S | re.M
        ):
            exec(block.replace("from moths import moths", ""), names)
    save(jp.plot.atlas(names["atlas"]), "tutorial-atlas")
    save(names["ax"], "tutorial-zoom", 200)


def harvest() -> None:
    model, over, _ = request("threshold_harvest", [])
    curves = jp.bifurcation_curves(model, {name: (v[0], v[-1]) for name, v in over.items()})
    ax = jp.plot.curves(curves, jp.plot.regimes(jp.sweep(model, over)))
    ax.figure.set_size_inches(8.5, 5.5)
    save(ax, "harvest")


def explorer(store: str) -> None:
    from tests.test_explorer import Tab

    tab, served = Tab(store), jp.explore(store)
    try:
        tab.driver.get(served.url)
        tab.wait("status", "m.text.endsWith('cells') && Bokeh.documents[0].is_idle")
        tab.pointer_at(30, 0.1).click().perform()
        tab.wait("others", "m.text.includes('starts')")
        time.sleep(1)
        tab.driver.save_screenshot(DOCS / "images" / "explorer.png")
    finally:
        tab.driver.quit()
        served.stop()


def main() -> None:
    model, over, _ = request("two_age", [])
    with tempfile.TemporaryDirectory() as folder:
        atlases = {"two_age": jp.sweep(model, over, store=f"{folder}/a.zarr").load()}
        explorer(f"{folder}/a.zarr")
    atlases["noisy Ricker"] = jp.sweep(noisy_ricker, NOISE)
    save(jp.plot.atlas(atlases["two_age"]), "atlas")
    save(jp.plot.atlas(atlases["noisy Ricker"][["regime", "lyapunov"]]), "noise")
    table(
        ["atlas", "`unresolved`"],
        [
            (n, f"{float((a.regime == jp.Regime.UNRESOLVED).mean()):.2%}")
            for n, a in atlases.items()
        ],
    )
    starts, params = dict.fromkeys(model.state, np.linspace(0.02, 14, 400)), {"r": 30}
    ax = jp.plot.basins(jp.basins(model, starts, params=params))
    save(jp.plot.manifolds(jp.manifolds(model, period=3, params=params, length=3), ax), "manifolds")
    host, over, _ = request("beddington", [])
    over = {name: values[:: len(values) // 200] for name, values in over.items()}
    save(jp.plot.atlas(jp.invasion(host, over, absent="P")), "invasion")
    save(jp.plot.persistence(jp.sweep(host, over, measures=["persists"])), "persistence", 90)
    save(
        jp.plot.transients(jp.transients([[0, 2, 14], [0.4, 0.1, 0], [0, 0.5, 0.3]], steps=30)),
        "transients",
        90,
    )
    harvest()
    tutorial()
