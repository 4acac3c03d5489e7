"""The zoomable map."""

from __future__ import annotations

from typing import Any

import contourpy
import numpy as np
import xarray as xr
from bokeh.models import ColumnDataSource, CustomJSHover, Div, HoverTool, Range1d
from bokeh.plotting import figure

from jaxpop.explorer import key
from jaxpop.explorer.subject import MAPS, PIXELS, Subject
from jaxpop.explorer.text import label
from jaxpop.plot import curve_chart, regime_chart
from jaxpop.plot.fields import kinds_in
from jaxpop.plot.palette import Palette, census, ink_on
from jaxpop.plot.regions import regions_of, sampled
from jaxpop.plot.scales import dimension_scale, signed_scale
from jaxpop.regimes import Regime

TITLES = {"regime": "Regime", "lyapunov": "Lyapunov exponent", "kaplan_yorke": "Dimension"}
_ROOM_FOR_A_LABEL = 7  # pixels from its centre to the edge of the region


def _source(name: str, *columns: str) -> ColumnDataSource:
    return ColumnDataSource({column: [] for column in columns}, name=name)


def _fill(source: ColumnDataSource, rows: list[tuple[Any, ...]]) -> None:
    source.data = {name: [row[i] for row in rows] for i, name in enumerate(source.data)}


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
        self.image = _source("image", "image", "x", "y", "dw", "dh", *MAPS)
        self.hatches = _source("hatches", "xs", "ys", "pattern")
        self.periods = _source("periods", "x", "y", "text", "colour")
        self.curves = _source("curves", "xs", "ys", "colour", "dash", "name")
        self.special = _source("special", "x", "y", "name")
        self.marker = _source("marker", "x", "y")
        cells = self.figure.image_rgba("image", "x", "y", "dw", "dh", source=self.image)
        # Bokeh hatches only what has a fill.
        hatching = dict(
            hatch_pattern="pattern", hatch_scale=7, hatch_weight=0.6, fill_alpha=0.01, line_width=0
        )
        self.figure.multi_polygons("xs", "ys", source=self.hatches, hatch_color="#333", **hatching)
        self.casing = self.figure.multi_line(
            "xs", "ys", source=self.curves, color="white", alpha=0.7, line_width=2.6
        )
        lines = self.figure.multi_line(
            "xs", "ys", source=self.curves, line_color="colour", line_dash="dash", line_width=1.2
        )
        dots = self.figure.scatter(
            "x", "y", source=self.special, size=6, fill_color="white", line_color="black"
        )
        lettering = dict(text_color="colour", text_font_size="11px", anchor="center")
        self.figure.text("x", "y", "text", source=self.periods, **lettering)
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
        self.figure.add_tools(
            HoverTool(renderers=[lines, dots], tooltips="@name", attachment="above", visible=False)
        )
        self.key, self.curve_key = (
            Div(name=name, width=PIXELS[0] + 60, disable_math=True, styles={"line-height": "1.6"})
            for name in ("key", "curve key")
        )

    def window(self) -> dict[str, tuple[float, float]]:
        ranges = (self.figure.x_range, self.figure.y_range)
        return {name: (r.start, r.end) for name, r in zip(self.subject.shown, ranges, strict=True)}

    def show(self, picture: xr.Dataset, view: str) -> None:
        # An image has even cells, so an uneven axis is resampled.
        boxes = [self._evened(name, picture[name].values) for name in self.subject.shown]
        picture = picture.isel(
            {name: box[0] for name, box in zip(self.subject.shown, boxes, strict=True)}
        )
        picture = picture.transpose(*self.subject.shown, ...)
        blank = np.full(picture[view].shape[:2], np.nan)
        largest = picture.isel(exponent=0, missing_dims="ignore")
        values = {name: largest[name].values if name in picture else blank for name in MAPS}
        kinds, corners = kinds_in(largest, view), np.array([box[1:] for box in boxes])
        self.casing.visible = view != "regime"
        if view == "regime":
            colours = self._show_regimes(picture, kinds, corners)
        else:
            numbers = values[view]
            scale = signed_scale(numbers, kinds) if view == "lyapunov" else dimension_scale(numbers)
            colours = scale.cmap(scale.norm(np.ma.masked_invalid(np.clip(numbers, *scale.limits))))
            self.key.text = key.bar(scale)
            for source in (self.hatches, self.periods):
                _fill(source, [])
        rgba = np.dstack([np.round(255 * colours[..., :3]), np.full(blank.shape, 255)])
        image = np.ascontiguousarray(rgba.swapaxes(0, 1), np.uint8).view(np.uint32)[..., 0]
        planes = (np.ascontiguousarray(array.T, np.float32) for array in values.values())
        _fill(self.image, [(image, *corners[:, 0], *np.ptp(corners, axis=1), *planes)])

    def _show_regimes(
        self, picture: xr.Dataset, codes: np.ndarray, corners: np.ndarray
    ) -> np.ndarray:
        """The hatching, the labels and the key. Gives the cells' colours."""
        palette, lost = Palette(census(codes)), regime_chart.losses_in(picture)
        losses = [loss for loss, _ in regime_chart.count_losses(lost).most_common()]
        self.key.text = key.as_html(regime_chart.key_entries(palette, losses, picture))
        numbers, areas = regime_chart.hatch_numbers(lost, losses), []
        for number in np.unique(numbers[numbers > 0]):
            outlines = contourpy.contour_generator(z=np.pad(numbers == number, 1).T.astype(float))
            polygons = [
                np.split(self._placed((points - 0.5) / codes.shape, corners), offsets[1:-1])
                for points, offsets in zip(*outlines.filled(0.5, 1.5), strict=True)
            ]
            xs, ys = (
                [[ring[:, i].tolist() for ring in rings] for rings in polygons] for i in (0, 1)
            )
            areas.append((xs, ys, regime_chart.HATCHES[number - 1][0]))
        _fill(self.hatches, areas)
        edges = [np.linspace(0, 1, count + 1) for count in codes.shape]
        _fill(
            self.periods,
            [
                (*self._placed(r.places, corners)[0], str(r.period), ink_on(palette.colour(r.code)))
                for r in regions_of(sampled(codes, *edges), sampled(numbers, *edges))
                if r.depths[0] * min(PIXELS) >= _ROOM_FOR_A_LABEL
            ],
        )
        return palette(codes)

    def _placed(self, shares: np.ndarray, corners: np.ndarray) -> np.ndarray:
        """The parameters at these shares of the image's width and height."""
        columns = [
            low * (high / low) ** at
            if self.subject.is_logarithmic(name)
            else low + (high - low) * at
            for name, (low, high), at in zip(self.subject.shown, corners, shares.T, strict=True)
        ]
        return np.stack(columns, 1)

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
        lines, points, self.curve_key.text = [], [], ""
        if found is not None:
            found = curve_chart.in_the_picture(found, boundary=False)
            stretches = list(curve_chart.stretches_of(found, self.subject.shown))
            for one in stretches:
                kind, dash = curve_chart.KINDS[one.kind], "solid" if one.is_stable else "dashed"
                lines.append((*one.points.T, kind.ink, dash, f"{kind.title}, period {one.period}"))
            kinds, periods = found.special_kind.values.tolist(), found.special_period.values
            places = (found[f"special_{name}"].values for name in self.subject.shown)
            points = [
                (x, y, f"{curve_chart.SPECIAL[kind][1]}, period {period}")
                for x, y, kind, period in zip(*places, kinds, periods, strict=True)
            ]
            self.curve_key.text = key.as_html(curve_chart.key_entries(stretches, kinds))
        _fill(self.curves, lines)
        _fill(self.special, points)
