import numpy as np
from hypothesis import given
from hypothesis import strategies as st

import jaxpop as jp
from tests.helpers import close, equilibrium_of, radius, tail

scaled, original = jp.models.two_age(), jp.models.two_age_original()
at = equilibrium_of(scaled)
JUVENILES_ONLY = dict(s=1.0, alpha=1.0, beta=0.0, v=0.1)


def test_the_equilibrium():
    point, jacobian = at(r=10, v=0.1, b=0.2)
    close(point, (1.836568685, 2.040631872))
    close(np.poly(jacobian), (1, 0.2673137369, 0.8998373109))
    close(radius(jacobian), 0.9485975495)


def test_first_losses_of_stability():
    b, v = np.array([(0, 0.1), (0.2, 0.1), (0.9, 0.5), (2, 0.5)]).T
    close(
        scaled.closed_forms["critical_r"](b=b, v=v),
        (7.431669982, 11.43397970, 1360.957437, 3.694528049),
    )


@given(b=st.floats(0, 5), v=st.floats(0.05, 0.6))
def test_the_boundary_has_a_multiplier_of_modulus_one(b, v):
    forms = scaled.closed_forms
    close(radius(at(r=forms["critical_r"](b=b, v=v), v=v, b=b)[1]), 1)
    flips_first = forms["flip_r"](b=b, v=v) < forms["neimark_sacker_r"](b=b, v=v)
    assert flips_first == (b > (2 + v) / (2 + v + v * v))


def test_the_original_parameters_rescale_to_two_age():
    a, s, alpha, beta = 24.0, 0.5, 0.001, 0.01
    units = np.array([beta * s, beta])
    orbit = tail(original, 0, 50, 1 / units, a=a, s=s, alpha=alpha, beta=beta)
    close(orbit * units, tail(scaled, 0, 50, r=a * s, b=alpha / (beta * s)))


def test_beta_zero():
    close(original.closed_forms["critical_a"](**JUVENILES_ONLY), 1.079456492)
    close(tail(original, 20_000, 1, a=1.05, **JUVENILES_ONLY)[0], (0.1541506798, 0.1712785331))
    for a, start in [(1.05, (20, 1)), (1.5, (1, 1))]:
        adults = tail(original, 2000, 4, start, a=a, **JUVENILES_ONLY)[:, 1]
        close(adults[2:] / adults[:2], a + 0.01)
