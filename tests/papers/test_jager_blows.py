import numpy as np
from numpy.testing import assert_allclose

import jaxpop as jp
from tests.helpers import close, equilibrium_of, from_peak, radius, tail

semelparous = jp.models.semelparous


def test_the_linear_example_is_reducible():
    result = jp.demography([[0, 1.86, 0], [0.7, 0, 0], [0, 0.93, 0]])
    close(result.growth_rate, 1.141052146)
    assert not result.irreducible


def test_one_density_dependent_survival():
    point, jacobian = equilibrium_of(semelparous(3, 1))()
    close(point, (60.4, 32.47311828, 30.2))
    close(radius(jacobian), 0.8763841367)


def test_two_density_dependent_survivals():
    for n, modulus in [(4, 0.9207661944), (5, 1), (6, 0.9863004518)]:
        close(radius(equilibrium_of(semelparous(n, 2))(m=4, p=np.ones(n - 1))[1]), modulus)
    model = semelparous(5, 2)
    close(model.closed_forms["R0"](), 1.1201184)
    close(model.closed_forms["equilibrium"]()[-1], 5.835646169)
    close(from_peak(tail(model, 20_000, 2)[:, -1]), (6.168002233, 5.504330537))
    other = tail(model, 20_000, 2, (20, 5, 5, 5, 5))[:, -1]
    close(np.prod(1 + 0.01 * other), 1.1201184)
    assert abs(other.max() - 6.168) > 0.1


def test_three_density_dependent_survivals():
    model = semelparous(5, 3)
    point, jacobian = equilibrium_of(model)()
    close(
        [model.closed_forms["R0"](), point[-1], radius(jacobian)],
        (1.49516928, 7.174203896, 1.001195445),
    )
    adults = tail(model, 50_000, 20_000)[:, -1]
    assert_allclose([adults.min(), adults.max()], (2.336, 14.620), atol=1e-3)


def test_surviving_adults():
    model = jp.models.surviving_adults()
    at = equilibrium_of(model)
    point, jacobian = at()
    close(point, (95000, 2375, 1900, 1900))
    close(radius(jacobian), 0.8733497049)
    close(np.poly(jacobian), [1, -0.5, 0, 0.5 * (1 - 1 / 20), -0.5])
    for s, n in [(0.1, 11.57142857), (0.2, 8), (0.3, 16.33333333)]:
        close(model.closed_forms["critical_n"](s=s), n)
        close(np.linalg.eigvals(at(s=s, m=n / 0.2)[1]).real.min(), -1)
    close(radius(at(s=0.1, m=10 / 0.2)[1]), 0.9753551468)
