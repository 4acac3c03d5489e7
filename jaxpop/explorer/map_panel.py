"""The zoomable map."""

from __future__ import annotations

import html
from typing import Any

import numpy as np
import xarray as xr
from bokeh.models import ColumnDataSource, CustomJSHover, Div, HoverTool, Range1d
from bokeh.plotting import figure
from matplotlib.colors import to_hex

from jaxpop.explorer.subject import MAPS, Subject
from jaxpop.explorer.text import label
from jaxpop.plot.bifurcations import KINDS
from jaxpop.plot.maps import dimension_style, legend_colours, lyapunov_style
from jaxpop.plot.palette import cell_colours
from jaxpop.regimes import Regime

TITLES = {"regime": "Regime", "lyapunov": "Lyapunov exponent", "kaplan_yorke": "Dimension"}
PIXELS = (640, 520)


class MapPanel:
    def __init__(self, subject: Subject) -> None:
        self.subject = subject
        across, up = subject.shown
        scales: dict[str, Any] = {}
        for axis, name in zip("xy", subject.shown, strict=True):
            scales[f"{axis}_range"] = Range1d(*subject.whole[name])
            scales[f"{axis}_axis_type"] = "log" if subject.is_logarithmic(name) else "linear"
            scales[f"{axis}_axis_label"] = label(name)
        self.figure: Any = figure(
            name="map",
            frame_width=PIXELS[0],
            frame_height=PIXELS[1],
            toolbar_location="above",
            tools="box_zoom,wheel_zoom,pan,reset",
            active_drag="box_zoom",
            active_scroll="wheel_zoom",
            **scales,
        )
        self.figure.grid.visible, self.figure.toolbar.logo = False, None
        self.image = ColumnDataSource(
            {key: [] for key in ("image", "x", "y", "dw", "dh", *MAPS)}, name="image"
        )
        self.curves = ColumnDataSource(
            {key: [] for key in ("xs", "ys", "colour", "alpha")}, name="curves"
        )
        self.marker = ColumnDataSource({"x": [], "y": []})
        cells = self.figure.image_rgba("image", "x", "y", "dw", "dh", source=self.image)
        self.figure.multi_line(
            "xs", "ys", line_color="white", line_width=3.5, line_alpha="alpha", source=self.curves
        )
        self.figure.multi_line(
            "xs", "ys", line_color="colour", line_width=1.6, line_alpha="alpha", source=self.curves
        )
        self.figure.scatter(
            "x",
            "y",
            marker="circle_cross",
            size=13,
            fill_color="white",
            line_color="black",
            source=self.marker,
        )
        names = CustomJSHover(
            args={"names": [regime.name.lower() for regime in Regime]},
            code="return names[value] ?? ''",
        )
        tips = [
            (label(across), "$x{%.5g}"),
            (label(up), "$y{%.5g}"),
            ("regime", "@regime{name}"),
            ("period", "@period"),
        ]
        tips += [("top exponent", "@lyapunov{%.4f}"), ("dimension", "@kaplan_yorke{%.3f}")]
        formats: Any = {
            "@regime": names,
            **dict.fromkeys(("$x", "$y", "@lyapunov", "@kaplan_yorke"), "printf"),
        }
        self.figure.add_tools(HoverTool(renderers=[cells], tooltips=tips, formatters=formats))
        self.legend = Div(width=135, styles={"margin-top": "32px", "line-height": "1.45"})

    def window(self) -> dict[str, tuple[float, float]]:
        ranges = (self.figure.x_range, self.figure.y_range)
        return {name: (r.start, r.end) for name, r in zip(self.subject.shown, ranges, strict=True)}

    def show(self, picture: xr.Dataset, view: str) -> None:
        # An image has even cells, so an uneven axis is resampled.
        boxes = [self._evened(name, picture[name].values) for name in self.subject.shown]
        picture = picture.isel(
            {name: box[0] for name, box in zip(self.subject.shown, boxes, strict=True)}
        )
        picture = picture.transpose(*self.subject.shown[::-1])
        blank = np.full(picture[view].shape, np.nan)
        values = {name: picture[name].values if name in picture else blank for name in MAPS}
        if view == "regime":
            period = np.nan_to_num(values["period"]).astype(int)
            colours, keys = (
                cell_colours(values["regime"], period),
                legend_colours(values["regime"], period),
            )
        else:
            shades, norm = (lyapunov_style if view == "lyapunov" else dimension_style)(values[view])
            colours = shades(
                norm(np.ma.masked_invalid(np.clip(values[view], norm.vmin, norm.vmax)))
            )[..., :3]
            keys = {f"{norm.inverse(at):.3g}": [shades(at)] for at in np.linspace(1, 0, 11)}
        rgba = np.dstack([np.round(255 * colours), np.full(blank.shape, 255)]).astype(np.uint8)
        (_, left, right), (_, bottom, top) = boxes
        self.image.data = {
            "image": [np.ascontiguousarray(rgba).view(np.uint32)[..., 0]],
            **dict(x=[left], y=[bottom], dw=[right - left], dh=[top - bottom]),
            **{name: [np.ascontiguousarray(array, np.float32)] for name, array in values.items()},
        }
        swatch = (
            '<span style="display:inline-block;width:18px;height:11px;border:1px solid #999;'
            'background:linear-gradient(to right,{},{})"></span> {}'
        )
        rows = (
            swatch.format(to_hex(ramp[0]), to_hex(ramp[-1]), html.escape(name))
            for name, ramp in keys.items()
        )
        self.legend.text = "<br>".join(rows)

    def _evened(self, name: str, values: np.ndarray) -> tuple[np.ndarray, float, float]:
        """The nearest cell to each of as many even places, and the outer edges."""
        forward, back = (
            (np.log, np.exp) if self.subject.is_logarithmic(name) else (np.asarray, float)
        )
        places = forward(values)
        even = np.linspace(places[0], places[-1], len(places))
        nearest = np.round(np.interp(even, places, np.arange(len(places)))).astype(int)
        half = (even[1] - even[0]) / 2
        return nearest, back(even[0] - half), back(even[-1] + half)

    def show_curves(self, found: xr.Dataset | None) -> None:
        parts = (
            [found.isel(vertex=found.curve.values == n) for n in np.unique(found.curve)]
            if found
            else []
        )
        self.curves.data = {
            **{
                key: [part[name].values for part in parts]
                for key, name in zip(("xs", "ys"), self.subject.shown, strict=True)
            },
            "colour": [KINDS[part.kind.values[0]][0] for part in parts],
            "alpha": [1 if part.bounds_stability.any() else 0.35 for part in parts],
        }
