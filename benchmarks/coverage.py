"""How often the particle fit's 95% intervals cover, on a chaotic Ricker map counted with noise."""

import sys
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import jaxpop as jp
from benchmarks.timing import spread, table

SERIES = 100
TRUTH = np.array([3.8, 0.3, 10.0])


@jp.model(x0=10.0, nonnegative=True, ranges={"sigma": (0, np.inf), "phi": (0, np.inf)})
def counted_ricker(x, key, log_r=3.0, sigma=0.5, phi=5.0):
    """The state is the expected count, phi N."""
    return x * jnp.exp(log_r - x / phi + sigma * jax.random.normal(key))


def series(seed: int) -> np.ndarray:
    random, sizes = np.random.default_rng(seed), [1.0]
    for _ in range(100):
        sizes.append(sizes[-1] * np.exp(3.8 - sizes[-1] + random.normal(0, 0.3)))
    return random.poisson(10 * np.array(sizes[1:]))


def fitted(counts: np.ndarray):
    return jp.fit(
        counted_ricker, counts, method="particle", likelihood="poisson", interval="profile"
    )


def main() -> None:
    covered, seconds, warned = [], [], 0
    for seed in range(SERIES):
        start = time.perf_counter()
        with warnings.catch_warnings(record=True, action="always") as caught:
            low, high = fitted(series(seed)).interval.values.T
        seconds.append(time.perf_counter() - start)
        covered.append((low < TRUTH) & (TRUTH < high))
        warned += bool(caught)
        print(f"{seed + 1} of {SERIES}: {np.sum(covered, 0)} covered", file=sys.stderr)
    table(
        [*counted_ricker.params, "all three at once", "warned", "first fit, s", "later fits, s"],
        [(*np.sum(covered, 0), np.all(covered, 1).sum(), warned, seconds[0], spread(seconds[1:]))],
    )
