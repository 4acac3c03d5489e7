"""Draws results on matplotlib axes. Nothing is computed here."""

from jaxpop.plot.attractors import (
    basins,
    multistability,
    orbit_diagram,
    portrait,
    stacked,
    time_series,
)
from jaxpop.plot.bifurcations import branch, curves, multipliers
from jaxpop.plot.communities import persistence
from jaxpop.plot.maps import atlas, dimension, invasion, lyapunov, regimes, values
from jaxpop.plot.populations import confidence_region, demography, fit, mark

__all__ = [
    "atlas",
    "basins",
    "branch",
    "confidence_region",
    "curves",
    "demography",
    "dimension",
    "fit",
    "invasion",
    "lyapunov",
    "mark",
    "multipliers",
    "multistability",
    "orbit_diagram",
    "persistence",
    "portrait",
    "regimes",
    "stacked",
    "time_series",
    "values",
]
