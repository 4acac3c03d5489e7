"""The linear algebra that runs on the device, against LAPACK."""

import functools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import lu
from scipy.optimize import linear_sum_assignment

from jaxpop.engine.devices import precision
from jaxpop.engine.solve.eigenvalues import eigenvalues, leading_eigenvalues
from jaxpop.engine.solve.linalg import triangularise
from tests.compiler.running import compiled


@functools.cache
def natively(size):
    return compiled(lambda _, matrix: eigenvalues(matrix), (), np.eye(size), width=1)


def check(matrix, expected=None, tolerance=1e-9):
    with precision("float64"):
        matrix = np.asarray(matrix, float)
        real, imaginary = natively(len(matrix))((), matrix[..., None])
    found = (real + 1j * imaginary)[:, 0]
    gaps = np.abs(found[:, None] - (np.linalg.eigvals(matrix) if expected is None else expected))
    assert gaps[linear_sum_assignment(gaps)].max() <= tolerance * np.abs(matrix).max()
    assert (np.diff(np.abs(found)) <= 1e-12 * np.abs(found[0])).all()


@pytest.mark.parametrize("size", [2, 4, 7, 24])
@given(seed=st.integers(0, 2**31), scale=st.integers(-200, 200))
def test_eigenvalues_of_random_matrices(size, seed, scale):
    check(np.random.default_rng(seed).normal(size=(size, size)) * 10.0**scale)


def test_eigenvalues_that_defeat_plain_shifts():
    check(np.roll(np.eye(7), 1, 0))  # a semelparous life cycle
    check(np.eye(7) + 1e-9 * np.random.default_rng(0).normal(size=(7, 7)), tolerance=1e-14)
    check(0.5 * np.eye(7) + np.eye(7, k=-1), np.full(7, 0.5), tolerance=1e-14)  # defective
    check(np.zeros((7, 7)))
    check(np.ones((7, 7)))


@pytest.mark.parametrize("by_rows", [False, True])
def test_elimination_against_lapack(by_rows):
    rows = np.random.default_rng(0).normal(size=(4, 6))
    lower, upper = lu(rows.T, permute_l=True)
    with precision("float64"):
        units, pivots, _, lost = jax.jit(triangularise, static_argnums=1)(rows, by_rows)
    assert_allclose(pivots, np.abs(np.diag(upper)), rtol=1e-12)
    assert_allclose(units, lower.T, atol=1e-12)
    assert not np.any(lost)


@pytest.mark.parametrize("fall", [0.3, 0.97], ids=["by a subspace", "in full"])
def test_the_leading_eigenvalues_of_a_large_matrix(fall):
    moduli = np.repeat(fall ** np.arange(40), 2)  # each twice, as in a symmetric lattice
    basis = np.random.default_rng(0).normal(size=(80, 80))
    matrix = basis * moduli @ np.linalg.inv(basis)
    with jax.enable_x64():
        real, imaginary = jax.jit(leading_eigenvalues, static_argnums=1)(matrix, 5)
    np.testing.assert_allclose(np.hypot(real, imaginary)[:5], moduli[:5], rtol=1e-8)
