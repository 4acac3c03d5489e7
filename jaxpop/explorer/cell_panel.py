"""One cell in detail: its orbit, its spectrum, and the attractors that coexist there."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from bokeh.layouts import column, row
from bokeh.models import ColumnDataSource, FixedTicker
from bokeh.plotting import figure

from jaxpop.atlas.simulation import simulate
from jaxpop.atlas.sweeping import sweep
from jaxpop.attractors.census import ESCAPES
from jaxpop.attractors.coexistence import multistability
from jaxpop.explorer.subject import Subject
from jaxpop.explorer.text import label, text_box
from jaxpop.plot.palette import DISTINCT, describe_attractor
from jaxpop.regimes import REMEDIES, Reason, Regime

_POINTS, _STARTS = 2000, 128


class Details(NamedTuple):
    summary: str
    exponents: np.ndarray
    orbits: list[np.ndarray]  # from x0 first, then one on each attractor
    others: str


def details(
    subject: Subject, place: Mapping[str, float], chosen: Mapping[str, float], stored: xr.Dataset
) -> Iterator[Details]:
    """What is known at once; then, given a model, the cell's own run; then its other attractors."""
    heading = ", ".join(f"{name} = {value:.6g}" for name, value in place.items())
    model, settings = subject.model, subject.settings
    if model is None:
        exponents = np.ravel(stored["lyapunov"]) if "lyapunov" in stored else np.zeros(0)
        yield Details(
            _summary(heading, stored), exponents, [], "Name the model, with --model, to see orbits."
        )
        return
    over, fixed = {name: [value] for name, value in place.items()}, subject.fixed(chosen)
    cell = sweep(model, over, params=fixed, **settings).isel(dict.fromkeys(place, 0))
    run: dict[str, Any] = {
        key: settings[key] for key in ("dtype", "seed", "backend") if key in settings
    } | {"params": {**fixed, **place}}
    orbit = simulate(
        model, _POINTS, transient=cell.attrs["transient"], x0=settings.get("x0"), **run
    ).values
    found = Details(
        _summary(heading, cell), cell.lyapunov.values, [orbit], "Looking for other attractors…"
    )
    yield found
    try:
        varied = {name: values for name, values in over.items() if name not in model.state}
        census = multistability(model, varied, params=fixed, starts=_STARTS, **settings).isel(
            dict.fromkeys(varied, 0)
        )
    except ValueError as error:  # noise and aperiodic forcing have no fixed attractors
        yield found._replace(others=str(error))
        return
    lines, orbits = [f"Of {_STARTS} starts:"], [orbit]
    for number in np.flatnonzero(census.attractor_regime):
        one = census.isel(attractor_id=number)
        regime = Regime(int(one.attractor_regime))
        lines.append(_share(describe_attractor(regime, int(one.attractor_period)), one.fraction))
        if regime not in ESCAPES:
            run["params"] = {k: v for k, v in run["params"].items() if k not in model.state}
            start = np.maximum(one.attractor_point, 0 if model.nonnegative else -np.inf)
            orbits.append(simulate(model, _POINTS, x0=start, **run).values)
    if census.unassigned > 0:
        lines.append(
            _share("no attractor (still moving, or stuck on an unstable set)", census.unassigned)
        )
    yield found._replace(orbits=orbits, others="\n".join(lines))


def _share(name: str, fraction: xr.DataArray) -> str:
    """With the count, since rounded percentages need not add up."""
    return f"  {name}: {round(_STARTS * float(fraction))} ({float(fraction):.0%})"


def _summary(heading: str, cell: xr.Dataset) -> str:
    facts = []
    if "regime" in cell:
        facts.append(describe_attractor(Regime(int(cell.regime)), int(cell.get("period", 0))))
    if "kaplan_yorke" in cell and np.isfinite(cell.kaplan_yorke):
        facts.append(f"dimension {float(cell.kaplan_yorke):.3g}")
    if reason := Reason(int(cell.get("reason", 0))):
        facts.append(f"since {REMEDIES[reason]}")
    return f"{heading}\n{', '.join(facts)}"


class CellPanel:
    def __init__(self, subject: Subject) -> None:
        names = subject.model.state if subject.model else ("", "")
        self.summary = text_box("summary", "Click a cell.", font_weight="bold", min_height="36px")
        self.others = text_box("others")
        self.series = ColumnDataSource({"time": [], "value": []}, name="series")
        self.points = ColumnDataSource(
            {key: [] for key in ("x", "y", "colour", "size")}, name="portrait"
        )
        self.spectrum = ColumnDataSource({"rank": [], "exponent": []}, name="spectrum")
        last = names[-1] if len(names) > 1 else f"next {names[0]}"
        series, portrait, spectrum = (
            _small(440, 150, "steps after the transient", label(names[0])),
            _small(290, 270, label(names[0]), label(last)),
            _small(150, 270, "rank", "exponent"),
        )
        series.line("time", "value", source=self.series, color="#222222")
        series.scatter("time", "value", source=self.series, color="#222222", size=3)
        portrait.scatter("x", "y", source=self.points, color="colour", size="size", line_color=None)
        spectrum.vbar("rank", 0.7, "exponent", source=self.spectrum, color=DISTINCT[0])
        spectrum.xaxis.ticker = FixedTicker(ticks=[1, 2, 3, 4, 5, 10, 15, 20, 30])
        self.plots = series, portrait, spectrum
        self.upper, self.lower = row(), row()
        self.layout = column(self.summary, self.upper, self.lower, self.others, width=450)

    def show(self, found: Details) -> None:
        self.summary.text, self.others.text = found.summary, found.others
        finite = np.flatnonzero(np.isfinite(found.exponents))
        self.spectrum.data = {"rank": finite + 1, "exponent": found.exponents[finite]}
        orbits = [np.where(np.abs(orbit) < 1e100, orbit, np.nan) for orbit in found.orbits]
        first = orbits[0][:80, 0] if orbits else np.zeros(0)
        self.series.data = {"time": np.arange(len(first)), "value": first}
        points: dict[str, list[Any]] = {key: [] for key in self.points.data}
        # The orbit from x0 is drawn last, and smaller, over whichever attractor it is on.
        for number, orbit in reversed(list(enumerate(orbits))):
            x, y = (
                (orbit[:, 0], orbit[:, -1]) if orbit.shape[1] > 1 else (orbit[:-1, 0], orbit[1:, 0])
            )
            few = len(np.unique(x.astype(np.float16))) < 100
            points["x"] += x.tolist()
            points["y"] += y.tolist()
            points["colour"] += [
                DISTINCT[(number - 1) % len(DISTINCT)] if number else "black"
            ] * len(x)
            points["size"] += [(4 if few else 1.5) * (2 if number else 1)] * len(x)
        self.points.data = {
            key: values if key == "colour" else np.array(values) for key, values in points.items()
        }
        series, portrait, spectrum = self.plots  # Bokeh complains of one that has no data
        self.upper.children = [series] * bool(orbits)
        self.lower.children = [portrait] * bool(orbits) + [spectrum] * bool(len(finite))


def _small(width: int, height: int, across: str, up: str) -> Any:
    plot: Any = figure(
        width=width,
        height=height,
        tools="",
        toolbar_location=None,
        x_axis_label=across,
        y_axis_label=up,
    )
    plot.grid.visible = False
    return plot
