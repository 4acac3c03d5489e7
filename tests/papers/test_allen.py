import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpop as jp
from tests.helpers import close, equilibrium_of, from_peak, linearisation, radius, tail

models = jp.models


def test_periodic_leslie_matrices_and_weak_ergodicity():
    model = models.periodic_leslie()
    close(
        np.sort(np.linalg.eigvals(model.closed_forms["period_matrix"]())),
        (0.8260249346, 3.873975065),
    )
    result = jp.periodic_growth_rate(model)
    close(result.cycle_growth_rate, 3.873975065)
    for start in [(1, 0), (1, 50)]:
        orbit = tail(model, 100, 2, start)
        close(orbit / orbit.sum(1, keepdims=True), result.stable_structure)


def test_beverton_holt_tends_to_capacity():
    close(tail(models.beverton_holt(), 100, 1), 100)


def test_folsomia():
    model = models.folsomia()
    lower, upper = model.closed_forms["equilibria"]()
    for point, total, F, S, multipliers in [
        (
            lower,
            41.12590734,
            0.7939911008,
            0.8296706420,
            (-0.747051, -0.057490 - 0.867628j, -0.057490 + 0.867628j, 3.029482),
        ),
        (
            upper,
            596.4235256,
            3.315318774,
            0.4552668561,
            (-0.444282 - 0.796433j, -0.444282 + 0.796433j, -0.400480, 0.519530),
        ),
    ]:
        image, jacobian = linearisation(model)(point)
        close(image, point)
        close([point.sum(), point[0] / point[2:].sum(), point[1] / point[0]], (total, F, S))
        assert_allclose(np.sort(np.linalg.eigvals(jacobian)), multipliers, atol=1e-6)
    births = [tail(model, 1, 1, (0, 0, N, 0))[0, 0] for N in (35.891, 35.893, 1174.864, 1174.866)]
    assert np.sign(births).tolist() == [0, 1, 1, 0]


def test_striped_bass():
    model = models.striped_bass()
    forms, at = model.closed_forms, equilibrium_of(model)
    multipliers = np.linalg.eigvals(at()[1])
    leading = multipliers[np.abs(multipliers).argmax()]
    close(
        [forms["p0"](), abs(leading), forms["critical_L"]()],
        (0.006274703025, 1.017002035, 2.622762295),
    )
    close(2 * np.pi / abs(np.angle(leading)), 7.0134, 5)
    critical = (2.289465146, 2.697142855, 3.320384155, 2.622956218, 2.228534474, 2.054671597)
    close(forms["critical_L"](p=np.exp(-np.array([0, 0.5, 1, 1.5, 2, 3]))), critical)
    close([radius(at(p=np.exp(-z))[1]) for z in (0.515993, 1.445071)], 1, 6)


@pytest.mark.parametrize(
    ("model", "critical"),
    [
        (models.fishery_lumped(), (3.913875598, 2.928218266)),
        (models.fishery_delayed(), (2.280106674, 2.354480805)),
        (models.fishery_truncated(2), (2.242640687, 2.159584746)),
        (models.fishery_truncated(3), (2.562564264, 2.216606136)),
        (models.fishery_truncated(4), (2.893776921, 2.208324454)),
        (models.fishery_truncated(5), (3.001759786, 2.178071011)),
        (models.fishery((0, 1, 10)), (2.242640687, 2.159584746)),
        (models.fishery_exponential(), (4,)),
    ],
    ids=repr,
)
def test_fishery_variants(model, critical):
    at = equilibrium_of(model)
    for p, L in zip((0.05, 0.2231), critical, strict=False):
        close(model.closed_forms["critical_L"](p=p), L)
        close(radius(at(p=p, L=L)[1]), 1)


