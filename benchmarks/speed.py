"""Several kinds of model beside C that runs as many steps, in float64."""

import subprocess
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import jaxpop as jp
from benchmarks.models import calm_ricker, circle, hassell, noisy_ricker, two_age
from benchmarks.timing import race, spread, table

TRANSIENT, STEPS, ROUNDS = 4000, 4000, 9
OVER = {"r": np.linspace(2, 60, 256), "v": np.linspace(0.01, 0.6, 256)}
EVERY_STEP: dict[str, Any] = dict(measures=["lyapunov"], early_exit=False)


def c_program(folder: str, name: str = "two_age", *options: str) -> Callable[..., list[float]]:
    """Build a C file of this folder. The function runs it, and gives the numbers it prints."""
    flags = ["-O3", "-march=native", "-mprefer-vector-width=512", "-ffast-math", "-fopenmp"]
    cpu = Path("/proc/cpuinfo")
    flags += ["-mavx512f"] if cpu.exists() and "avx512f" in cpu.read_text() else []
    source, program = Path(__file__).with_name(f"{name}.c"), f"{folder}/{name}"
    subprocess.run(["gcc", *flags, *options, source, "-o", program, "-lm"], check=True)
    return lambda **how: [float(word) for word in subprocess.check_output([program], **how).split()]


def by_jaxpop(model: jp.Model = two_age, over: Any = OVER, **options: Any) -> np.ndarray:
    exponents = jp.sweep(model, over, **options).lyapunov.values
    return exponents.reshape(-1, exponents.shape[-1])


def beside_c() -> list[tuple[str, tuple[str, ...], Callable[[], np.ndarray]]]:
    """Each job's name, its C file with options, and the same job for jaxpop."""
    hassell_grid = {"a": np.linspace(5, 200, 128), "b": np.linspace(2, 8, 128)}
    circle_grid = {"a": np.linspace(0, 1, 128), "b": np.linspace(0, 2, 128)}
    return [
        ("`two_age`, the default atlas", ("two_age",), by_jaxpop),
        (
            "the same with 512 + 2,048 steps",
            ("two_age", "-DTRANSIENT=512", "-DSTEPS=2048"),
            partial(by_jaxpop, transient=512, steps=2048),
        ),
        ("its exponents alone, every step run", ("two_age",), partial(by_jaxpop, **EVERY_STEP)),
        (
            "Hassell's map, every step run",
            ("scalar_maps", "-DHASSELL"),
            partial(by_jaxpop, hassell, hassell_grid, **EVERY_STEP),
        ),
        (
            "the circle map, every step run",
            ("scalar_maps", "-DCIRCLE"),
            partial(by_jaxpop, circle, circle_grid, **EVERY_STEP),
        ),
    ]


def main() -> None:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for name, source, run in beside_c():
            theirs, ours = race({"C": c_program(folder, *source), "jaxpop": run}, ROUNDS).values()
            np.testing.assert_allclose(ours.result.mean(0), theirs.result[2:], atol=5e-4)
            rows.append((name, theirs.median, ours.median, spread(theirs.rounds / ours.rounds)))
    table(["", "C, s", "jaxpop, s", "times as fast as C"], rows)

    noise = {"r": np.linspace(0.5, 3, 128), "sigma": np.linspace(0.01, 0.3, 128)}
    grid = {name: np.linspace(values[0], values[-1], 100) for name, values in OVER.items()}
    pairs = {
        "a noisy Ricker step, over a calm one": [
            partial(by_jaxpop, model, noise, **EVERY_STEP) for model in (noisy_ricker, calm_ricker)
        ],
        '`inherit="up"` on 100 x 100 cells, over the plain sweep': [
            partial(by_jaxpop, over=grid, inherit=inherit) for inherit in ("up", None)
        ],
    }
    timings = {
        name: race(dict(zip("ab", runs, strict=True)), ROUNDS) for name, runs in pairs.items()
    }
    table(["", "time"], [(n, spread(t["a"].rounds / t["b"].rounds)) for n, t in timings.items()])
