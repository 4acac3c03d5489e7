"""A matrix's summary, a fit, and where a real population lies on an atlas."""

from __future__ import annotations

from collections.abc import Mapping

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxpop.plot.canvas import HALO, axes_or_new, extend_legend, plain, require
from jaxpop.plot.palette import DISTINCT


def demography(data: xr.Dataset) -> Figure:
    """Stable structure, reproductive value and elasticities of one matrix."""
    require(data, "elasticity", "jp.demography")
    if data.growth_rate.ndim:
        raise ValueError("This draws one matrix; select it from the stack first.")
    names = [plain(name)[:28] for name in data.stage.values]
    places, every = np.arange(len(names)), -(-len(names) // 25)
    size = (11, 3.2 + 0.08 * min(len(names), 25))
    figure, axes = plt.subplots(
        1, 3, figsize=size, sharey=True, layout="constrained", width_ratios=(1, 1, 1.5)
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
    figure.suptitle(f"growth rate {float(data.growth_rate):.4f}", fontsize=11)
    return figure


def fit(data: xr.Dataset) -> Figure:
    """Each series with its predictions (first replicate), and all its residuals."""
    require(data, "residuals", "jp.fit")
    rows = min(data.sizes["stage"], 8)
    figure, axes = plt.subplots(
        rows,
        2,
        figsize=(10, 1 + 1.9 * rows),
        squeeze=False,
        width_ratios=(3, 1),
        layout="constrained",
    )
    for i, (left, right) in enumerate(axes):
        series = data.isel(stage=i)
        left.plot(
            series.time, series.observed[0], ".", color="#222222", markersize=4, label="observed"
        )
        left.plot(
            series.time, series.predicted[0], color=DISTINCT[1], linewidth=0.9, label="predicted"
        )
        left.set_ylabel(plain(series.stage.item()) if "stage" in series.coords else f"series {i}")
        right.plot(
            series.predicted.values.ravel(),
            series.residuals.values.ravel(),
            ".",
            markersize=3,
            color=DISTINCT[0],
        )
        right.axhline(0, color="#888888", linewidth=0.6)
        right.set_ylabel("residual")
    left.set_xlabel("time")
    right.set_xlabel("predicted")
    axes[0, 0].legend(frameon=False, fontsize=8, ncols=2, loc="lower right", bbox_to_anchor=(1, 1))
    figure.suptitle(plain(f"{data.attrs['model']}, {data.attrs['method']}"), fontsize=11)
    return figure


def _on_axes(ax: Axes, names: list[str]) -> list[str] | None:
    """The names that label a map's axes."""
    labels = {plain(name): name for name in names}
    shown = [labels.get(ax.get_xlabel()), labels.get(ax.get_ylabel())]
    return None if None in shown else shown  # type: ignore[return-value]


def confidence_region(data: xr.Dataset, ax: Axes | None = None) -> Axes:
    """The estimate and its joint region, on a map over two fitted parameters, or alone."""
    require(data, "confidence_region", "jp.fit")
    names = data.parameter.values.tolist()
    if ax is None or not ax.has_data():
        ax = axes_or_new(ax)
        ax.set(**dict(zip(("xlabel", "ylabel"), map(plain, names), strict=False)))
    if (shown := _on_axes(ax, names)) is None:
        raise ValueError(
            f"The map's axes must be two of the fitted parameters ({', '.join(names)})."
        )
    outline = [data.confidence_region.sel(parameter=a, against=b) for a, b in (shown, shown[::-1])]
    fresh = not ax.has_data()
    (line,) = ax.plot(
        *outline, color="black", linewidth=1.2, path_effects=HALO, scalex=fresh, scaley=fresh
    )
    mark(dict(zip(names, data.estimate.values, strict=True)), ax, "estimate")
    extend_legend(ax, {f"{data.attrs['level']:.0%} region": line} if ax.get_legend() else {})
    return ax


def mark(values: Mapping[str, float], ax: Axes, label: str = "observed") -> Axes:
    """A star on a map, where its axes have these values."""
    if (shown := _on_axes(ax, list(values))) is not None:
        look = dict(
            markersize=11,
            markerfacecolor="white",
            markeredgecolor="black",
            scalex=False,
            scaley=False,
        )
        (star,) = ax.plot(*(values[name] for name in shown), "*", **look)  # type: ignore[arg-type]
        extend_legend(ax, {label: star} if ax.get_legend() else {})
    elif ax.get_xlabel() in values:
        ax.axvline(values[ax.get_xlabel()], color="black", linestyle=":")
    return ax
