"""The catalogue, whose entries take only structure, and builders for models of your own."""

from jaxpop.models.allen.fisheries import (
    fishery,
    fishery_delayed,
    fishery_exponential,
    fishery_lumped,
    fishery_truncated,
    striped_bass,
)
from jaxpop.models.allen.scalar import beverton_holt, ricker
from jaxpop.models.allen.spatial import island, stepping_stone
from jaxpop.models.allen.total_density import (
    common_factor,
    folsomia,
    logistic_matrix,
    perennial,
    silva_hallam,
)
from jaxpop.models.allen.varying import li, periodic_leslie
from jaxpop.models.blows_luedeker import (
    adult_survival,
    breeding_success,
    linear_adult_breeding,
    linear_subadult_breeding,
    newborn_survival,
    subadult_breeding,
)
from jaxpop.models.classic import (
    circle_map,
    delayed_recruitment,
    henon,
    logistic,
    lpa,
    standard_map,
    threshold_harvest,
)
from jaxpop.models.composition import patches, time_varying
from jaxpop.models.eager import lure, platte_thistle
from jaxpop.models.integral import integral_projection
from jaxpop.models.interacting import beddington, leslie_gower, ricker_competition
from jaxpop.models.jager_blows import semelparous, surviving_adults
from jaxpop.models.neverova import two_age, two_age_original
from jaxpop.models.stage_matrix import from_leslie, from_matrix

__all__ = [
    "adult_survival",
    "beddington",
    "beverton_holt",
    "breeding_success",
    "circle_map",
    "common_factor",
    "delayed_recruitment",
    "fishery",
    "fishery_delayed",
    "fishery_exponential",
    "fishery_lumped",
    "fishery_truncated",
    "folsomia",
    "from_leslie",
    "from_matrix",
    "henon",
    "integral_projection",
    "island",
    "leslie_gower",
    "li",
    "linear_adult_breeding",
    "linear_subadult_breeding",
    "logistic",
    "logistic_matrix",
    "lpa",
    "lure",
    "newborn_survival",
    "patches",
    "perennial",
    "periodic_leslie",
    "platte_thistle",
    "ricker",
    "ricker_competition",
    "semelparous",
    "silva_hallam",
    "standard_map",
    "stepping_stone",
    "striped_bass",
    "subadult_breeding",
    "surviving_adults",
    "threshold_harvest",
    "time_varying",
    "two_age",
    "two_age_original",
]
