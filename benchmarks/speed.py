"""two_age on 256 x 256 cells, 512 + 2,048 steps, float64, beside C and other tools.

The slow peers run an even sample of the cells, which is enough to give their rate.
"""

import functools
import tempfile
from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxpop as jp
from benchmarks import peers
from benchmarks.peers import STEPS, TRANSIENT
from benchmarks.timing import race, table

OVER = {"r": np.linspace(2, 60, 256), "v": np.linspace(0.01, 0.6, 256)}


@jp.model(x0=(0.5, 0.5), state=("juveniles", "adults"), nonnegative=True)
def two_age(x: Any, r: Any = 20.0, v: Any = 0.1, b: Any = 0.2) -> Any:
    young, old = x
    return jnp.stack([r * old * jnp.exp(-b * young - old), young + v * old])


def by_jaxpop(**options: Any) -> np.ndarray:
    atlas = jp.sweep(two_age, OVER, transient=TRANSIENT, steps=STEPS, **options)
    return atlas.lyapunov.values.reshape(-1, 2)


def main() -> None:
    r, v = (axis.ravel() for axis in np.meshgrid(*OVER.values(), indexing="ij"))
    sampled = {
        "Numba, by hand": (peers.by_numba, 1),
        "vmap(scan) with QR": (peers.by_vmap_scan, 67),
        "lyapax": (peers.by_lyapax, 67),
        "pynamicalsys": (peers.by_pynamicalsys, 331),
    }
    runs = {
        "jaxpop, exponents": lambda: by_jaxpop(measures=("lyapunov",), early_exit=False),
        "jaxpop, default measures": lambda: by_jaxpop(early_exit=False),
        **{name: functools.partial(f, r[::n], v[::n]) for name, (f, n) in sampled.items()},
    }
    with tempfile.TemporaryDirectory() as folder:
        run_c, c_runs = peers.c_program(folder), []
        quick = {name: runs[name] for name in runs if name not in sampled}
        timings = race({"C": lambda: c_runs.append(run_c()), "early": by_jaxpop, **quick}, 20)
    timings |= race({name: runs[name] for name in sampled})
    c_seconds, c_rate, *c_means = min(c_runs)
    ours = timings["jaxpop, exponents"].result
    np.testing.assert_allclose(ours.mean(0), c_means, atol=5e-4)

    rates = {
        name: len(timings[name].result) * (TRANSIENT + STEPS) / timings[name].best / 1e6
        for name in runs
    }
    plain = rates["vmap(scan) with QR"]
    rows = [
        (
            "C, by hand",
            c_rate,
            1.0,
            c_rate / plain,
            "",
            f"{np.abs(ours.mean(0) - c_means).max():.0e}",
        )
    ]
    for name, rate in rates.items():
        theirs = np.sort(timings[name].result)[:, ::-1]
        gap = np.abs(theirs - ours[:: sampled[name][1] if name in sampled else 1]).mean()
        assert gap < 2e-3, f"{name} disagrees by {gap}"
        rows.append(
            (name, rate, rate / c_rate, rate / plain, timings[name].compilation, f"{gap:.0e}")
        )
    table(["", "million steps/s", "x C", "x vmap(scan)", "compile, s", "mean difference"], rows)

    # Skipped steps are not steps, so early exit is reported by time alone.
    early = timings["early"]
    np.testing.assert_allclose(early.result.mean(0), c_means, atol=5e-4)
    row = (early.best, c_seconds, c_seconds / early.best, early.compilation)
    table(["default sweep with early exit, s", "C, s", "times as fast", "compile, s"], [row])
