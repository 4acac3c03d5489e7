"""Transients, response experiments, derivatives by parameters, and ages from stages."""

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxpop as jp
from tests.helpers import close, radius

seeds = st.integers(0, 10_000)


def life_cycle(seed, size=4):
    random = np.random.default_rng(seed)
    survival = np.tril(random.uniform(0.05, 1, (size, size)))
    survival *= random.uniform(0.3, 0.8, size) / survival.sum(0)
    births = np.zeros((size, size))
    births[0, 2:] = random.uniform(0.5, 6, size - 2)
    return survival, births


def test_transients_of_two_stages():
    # The eigenvalues are 1.5 and -1, with w = (2, 1) / 3 and v = (1, 3).
    found = jp.transients([[0, 3], [0.5, 0.5]], steps=3)
    close([found.reactivity, found.first_step_attenuation], [7 / 3, 1 / 3])
    close([found.maximal_amplification, found.maximal_attenuation], [7 / 3, 1 / 3])
    close([found.upper_inertia, found.lower_inertia], [1.8, 0.6])
    close(found.envelope[:, 1], 1.8 - 0.8 * (-2 / 3) ** np.arange(4))
    assert jp.plot.transients(found).has_data()


@given(seeds)
def test_transients_against_projection(seed):
    matrix = sum(life_cycle(seed))
    scaled = matrix / radius(matrix)
    sizes = np.array([np.linalg.matrix_power(scaled, t).sum(0) for t in range(1, 400)])
    found = jp.transients(np.stack([matrix, np.nan * matrix])).isel(member=0)
    close([found.maximal_amplification, found.maximal_attenuation], [sizes.max(), sizes.min()], 8)
    close([found.upper_inertia, found.lower_inertia], [sizes[-1].max(), sizes[-1].min()], 8)
    distances = np.geomspace(1e-7, 1e3, 3000)[:, None, None]
    resolvents = distances * np.linalg.inv((1 + distances) * np.eye(4) - scaled)
    assert_allclose(found.kreiss, resolvents.sum(1).max(), rtol=1e-5)


def test_transients_that_never_settle():
    cyclic, unbounded = jp.transients([[0, 8], [0.5, 0]]), jp.transients([[1, 0], [1, 1]])
    close(
        [cyclic.maximal_amplification, cyclic.maximal_attenuation, cyclic.kreiss], [4, 0.25, 2.5], 6
    )
    assert cyclic.upper_inertia.isnull() and "period 2" in cyclic.notes.item()
    assert unbounded.maximal_amplification.isnull() and "no bound" in unbounded.notes.item()


@given(seeds)
def test_contributions_sum_to_the_effect(seed):
    reference, change = sum(life_cycle(seed)), np.random.default_rng(seed).uniform(-1, 1, (4, 4))
    treatments = reference * (1 + np.array([0.1, 0.01])[:, None, None] * change)
    found = jp.ltre(treatments, reference)
    close(found.effect, [radius(matrix) - radius(reference) for matrix in treatments], 6)
    misses = abs(found.contribution.sum(["to_stage", "from_stage"]) - found.effect)
    assert (misses < [0.1**3, 0.01**3]).all()
    years = reference * np.random.default_rng(seed).lognormal(0, 1e-3, (9, 4, 4))
    assert_allclose(jp.ltre(years).explained, np.var(list(map(radius, years)), ddof=1), rtol=0.01)


def test_a_response_experiment_pairs_stages_and_members_by_name():
    a = jp.read_matrix("[0 3;0.5 0.5]").expand_dims(site=["x", "y"]) * xr.DataArray(
        [1, 2], dims="site"
    )
    found = jp.ltre(a, a[::-1, ::-1, ::-1])
    assert not found.contribution.any() and found.site.values.tolist() == ["x", "y"]
    # With no other change the growth rate is the root of f s, whose slope halfway is 1 / 8.
    close(jp.ltre([[0, 9], [0.5, 0]], [[0, 7], [0.5, 0]]).contribution, [[0, 0.25], [0, 0]])
    assert jp.plot.ltre(found.sel(site="x")).has_data()
    with pytest.raises(ValueError, match="two or more matrices"):
        jp.ltre(a[0])


