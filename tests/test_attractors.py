import io

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import comb

import jaxpop as jp
from tests.helpers import close, labels

models = jp.models
cubic = jp.model(lambda x, a=0.0: x + 0.5 * x * (1 - x**2) + a, x0=0.1)


def drawn(ax):
    ax.figure.savefig(io.BytesIO(), dpi=20)
    return ax


def kinds(found):
    names = np.array(found.attractor_regime.flag_meanings.split())[found.attractor_regime.values]
    return sorted(zip(names.tolist(), found.attractor_period.values.tolist(), strict=True))


def test_the_density_of_the_full_logistic_map_is_the_arcsine_law():
    diagram = jp.orbit_diagram(
        models.logistic(), {"r": [3.2, 4, 4.5]}, steps=100_001, bins=20, limits=(0, 1)
    )
    law = np.diff(2 / np.pi * np.arcsin(np.sqrt(np.linspace(0, 1, 21))))
    assert_allclose(diagram.density[1], law, atol=0.004)
    assert_allclose(diagram.outside, [0, 0, 1], atol=1e-4)
    assert_allclose(diagram.density[0].sum(), 1, rtol=1e-6)
    close(np.sort(diagram.samples[0, :2]), np.sort(np.roots([3.2**2, -3.2 * 4.2, 4.2])))


def test_any_function_of_the_state_on_a_log_scale():
    model, r = models.two_age(), np.array([3.0, 6.0])
    diagram = jp.orbit_diagram(model, {"r": r}, observe=jnp.sum, log=True, steps=10)
    total = model.closed_forms["equilibrium"](r=r).sum(1)
    assert_allclose(diagram.density.idxmax("value"), total, rtol=0.002)
    assert drawn(jp.plot.orbit_diagram(diagram)).get_ylabel() == "sum"


def test_inheritance_shows_hysteresis():
    a = np.linspace(-0.3, 0.3, 25)
    diagram = jp.orbit_diagram(cubic, {"a": a}, inherit="both")
    fold, side = 27**-0.5, np.sign(diagram.samples.isel(sample=0))
    assert_array_equal(side.sel(direction="up"), np.where(a > fold, 1, -1))
    assert_array_equal(side.sel(direction="down"), np.where(a < -fold, -1, 1))
    drawn(jp.plot.orbit_diagram(diagram))


@pytest.mark.slow
def test_an_inherited_start_leaves_extinction_and_unstable_equilibria():
    over = {"r": [-1, 0.5, 1.0, 2.1, 3.0], "K": np.arange(1.0, 7)}
    atlas = jp.sweep(models.ricker(), over, inherit="up", tile=10)
    assert labels(atlas.isel(K=3)) == [
        "extinct",
        "equilibrium",
        "equilibrium",
        "periodic",
        "chaotic",
    ]
    assert atlas.equals(jp.sweep(models.ricker(), over, inherit="up"))
    back = jp.sweep(models.logistic(), {"r": [2.5, 3.2, 4.5]}, inherit="down")
    assert labels(back) == ["equilibrium", "periodic", "diverged"]


@pytest.mark.slow
def test_the_basins_of_the_cubic_map():
    x = np.arange(-250, 251) / 100
    found = jp.basins(cubic, {"x": x})
    end = x.copy()
    with np.errstate(all="ignore"):
        for _ in range(200):
            end = end + 0.5 * end * (1 - end**2)
    reached = found.attractor_points.values[found.attractor, 0, 0]
    assert_allclose(reached[x != 0], np.where(np.abs(end) < 2, end, np.nan)[x != 0], atol=1e-9)
    assert found.attractor[250] == -1 and np.isnan(reached[np.abs(x) > 5**0.5]).all()
    assert found.attractor_lyapunov[0] == -np.inf  # both equilibria are superstable
    drawn(jp.plot.basins(found))


