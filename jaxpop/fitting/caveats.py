"""What the counts could not say, in words."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from jaxpop.fitting.intervals import Intervals


def on_parameters(names: Sequence[str], found: Intervals) -> tuple[list[str], list[str]]:
    """Those that call for a warning, and the others."""
    grave = [
        f"{_listed([names[i] for i in group])} cannot be told apart by these counts, since the "
        "best fits lie along a ridge"
        for group in found.ridges
    ]
    slight: list[str] = []
    variables = {name: value[1] for name, value in found.variables.items()}
    for i, name in enumerate(names):
        valid = variables["valid_range"][i]
        is_open = variables["interval"][i] == valid
        limit = "" if is_open.all() else "upper " if is_open[1] else "lower "
        if not np.isnan(bound := variables["bound"][i]):
            rest = "any other value fits too" if is_open.all() else "its interval is one-sided"
            grave.append(f"{name} is at its bound, {bound:g}, and {rest}")
        elif is_open.any():
            (slight if limit else grave).append(f"the counts put no {limit}limit on {name}")
    return grave, slight


def on_unused(unused: np.ndarray, times: np.ndarray) -> list[str]:
    """`unused` is (replicate, time, series)."""
    if not unused.any():
        return []
    replicate, time, _ = np.argwhere(unused)[0]
    where = f"time {times[time]}" + f" of replicate {replicate + 1}" * (len(unused) > 1)
    return [
        f"{unused.sum()} of the counts could not be used, the first at {where}: each needs a "
        "census of every series before it, or to be such a census with a count after it. "
        "With segment, multiple shooting uses them all"
    ]


def _listed(names: Sequence[str]) -> str:
    return f"{', '.join(names[:-1])} and {names[-1]}"
