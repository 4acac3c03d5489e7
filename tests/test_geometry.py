"""Manifolds, tangencies, Lyapunov vectors and alignment indices."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.spatial import KDTree

import jaxpop as jp
from jaxpop.attractors.boundaries import uncertainty_exponent
from tests.helpers import linear, linear_sweep


@jp.model(x0=(0.5, 0.5))
def bent(z, out=2.0, back=0.5):
    """Linear in u = x - y^2 / 2 and v = y - sin(u), so the manifolds are u = 0 and v = 0."""
    u = z[0] - z[1] ** 2 / 2
    u, v = out * u, back * (z[1] - jnp.sin(u))
    y = v + jnp.sin(u)
    return u + y**2 / 2, y


def curves_of(found, kind):
    part = found.isel(vertex=found.kind.values == kind)
    return [part.point.values[part.curve.values == n] for n in np.unique(part.curve)]


@pytest.mark.slow
@given(out=st.sampled_from([1.05, 2.0, -3.0, 40.0]), back=st.sampled_from([0.9, 0.3, -0.5, 0.0]))
def test_manifolds_that_are_known_exactly(out, back):
    found = jp.manifolds(bent, params={"out": out, "back": back}, length=3)
    for kind in ("stable", "unstable"):
        branches = curves_of(found, kind)
        assert len(branches) == 2
        for points in branches:
            x, y = np.r_[points, (points[1:] + points[:-1]) / 2].T  # the chords too
            u = x - y**2 / 2
            assert np.abs(u if kind == "stable" else y - np.sin(u)).max() < 1e-5
            assert np.linalg.norm(np.diff(points, axis=0), axis=1).sum() > 1.4


def test_a_stable_manifold_passes_through_a_fold():
    """With u = x - sin(y), u doubles, and y follows a map that is not invertible."""

    def step(z):
        y = 0.5 * jnp.sin(z[1])
        return 2 * (z[0] - jnp.sin(z[1])) + jnp.sin(y), y

    found = jp.manifolds(jp.model(step, x0=(1.0, 1.0)), length=8)
    x, y = np.concatenate(curves_of(found, "stable")).T
    assert y.min() < -5 and y.max() > 5
    assert_allclose(x, np.sin(y), atol=1e-6)
    fold = found.critical_point.values[found.critical_rank == 0]
    assert_allclose(np.abs(fold[:, 1]), np.pi / 2, atol=1e-4)
    assert_allclose(np.abs(found.critical_point[found.critical_rank == 1][:, 1]), 0.5, atol=1e-6)


@pytest.mark.slow
def test_the_saddle_three_cycle_bounds_the_basins():
    model, params = jp.models.two_age(), {"r": 30, "v": 0.1, "b": 0.2}
    found = jp.manifolds(model, period=3, params=params)
    axis = np.linspace(0.05, 12, 300)
    basins = jp.basins(model, {"juveniles": axis, "adults": axis}, params=params)
    labels = basins.attractor.values
    edge = (labels[1:, 1:] != labels[:-1, 1:]) | (labels[1:, 1:] != labels[1:, :-1])
    points = np.concatenate(curves_of(found, "stable"))
    inside = points[((points > 0.5) & (points < 11.5)).all(1)]
    distances = KDTree(axis[1:][np.argwhere(edge)]).query(inside)[0]
    assert len(inside) > 100 and np.quantile(distances, 0.95) < 2 * (axis[1] - axis[0])
    ax = jp.plot.manifolds(found, jp.plot.basins(basins))
    assert ax.get_xlim()[1] < 12.1 and "stable manifold" in ax.get_legend().entries


@pytest.mark.slow
def test_the_crises_of_the_henon_map(command):
    """Grebogi, Ott, Romeiras and Yorke (1987) give both."""
    found = jp.tangencies(jp.models.henon(), "a", (1.0, 1.5), resolution=4)
    from_attractor = found.isel(event=found.event_source[:, 0].values > 0)
    assert from_attractor.event_kind.values.tolist() == ["homoclinic", "heteroclinic"]
    first, second = from_attractor.event_parameter.values
    assert 1.1534 < first < 1.1537 and 1.4269 < second < 1.4270
    assert "1.1535" in command("tangencies henon a=1.15:1.16:50 --length 4")
    assert Path("tangencies.png").exists()


def test_what_has_no_manifolds_is_explained():
    with pytest.raises(ValueError, match="one state"):
        jp.manifolds(jp.models.logistic())
    with pytest.warns(UserWarning, match="no saddle of period 1"):
        assert not jp.manifolds(bent, params={"out": 0.2}).sizes["vertex"]
    with pytest.raises(ValueError, match="length must be a positive"):
        jp.manifolds(bent, length=0)
    with pytest.raises(ValueError, match="low first"):
        jp.tangencies(bent, "out", (3, 2))


def test_covariant_vectors_are_carried_into_one_another():
    found = jp.lyapunov_vectors(jp.models.henon(), 5000)
    x, vectors = found.point.values[:, 0], found.vector.values
    jacobians = np.array([[-2.8 * x, 1 + 0 * x], [0.3 + 0 * x, 0 * x]]).transpose(2, 0, 1)
    images = vectors[:-1] @ jacobians[:-1].mT
    assert_allclose(
        images, np.exp(found.local_exponent.values[:-1, :, None]) * vectors[1:], atol=1e-9
    )
    assert_allclose(found.lyapunov, [0.419, -1.623], atol=0.02)
    sine = np.abs(np.linalg.det(vectors))
    assert_allclose(np.sin(found.angle), sine, atol=1e-9)
    assert jp.plot.lyapunov_vectors(found, show="angle").has_data()


@given(seed=st.integers(0, 99), last=st.sampled_from([0.1, 0.0]))
def test_at_an_equilibrium_they_are_the_eigenvectors(seed, last):
    basis = np.eye(3) + 0.3 * np.random.default_rng(seed).uniform(-1, 1, (3, 3))
    basis /= np.linalg.norm(basis, axis=0)
    matrix = basis * [0.9, -0.5, last] @ np.linalg.inv(basis)
    found = jp.lyapunov_vectors(linear(3), 3, params={"A": matrix.ravel()}, transient=200)
    assert_allclose(np.abs((found.vector.values * basis.T).sum(-1)), 1, atol=1e-9)
    assert_allclose(found.lyapunov[:2], np.log([0.9, 0.5]), atol=1e-9)


def test_sali_falls_at_the_gap_between_the_exponents():
    starts = {"x": np.linspace(0, 0.2, 200)}
    short, long = (
        jp.sweep(jp.models.henon(), starts, measures=["sali", "gali"], transient=100, steps=steps)
        for steps in (20, 220)
    )
    assert_allclose(np.log(short.sali / long.sali).mean() / 200, 0.419 + 1.623, atol=0.02)
    assert_allclose(long.gali, long.sali, rtol=1e-9)  # for two vectors at a small angle


def test_gali_falls_at_the_sum_of_the_gaps():
    matrix = np.diag([0.9, 0.6, 0.3]) + np.eye(3, k=1)
    a, b = (linear_sweep(matrix, measures="gali", transient=0, steps=n).gali for n in (99, 100))
    assert_allclose(b / a, 0.6 / 0.9 * 0.3 / 0.9, rtol=1e-9)
    with pytest.raises(ValueError, match="two states"):
        jp.sweep(jp.models.logistic(), measures="sali")


def test_the_uncertainty_exponent_is_the_boundary_s_codimension():
    places = (np.arange(3**7) + 0.5) / 3**7
    smooth = (places[:, None] ** 2 + places[::4] ** 2 < 0.7).astype(int)
    assert_allclose(uncertainty_exponent(smooth), 1, atol=0.02)
    # The parity of the middle third that a point lies in, so the boundary is Cantor's set.
    digits = (np.linspace(0, 1, 500_003)[:, None] * 3.0 ** np.arange(1, 25)).astype(int) % 3
    assert_allclose(
        uncertainty_exponent((digits == 1).argmax(1) % 2), 1 - np.log(2) / np.log(3), atol=0.05
    )


@pytest.mark.slow
def test_the_information_dimension_of_a_lopsided_cantor_set():
    """A noisy map that takes the left third with probability 0.2, and else the right."""
    import jax

    model = jp.model(lambda x, key: x / 3 + 2 / 3 * (jax.random.uniform(key) > 0.2), x0=0.5)
    found = jp.fractal_dimensions(model, steps=200_000)
    entropy = -(0.2 * np.log(0.2) + 0.8 * np.log(0.8))
    assert_allclose(found.information_dimension, entropy / np.log(3), atol=0.04)


@pytest.mark.slow
def test_the_commands(command):
    assert "0.63135" in command("manifolds henon --length 3")
    assert "Exponents (0.4" in command("vectors henon --steps 5000")
    printed = command("basins henon x=-2:2:70 y=-2:2:70 --manifolds 1")
    assert "Uncertainty exponent" in printed
    assert {p.name for p in Path().iterdir()} == {"manifolds.png", "vectors.png", "basins.png"}
