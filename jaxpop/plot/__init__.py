"""Draws results on matplotlib axes. Nothing is computed here."""

from jaxpop.plot.bifurcations import branch, curves, multipliers
from jaxpop.plot.maps import atlas, dimension, lyapunov, regimes

__all__ = ["atlas", "branch", "curves", "dimension", "lyapunov", "multipliers", "regimes"]
