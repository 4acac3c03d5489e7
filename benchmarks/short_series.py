"""How often the default 95% intervals of a Ricker fit hold the truth, on short, gappy series."""

import time
import warnings

import numpy as np

import jaxpop as jp
from benchmarks.timing import table

LONGEST, MISSING, NOISE = 30, 0.2, 0.1
# The ranges of r, of K and of the first count.
KINDS = {
    "declining": ((-0.15, -0.03), (5000, 50_000), (500, 1000)),
    "growing": ((0.05, 0.2), (1000, 20_000), (20, 60)),
    "stable": ((0.3, 1.7), (100, 400), (100, 400)),
    "chaotic": ((2.75, 3.05), (100, 400), (50, 400)),
}


def series(kind: str, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The truth and its counts. All are padded to one length, so that one compilation serves."""
    rng = np.random.default_rng([seed, list(KINDS).index(kind)])
    r, K, first = (rng.uniform(*ends) for ends in KINDS[kind])
    counts, length = np.full(LONGEST, np.nan), rng.integers(10, LONGEST + 1)
    counts[0] = first
    for t in range(1, length):
        counts[t] = counts[t - 1] * np.exp(r * (1 - counts[t - 1] / K) + rng.normal(0, NOISE))
    counts[rng.choice(length, round(MISSING * length), replace=False)] = np.nan
    return np.array([r, K]), counts


def covered(kind: str, count: int, **options: str) -> np.ndarray:
    """For each series, whether the intervals of r and of K hold the truth."""
    model, rows = jp.models.ricker(), []
    for truth, counts in (series(kind, seed) for seed in range(count)):
        with warnings.catch_warnings(action="ignore"):
            low, high = jp.fit(model, counts, **options).interval.values.T
        rows.append((low <= truth) & (truth <= high))
    return np.array(rows)


def main() -> None:
    rows = []
    for kind in KINDS:
        start = time.perf_counter()
        shares = covered(kind, 200).mean(0)
        seconds = (time.perf_counter() - start) / 200
        shares = np.r_[shares, covered(kind, 200, interval="wald").mean(0)]
        rows.append([kind, *(f"{share:.1%}" for share in shares), seconds])
    table(["population", "r", "K", "r, wald", "K, wald", "seconds a fit"], rows)
