"""What a projection matrix says: its summary, its transients, and comparisons."""

from __future__ import annotations

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure

from jaxpop.plot.canvas import axes_or_new, make_logarithmic
from jaxpop.plot.fields import require
from jaxpop.plot.guides import guides
from jaxpop.plot.lettering import (
    letter,
    plain,
)
from jaxpop.plot.palette import DASHES, DISTINCT
from jaxpop.plot.paper import fitted


def demography(data: xr.Dataset) -> Figure:
    """Stable structure, reproductive value and elasticities of one matrix.

    Args:
        data: from `jp.demography`.

    Examples:
        >>> import jaxpop as jp
        >>> figure = jp.plot.demography(jp.demography([[0, 3], [0.5, 0.5]]))
    """
    require(data, "elasticity", "jp.demography")
    _require_one(data.growth_rate)
    names = [plain(name)[:28] for name in data.stage.values]
    places, every = np.arange(len(names)), -(-len(names) // 25)
    size = (11, 3.2 + 0.08 * min(len(names), 25))
    figure, axes = plt.subplots(
        1, 3, figsize=fitted(size), sharey=True, layout="constrained", width_ratios=(1, 1, 1.5)
    )
    for ax, name in zip(axes, ("stable_structure", "reproductive_value"), strict=False):
        ax.barh(places, data[name], color=DISTINCT[0])
        ax.set_xlabel(name.replace("_", " "))
    image = axes[2].imshow(
        data.elasticity.where(data.matrix > 0), cmap="YlGnBu", vmin=0, aspect="auto"
    )
    figure.colorbar(image, label="elasticity")
    axes[0].set_yticks(places[::every], names[::every])
    axes[2].set_xticks(places[::every], names[::every], rotation=45, ha="right")
    axes[2].set(xlabel="from", ylabel="to")
    for number, ax in enumerate(axes):
        letter(ax, number)
    figure.suptitle(f"growth rate {float(data.growth_rate):.4f}", fontsize="large")
    return figure


def transients(data: xr.Dataset, ax: Axes | None = None) -> Axes:
    """The envelope of all starts' sizes over time, with a line for the start in each stage.

    Args:
        data: from `jp.transients`, for one matrix.
        ax: the axes to draw on; by default a new figure's.

    Examples:
        >>> import jaxpop as jp
        >>> ax = jp.plot.transients(jp.transients([[0, 3], [0.5, 0.5]]))
    """
    require(data, "envelope", "jp.transients")
    _require_one(data.reactivity)
    ax, sizes = axes_or_new(ax, (6.4, 4.4)), data.envelope.values
    band = ax.fill_between(data.time, sizes.min(1), sizes.max(1), color="#dde6ef", linewidth=0)
    entries: dict[str, Any] = {"all starts": band}
    few = len(sizes.T) <= len(DISTINCT)
    chosen = range(len(sizes.T)) if few else {sizes.sum(0).argmax(), sizes.sum(0).argmin()}
    for turn, i in enumerate(chosen):
        look: dict[str, Any] = dict(
            color=DISTINCT[turn], linestyle=DASHES[turn % len(DASHES)], linewidth=1
        )
        (entries[plain(data.stage.values[i])[:28]],) = ax.plot(data.time, sizes[:, i], **look)
    ax.axhline(1, color="#888888", linewidth=0.6)
    ax.set(xlabel="time", ylabel="size, relative to asymptotic growth", xlim=(0, len(sizes) - 1))
    if sizes.min() > 1e-4 and sizes.max() > 100 * sizes.min():
        make_logarithmic(ax, "y", sizes.max() / sizes.min())
    guides().key(ax, entries)
    return ax


def ltre(data: xr.Dataset, ax: Axes | None = None) -> Axes:
    """Each entry's contribution: red where it raises the effect, and blue where it lowers it.

    Args:
        data: from `jp.ltre`, for one comparison.
        ax: the axes to draw on; by default a new figure's.

    Examples:
        >>> import jaxpop as jp
        >>> ax = jp.plot.ltre(jp.ltre([[0, 3], [0.5, 0.5]], [[0, 2], [0.6, 0.5]]))
    """
    require(data, "contribution", "jp.ltre")
    _require_one(data.effect)
    ax, names = axes_or_new(ax, (5.4, 4.2)), [plain(n)[:28] for n in data.to_stage.values]
    image = ax.imshow(data.contribution, cmap="RdBu_r", norm=CenteredNorm())
    guides().bar(ax, image, "contribution")
    every = -(-len(names) // 25)
    ax.set_yticks(range(0, len(names), every), names[::every])
    ax.set_xticks(range(0, len(names), every), names[::every], rotation=45, ha="right")
    ax.set(xlabel="from", ylabel="to")
    return ax


def _require_one(scalar: xr.DataArray) -> None:
    if scalar.ndim:
        raise ValueError("This draws one matrix; select it from the stack first.")
