"""One browser tab: the controls, and what they set off."""

from __future__ import annotations

import base64
import io
from typing import Any

import numpy as np
import xarray as xr
from bokeh.document import Document
from bokeh.events import DocumentReady, RangesUpdate, Tap
from bokeh.layouts import column, row
from bokeh.models import (
    Button,
    ColumnDataSource,
    CustomJS,
    RadioButtonGroup,
    Slider,
    TextInput,
    Toggle,
)
from matplotlib.figure import Figure

from jaxpop import plot
from jaxpop.bifurcation.curves import bifurcation_curves
from jaxpop.explorer.cell_panel import CellPanel, details
from jaxpop.explorer.map_panel import TITLES, MapPanel
from jaxpop.explorer.requests import Latest
from jaxpop.explorer.subject import Subject
from jaxpop.explorer.text import label, text_box
from jaxpop.plot.canvas import CHART
from jaxpop.plot.panels import VIEWS

_DOWNLOAD = """
const link = document.createElement("a")
link.href = "data:application/pdf;base64," + cb_obj.data.content[0]
link.download = "view.pdf"
link.click()
"""


class Page:
    def __init__(self, document: Document, subject: Subject) -> None:
        self.subject = subject
        self.picture: xr.Dataset | None = None
        self.curves: xr.Dataset | None = None
        self.map, self.cell = MapPanel(subject), CellPanel(subject)
        self.status = text_box("status", color="#555555", min_height="18px")
        self.said = self.said_of_curves = ""
        self.mapping, self.inspecting, self.tracing = self.workers = [
            Latest(document.add_next_tick_callback, report)
            for report in (self._say, self._say, self._say_of_curves)
        ]
        self.views = [name for name in TITLES if subject.stored is None or name in subject.stored]
        self.view = RadioButtonGroup(
            name="view", labels=[TITLES[name] for name in self.views], active=0
        )
        self.overlay = Toggle(
            name="overlay", label="Bifurcation curves", disabled=subject.model is None
        )
        self.sliders = {
            name: Slider(
                name=f"slider {name}",
                title=label(name),
                start=low,
                value=value,
                end=high,
                step=(high - low) / 300,
                width=190,
                format="0[.]0000",
            )
            for name, (low, value, high) in subject.sliders().items()
        }
        self.command = TextInput(name="command", width=760)
        self.file = ColumnDataSource({"content": [""], "count": [0]}, name="file")
        save, copy = Button(name="save", label="Save figure"), Button(label="Copy command")

        self.view.on_change("active", lambda attr, old, new: self._draw(self.picture))
        self.overlay.on_change("active", lambda attr, old, new: self._trace())
        for slider in self.sliders.values():
            slider.on_change("value_throttled", lambda attr, old, new: self._refresh())
        self.map.figure.on_event(RangesUpdate, lambda event: self._refresh())
        self.map.figure.on_event(Tap, self._inspect)
        save.on_click(self._save)
        self.file.js_on_change("data", CustomJS(code=_DOWNLOAD))
        copy.js_on_click(
            CustomJS(args={"box": self.command}, code="navigator.clipboard.writeText(box.value)")
        )
        self.map.figure.scatter(
            "count", "count", source=self.file, visible=False
        )  # keeps it in the document

        sliders = list(self.sliders.values())
        left = column(
            row(
                text_box("title", subject.name, font_size="18px"),
                self.view,
                self.overlay,
                save,
                copy,
            ),
            self.status,
            self.map.figure,
            self.map.key,
            self.map.curve_key,
            *(row(*sliders[i : i + 4]) for i in range(0, len(sliders), 4)),
            self.command,
        )
        document.title = "jaxpop"
        document.add_root(row(left, self.cell.layout))
        document.on_session_destroyed(self.close)
        document.on_event(DocumentReady, lambda event: self._refresh())

    def close(self, session_context: Any) -> None:
        for worker in self.workers:
            worker.close()

    @property
    def chosen(self) -> dict[str, float]:
        return {name: float(slider.value) for name, slider in self.sliders.items()}

    def _say(self, text: str) -> None:
        self.said = text
        self.status.text = "; ".join(filter(None, [text, self.said_of_curves]))

    def _say_of_curves(self, text: str) -> None:
        self.said_of_curves = text
        self._say(self.said)

    def _refresh(self) -> None:
        window, chosen = self.map.window(), self.chosen
        self._say("Computing…")
        self.mapping.request(
            lambda: self.subject.pictures(window, chosen), self._arrive, self._finish
        )
        self._trace()

    def _arrive(self, picture: xr.Dataset) -> None:
        self._draw(picture)
        self.command.value = self.subject.command(picture, self.chosen)
        self._say(
            " × ".join(str(picture.sizes[name]) for name in self.subject.shown)
            + " cells; sharpening…"
        )

    def _finish(self) -> None:
        self._say(self.said.removesuffix("; sharpening…"))

    def _draw(self, picture: xr.Dataset | None) -> None:
        self.picture = picture
        if picture is not None:
            self.map.show(picture, self.views[self.view.active or 0])

    def _trace(self) -> None:
        self.tracing.cancel()
        self._overlay(None)
        subject, model = self.subject, self.subject.model
        if self.overlay.active and model is not None:
            window, fixed = subject.valid_window(self.map.window()), subject.fixed(self.chosen)
            self._say_of_curves("finding bifurcation curves…")
            self.tracing.request(
                lambda: [
                    bifurcation_curves(model, window, params=fixed, x0=subject.settings.get("x0"))
                ],
                self._overlay,
            )

    def _overlay(self, curves: xr.Dataset | None) -> None:
        self.curves = curves
        is_empty = curves is not None and not curves.sizes["vertex"]
        self._say_of_curves("no bifurcation curves were found here" * is_empty)
        self.map.show_curves(curves)

    def _inspect(self, event: Any) -> None:
        if self.picture is None:
            return
        clicked = zip(self.subject.shown, (event.x, event.y), strict=True)
        cell = self.picture.isel(
            {name: np.abs(self.picture[name].values - at).argmin() for name, at in clicked}
        )
        place, chosen = {name: cell[name].item() for name in self.subject.shown}, self.chosen
        self.map.marker.data = {
            axis: [value] for axis, value in zip("xy", place.values(), strict=True)
        }
        self.cell.summary.text = "Running…"
        self.inspecting.request(lambda: details(self.subject, place, chosen, cell), self.cell.show)

    def _save(self) -> None:
        if self.picture is None:
            return
        ax = Figure(figsize=CHART, layout="constrained").subplots()
        VIEWS[self.views[self.view.active or 0]][1](self.picture, ax)
        if self.curves is not None:
            plot.curves(self.curves, ax)
        content = io.BytesIO()
        ax.figure.savefig(content, format="pdf", dpi=300)  # type: ignore[union-attr]
        self.file.data = {
            "content": [base64.b64encode(content.getvalue()).decode()],
            "count": [self.file.data["count"][0] + 1],
        }
