"""A projection matrix estimated from individuals, and the bootstrap of its growth rate."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

RESAMPLES = 2000
_MOST_NUMBERS = 2**22  # held at a time


class Records(NamedTuple):
    """One row for each individual and step."""

    stage: np.ndarray
    fate: np.ndarray  # the next stage; -1 for death, and -2 if it is not known
    offspring: np.ndarray  # (record, stage that they enter); NaN if they were not counted


DEAD, UNKNOWN = -1, -2


def _tallies(records: Records, stage: int) -> tuple[np.ndarray, np.ndarray]:
    """A stage's distinct records as numbers to be summed, and how often each occurs."""
    size, own = records.offspring.shape[1], records.stage == stage
    fate, offspring = records.fate[own, None], records.offspring[own]
    moves, is_known = fate == np.arange(size), np.repeat(fate != UNKNOWN, size, 1)
    rows = np.hstack([moves, np.nan_to_num(offspring), is_known, ~np.isnan(offspring)])
    return np.unique(rows, axis=0, return_counts=True)


def _rates(totals: np.ndarray) -> np.ndarray:
    """Survival into each stage, and then offspring into each. NaN if nobody was followed."""
    events, followed = np.split(totals, 2, -1)
    return events / np.where(followed > 0, followed, np.nan)


def estimate(records: Records) -> tuple[np.ndarray, np.ndarray]:
    """The survival and the fecundity matrix."""
    tallies = (_tallies(records, stage) for stage in range(records.offspring.shape[1]))
    survival, fecundity = np.split(np.transpose([_rates(n @ rows) for rows, n in tallies]), 2)
    return survival, fecundity


def growth_interval(records: Records, level: float, seed: int) -> np.ndarray:
    """Percentiles, from records that are drawn again within each stage."""
    rng, size = np.random.default_rng(seed), records.offspring.shape[1]
    tallies = [_tallies(records, stage) for stage in range(size)]
    lot = max(_MOST_NUMBERS // max(size**2, *(len(rows) for rows, _ in tallies)), 1)
    roots = []
    for count in np.diff(np.r_[0:RESAMPLES:lot, RESAMPLES]):
        columns = [_rates(rng.multinomial(n.sum(), n / n.sum(), count) @ r) for r, n in tallies]
        matrices = np.add(*np.split(np.stack(columns, -1), 2, 1))
        matrices = matrices[np.isfinite(matrices).all((1, 2))]
        roots.append(np.abs(np.linalg.eigvals(matrices)).max(1))
    return np.quantile(np.concatenate(roots), [(1 - level) / 2, (1 + level) / 2])
