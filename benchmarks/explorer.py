"""The first, coarse picture after a zoom on two_age, against the sharp one."""

import time

import jaxpop as jp
from benchmarks.timing import table
from jaxpop.explorer.map_panel import PIXELS
from jaxpop.explorer.subject import Subject


def main() -> None:
    subject = Subject.of_model(jp.models.two_age(), {"r": (2, 60), "v": (0.01, 0.6)}, None, {})
    next(subject.pictures(subject.whole, PIXELS, {}))  # compiles
    seconds, start = [], time.perf_counter()
    for _ in subject.pictures({"r": (20, 35), "v": (0.02, 0.2)}, PIXELS, {}):
        seconds.append(time.perf_counter() - start)
        start = time.perf_counter()
    table(["coarse, s", "sharp, s", "ratio"], [(*seconds, seconds[0] / seconds[1])])
