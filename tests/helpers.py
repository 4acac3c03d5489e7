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


def reasons(result):
    names = result.reason.attrs["flag_meanings"].split()
    return np.array(names)[result.reason.values].tolist()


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


def linearisation(model):
    """`at(x, **params)` gives the image of x and the Jacobian there, in float64."""
    both = jax.jit(lambda x, params: (model(x, **params), jax.jacfwd(model)(x, **params)))

    def at(x, **params):
        with jax.enable_x64():
            arrays = {name: np.asarray(value, float) for name, value in params.items()}
            return tuple(map(np.asarray, both(np.asarray(x, float), arrays)))

    return at


def equilibrium_of(model):
    """`at(**params)` gives the closed-form equilibrium, checked to be one, and its Jacobian."""
    linearise = linearisation(model)

    def at(**params):
        point = model.closed_forms["equilibrium"](**params)
        image, jacobian = linearise(point, **params)
        np.testing.assert_allclose(image, point, rtol=1e-9)
        return point, jacobian

    return at


def radius(matrix):
    return np.abs(np.linalg.eigvals(matrix)).max()


def tail(model, skip, keep, x0=None, **params):
    """`keep` states, from time `skip` on."""
    return jp.simulate(model, keep - 1, transient=skip, x0=x0, params=params).values


def from_peak(series):
    return np.roll(series, -np.argmax(series))


def close(actual, expected, digits=9):
    np.testing.assert_allclose(actual, expected, rtol=10.0**-digits, atol=1e-13)
