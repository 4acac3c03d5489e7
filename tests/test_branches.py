import io

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpop as jp
from tests.helpers import close, two_age_first_loss

models = jp.models


def events(found):
    return list(
        zip(found.event_kind.values.tolist(), found.event_period.values.tolist(), strict=True)
    )


def test_the_logistic_cascade():
    found = jp.branch(models.logistic(), "r", (0.5, 3.57), params={"r": 2.5})
    assert events(found) == [("branch_point", 1), *(("flip", 2**n) for n in range(7))]
    r = found.event_parameter.values
    assert_allclose(r[:3], [1, 3, 1 + np.sqrt(6)], atol=1e-9)
    assert_allclose((r[-2] - r[-3]) / (r[-1] - r[-2]), 4.669, atol=0.01)
    close(found.event_coefficient[1], -9)  # -(f''/2)² - f'''/6
    assert set(found.event_criticality.values[1:]) == {"supercritical"}
    fixed = found.isel(vertex=found.branch.values == 0)
    assert_allclose(fixed.point[:, 0], 1 - 1 / fixed.r, atol=1e-9)
    assert (fixed.stable == (abs(fixed.r - 2) < 1 - 1e-9)).all()
    for picture in (jp.plot.branch, jp.plot.multipliers):
        picture(found).figure.savefig(io.BytesIO(), dpi=20)


def test_starting_on_a_cycle_finds_its_parent():
    found = jp.branch(models.logistic(), "r", (2.5, 3.4), period=2, params={"r": 3.2})
    assert events(found) == [("flip", 1)] and set(found.period.values) == {1, 2}
    assert_allclose(found.event_parameter, 3, atol=1e-9)


def test_a_fold_is_passed():
    found = jp.branch(models.logistic(), "r", (3.8, 3.84), period=3, params={"r": 3.835})
    assert events(found) == [("fold", 3)] and set(found.stable.values) == {True, False}
    assert_allclose(found.event_parameter, 1 + np.sqrt(8), atol=1e-10)


def test_ricker():
    found = jp.branch(models.ricker(), "r", (1, 2.66))
    assert_allclose(found.event_parameter, [2, 2.52646773, 2.65635327], atol=1e-8)


@pytest.mark.parametrize(
    ("k", "c", "period", "x0", "expected"),
    [
        (3, 2, 3, (10, 0, 0, 0), [("fold", 3, 1.617646)]),
        (4, 3, 4, (10, 0, 0, 0, 0), [("fold", 4, 1.658249)]),
        (
            4,
            1.2,
            1,
            None,
            [("flip", 1, 1.313636364), ("flip", 2, 1.467376), ("neimark_sacker", 4, 1.574935)],
        ),
    ],
)
def test_subadult_breeding(k, c, period, x0, expected):
    found = jp.branch(
        models.subadult_breeding(k), "c", (1, 3), period=period, params={"c": c}, x0=x0
    )
    for kind, length, value in expected:
        nearest = found.isel(event=abs(found.event_parameter - value).argmin("event"))
        assert (nearest.event_kind, nearest.event_period) == (kind, length)
        assert_allclose(nearest.event_parameter, value, atol=6e-7)


def test_striped_bass():
    found = jp.branch(models.striped_bass(), "L", (1, 2.8))
    assert events(found) == [("neimark_sacker", 1)]
    assert_allclose(found.event_parameter, 2.622762295, atol=1e-8)


def test_the_subcritical_flip_with_beta_zero():
    found = jp.branch(models.two_age_original(), "a", (0.5, 1.2), params={"a": 1.0, "beta": 0})
    assert events(found) == [("branch_point", 1), ("flip", 1)]
    assert_allclose(found.event_parameter, [0.9, 1.079456492], atol=1e-8)
    assert found.event_criticality[1] == "subcritical" and found.point.min() > -1e-7


def test_a_neutral_saddle_is_no_event():
    found = jp.branch(
        models.two_age(), "r", (1, 100), params={"b": 2, "v": 0.2, "r": 2}, switch=False
    )
    assert events(found) == [("flip", 1)]
    saddle = jp.model(lambda x, a=0.3: (2 * x[0] - 1, a * x[1]), x0=(1, 0))
    assert events(jp.branch(saddle, "a", (0.2, 0.9))) == []


