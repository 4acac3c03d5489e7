import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import jaxpop as jp
from tests.helpers import close, noisy_ricker, two_age_first_loss


def meaning(variable):
    return np.array(variable.flag_meanings.split())[variable.values]


def test_a_stability_map(tmp_path):
    model = jp.models.two_age()
    over = {"r": np.geomspace(0.3, 2000, 60), "b": np.linspace(0, 3, 25)}
    found = jp.equilibria(model, over, params={"v": 0.5})
    r, b = np.meshgrid(*over.values(), indexing="ij")
    top = found.isel(solution=0)
    assert_allclose(top.point, model.closed_forms["equilibrium"](r=r, b=b, v=0.5), atol=1e-9)
    assert (found.solutions == 1 + (r > 0.5)).all()
    assert (top.stable == (r < two_age_first_loss(b, 0.5))).all()
    assert set(meaning(top.instability)[~top.stable & (b > 1)]) == {"flip"}
    assert set(meaning(top.instability)[~top.stable & (b < 0.4)]) == {"neimark_sacker"}
    assert set(meaning(found.instability)[r > 0.5, 1]) == {"fold"}
    stored = jp.equilibria(model, over, params={"v": 0.5}, store=tmp_path / "e.zarr", tile=200)
    xr.testing.assert_equal(stored, found)


@pytest.mark.slow
@pytest.mark.parametrize(("period", "count"), [(2, 1), (3, 2), (4, 3), (5, 6), (6, 9)])
def test_every_cycle_of_the_full_logistic_map(period, count):
    found = jp.equilibria(jp.models.logistic(), period=period, params={"r": 4})
    assert found.sizes["solution"] == count  # the number of binary Lyndon words
    close(found.spectral_radius, 2.0**period, 7)


def test_no_solution_is_a_flag():
    found = jp.equilibria(jp.models.logistic(), {"r": [2.9, 3.2]}, period=2)
    assert meaning(found.status).tolist() == ["not_converged", "found"]
    assert np.isnan(found.point[0]).all()
    close(found.multipliers[1].real, 4 + 2 * 3.2 - 3.2**2)


@pytest.mark.slow
def test_an_allee_threshold_is_found():
    found = jp.equilibria(jp.models.folsomia())
    assert_allclose(found.point.sum("state"), [596.4235256, 41.12590734, 0], atol=1e-6)
    assert found.stable.values.tolist() == [True, False, True]


def test_a_periodic_model_is_analysed_through_its_period_map():
    model = jp.models.time_varying(jp.models.beverton_holt(), {"K": [100.0, 50.0]})
    found = jp.equilibria(model, params={"lam": 2})
    close(found.point[0], 60)  # 1/N obeys u' = u/2 + 1/(2K)
    close(found.spectral_radius, [0.25, 4])


@pytest.mark.parametrize(
    ("model", "message"),
    [(noisy_ricker, "stochastic"), (jp.models.li(periodic=False), "forcing_period")],
)
def test_driven_models_are_refused(model, message):
    name = next(iter(model.params)) + ("[0]" if model.name == "li" else "")
    for analysis in (jp.equilibria, lambda m: jp.branch(m, name, (1, 2)), jp.sensitivity):
        with pytest.raises(ValueError, match=message):
            analysis(model)