def test_derivatives_by_the_parameters():
    def matrices(s=0.5, f=(8.0, 2.0)):
        return jnp.array([[[0, f[0] * s], [s, 0]], [[0, f[1] * s], [s, 0]]])

    found = jp.growth_sensitivity(matrices)  # each rate is s sqrt(f)
    assert found.parameter.values.tolist() == ["s", "f[0]", "f[1]"]
    close(found.parameter_elasticity, [[1, 0.5, 0], [1, 0, 0.5]])
    close(found.parameter_sensitivity[:, 0], np.sqrt([8, 2]))
    # For two_age the rate solves z^2 = v z + r.
    model = jp.growth_sensitivity(jp.models.two_age(), params={"r": 3.0, "v": 0.5})
    close(model.parameter_sensitivity.sel(parameter=["r", "v", "b"]), [1 / 3.5, 2 / 3.5, 0])


def test_derivatives_of_the_stochastic_growth_rate():
    def years(f=2.0, bad=0.25):
        return [[[0.1, f], [0.5, 0.5]], [[0.1, f * bad], [0.3, 0.6]]]

    chain = [[0.8, 0.4], [0.2, 0.6]]
    found = jp.stochastic_sensitivity(years, chain)
    low, high = (jp.stochastic_growth_rate(years(f), chain).log_growth_rate for f in (1.99, 2.01))
    slope = (high - low) / np.log(2.01 / 1.99)
    assert abs(found.parameter_elasticity[0] - slope) < 4 * found.elasticity_error[0, 1] < 0.005
    close([found.elasticity.sum(), found.elasticity[0, 1]], [1, found.parameter_elasticity[0]])
    scalar = jp.stochastic_sensitivity([[[1.0]], [[4.0]]])  # the mean, times the mean inverse
    assert_allclose(scalar.elasticity_to_mean, 2.5 * 0.625, rtol=0.01)


def test_ages_of_two_stages():
    stay, grow, adult, f = 0.2, 0.3, 0.5, 4.0
    found = jp.demography([[stay, f], [grow, adult]], fecundity=[[0, f], [0, 0]], ages=3)
    rate = float(found.growth_rate)
    close(
        [found.maturity_probability, found.age_at_maturity], [grow / (1 - stay), 1 + 1 / (1 - stay)]
    )
    close(found.cohort_generation_time, 1 / (1 - stay) + 1 / (1 - adult))
    close(found.parental_age, rate / (rate - stay) + rate / (rate - adult))
    close([found.survivorship, found.fertility], [[1, 0.5, 0.25], [0, 2.4, 3.36]])


@given(seeds)
def test_the_schedules_by_age_give_the_same_population(seed):
    survival, births = life_cycle(seed)
    found = jp.demography(survival + births, survival=survival, ages=600)
    offspring, age = (found.survivorship * found.fertility).fillna(0), found.age
    discounted = offspring / found.growth_rate**age
    close([offspring.sum(), discounted.sum()], [found.R0, 1], 7)
    close(
        [age @ offspring / found.R0, age @ discounted],
        [found.cohort_generation_time, found.parental_age],
        7,
    )
    young, maturing = np.eye(4)[0], []
    for _ in age:
        maturing.append(young[2:].sum())
        young = survival[:, :2] @ young[:2]
    close(found.age_at_maturity, np.average(age, weights=maturing))


def test_reproduction_that_cannot_be_reached():
    survival, births = np.zeros((2, 3, 3))
    survival[1, :2], births[0, 2] = 0.5, 4
    found = jp.demography(survival + births, survival=survival)
    assert found.age_at_maturity.isnull() and "cannot reach" in found.notes.item()
    close(found.survivorship[:3], [1, 0.5, 0.25])
