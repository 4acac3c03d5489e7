"""The seconds from a zoom to its first picture, and to the sharp one, once compiled."""

import time

import numpy as np

import jaxpop as jp
from benchmarks.timing import table
from jaxpop.explorer.map_panel import MapPanel
from jaxpop.explorer.subject import Subject

ZOOMS = {
    "two_age": {"r": (20, 35), "v": (0.02, 0.2)},
    "henon": {"a": (1.43, 1.58), "b": (0.12, 0.21)},
    "circle_map": {"w": (0.3, 0.5), "K": (0.8, 1.6)},
    "beddington": {"r": (2, 3), "a": (3.5, 5.5)},
}


def zoom(subject: Subject) -> list[float]:
    panel, start, seconds = MapPanel(subject), time.perf_counter(), []
    for picture in subject.pictures(subject.whole, {}):
        panel.show(picture, "regime")
        seconds.append(time.perf_counter() - start)
    return seconds


def main() -> None:
    rows = []
    for name, window in ZOOMS.items():
        subject = Subject.of_model(getattr(jp.models, name)(), window, None, {})
        next(subject.pictures(window, {}))  # compiles
        rounds = np.transpose([zoom(subject) for _ in range(3)])
        rows.append([name, *(f"{np.median(s):.2g} ({min(s):.2g} to {max(s):.2g})" for s in rounds)])
    table(["model", *(f"picture {n}" for n in range(1, len(rows[0])))], rows)
