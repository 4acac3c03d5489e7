"""two_age on 256 x 256 cells, 4,000 + 4,000 steps, float64, beside C running as many steps."""

import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxpop as jp
from benchmarks.timing import race, spread, table

TRANSIENT, STEPS = 4000, 4000
OVER = {"r": np.linspace(2, 60, 256), "v": np.linspace(0.01, 0.6, 256)}


@jp.model(x0=(0.5, 0.5), state=("juveniles", "adults"), nonnegative=True)
def two_age(x: Any, r: Any = 20.0, v: Any = 0.1, b: Any = 0.2) -> Any:
    young, old = x
    return jnp.stack([r * old * jnp.exp(-b * young - old), young + v * old])


def c_program(folder: str, name: str = "two_age", *options: str) -> Callable[..., list[float]]:
    """Build a C file of this folder. The function runs it, and gives the numbers it prints."""
    flags = ["-O3", "-march=native", "-mprefer-vector-width=512", "-ffast-math", "-fopenmp"]
    cpu = Path("/proc/cpuinfo")
    flags += ["-mavx512f"] if cpu.exists() and "avx512f" in cpu.read_text() else []
    source, program = Path(__file__).with_name(f"{name}.c"), f"{folder}/{name}"
    subprocess.run(["gcc", *flags, *options, source, "-o", program, "-lm"], check=True)
    return lambda **how: [float(word) for word in subprocess.check_output([program], **how).split()]


def by_jaxpop(**options: Any) -> np.ndarray:
    return jp.sweep(two_age, OVER, **options).lyapunov.values.reshape(-1, 2)


def main() -> None:
    runs = {
        "the default atlas": by_jaxpop,
        "exponents alone, every step run": lambda: by_jaxpop(
            measures=["lyapunov"], early_exit=False
        ),
    }
    with tempfile.TemporaryDirectory() as folder:
        timings = race({"C": c_program(folder), **runs}, 7)
    theirs, rows = timings.pop("C"), []
    for name, ours in timings.items():
        np.testing.assert_allclose(ours.result.mean(0), theirs.result[2:], atol=5e-4)
        rows.append((name, ours.median, spread(theirs.rounds / ours.rounds), ours.compilation))
    table(["", "seconds", "times as fast as C", "compile, s"], [("C", theirs.median, 1, ""), *rows])
