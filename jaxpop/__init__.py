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
    from jaxpop.attractors.invasibility import invasion
    from jaxpop.attractors.orbit_diagrams import orbit_diagram
    from jaxpop.attractors.rotation import oscillation
    from jaxpop.attractors.times import extinction, settling_time
    from jaxpop.bifurcation.branches import branch
    from jaxpop.bifurcation.curves import bifurcation_curves
    from jaxpop.bifurcation.fixed_points import equilibria
    from jaxpop.bifurcation.sensitivities import sensitivity
    from jaxpop.definition import Model, model
    from jaxpop.explorer.serving import explore
    from jaxpop.fitting.estimation import fit
    from jaxpop.fitting.propagation import uncertainty
    from jaxpop.matrices.growth import periodic_growth_rate, stochastic_growth_rate
    from jaxpop.matrices.projection import demography
    from jaxpop.measures.interface import Measure
    from jaxpop.readers.census_series import read_census
    from jaxpop.readers.compadre import read_compadre
    from jaxpop.readers.life_tables import read_life_table
    from jaxpop.readers.matrix_files import read_matrix
    from jaxpop.regimes import Regime

# Loaded on first use, so that the command line starts without JAX.
_HOMES = {
    "Measure": "measures.interface",
    "Model": "definition",
    "Regime": "regimes",
    "basins": "attractors.basin_maps",
    "bifurcation_curves": "bifurcation.curves",
    "branch": "bifurcation.branches",
    "demography": "matrices.projection",
    "equilibria": "bifurcation.fixed_points",
    "explore": "explorer.serving",
    "extinction": "attractors.times",
    "fit": "fitting.estimation",
    "fractal_dimensions": "attractors.fractal",
    "invasion": "attractors.invasibility",
    "model": "definition",
    "multistability": "attractors.coexistence",
    "orbit_diagram": "attractors.orbit_diagrams",
    "oscillation": "attractors.rotation",
    "periodic_growth_rate": "matrices.growth",
    "read_census": "readers.census_series",
    "read_compadre": "readers.compadre",
    "read_life_table": "readers.life_tables",
    "read_matrix": "readers.matrix_files",
    "sensitivity": "bifurcation.sensitivities",
    "settling_time": "attractors.times",
    "simulate": "atlas.simulation",
    "stochastic_growth_rate": "matrices.growth",
    "sweep": "atlas.sweeping",
    "uncertainty": "fitting.propagation",
}
_SUBPACKAGES = ("blocks", "models", "plot")

__all__ = [
    "Measure",
    "Model",
    "Regime",
    "__version__",
    "basins",
    "bifurcation_curves",
    "blocks",
    "branch",
    "demography",
    "equilibria",
    "explore",
    "extinction",
    "fit",
    "fractal_dimensions",
    "invasion",
    "model",
    "models",
    "multistability",
    "orbit_diagram",
    "oscillation",
    "periodic_growth_rate",
    "plot",
    "read_census",
    "read_compadre",
    "read_life_table",
    "read_matrix",
    "sensitivity",
    "settling_time",
    "simulate",
    "stochastic_growth_rate",
    "sweep",
    "uncertainty",
]


def __getattr__(name: str) -> Any:
    if name in _SUBPACKAGES:
        return importlib.import_module(f"jaxpop.{name}")
    if name in _HOMES:
        return getattr(importlib.import_module(f"jaxpop.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'jaxpop' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
