"""Full spectra of lpa and a 5-class Leslie model, beside Numba loops; every step is run."""

import functools

import numpy as np

import jaxpop as jp
from benchmarks import by_hand
from benchmarks.timing import race, table

RUN = dict(transient=512, steps=2048)
CELLS = 8192


def main() -> None:
    f, p = np.linspace(0, 4, 5), np.full(4, 0.8)
    lpa, leslie = jp.models.lpa(), jp.models.from_leslie(f, p)
    cases = [
        (lpa, "c_pa", np.linspace(0, 0.3, CELLS), by_hand.lpa_spectrum),
        (
            leslie,
            "fecundity_scale",
            np.linspace(1, 10, CELLS),
            functools.partial(by_hand.leslie_spectrum, f, p),
        ),
    ]
    rows = []
    for model, name, values, loop in cases:
        ours, theirs = race(
            {
                "jaxpop": functools.partial(
                    jp.sweep, model, {name: values}, measures=["lyapunov"], early_exit=False, **RUN
                ),
                "Numba": functools.partial(loop, values, np.array(model.x0), *RUN.values()),
            }
        ).values()
        gap = np.median(
            np.abs(ours.result.lyapunov.values - np.sort(theirs.result)[:, ::-1]).max(1)
        )
        assert gap < 0.01, f"{model.name} disagrees by {gap}"
        rates = [CELLS * sum(RUN.values()) / timing.median / 1e6 for timing in (ours, theirs)]
        rows.append((model.name, *rates, rates[0] / rates[1], ours.compilation))
    table(["model", "jaxpop, million steps/s", "Numba", "ratio", "compile, s"], rows)
