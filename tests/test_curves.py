import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpop as jp
from tests.test_absence import parasitoid

models = jp.models


def part(curves, kind, period=1):
    chosen = curves.isel(vertex=(curves.kind == kind) & (curves.period == period))
    assert chosen.sizes["vertex"] > 20
    return chosen


def special(curves, kind, *names):
    chosen = curves.isel(special=(curves.special_kind == kind) & (curves.special_period == 1))
    return np.column_stack([chosen[f"special_{name}"] for name in names])


def test_the_two_curves_of_two_age_and_where_they_meet():
    model, v = models.two_age(), 0.2
    curves = jp.bifurcation_curves(
        model, {"b": (0, 3), "r": (0.5, 200)}, params={"v": v}, max_period=1
    )
    for kind in ("flip", "neimark_sacker"):
        curve = part(curves, kind)
        assert len(set(curve.curve.values)) == 1
        assert_allclose(curve.r, model.closed_forms[f"{kind}_r"](b=curve.b.values, v=v), rtol=1e-8)
    assert_allclose(part(curves, "transcritical").r, 1 - v, atol=1e-8)
    b = (2 + v) / (2 + v + v * v)
    meeting = [[b, model.closed_forms["flip_r"](b=b, v=v)]]
    assert_allclose(special(curves, "resonance_1_2", "b", "r"), meeting, rtol=1e-8)
    for kind, trace in (("resonance_1_3", -1), ("resonance_1_4", 0)):
        for b, r in special(curves, kind, "b", "r"):
            assert_allclose(
                v - b * model.closed_forms["equilibrium"](b=b, r=r, v=v)[0], trace, atol=1e-8
            )


def test_the_generalised_flip_of_two_age():
    curves = jp.bifurcation_curves(
        models.two_age(), {"b": (2, 20), "r": (0.6, 5)}, params={"v": 0.5}, max_period=1
    )
    assert_allclose(special(curves, "generalised_flip", "b"), [[4.75 / 0.625]], rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "name", "window", "kind"),
    [
        pytest.param(
            models.newborn_survival(), "m", (1, 200), "neimark_sacker", marks=pytest.mark.slow
        ),
        pytest.param(models.subadult_breeding(2), "c", (0.5, 6), "flip", marks=pytest.mark.slow),
        (models.subadult_breeding(3), "c", (0.5, 6), "neimark_sacker"),
        pytest.param(models.subadult_breeding(4), "c", (0.5, 6), "flip", marks=pytest.mark.slow),
        pytest.param(models.surviving_adults(), "m", (1, 200), "flip", marks=pytest.mark.slow),
    ],
    ids=repr,
)
def test_closed_form_curves_are_found(model, name, window, kind):
    curves = jp.bifurcation_curves(model, {"s": (0.02, 0.5), name: window}, max_period=1)
    curve = part(curves, kind)
    curve = curve.isel(vertex=curve.bounds_stability)
    assert_allclose(
        curve[name], model.closed_forms[f"critical_{name}"](s=curve.s.values), atol=1e-7, rtol=0
    )
    assert (curve.coefficient < 0).all() and np.isclose(curve[name].max(), window[1])


@pytest.mark.slow
def test_the_curves_of_henon_cycles():
    curves = jp.bifurcation_curves(models.henon(), {"a": (-0.6, 2), "b": (-0.4, 0.4)}, max_period=2)
    for kind, period, formula in [
        ("fold", 1, lambda b: -((1 - b) ** 2) / 4),
        ("flip", 1, lambda b: 3 * (1 - b) ** 2 / 4),
        ("flip", 2, lambda b: (1 - b) ** 2 + (1 + b) ** 2 / 4),
    ]:
        curve = part(curves, kind, period)
        assert_allclose(curve.a, formula(curve.b), atol=1e-9)
    assert curves.sizes["curve_id"] == 3


@pytest.mark.slow
def test_strong_resonances_and_a_fold_flip_of_henon():
    curves = jp.bifurcation_curves(
        models.henon(), {"a": (-1.5, 3.5), "b": (-1.2, 1.2)}, max_period=1
    )
    for kind, place in [
        ("resonance_1_1", (-1, -1)),
        ("resonance_1_2", (3, -1)),
        ("resonance_1_3", (1.25, -1)),
        ("resonance_1_4", (0, -1)),
    ]:
        assert_allclose(special(curves, kind, "a", "b"), [place], atol=1e-8)


