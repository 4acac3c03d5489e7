"""Cost against the size of the state, and the striped bass beside a Numba loop."""

import functools

import numpy as np

import jaxpop as jp
from benchmarks.by_hand import bass_top_exponent
from benchmarks.timing import race, table

RUN = dict(transient=256, steps=1024)


def leslie(size: int) -> jp.Model:
    return jp.models.from_leslie(np.linspace(0, 4, size), np.full(size - 1, 0.8))


def main() -> None:
    rows = []
    cases = [(f"Leslie, {n}", leslie(n), "fecundity_scale") for n in (2, 4, 15, 50, 150)]
    for name, model, axis in [
        *cases,
        ("thistle, 150 (dense)", jp.models.platte_thistle(), "delta"),
    ]:
        size = len(model.state)
        cells = (16384, 16384) if size <= 4 else (6144, 768) if size <= 64 else (512, 64)
        sweep = functools.partial(jp.sweep, model, early_exit=False, **RUN)
        over = [{axis: np.linspace(1, 20, count)} for count in cells]
        runs = {
            "leading": functools.partial(sweep, over[0], measures=["lyapunov"], exponents=1),
            "default": functools.partial(sweep, over[1]),
        }
        row: list = [name]
        for count, timing in zip(cells, race(runs, rounds=1).values(), strict=True):
            row += [timing.median / count / sum(RUN.values()) * 1e9, timing.compilation]
        rows.append([*row, timing.result.sizes["exponent"]])
    header = ["leading exponent, ns/step", "compile, s", "default measures, ns/step", "compile, s"]
    table(["model", *header, "exponents"], rows)
    race_bass()


def race_bass() -> None:
    bass = jp.models.striped_bass()
    # At L = 1 the Jacobian is nilpotent, and any finite answer is rounding error.
    over = {"L": np.linspace(1.5, 4, 128), "p": np.linspace(0.1, 0.9, 128)}
    L, p = (axis.ravel() for axis in np.meshgrid(*over.values(), indexing="ij"))
    timings = race(
        {
            "jaxpop": lambda: jp.sweep(
                bass, over, measures=["lyapunov"], exponents=1, early_exit=False, **RUN
            ).lyapunov.values.ravel(),
            "Numba": lambda: bass_top_exponent(
                L, p, bass.params["k"], np.array(bass.x0), 1e-9, *RUN.values()
            ),
        }
    )
    ours, theirs = timings.values()
    assert np.abs(ours.result - theirs.result).mean() < 0.002
    print(f"Striped bass, leading exponent: {theirs.median / ours.median:.2f} times Numba's speed.")
