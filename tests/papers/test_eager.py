import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxpop as jp
from tests.helpers import close, equilibrium_of, radius, tail

lure, thistle = jp.models.lure, jp.models.platte_thistle


def test_the_two_stage_counterexample():
    model = lure()
    point, jacobian = equilibrium_of(model)()
    close([model.closed_forms["p_e"](), model.closed_forms["p_d"]()], (0.1, 0.0125))
    close(point, (0.1, 1 / 15))
    close(jacobian, [[-0.8, 1.35], [0.5, 0.25]])
    close(model.closed_forms["spectral_radius"](), 1.25)
    cycle = tail(model, 5000, 2)
    close(
        cycle[np.argsort(-cycle[:, 0])],
        [(0.5966907073, 0.09465705042), (0.02830929271, 0.3220096162)],
    )


def test_the_three_stage_counterexample():
    point, jacobian = equilibrium_of(
        lure(np.diag([0.5, 0.5], -1), (1, 0, 0), (0, 18, 4), (0, 0, 320))
    )()
    close(point, (0.1, 0.05, 0.025))
    close(np.linalg.eigvals(jacobian).real.min(), -1.186714217)


@pytest.mark.parametrize(
    ("params", "verdict"),
    [
        ({"alpha": 0.09}, "extinct"),
        ({"d": (0, 0)}, "globally stable"),
        ({"d": (0, 150)}, "globally stable"),
        ({"d": (5, 0)}, "globally stable"),
        ({"d": (15, 0)}, "locally stable only"),
        ({}, "unstable"),
    ],
)
def test_which_theorem_applies(params, verdict):
    assert lure().closed_forms["theorem"](**params).verdict == verdict


power_model = lure(response="power")
power_equilibrium = equilibrium_of(power_model)


@given(a=st.floats(0.1, 0.9), d=st.floats(0, 9.9))
def test_the_power_response_is_stable_when_p_e_is_below_p_d(a, d):
    modulus = radius(power_equilibrium(a=a, d=(d, 0))[1])
    close(power_model.closed_forms["spectral_radius"](a=a, d=(d, 0)), modulus)
    assert modulus < 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("competition", "p_d", "threshold", "totals", "radii", "top"),
    [
        (
            "size",
            0.7154617,
            33.11724,
            (416.5500, 244.5322, 170.9818, 106.7596),
            (0.629634, 0.742419, 0.767196, 0.784376),
            0.8070,
        ),
        (
            "shifted",
            0.2762192,
            12.78562,
            (397.9994, 145.2052, 87.38733, 48.64687),
            (0.653458, 0.783391, 0.798140, 0.806753),
            0.8164,
        ),
    ],
)
def test_platte_thistle(competition, p_d, threshold, totals, radii, top):
    model = thistle(competition)
    forms, at = model.closed_forms, equilibrium_of(model)
    close(forms["R0"]() * forms["p_e"](), 0.2902074798)
    close(
        [forms["p_e"](), forms["p_d"](), forms["p_d"]() / forms["p_e"]()],
        (0.02160390, p_d, threshold),
        6,
    )
    close(thistle(competition, cells=50).closed_forms["p_e"](), forms["p_e"](), 7)
    for delta, total, modulus in zip((1, 25, 50, 100), totals, radii, strict=True):
        point, jacobian = at(delta=delta)
        close([point.sum(), radius(jacobian)], (total, modulus), 6)
        for plants in (50, 500):
            close(tail(model, 300, 1, plants / 100 * model.x0, delta=delta)[0], point)
    assert_allclose(forms["spectral_radius"](delta=1e6), top, atol=1e-4)
    expected = "globally stable" if competition == "shifted" else "locally stable only"
    assert forms["theorem"]().verdict == expected


def test_the_seed_intercept_of_the_book_code():
    close(thistle(seed_intercept=-0.55).closed_forms["p_e"](), 0.05421, 4)
