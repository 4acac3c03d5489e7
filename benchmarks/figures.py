"""Draws the pictures in docs/images, except the gallery. The explorer's needs chromium."""

import re
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import chdir
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from PIL import Image

import jaxpop as jp
from jaxpop.cli.arguments import request

DOCS = Path(__file__).resolve().parent.parent / "docs"
NOISE = {"r": np.linspace(1, 3.5, 200), "sigma": np.linspace(0.005, 0.6, 150)}


def save(picture: plt.Figure | plt.Axes, name: str, dpi: int = 110) -> None:
    picture.figure.savefig(DOCS / "images" / f"{name}.png", dpi=dpi)


@jp.model(x0=0.5, nonnegative=True)
def noisy_ricker(x, key, r=1.5, sigma=0.1):
    return x * jnp.exp(r * (1 - x) + sigma * jax.random.normal(key))


def run_page(page: str) -> dict:
    """Runs a page's examples, and keeps the pictures that it shows. Gives its variables."""
    names: dict = {}
    text = (DOCS / f"{page}.md").read_text()
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        for block in re.findall(r"^```python.*?\n(.*?)^```", text, re.S | re.M):
            exec(block.replace("from moths import moths", ""), names)
        for file in Path().glob("*.png"):
            if f"(images/{file})" in text:
                picture = Image.open(file).convert("RGB").reduce(3)  # from 600 dots an inch
                picture.save(DOCS / "images" / file, optimize=True)
    return names


def tutorial() -> None:
    names = run_page("tutorial")
    save(jp.plot.atlas(names["atlas"]), "tutorial-atlas")
    save(names["ax"], "tutorial-zoom", 200)


def front_page() -> None:
    """The picture that `make atlas` draws."""
    line = re.search(r"/jaxpop (atlas .*)", (DOCS.parent / "Makefile").read_text())[1]
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run([sys.executable, "-m", "jaxpop", *line.split()], cwd=folder, check=True)
        shutil.copy(f"{folder}/atlas.png", DOCS / "images")
        explorer(f"{folder}/atlas.zarr")


def harvest() -> None:
    model, over, _ = request("threshold_harvest", [])
    curves = jp.bifurcation_curves(model, {name: (v[0], v[-1]) for name, v in over.items()})
    ax = jp.plot.curves(curves, jp.plot.regimes(jp.sweep(model, over)))
    save(ax, "harvest", 130)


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
    front_page()
    run_page("figures")
    save(jp.plot.atlas(jp.sweep(noisy_ricker, NOISE)[["regime", "lyapunov"]]), "noise")
    model = jp.models.two_age()
    starts, params = dict.fromkeys(model.state, np.linspace(0.02, 14, 400)), {"r": 30}
    ax = jp.plot.basins(jp.basins(model, starts, params=params))
    save(jp.plot.manifolds(jp.manifolds(model, period=3, params=params, length=3), ax), "manifolds")
    host, over, _ = request("beddington", [])
    over = {name: values[:: len(values) // 200] for name, values in over.items()}
    save(jp.plot.atlas(jp.invasion(host, over, absent="P")), "invasion")
    atlas = jp.sweep(host, over, measures=["default", "persists"])
    left, right = plt.subplots(1, 2, figsize=(9.5, 4.8), layout="constrained")[1]
    jp.plot.regimes(atlas, left)
    save(jp.plot.persistence(atlas, right), "persistence")
    save(
        jp.plot.transients(jp.transients([[0, 2, 14], [0.4, 0.1, 0], [0, 0.5, 0.3]], steps=30)),
        "transients",
        90,
    )
    harvest()
    tutorial()
