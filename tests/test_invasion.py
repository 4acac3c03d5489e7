from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpop as jp
from tests.helpers import labels

pytestmark = pytest.mark.slow


def test_ricker_competition_whatever_the_resident_does():
    model, a21 = jp.models.ricker_competition(), np.linspace(0, 1.5, 7)
    found = jp.invasion(model, {"r1": [1.5, 2.2, 3.0], "a21": a21}, absent="N2")
    assert labels(found.isel(a21=0)) == ["equilibrium", "periodic", "chaotic"]
    assert_allclose(found.invasion_rate, np.tile(2.2 * (1 - a21), (3, 1)), atol=0.002)
    assert (abs(found.invasion_rate - 2.2 * (1 - a21)) <= 4 * found.invasion_error + 1e-12).all()


def test_a_structured_invader_against_the_closed_form():
    plant = jp.models.perennial()

    def step(x, own=0.0, other=0.5):
        established = 0.5 * jnp.exp(-0.01 * (x["resident"].sum() + x["mutant"].sum()))
        return {
            "resident": plant(x["resident"], pFF=own, p0=established, beta=0.0),
            "mutant": plant(x["mutant"], pFF=other, p0=established, beta=0.0),
        }

    model = jp.model(step, x0={"resident": np.ones(3), "mutant": np.ones(3)}, nonnegative=True)
    traits = [0.0, 0.3, 0.5]
    found = jp.invasion(model, {"own": traits, "other": traits}, absent="mutant")
    rate = plant.closed_forms["invasion_rate"]
    expected = np.log([[rate(pFF=own, invader=other) for other in traits] for own in traits])
    assert_allclose(found.invasion_rate, expected, atol=1e-8)


def test_growth_from_nothing_under_noise_is_the_mean_log_rate():
    model = jp.model(lambda x, key, r=0.1: x * jnp.exp(r - x + jax.random.normal(key)), x0=1.0)
    found = jp.invasion(model, {"r": [-0.2, 0.1]}, absent="x", steps=40_000)
    assert_allclose(found.invasion_rate, [-0.2, 0.1], atol=4 / 200)
    assert_allclose(found.invasion_error, 1 / 200, rtol=0.5)


def test_states_that_do_not_stay_at_zero_are_refused():
    with pytest.raises(ValueError, match="juveniles would not stay at zero"):
        jp.invasion(
            jp.model(lambda x: (x[1], 0.5 * x[1] + 1), x0=(1, 1), state=("juveniles", "adults")),
            absent="juveniles",
        )
    with pytest.raises(ValueError, match="did you mean 'N2'"):
        jp.invasion(jp.models.leslie_gower(), absent="n2")


def test_which_competitor_persists():
    over = {"c12": [0.5, 1.5], "c21": [0.5, 1.4]}
    atlas = jp.sweep(jp.models.leslie_gower(), over, measures=["regime", "persists"])
    # With equal growth, a species is excluded where the other's effect on it is over 1.
    assert atlas.persists.values.tolist()[0] == [[True, True], [True, False]]
    assert atlas.persists.values.tolist()[1][0] == [False, True]
    legend = jp.plot.persistence(atlas).get_legend()
    assert {text.get_text() for text in legend.get_texts()} == {"all", "N1", "N2"}


def test_the_command(command):
    printed = command("invasion ricker_competition r1=1:3:4 a21=0.1:1.6:4 --absent N2")
    assert "50.0% of the cells" in printed and Path("invasion.png").exists()
