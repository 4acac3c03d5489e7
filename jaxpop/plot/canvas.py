"""Axes, and fields over one or two parameters laid on them."""

from __future__ import annotations

from typing import Any, Literal

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib import patheffects
from matplotlib.artist import allow_rasterization
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.collections import QuadMesh
from matplotlib.ticker import FuncFormatter, LogLocator

from jaxpop.plot.lettering import name_axis, raised
from jaxpop.plot.paper import fitted
from jaxpop.plot.thinning import kinds_of, representatives

HALO = [patheffects.withStroke(linewidth=2.4, foreground="white")]  # for a few lines over a map
CHART, STRIP = (5.8, 5.6), (6.4, 2.0)  # inches, with a key below: over two axes, and along one


def axes_or_new(ax: Axes | None, size: tuple[float, float] = (5.6, 4.2)) -> Axes:
    return ax if ax is not None else plt.subplots(figsize=fitted(size), layout="constrained")[1]


def is_logarithmic(values: np.ndarray) -> bool:
    if len(values) < 3 or values[0] <= 0 or values[-1] < 2 * values[0]:
        return False
    steps = np.diff(np.log(values))
    return bool(np.allclose(steps, steps[0], rtol=1e-3))


def edges(values: np.ndarray) -> np.ndarray:
    """Cell boundaries around sorted centres."""
    return np.exp(_between(np.log(values))) if is_logarithmic(values) else _between(values)


def _between(values: np.ndarray) -> np.ndarray:
    if len(values) == 1:
        return values + np.array([-0.5, 0.5])
    middle = (values[1:] + values[:-1]) / 2
    return np.concatenate([[2 * values[0] - middle[0]], middle, [2 * values[-1] - middle[-1]]])


def label_axis(ax: Axes, which: Literal["x", "y"], coordinate: xr.DataArray) -> None:
    name_axis(ax, which, coordinate)
    if is_logarithmic(coordinate.values):
        make_logarithmic(ax, which, coordinate.values[-1] / coordinate.values[0])


def make_logarithmic(ax: Axes, which: Literal["x", "y"], ratio: float) -> None:
    ax.set(**{f"{which}scale": "log"})
    axis = ax.xaxis if which == "x" else ax.yaxis
    axis.set_major_formatter(FuncFormatter(_power_of_ten))
    axis.set_minor_formatter("")
    if ratio < 100:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if ratio >= 10 else range(1, 10)))


def _power_of_ten(value: float, position: object) -> str:
    if 1e-3 <= value < 1e5:
        return f"{value:g}"
    digits, power = f"{value:e}".split("e")
    return f"{float(digits):g}×" * (float(digits) != 1) + f"10{raised(int(power))}"


class Cells(QuadMesh):
    """A map that, where several cells share a pixel, shows the one that keeps thin features."""

    def __init__(self, across: np.ndarray, up: np.ndarray, kinds: np.ndarray, **style: Any) -> None:
        corners = np.stack(np.meshgrid(across, up), -1)
        super().__init__(corners, **{"antialiased": False, "edgecolors": "none", **style})
        self.across, self.up, self.kinds = across, up, kinds.T
        self.is_light = False  # everywhere, so that dark lines need no casing

    def fill(self, values: np.ndarray) -> None:
        self.set_array(np.swapaxes(values, 0, 1))

    @allow_rasterization
    def draw(self, renderer: RendererBase) -> None:
        corners = np.asarray(self.get_coordinates())
        pixels = self.get_transform().transform(corners[:, 0])[:, 1]
        starts = [
            _first_in_each(pixels),
            _first_in_each(self.get_transform().transform(corners[0])[:, 0]),
        ]
        if tuple(map(len, starts)) == self.kinds.shape or min(self.kinds.shape) == 1:
            super().draw(renderer)
            return
        ends = (np.append(s, count) for s, count in zip(starts, self.kinds.shape, strict=True))
        coarse = QuadMesh(corners[np.ix_(*ends)], antialiased=False, figure=self.figure)
        coarse.update_from(self)
        coarse.set_snap(self.get_snap())
        coarse.set_array(np.ma.asarray(self.get_array())[representatives([self.kinds], starts)])
        coarse.draw(renderer)
        self.stale = False


def _first_in_each(pixels: np.ndarray) -> np.ndarray:
    """Of the cells with these edges, the first whose centre is in each pixel."""
    return np.flatnonzero(np.diff(np.floor((pixels[1:] + pixels[:-1]) / 2), prepend=np.nan) != 0)


def paint(
    ax: Axes,
    like: xr.DataArray,
    values: np.ndarray | None,
    kinds: np.ndarray | None = None,
    **style: Any,
) -> Cells:
    """Fill the cells of `like`, its first axis across. One axis gives a strip.

    Args:
        values: numbers or RGB triples, unless they are given later.
        kinds: what tells one region from another.
    """
    across, up = like[like.dims[0]], np.array([0.0, 1.0])
    label_axis(ax, "x", across)
    if like.ndim == 1:
        ax.set_yticks([])
    else:
        up = edges(like[like.dims[1]].values)
        label_axis(ax, "y", like[like.dims[1]])
    kinds = kinds_of(like.values) if kinds is None else kinds
    style.pop("shading", None)  # cells with edges are flat
    look = {"rasterized": True, "snap": True, "zorder": 1, **style}
    mesh = Cells(edges(across.values), up, kinds.reshape(len(across), -1), **look)
    if values is not None:
        mesh.fill(as_plane(values, like))
    ax.add_collection(mesh, autolim=False)
    mesh.sticky_edges.x[:], mesh.sticky_edges.y[:] = mesh.across[[0, -1]], up[[0, -1]]
    ax.update_datalim(np.transpose([mesh.across[[0, -1]], up[[0, -1]]]))
    ax.autoscale_view()
    return mesh


def as_plane(values: np.ndarray, like: xr.DataArray) -> np.ndarray:
    """A strip is a map with one row."""
    return values[:, None] if like.ndim == 1 else values