def test_the_coefficient_of_a_known_normal_form():
    def step(x, a=-0.1, d=-0.7):
        z = jnp.exp(1j) * (x[0] + 1j * x[1]) * (1 + a + d * (x @ x))
        return z.real, z.imag

    for d, verdict in [(-0.7, "supercritical"), (0.3, "subcritical")]:
        found = jp.branch(jp.model(step, x0=(0.1, 0)), "a", (-0.2, 0.2), params={"d": d})
        close(found.event_coefficient, 2 * d)  # a unit eigenvector makes |x|² = 2 |z|²
        assert found.event_criticality == verdict


def test_a_pitchfork_from_either_branch():
    model = jp.model(lambda x, a=0.3: x + a * x - x**3, x0=0.5)
    for a in (0.3, -0.3):
        found = jp.branch(model, "a", (-0.5, 0.5), params={"a": a})
        assert events(found) == [("branch_point", 1)] and found.sizes["branch_id"] == 2
        assert_allclose(
            [found.event_parameter[0], found.point.min(), found.point.max()],
            [0, -(0.5**0.5), 0.5**0.5],
            atol=1e-8,
        )


def test_an_isola_closes():
    model = jp.model(lambda x, a=0.0: x + 0.1 * (1 - a**2 - (x - 2) ** 2), x0=3.0)
    found = jp.branch(model, "a", (-2, 2))
    assert_allclose(found.event_parameter, [-1, 1], atol=1e-10)
    assert set(found.stop_reason.values.ravel()) == {"closed a loop"}


def test_a_stall_returns_what_it_has():
    model = jp.model(lambda x, a=0.0: 0.5 * x + jnp.where(a < 0.5, a, jnp.nan), x0=1.0)
    found = jp.branch(model, "a", (0, 1))
    assert found.stop_reason.values[0, 1].startswith("stalled")
    assert_allclose(found.a.max(), 0.5, atol=1e-6)


def test_a_line_of_two_cycles_is_degenerate():
    for period in (1, 2):
        found = jp.branch(models.semelparous(5, 2), "m", (1.5, 3), period=period, transient=20_000)
        assert found.degenerate.all() and found.sizes["event"] == 0


def test_sensitivities_against_closed_forms():
    model, step = models.two_age(), 1e-6
    found = jp.branch(model, "r", (5, 20))
    moves = jp.sensitivity(model, found.isel(event=0))
    by_v = (two_age_first_loss(0.2, 0.1 + step) - two_age_first_loss(0.2, 0.1 - step)) / (2 * step)
    close(moves.threshold_sensitivity.sel(parameter="v"), by_v, 7)

    at_ten = jp.sensitivity(model, params={"r": 10}).sel(parameter="r")
    close(at_ten.point_elasticity, 1 / np.log(10 / 0.9))
    close(at_ten.spectral_radius_sensitivity, 0.9 * 0.98 / 1.18 / 10 / (2 * 0.9485975495))

    threshold = jp.branch(model, "r", (0.5, 5)).isel(event=0)  # r = 1 - v
    assert_allclose(
        jp.sensitivity(model, threshold).threshold_sensitivity, [np.nan, -1, 0], atol=1e-6
    )


def test_the_sensitivity_of_a_fold():
    model = jp.model(lambda x, h=0.1, p=(1.0, 2.0): x + p[0] * x * (1 - x / p[1]) - h, x0=2.0)
    moves = jp.sensitivity(model, jp.branch(model, "h", (0, 1)).isel(event=0))  # h = p0 p1 / 4
    assert_allclose(moves.threshold_elasticity.sel(parameter=["p[0]", "p[1]"]), 1, atol=1e-7)
    assert np.isnan(moves.point_sensitivity).all()


def test_the_command(command):
    printed = command("branch logistic r=2.5:3.5")
    assert "3.449489743  flip" in printed and "Wrote branch.png" in printed
