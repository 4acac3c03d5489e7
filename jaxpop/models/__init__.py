"""The catalogue: each entry takes only structure, and returns a model."""

from jaxpop.models.classic import henon, logistic, lpa, ricker
from jaxpop.models.neverova import two_age

__all__ = ["henon", "logistic", "lpa", "ricker", "two_age"]
