"""What a matrix says of individuals, once it is split into survival and fecundity.

An individual has age 1 at the first census that counts it, so its offspring of the next step are
born at that age. Newborns are spread over the stages as they are from generation to generation.
"""

from __future__ import annotations

import numpy as np
from scipy.sparse import csgraph, csr_array

from jaxpop.matrices import perron
from jaxpop.matrices.stacks import Row

_ROUNDING = 1e-12  # relative; what is left of an entry from which its own value was taken
_STATIONARY = 1e-7  # a growth rate this near 1 makes ln R0 / ln rate lose its digits
_UNDEFINED = "R0, generation times, life expectancy and the schedules by age"


def add_life_history(row: Row, births: np.ndarray | None, ages: int) -> list[str]:
    """Gives the notes on what is left undefined."""
    if births is None:
        return [f"{_UNDEFINED} need the split into survival and fecundity"]
    survival = row["matrix"] - births
    survival[np.abs(survival) <= _ROUNDING * row["matrix"]] = 0
    if not ((births >= 0) & (survival >= 0)).all():
        return [f"{_UNDEFINED} are undefined: the split has missing or negative entries"]
    if perron.spectral_radius(survival) >= 1 - _ROUNDING:
        return [f"{_UNDEFINED} are undefined: some individuals never die"]
    # Rounding must not open a path between stages that the life cycle does not have.
    reaches = np.isfinite(csgraph.shortest_path(csr_array(survival.T != 0), unweighted=True)).T
    visits = np.linalg.inv(np.eye(len(births)) - survival) * reaches
    row["R0"], newborns, worth = perron.perron(births @ visits)
    notes = _add_generation_times(row, births, visits, newborns, worth)
    if (survival.sum(0) > 1 + 1e-9).any():
        return [
            *notes,
            "life expectancy and ages are undefined: survival from some stage exceeds 1",
        ]
    row["life_expectancy"] = visits.sum(0)
    if not births.any():
        return [*notes, "there are no newborns, so no age at maturity or schedules by age"]
    newborns = births.sum(1) if newborns is None else newborns
    cohort = [newborns / newborns.sum()]
    for _ in range(ages - 1):
        cohort.append(survival @ cohort[-1])
    row["survivorship"] = alive = np.sum(cohort, 1)
    row["fertility"] = np.array(cohort) @ births.sum(0) / np.where(alive > 0, alive, np.nan)
    return notes + _add_maturity(row, survival, births.sum(0) > 0, cohort[0], reaches)


def _add_generation_times(
    row: Row,
    births: np.ndarray,
    visits: np.ndarray,
    newborns: np.ndarray | None,
    worth: np.ndarray | None,
) -> list[str]:
    if row["R0"] == 0:
        return ["there is no reproduction, so no generation time"]
    root, share = (
        row["growth_rate"],
        (row.get("elasticity", 0) * _share(births, row["matrix"])).sum(),
    )
    if share > 0:
        row["parental_age"] = 1 / share
    if newborns is not None and worth is not None:
        row["cohort_generation_time"] = (
            worth @ births @ visits @ visits @ newborns / (row["R0"] * worth @ newborns)
        )
    if abs(root - 1) > _STATIONARY:
        row["generation_time"] = np.log(row["R0"]) / np.log(root)
    elif share > 0:  # in a stationary population all three are one
        row["generation_time"] = 1 / share
    known = {"parental_age", "cohort_generation_time"} <= row.keys()
    return (
        [] if known else ["the life cycle falls into parts, so some generation times are undefined"]
    )


def _share(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    return part / np.where(whole > 0, whole, 1)


def _add_maturity(
    row: Row, survival: np.ndarray, breeds: np.ndarray, newborns: np.ndarray, reaches: np.ndarray
) -> list[str]:
    if not reaches[np.ix_(breeds, newborns > 0)].any():
        row["maturity_probability"] = 0.0
        return ["newborns cannot reach a stage that reproduces, so there is no age at maturity"]
    until_mature = np.eye(len(survival)) - survival * ~breeds
    arrivals = np.linalg.solve(until_mature, newborns)
    row["maturity_probability"] = chance = arrivals[breeds].sum()
    row["age_at_maturity"] = np.linalg.solve(until_mature, arrivals)[breeds].sum() / chance
    return []
