"""Timing and reporting."""

import os
import platform
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import jax
import numpy as np


class Timing(NamedTuple):
    first: float  # seconds, with any compilation
    rounds: np.ndarray
    result: Any

    @property
    def median(self) -> float:
        return float(np.median(self.rounds))

    @property
    def compilation(self) -> float:
        return max(self.first - self.median, 0)


def spread(rounds: Any) -> str:
    """The median, with the range."""
    return "{:.3g} ({:.3g} to {:.3g})".format(*np.quantile(rounds, [0.5, 0, 1]))


def race(runs: Mapping[str, Callable[[], Any]], rounds: int = 3) -> dict[str, Timing]:
    """Contestants take turns, so that a change in the machine's load falls on them all."""
    seconds: dict[str, list[float]] = {name: [] for name in runs}
    results = {}
    for _ in range(rounds + 1):
        for name, run in runs.items():
            start = time.perf_counter()
            results[name] = run()
            seconds[name].append(time.perf_counter() - start)
    return {name: Timing(s[0], np.array(s[1:]), results[name]) for name, s in seconds.items()}


def table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(f"{c:.3g}" if isinstance(c, float) else str(c) for c in row) + " |")
    print()


def describe_machine() -> str:
    processor = platform.machine()
    with suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        processor = (
            next(line for line in lines if line.startswith("model name")).split(":")[1].strip()
        )
    return (
        f"{processor}, {os.cpu_count()} cores; Python {platform.python_version()}, "
        f"JAX {jax.__version__} on {jax.local_devices()[0].device_kind}"
    )