@pytest.mark.slow
def test_a_curved_boundary_and_its_entropy():
    def step(z):
        u = z[0] - z[1] ** 2
        return u + 0.3 * jnp.tanh(u) - 0.2 * u + (z[1] / 2) ** 2, z[1] / 2

    over = {"x": np.linspace(-1, 2, 40) + 0.003, "y": np.linspace(-1, 1, 30)}
    found = jp.basins(jp.model(step, x0=(0, 0), state=("x", "y")), over)
    right = over["x"][:, None] > over["y"] ** 2
    assert_array_equal(found.attractor_points.values[found.attractor, 0, 0] > 0, right)
    share = right.reshape(8, 5, 6, 5).mean((1, 3))
    share = share[(share > 0) & (share < 1)]
    entropy = -share * np.log(share) - (1 - share) * np.log(1 - share)
    close([found.basin_entropy, found.boundary_entropy], [entropy.sum() / 48, entropy.mean()])


@pytest.mark.slow
def test_phases_are_one_attractor_and_equal_periods_may_be_two():
    pair = jp.model(lambda x, r=3.2: r * x * (1 - x), x0=(0.3, 0.3), state=("x", "y"))
    side = np.linspace(0.05, 0.95, 12)
    found = jp.basins(pair, {"x": side, "y": side})
    assert kinds(found) == [("periodic", 2)] * 2  # in phase, and out of phase
    late = np.stack(np.meshgrid(side, side, indexing="ij"), -1)
    for _ in range(1000):
        late = 3.2 * late * (1 - late)
    close(found.attractor_points.values[found.attractor, found.phase], late)
    drawn(jp.plot.basins(found, phase=True))


@pytest.mark.slow
def test_chaos_in_bands_is_one_attractor_and_mirror_images_are_two():
    bands = jp.basins(models.logistic(), {"x": np.linspace(0.01, 0.99, 500)}, params={"r": 3.58})
    assert kinds(bands) == [("chaotic", 0)] and bands.fraction == 1
    odd = jp.model(lambda x: 2.5 * x - x**3, x0=0.1)
    mirrored = jp.basins(odd, {"x": np.linspace(-1.5, 1.5, 200)})
    assert kinds(mirrored) == [("chaotic", 0)] * 2 and (mirrored.fraction == 0.5).all()


def test_basins_refuse_a_parameter():
    with pytest.raises(ValueError, match="jp.multistability"):
        jp.basins(cubic, {"a": [0, 1]})


@pytest.mark.parametrize(
    ("model", "params", "expected"),
    [
        (models.two_age(), {"r": 30}, {3, 20}),
        (models.subadult_breeding(3), {"c": 2}, {0, 3}),
        pytest.param(models.subadult_breeding(4), {"c": 3}, {0, 4}, marks=pytest.mark.slow),
    ],
    ids=repr,
)
def test_coexisting_attractors_are_found_unprompted(model, params, expected):
    found = jp.multistability(model, params=params)
    assert set(found.attractor_period.values) == expected and found.attractors == 2


@pytest.mark.slow
def test_an_equilibrium_beside_divergence():
    found = jp.multistability(models.two_age_original(), params={"a": 1.05, "beta": 0})
    assert kinds(found) == [("diverged", 0), ("equilibrium", 1)]


def test_attractors_keep_their_identity_along_a_parameter():
    a = np.linspace(-0.3, 0.3, 25)
    found = jp.multistability(cubic, {"a": a}, region={"x": (-1.2, 1.2)})
    assert_array_equal(found.attractors, 1 + (np.abs(a) < 27**-0.5))
    present = found.identity.values >= 0
    assert_array_equal(
        found.identity.values[present], found.attractor_point.values[present][:, 0] > 0
    )
    drawn(jp.plot.multistability(found))


def test_the_rotation_number_just_past_a_neimark_sacker_curve():
    model = models.newborn_survival()
    for s in (0.1, 0.2):
        m = 1.002 * model.closed_forms["critical_m"](s=s)
        found = jp.oscillation(model, params={"s": s, "m": m}, transient=200_000)
        assert_allclose(np.cos(2 * np.pi * found.rotation_number), s - 0.5, atol=1e-3)
        assert_allclose(found.dominant_period * found.rotation_number, 1, atol=1e-4)


