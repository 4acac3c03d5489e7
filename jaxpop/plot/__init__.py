"""Draws results on matplotlib axes. Nothing is computed here."""

from jaxpop.plot.maps import atlas, dimension, lyapunov, regimes

__all__ = ["atlas", "dimension", "lyapunov", "regimes"]