@pytest.mark.slow
def test_a_cusp_and_a_fold_flip():
    def step(x, a=0.0, b=0.0):
        return x[0] + 0.2 * (a + b * x[0] - x[0] ** 3), -(0.5 + b) * x[1]

    curves = jp.bifurcation_curves(
        jp.model(step, x0=(0.5, 0.1)), {"a": (-1, 1), "b": (-0.4, 1)}, max_period=1
    )
    fold = part(curves, "fold")
    assert_allclose(27 * fold.a**2, 4 * fold.b**3, atol=1e-9)
    assert_allclose(special(curves, "cusp", "a", "b"), [[0, 0]], atol=1e-8)
    assert_allclose(abs(special(curves, "fold_flip", "a", "b")), [[54**-0.5, 0.5]] * 2, atol=1e-8)


@pytest.mark.slow
def test_a_chenciner_point():
    def step(x, a=0.0, d=0.0):
        z = jnp.exp(1j) * (x[0] + 1j * x[1]) * (1 + a + (d - 0.1) * (x @ x) - (x @ x) ** 2)
        return z.real, z.imag

    curves = jp.bifurcation_curves(
        jp.model(step, x0=(0.1, 0.1)), {"a": (-0.2, 0.1), "d": (-0.5, 0.5)}, max_period=1
    )
    assert_allclose(special(curves, "chenciner", "a", "d"), [[0, 0.1]], atol=1e-8)


@pytest.mark.slow
def test_tongue_edges_lie_on_the_colour_boundaries(command):
    model = models.two_age()
    curves = jp.bifurcation_curves(model, {"r": (10, 40), "v": (0.25, 0.5)}, max_period=4)
    edges = part(curves, "fold", 4)
    crossings = np.sort([edges.v[i] for i in np.flatnonzero(np.isclose(edges.r, 40))])
    assert len(crossings) == 2
    around = (crossings[:, None] + [-1e-3, 1e-3]).ravel()
    assert jp.sweep(model, {"r": [40], "v": around}).period.values.tolist()[0][1:3] == [4, 4]
    assert (jp.sweep(model, {"r": [40], "v": around[[0, 3]]}).period != 4).all()
    assert "Wrote atlas.png" in command(
        "atlas two_age r=10:40:4 v=0.25:0.5:4 --curves --curve-period 1"
    )


@pytest.mark.slow
def test_unstable_cycles_on_a_boundary_can_be_left_out():
    # Alone, N1 flips at r1 = 2. That cycle is stable only where N2 cannot invade: a21 > 1.
    model, window = jp.models.ricker_competition(), {"r1": (1.5, 2.4), "a21": (0.3, 1.7)}
    for boundary, lowest in ((True, 0.3), (False, 1)):
        found = jp.bifurcation_curves(model, window, max_period=1, boundary=boundary)
        alone = (found.kind == "flip") & (abs(found.point.sel(state="N2")) < 1e-9)
        np.testing.assert_allclose(found.r1[alone], 2)
        np.testing.assert_allclose(found.a21[alone].min(), lowest, atol=0.05)


@pytest.mark.slow
def test_the_curves_that_codimension_two_points_imply():
    """The two-cycle is stable in a sliver that no atlas shows. `branch` meets it at r = 3."""
    model = parasitoid("plain", nonnegative=True)
    found = jp.bifurcation_curves(model, {"r": (0.1, 4), "c": (0.5, 6)}, max_period=2)
    line = jp.branch(model, "c", (0.5, 6), params={"r": 3, "c": 2}, max_period=2)
    for kind in ("flip", "fold"):
        (c,) = line.event_parameter[(line.event_kind == kind) & (line.event_period == 2)]
        curve = found.isel(vertex=((found.kind == kind) & (found.period == 2)).values)
        curve = curve.isel(vertex=(abs(curve.c - c) < 0.1).values & (abs(curve.r - 3) < 0.2).values)
        curve = curve.isel(vertex=(abs(curve.point[:, 1]) > 1e-6).values).sortby("r")
        assert abs(c - 1.55155) < 1e-4 and abs(np.interp(3, curve.r, curve.c) - c) < 1e-4
    meeting = abs(found.special_r - 2.0398) + abs(found.special_c - 0.9089) < 1e-3
    assert set(found.special_kind[meeting].values) == {"transcritical_flip"}
