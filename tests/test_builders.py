import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import expit
from jax.scipy.stats import norm
from numpy.testing import assert_allclose

import jaxpop as jp
from tests.helpers import close, noisy_ricker, tail

models = jp.models
A = np.array([[0.1, 2.0, 5.0], [0.5, 0.2, 0.0], [0.0, 0.4, 0.7]])
X = np.array([0.3, 0.2, 0.6])
TOP = np.outer([1, 0, 0], [1, 1, 1]).astype(bool)


def once(model, x=X, **params):
    return tail(model, 1, 1, x, **params)[0]


@pytest.mark.parametrize(
    ("options", "marked", "factor"),
    [
        ({}, TOP, np.exp(-1.1)),
        (dict(density="survival", response="Beverton-Holt"), ~TOP, 1 / 2.1),
        (dict(density="all", response="power", weights=[0, 1, 2]), True, 1.4**-0.5),
        (
            dict(density=[(2, 1)], weights="stage2", beta=2),
            np.outer([0, 0, 1], [0, 1, 0]),
            np.exp(-1.2),
        ),
        (dict(density=A > 1, response=lambda w: 1 / (1 + w**2)), A > 1, 1 / 2.21),
        (dict(fecundity=A * (A > 1)), A > 1, np.exp(-1.1)),
        (dict(density=None), False, 0),
    ],
)
def test_density_acts_where_it_is_put(options, marked, factor):
    close(once(models.from_matrix(A, **options)), np.where(marked, factor * A, A) @ X)


def test_every_entry_of_a_small_matrix_sweeps():
    over = {"A[1,2]": [0.0, 0.1], "A[0,1]": [1.0]}
    result = jp.sweep(models.from_matrix(A), over, x0=X, measures=["mean"], transient=1, steps=1)
    close(result["mean"][:, 0, 1], [0.19, 0.25])


def leslie_rates(n):
    f, p = np.linspace(0, 2, n), np.linspace(0.9, 0.6, n - 1)
    matrix = np.vstack([f, np.eye(n - 1, n) * p[:, None]])
    matrix[-1, -1] = 0.3
    return f, p, matrix


@pytest.mark.slow
@pytest.mark.parametrize("density", ["fecundity", "survival", "all"])
def test_large_leslie_models_agree_with_the_dense_product(density):
    f, p, matrix = leslie_rates(40)
    x = np.linspace(0.01, 0.05, 40)
    factor = np.ones(40)
    factor[{"fecundity": slice(1), "survival": slice(1, None), "all": slice(None)}[density]] = (
        np.exp(-x.sum())
    )
    close(once(models.from_matrix(matrix, density=density), x), factor * (matrix @ x))
    close(
        once(models.from_leslie(f, p, adult_survival=0.3, density=density), x),
        factor * (matrix @ x),
    )


def test_chosen_survivals_of_a_leslie_model():
    model = models.from_leslie([0, 1, 2], [0.5, 0.4], density=[1])
    close(once(model), [1.4, 0.15, 0.08 * np.exp(-1.1)])


def test_a_leslie_step_costs_linear_time():
    def flops(model):
        return jax.jit(model).lower(model.x0).cost_analysis()["flops"]

    for build in (
        lambda f, p, matrix: models.from_leslie(f, p),
        lambda f, p, matrix: models.from_matrix(matrix),
    ):
        assert flops(build(*leslie_rates(400))) < 5 * flops(build(*leslie_rates(100)))


def test_an_entry_that_a_banded_model_ignores_is_refused():
    model = models.from_matrix(leslie_rates(40)[2])
    with pytest.raises(ValueError, match="outside the pattern"):
        jp.sweep(model, {"A[9,3]": [0.1]})
    with pytest.raises(ValueError, match="outside the pattern"):
        jp.simulate(model, 1, params={"A": np.ones((40, 40))})


def thistle(limits):
    def staying(x):
        return expit(-0.62 + 0.85 * x) * expit(10.22 - 4.25 * x)

    return models.integral_projection(
        limits=limits,
        cells=60,
        survival=staying,
        growth=lambda y, x: norm.pdf(y, 0.83 + 0.69 * x, 0.19**0.5),
        fecundity=lambda x: (
            expit(-0.62 + 0.85 * x) * expit(-10.22 + 4.25 * x) * jnp.exp(0.37 + 2.02 * x)
        ),
        recruits=lambda y: norm.pdf(y, 0.75, 0.17**0.5),
        establishment=lambda w, alpha=219.6: alpha / (756.7 + w),
        competition=lambda x, delta=1.0: delta * x * staying(x),
    )


@pytest.mark.slow
def test_an_integral_projection_from_vital_rates():
    close(tail(thistle((-2, 5.5)), 300, 1, delta=25.0).sum(), 244.5322, 6)


def test_eviction_is_warned_of():
    with pytest.warns(UserWarning, match="evicted"):
        thistle((-2, 2.5))
    with pytest.warns(UserWarning, match="evicted") as caught:
        thistle((0.75, 5.5))
    assert "50.0% of recruits" in str(caught[-1].message)


@pytest.mark.parametrize("length", [3, 20])
@pytest.mark.parametrize("periodic", [True, False])
def test_time_varying_rates(length, periodic):
    rates = np.linspace(0.5, 1.5, length)
    base = jp.model(lambda x, r=1.0: r * x, x0=1.0)
    model = models.time_varying(base, {"r": rates}, periodic=periodic)
    t = np.arange(45)
    expected = np.cumprod(rates[t % length if periodic else np.minimum(t, length - 1)])
    close(tail(model, 1, 45)[:, 0], expected)
    result = jp.sweep(model, {"r[0]": [1.0]}, measures=["maximum"], transient=2, steps=1)
    close(result.maximum, rates[1])
    assert model.forcing_period == (length if periodic else None)


def test_patches_have_the_kronecker_product():
    D = np.array([[0.7, 0.1], [0.2, 0.9]])
    model = models.patches(models.from_matrix(A), D, times=2)
    close(jp.demography(model).matrix, np.kron(D @ D, A))
    chain = models.patches(models.ricker(), lambda d=0.1: jp.blocks.stepping_stone(3, d))
    growth = jp.demography(chain, params={"d": 0.2, "r": 0.0}).growth_rate
    close(growth, 0.6 + 0.4 * np.cos(np.pi / 4))


def test_patches_have_their_own_noise():
    orbit = tail(models.patches(noisy_ricker, np.eye(2)), 10, 2000)
    assert_allclose(np.corrcoef(orbit.T)[0, 1], 0, atol=0.1)
