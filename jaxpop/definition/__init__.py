"""Model, the one abstraction."""

from jaxpop.definition.interval import Interval
from jaxpop.definition.step_function import About, Model, model

__all__ = ["About", "Interval", "Model", "model"]
