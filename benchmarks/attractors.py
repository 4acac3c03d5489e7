"""Basins beside a sweep of the same starts, and an orbit diagram beside pynamicalsys."""

import numpy as np

import jaxpop as jp
from benchmarks.peers import pynamicalsys_two_age
from benchmarks.timing import race, table


def main() -> None:
    model = jp.models.two_age()
    starts = {"juveniles": np.linspace(0.01, 20, 1000), "adults": np.linspace(0.01, 10, 1000)}
    ours, swept = race(
        {
            "basins": lambda: jp.basins(model, starts, params={"r": 30}),
            "sweep": lambda: jp.sweep(model, starts, params={"r": 30}).period,
        },
        rounds=1,
    ).values()
    periods = ours.result.attractor_period.values[ours.result.attractor]
    assert (periods == swept.result).mean() > 0.999
    table(
        ["1000 x 1000 basins, s", "default sweep, s", "ratio"],
        [(ours.median, swept.median, ours.median / swept.median)],
    )

    r, system, limits = np.linspace(2, 60, 4000), pynamicalsys_two_age(), (0, 25)
    run = dict(transient=1000, steps=10_000, bins=600, limits=limits)

    def by_pynamicalsys() -> np.ndarray:
        _, points = system.bifurcation_diagram(
            [1.0, 1.0], 0, r, 11_000, parameters=[0.1], transient_time=1000
        )
        return np.array([np.histogram(row, 600, limits)[0] for row in points]) / 10_000

    ours, theirs = race(
        {"jaxpop": lambda: jp.orbit_diagram(model, {"r": r}, **run), "peer": by_pynamicalsys}, 2
    ).values()
    assert np.median(np.abs(ours.result.density.values - theirs.result).sum(1)) < 0.01
    table(
        ["4,000 x 10,000 orbit diagram, s", "pynamicalsys, s", "ratio"],
        [(ours.median, theirs.median, theirs.median / ours.median)],
    )
