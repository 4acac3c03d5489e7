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
from jaxpop.plot.maps import atlas, dimension, lyapunov, regimes, values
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
    "lyapunov",
    "mark",
    "multipliers",
    "multistability",
    "orbit_diagram",
    "portrait",
    "regimes",
    "stacked",
    "time_series",
    "values",
]
