"""Models and independent computations that several test files share."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxpop as jp


def labels(result):
    """The regime names, decoded from the dataset's own attributes."""
    names = result.regime.attrs["flag_meanings"].split()
    return np.array(names)[result.regime.values].tolist()


def linear(size):
    """x' = A x, for any A; dense, so that one compilation serves all."""
    return jp.model(
        lambda x, A: A.reshape(size, size) @ x, x0=np.zeros(size), params={"A": np.ones(size**2)}
    )


def linear_sweep(matrix, **options):
    matrix = np.asarray(matrix, float)
    return jp.sweep(linear(len(matrix)), params={"A": matrix.ravel()}, **options)


def rotation(angle):
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


@jp.model(x0=0.5)
def noisy_ricker(x, key, r=1.0, sigma=0.1):
    return x * jnp.exp(r * (1 - x) + sigma * jax.random.normal(key))


def two_age_first_loss(b, v):
    """The r at which two_age's equilibrium loses stability (Neverova et al., eqs. 5 and 6)."""
    B = 1 - v * b
    with np.errstate(all="ignore"):
        flip = np.where(b > B, 2 * v * (b + B) / ((b - B) * (1 - v)), np.inf)
        torus = np.where(B > 0, (2 - v) * (b + B) / (B * (1 - v)), np.inf)
        return (1 - v) * np.exp(np.minimum(flip, torus))


def python(*arguments, **options):
    return subprocess.run(
        [sys.executable, *map(str, arguments)], capture_output=True, text=True, **options
    )