def test_arnold_tongues_of_the_circle_map():
    circle = jp.model(
        lambda x, w=0.3, K=0.0: (x + w - K / (2 * jnp.pi) * jnp.sin(2 * jnp.pi * x)) % 1, x0=0.1
    )
    found = jp.oscillation(circle, {"w": [0.05, 0.381966, 0.51], "K": [0, 0.9]}, steps=4000)
    assert_allclose(found.rotation_number[:, 0], found.w, atol=1e-3)
    assert_allclose([found.rotation_number[2, 1], found.dominant_period[2, 1]], [0.5, 2], atol=1e-6)
    assert np.isnan(found.rotation_number[0, 1])
    drawn(jp.plot.values(found.rotation_number))


def test_dimensions_from_the_orbit():
    henon = jp.fractal_dimensions(models.henon())
    assert_allclose([henon.correlation_dimension, henon.box_dimension], [1.21, 1.26], atol=0.05)
    assert (
        henon.correlation_fit > 0.995
        and henon.correlation_range[1] > 10 * henon.correlation_range[0]
    )
    others = jp.fractal_dimensions(models.two_age(), {"r": [10, 12, 27]})
    assert_allclose(
        [others.correlation_dimension, others.box_dimension], [[0, 1, 0]] * 2, atol=0.05
    )


def test_settling_times():
    model = jp.model(lambda x, a=0.5: 1 + a * (x - 1), x0=2.0)
    a = np.array([0.5, -0.9, 0.99, 0.9999, 1.5])
    expected = np.where(a < 0.999, np.ceil(np.log(1e-3) / np.log(np.abs(a))), np.nan)
    assert_array_equal(jp.settling_time(model, {"a": a}).settling_time, expected)


def test_the_extinction_probability_of_a_random_walk():
    walk = jp.model(
        lambda x, key, up=0.5: x + jnp.where(jax.random.uniform(key) < up, 1, -1), x0=3.0
    )
    found = jp.extinction(walk, {"up": [0, 0.5, 1]}, threshold=0.5, steps=21, replicates=4000)
    exact = 2 * sum(comb(21, k) for k in range(9)) / 2**21 + comb(21, 9) / 2**21  # by reflection
    low, high = found.extinction_interval[1]
    assert low < exact < high and high - low < 0.035
    assert_allclose(found.extinction_time[[0, 2]], [3, np.nan])
    assert_allclose(found.extinction_interval[2], [0, 3.8415 / 4003.84], atol=1e-7)


def test_the_commands(command):
    jp.orbit_diagram(models.logistic(), {"r": [3.2, 3.5]}, store="kept.zarr")
    assert "Wrote kept.png" in command("plot kept.zarr")
    assert "Wrote orbit.png" in command("orbit logistic r=2.8:3.9:30 --portraits 3.2,3.8")
    assert "period 20" in command("basins two_age r=30 juveniles=0.5:16:8 adults=0.5:5:8 --phase")
    assert "Wrote simulation.png" in command("simulate two_age r=26")


def test_a_circle_near_a_resonance_is_one_attractor():
    over = {"r": np.linspace(15, 22, 15), "v": np.linspace(0.15, 0.18, 14)}
    assert (jp.multistability(models.two_age(), over).attractors == 1).all()


def test_every_attractor_is_counted_and_the_commonest_are_listed():
    """The basins are the unit intervals, and the region has half of the first and of the last."""
    model = jp.model(lambda x: x + 0.1 * jnp.sin(2 * np.pi * x), x0=0.3)
    found = jp.multistability(model, region={"x": (0.01, 11.99)})
    assert (found.attractors, found.unassigned, found.sizes["attractor_id"]) == (12, 0, 8)
    found = jp.multistability(model, region={"x": (0.5, 11.5)}, max_attractors=10)
    np.testing.assert_allclose(np.sort(found.attractor_point.values.ravel()), np.arange(1.5, 11))