def test_perennials():
    model = models.perennial()
    at = equilibrium_of(model)
    for pFF, total, modulus in [(0, 171.4798428, 0.8417586987), (0.5, 183.2581464, 0.7591769376)]:
        point, jacobian = at(pFF=pFF)
        close([point.sum(), radius(jacobian)], (total, modulus))
    close(model.closed_forms["invasion_rate"](pFF=0, invader=0.5), 1.021646184)
    assert model.closed_forms["invasion_rate"](pFF=0.5, invader=0) < 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("f", "lam", "r", "shares", "start", "totals"),
    [
        (
            1,
            1.366025404,
            0.3119053582,
            (0.7791234501, 0.1425894877, 0.07828706222),
            (1, 1, 1),
            (0.4812749942, 0.1801219179, 0.4111454682),
        ),
        (
            50,
            8.822341795,
            2.177287344,
            (0.9701709972, 0.02749187857, 0.002337124247),
            (1, 0.2, 0),
            (18.19213040, 4.170970371e-7, 1.726113848e-5),
        ),
        (
            200,
            17.48482896,
            2.861333588,
            (0.9853076662, 0.01408803695, 0.0006042968872),
            (1.01, 0.01, 0.01),
            (6.280942460, 0.2081554289, 2.919848178),
        ),
    ],
)
def test_common_factor(f, lam, r, shares, start, totals):
    model = models.common_factor()
    point = equilibrium_of(model)(f=f)[0]
    close([model.closed_forms["growth_rate"](f=f), point.sum()], (lam, r))
    orbit = tail(model, 0, 3002, start, f=f)
    close([point / r, orbit[-1] / orbit[-1].sum()], [shares] * 2)
    close(orbit[1:4].sum(1), totals)
    if f == 1:
        assert_allclose(orbit[1, 1:] / orbit[1].sum(), (0.0259, 0.0776), atol=5e-5)
    if f == 50:
        close(orbit[199:201].sum(1), (3.221468066, 1.133165100))
        close(from_peak(orbit[-2:].sum(1)), (3.217851407, 1.136723281))
    if f == 200:
        result = jp.sweep(model, params={"f": f}, measures=["lyapunov"], exponents=1, steps=200_000)
        assert_allclose(result.lyapunov, 0.23, atol=0.005)


def test_logistic_matrix():
    model = models.logistic_matrix()
    close(tail(model, 1, 1).sum(), 42.87531807)
    close(
        [tail(model, 300, 1)[0], equilibrium_of(model)()[0]],
        [(77.41935484, 19.35483871, 3.225806452)] * 2,
    )
    totals = tail(model, 0, 303, (10, 10, 10), f=(0, 0, 48)).sum(1)
    close(totals[[1, 300, 301, 302]], (375.6410256, 22.82608696, 302.5073746, 61.81751557))


def test_silva_hallam():
    model = models.silva_hallam()
    at, cyclic = equilibrium_of(model), dict(f=(0, 0, 1.2), p=(0.95, 0.95))
    for params, R, expected, modulus in [
        (cyclic, 1.083, (0.02909728309, 0.02764241893, 0.02626029798), 1.000654504),
        ({}, 33.3, (11.91881919, 10.72693727, 9.654243542), 1.001413972),
    ]:
        point, jacobian = at(**params)
        close(
            [model.closed_forms["R0"](**params), *point, radius(jacobian)], (R, *expected, modulus)
        )
    close(np.sort(tail(model, 50_000, 3, **cyclic).max(1)), (0.083, 0.08736842105, 0.09196675900))
    newborns = tail(model, 50_000, 5000)[:, 0]
    assert_allclose([newborns.min(), newborns.max()], (6.889, 17.623), atol=1e-3)
    close(equilibrium_of(models.silva_hallam(response="ricker"))()[0].sum(), np.log(33.3))


@pytest.mark.parametrize(
    ("factory", "critical", "growth"),
    [
        (models.island, (6.555555556, 3.904302361), (1.02, 0.984)),
        (models.stepping_stone, (6.140373512, 9.077480799), (0.9980086556, 1.010036755)),
    ],
)
def test_critical_patch_numbers(factory, critical, growth):
    close([factory(k=k).closed_forms["critical_patches"]() for k in (1, 2)], critical)
    close([jp.demography(factory(n)).growth_rate for n in (6, 7)], growth)
    close(jp.demography(factory(4, k=2)).growth_rate, factory(4, k=2).closed_forms["growth_rate"]())


def test_time_varying_rates():
    for start, first, fifth in [
        ((0.72, 0.15), (0.3075, 0.54), (0.009987597652, 0.1583758027)),
        ((0.01, 0.57), (0.9291, 0.0033), (0.01282923833, 2.272526824e-5)),
        ((0.02, 0.29), (0.5539, 0.0122), (-0.003970363631, 0)),
    ]:
        close(tail(models.li(), 0, 6, start)[[1, 5]], [first, fifth])
    assert_allclose(tail(models.li(clip=False), 5, 1, (0.02, 0.29))[0, 1], -0.000747, atol=1e-6)
