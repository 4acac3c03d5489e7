"""Draws results on matplotlib axes. Nothing is computed here."""

from jaxpop.plot.attractors import (
    basins,
    multistability,
    orbit_diagram,
    portrait,
    stacked,
    time_series,
)
from jaxpop.plot.bifurcations import branch, multipliers
from jaxpop.plot.communities import persistence
from jaxpop.plot.curve_chart import curves
from jaxpop.plot.fits import confidence_region, fit, likelihood, mark
from jaxpop.plot.geometry import lyapunov_vectors, manifolds, tangencies
from jaxpop.plot.maps import dimension, invasion, lyapunov, values
from jaxpop.plot.panels import atlas, facets
from jaxpop.plot.paper import journal
from jaxpop.plot.populations import demography, ltre, transients
from jaxpop.plot.poster import pixels
from jaxpop.plot.regime_chart import regimes

__all__ = [
    "atlas",
    "basins",
    "branch",
    "confidence_region",
    "curves",
    "demography",
    "dimension",
    "facets",
    "fit",
    "invasion",
    "journal",
    "likelihood",
    "ltre",
    "lyapunov",
    "lyapunov_vectors",
    "manifolds",
    "mark",
    "multipliers",
    "multistability",
    "orbit_diagram",
    "persistence",
    "pixels",
    "portrait",
    "regimes",
    "stacked",
    "tangencies",
    "time_series",
    "transients",
    "values",
]
