"""Map what a discrete-time population model does across its whole parameter space."""

import importlib
from typing import TYPE_CHECKING, Any

from jaxpop.version import __version__

if TYPE_CHECKING:
    from jaxpop import blocks, models, plot
    from jaxpop.atlas.simulation import simulate
    from jaxpop.atlas.sweeping import sweep
    from jaxpop.attractors.basin_maps import basins
    from jaxpop.attractors.coexistence import multistability
    from jaxpop.attractors.fractal import fractal_dimensions
    from jaxpop.attractors.orbit_diagrams import orbit_diagram
    from jaxpop.attractors.rotation import oscillation
    from jaxpop.attractors.times import extinction, settling_time
    from jaxpop.bifurcation.branches import branch
    from jaxpop.bifurcation.curves import bifurcation_curves
    from jaxpop.bifurcation.fixed_points import equilibria
    from jaxpop.bifurcation.sensitivities import sensitivity
    from jaxpop.definition import Model, model
    from jaxpop.engine.measure import Measure
    from jaxpop.matrices.growth import periodic_growth_rate, stochastic_growth_rate
    from jaxpop.matrices.projection import demography
    from jaxpop.regimes import Regime

# Loaded on first use, so that the command line starts without JAX.
_HOMES = {
    "Measure": "engine.measure",
    "Model": "definition",
    "Regime": "regimes",
    "demography": "matrices.projection",
    "periodic_growth_rate": "matrices.growth",
    "stochastic_growth_rate": "matrices.growth",
    "bifurcation_curves": "bifurcation.curves",
    "branch": "bifurcation.branches",
    "equilibria": "bifurcation.fixed_points",
    "sensitivity": "bifurcation.sensitivities",
    "basins": "attractors.basin_maps",
    "multistability": "attractors.coexistence",
    "fractal_dimensions": "attractors.fractal",
    "orbit_diagram": "attractors.orbit_diagrams",
    "oscillation": "attractors.rotation",
    "extinction": "attractors.times",
    "settling_time": "attractors.times",
    "model": "definition",
    "simulate": "atlas.simulation",
    "sweep": "atlas.sweeping",
}
_SUBPACKAGES = ("blocks", "models", "plot")

__all__ = [
    "Measure",
    "Model",
    "Regime",
    "__version__",
    "bifurcation_curves",
    "blocks",
    "branch",
    "demography",
    "equilibria",
    "basins",
    "multistability",
    "fractal_dimensions",
    "orbit_diagram",
    "oscillation",
    "extinction",
    "settling_time",
    "model",
    "models",
    "periodic_growth_rate",
    "plot",
    "sensitivity",
    "simulate",
    "stochastic_growth_rate",
    "sweep",
]


def __getattr__(name: str) -> Any:
    if name in _SUBPACKAGES:
        return importlib.import_module(f"jaxpop.{name}")
    if name in _HOMES:
        return getattr(importlib.import_module(f"jaxpop.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'jaxpop' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
