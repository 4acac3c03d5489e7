import numpy as np
import pytest

import jaxpop as jp
from tests.helpers import close, equilibrium_of, from_peak, linearisation, radius, tail

models = jp.models


def test_linear_forms():
    model = models.linear_adult_breeding()
    close(model.closed_forms["R0"](), 3)
    close(jp.demography(model).growth_rate, 1.304821418)
    longer = models.linear_subadult_breeding(k=3)
    matrix = jp.demography(longer, params={"f": 3.0}).matrix.values
    births = np.outer(np.eye(5)[0], matrix[0])
    close(jp.demography(matrix, fecundity=births).R0, 0.5 * 0.8**3 * (3 + 0.6 * 5 / 0.4))
    close(longer.closed_forms["R0"](f=3), 0.5 * 0.8**3 * 10.5)


@pytest.mark.parametrize(
    ("factory", "point", "modulus", "poly"),
    [
        (
            models.adult_survival,
            (133.3333333, 66.66666667, 80),
            0.7854807549,
            [1, -1 / 5.4, 0, -2 / 5.4],
        ),
        (models.breeding_success, (200, 100, 200), 0.8054986906, [1, -0.6, 0, -0.4 / 3]),
        (models.newborn_survival, (600, 100, 200), 0.8448067523, [1, -0.6, 0.4 * 2 / 3, -0.4]),
    ],
)
def test_default_equilibria(factory, point, modulus, poly):
    found, jacobian = equilibrium_of(factory())()
    close(found, point)
    close(radius(jacobian), modulus)
    close(np.poly(jacobian), poly)
    close(tail(factory(), 1000, 1)[0], point)


def test_the_neimark_sacker_curve_of_newborn_survival():
    model = models.newborn_survival()
    at, forms = equilibrium_of(model), model.closed_forms
    for s, c in [(0.1, 1.306451613), (0.2, 2.285714286), (0.25, 4.5)]:
        close(forms["critical_c"](s=s), c)
        multipliers = np.linalg.eigvals(at(s=s, m=forms["critical_m"](s=s))[1])
        leading = multipliers[np.abs(multipliers).argmax()]
        close([abs(leading), leading.real], [1, s - 0.5])
    assert np.isfinite(forms["critical_c"](s=[0.2928932, 0.2928933])).tolist() == [True, False]


@pytest.mark.parametrize(
    ("k", "critical"),
    [
        (2, (1.157142857, 1.313636364, 4.9)),
        (3, (1.251031343, 1.474136499, 9.826926929)),
        (4, (1.157142857, 1.313636364, 4.9)),
    ],
)
def test_stability_boundaries_of_subadult_breeding(k, critical):
    model = models.subadult_breeding(k)
    at = equilibrium_of(model)
    close(model.closed_forms["critical_c"](s=[0.1, 0.15, 0.3]), critical)
    for s, c in zip((0.1, 0.15, 0.3), critical, strict=True):
        close(radius(at(s=s, c=c)[1]), 1)
    limit = 0.3176721962 if k == 3 else 1 / 3
    assert np.isfinite(
        model.closed_forms["critical_c"](s=[limit - 1e-8, limit + 1e-8])
    ).tolist() == [True, False]


def test_the_polynomial_with_unequal_breeding():
    s, c1, c2 = 0.3, 2.0, 3.5
    R0 = c1 + c2 * s / (1 - s)
    jacobian = equilibrium_of(models.subadult_breeding(3))(s=s, c1=c1, c2=c2)[1]
    close(np.poly(jacobian), [1, -s, 0, -c1 / R0, (1 - s) * (1 - 1 / R0) + s * (c1 - c2) / R0])


@pytest.mark.parametrize(
    ("k", "c", "start", "adults"),
    [
        (2, 2, "ones", (4.594083613, 1.072583054)),
        (3, 2, "ones", None),
        (3, 2, "cohort", (25.26856479, 4.102646389, 1.012088609)),
        (3, 2.46, "ones", None),
        (4, 1.4, "ones", (1.172057852, 0.4946088147)),
        (4, 1.52, "ones", (2.370991623, 0.6477008971, 1.253574611, 0.5776557437)),
        (4, 1.6, "ones", None),
        (4, 3, "ones", None),
        (4, 3, "cohort", (400.9267484, 60.59126831, 9.554050897, 2.002249008)),
    ],
)
def test_attractors(k, c, start, adults):
    x0 = np.ones(k + 1) if start == "ones" else 10 * np.eye(k + 1)[0]
    series = tail(models.subadult_breeding(k), 100_000, 256, x0, c=c)[:, -1]
    if adults:
        close(from_peak(series[: len(adults)]), adults)
    else:
        assert min(np.abs(series[p:] - series[:-p]).max() for p in range(1, 65)) > 1e-4


def test_the_three_cycle_is_reached_from_ones_at_2_48():
    series = tail(models.subadult_breeding(3), 100_000, 6, c=2.48)[:, -1]
    close(series[3:], series[:3])
    assert series.max() > 10 * series.min()


def test_theorem_5_1_is_false():
    close(tail(models.subadult_breeding(2), 20, 1, (1, 0, 0), s=0, c=2)[0], (1024, 0, 512))
    reduced = jp.model(lambda x: (2 * x[2] / (1 + x[2]), x[0], x[1]), x0=(1, 1e-6, 1e-6))
    third = jp.model(lambda x: reduced(reduced(reduced(x))), x0=(1, 0, 0))
    close(np.sort(np.linalg.eigvals(linearisation(third)(third.x0)[1])), (0.5, 2, 2))
    close(tail(reduced, 300, 1)[0], (1, 1, 1))
