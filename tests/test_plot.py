import io
import re

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.colors import rgb_to_hsv, to_rgb
from numpy.testing import assert_allclose
from scipy import ndimage

import jaxpop as jp
from jaxpop.plot.fields import fields
from jaxpop.plot.key import Chip
from jaxpop.plot.palette import CYCLE, REGIME_COLOURS, SIGNED, Palette
from tests.printing import faults_in


def chart(period, **others):
    """An atlas made by hand: 0 is chaos, and 1 an equilibrium."""
    regime = np.choose(np.minimum(period, 2), [jp.Regime[n] for n in LABELLED])
    coords = {name: np.linspace(0, 1, n) for name, n in zip("ab", period.shape, strict=True)}
    variables = {"regime": regime.astype(np.int8), "period": period, **others}
    return xr.Dataset({k: (("a", "b", "state")[: v.ndim], v) for k, v in variables.items()}, coords)


def lightness(colour):
    linear = ((np.array(to_rgb(colour)) + 0.055) / 1.055) ** 2.4
    return 116 * (linear @ [0.2126, 0.7152, 0.0722]) ** (1 / 3) - 16


LABELLED = ("CHAOTIC", "EQUILIBRIUM", "PERIODIC")


@pytest.fixture(scope="module")
def atlas():
    return jp.sweep(jp.models.two_age(), {"r": [35, 33, 27, 12, 10], "v": [0.1, 0.5]})


def test_each_cell_has_the_colour_of_its_legend_entry(atlas):
    ax = jp.plot.regimes(atlas)
    keys = {
        name: to_rgb(entry.colour if isinstance(entry, Chip) else entry.get_facecolor())
        for name, entry in ax.get_legend().entries.items()
        if entry
    }
    row = ["equilibrium", "quasiperiodic", "10", "chaotic", "3"]
    assert_allclose(ax.collections[0].get_array()[0], [keys[name] for name in row], atol=1e-6)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("r", "v")


@given(st.dictionaries(st.integers(2, 1024), st.integers(1, 1000), min_size=1, max_size=40))
def test_no_two_entries_share_a_colour_and_the_commonest_period_has_its_own(cells):
    palette = Palette({CYCLE + period: count for period, count in cells.items()})
    colours = [*REGIME_COLOURS.values(), *palette.periods.values(), palette.colour(CYCLE + 2000)]
    assert len(set(colours)) == len(colours) and max(cells, key=cells.get) in palette.periods


def test_a_cascade_of_long_periods_darkens_within_one_hue():
    colours = Palette({CYCLE + period: 1 for period in (18, 36, 72, 29)}).periods
    hues = {period: rgb_to_hsv(to_rgb(colour))[0] for period, colour in colours.items()}
    assert np.diff([lightness(colours[period]) for period in (18, 36, 72)]).max() < -6
    assert abs(hues[18] - hues[72]) < 0.08 < abs(hues[18] - hues[29])


def test_regions_carry_their_period_and_those_with_a_loss_are_hatched():
    period = np.repeat([[1], [1], [7], [0]], 20, 0).repeat(30, 1)
    persists = np.ones((80, 30, 2), bool)
    persists[:20, :, 1] = False
    ax = jp.plot.regimes(chart(period, persists=persists).assign_coords(state=["prey", "fox"]))
    assert not faults_in(ax.figure) and "fox lost" in ax.get_legend().entries
    shown = sorted((int(4 * text.get_position()[0]), text.get_text()) for text in ax.texts)
    assert shown == [(0, "1"), (1, "1"), (2, "7")]
    outline = ax.collections[1].get_paths()[0]
    assert outline.contains_point((0.1, 0.5)) and not outline.contains_point((0.4, 0.5))


def test_extinct_cells_do_not_stretch_the_lyapunov_scale():
    data = chart(np.array([[1, 1, 5, 0]] * 2), lyapunov=np.array([[-30, -9, -0.02, 0.3]] * 2))
    data.regime[:, :2] = jp.Regime.EXTINCT
    norm = jp.plot.lyapunov(data).collections[0].norm
    assert norm(-0.02) < 0.25 and norm(0.3) > 0.9


@pytest.mark.parametrize("draw", [jp.plot.lyapunov, jp.plot.dimension, jp.plot.values])
def test_every_map_takes_a_colour_map_and_limits(atlas, draw):
    data = atlas.period if draw is jp.plot.values else atlas
    mesh = draw(data, cmap="cividis", limits=(-1, 2)).collections[0]
    assert (mesh.cmap.name, mesh.norm.vmin, mesh.norm.vmax) == ("cividis", -1, 2)
    for bad, word in (({"cmap": "civids"}, "cividis"), ({"limits": (2, 1)}, "low below high")):
        with pytest.raises(ValueError, match=word):
            draw(data, **bad)


def tongue(slope, side):
    period, across = np.zeros((side, side), int), np.arange(side)
    period[across, (20 + slope * across).astype(int)] = 5
    return period


@given(st.floats(0, 0.9), st.integers(20, 140), st.booleans())
def test_a_tongue_one_cell_wide_survives_thinning_unbroken(slope, most, is_steep):
    period = tongue(slope, 300)
    thinned = fields(chart(period.T if is_steep else period), ["regime", "period"], most=most)
    pieces, count = ndimage.label(thinned.period.values == 5, np.ones((3, 3)))
    assert max(pieces.shape) <= most and count == 1
    assert pieces.any(0 if is_steep else 1)[1:-1].all() and pieces.astype(bool).mean() < 3 / most


@pytest.mark.parametrize("dpi", [25, 61])
def test_and_so_it_does_in_a_small_picture(dpi):
    ax = jp.plot.regimes(chart(tongue(0.37, 900)), legend=False, labels=False)
    ax.figure.savefig(file := io.BytesIO(), dpi=dpi)
    picture = plt.imread(io.BytesIO(file.getvalue()))[..., :3]
    pieces, count = ndimage.label(np.ptp(picture, axis=2) > 0.1, np.ones((3, 3)))
    assert count == 1 and pieces.any(0).mean() > 0.8


@pytest.mark.parametrize("width", ["single", "double"])
def test_facets_have_titles_one_key_and_one_scale(atlas, width):
    slices = [atlas, atlas.isel(r=[4] * 5).assign_coords(r=atlas.r)] * 2
    cube = xr.concat(slices, xr.DataArray([0.1, 0.2, 0.3, 0.4], dims="b"), data_vars="all")
    with jp.plot.journal(width):
        figure, maps = (jp.plot.facets(f, cube, "b") for f in (jp.plot.regimes, jp.plot.lyapunov))
        assert not faults_in(figure) and not faults_in(maps)
    assert figure.axes[1].get_title("left") == "(b) $b$ = 0.2"
    assert len(figure.legends) == 1 and not any(ax.get_legend() for ax in figure.axes)
    assert len(maps.axes) == 5
    assert (
        len({(ax.collections[0].norm.vmin, ax.collections[0].norm.vmax) for ax in maps.axes[:4]})
        == 1
    )
    with pytest.raises(ValueError, match="axis 'c'"):
        jp.plot.facets(jp.plot.regimes, cube, "c")


@pytest.mark.parametrize(("width", "least"), [("single", 55), ("double", 48)])
def test_an_atlas_has_lettered_panels_and_the_users_labels(atlas, width, least):
    with jp.plot.journal(width, labels={"r": "fecundity $r$"}):
        figure = jp.plot.atlas(atlas)
        assert not faults_in(figure)
    assert [ax.get_title("left")[:3] for ax in figure.axes] == ["(a)", "(b)", "(c)"]
    assert figure.axes[2].get_xlabel() == "fecundity $r$" and not figure.get_suptitle()
    assert figure.axes[0].yaxis.label.get_fontstyle() == "italic"
    assert min(ax.bbox.width for ax in figure.axes) / figure.dpi * 25.4 > least


def test_facets_and_labels_from_the_command_line(command, tmp_path):
    command("atlas two_age r=10:35:4 v=0.1:0.5:3 b=0.1:0.3:3")
    command("plot atlas.zarr --by b=0.1,0.3 --view lyapunov --label 'r=fecundity' -o a.svg")
    picture = (tmp_path / "a.svg").read_text()
    assert "(b) $b$ = 0.3" in picture and "(c)" not in picture and "fecundity" in picture
    assert "axis 'q'" in command("plot atlas.zarr --by q", fails=True)


def test_the_measure_of_a_figure_finds_each_kind_of_fault():
    ax = plt.subplots()[1]
    for x, words, size in [(0.5, "one", 9), (0.51, "two", 9), (0.1, "tiny", 5), (1.12, "edge", 9)]:
        ax.text(x, 0.5, words, size=size)
    assert faults_in(ax.figure) == ["small: tiny", "clipped: edge", "colliding: one, two"]


def test_the_lyapunov_map_diverges_at_zero(atlas):
    assert jp.plot.lyapunov(atlas).collections[0].norm(0.0) == 0.5


def test_figures_of_slices_and_odd_names(atlas):
    for data in (atlas, atlas.sel(v=0.1), atlas[["lyapunov"]], atlas.rename(r=r"$\nope$")):
        figure = jp.plot.atlas(data)
        figure.savefig(io.BytesIO(), dpi=30)
        assert figure.axes[0].has_data()


def test_a_log_spaced_axis_is_drawn_on_a_log_scale(atlas):
    assert jp.plot.dimension(atlas.assign_coords(r=np.geomspace(1, 99, 5))).get_xscale() == "log"


def test_what_cannot_be_drawn_is_explained(atlas):
    with pytest.raises(ValueError, match="select first"):
        jp.plot.atlas(atlas.expand_dims(b=[0.1, 0.2]))
    with pytest.raises(ValueError, match="no 'regime'"):
        jp.plot.regimes(atlas[["mean"]])


def test_regimes_stay_apart_in_grey():
    shown = [colour for regime, colour in REGIME_COLOURS.items() if regime]
    assert np.diff(sorted(map(lightness, shown))).min() > 6
    assert lightness(SIGNED(0.6)) < min(lightness(SIGNED(x)) for x in np.linspace(0, 0.5, 9)) - 6


@pytest.mark.parametrize(("width", "millimetres"), [("single", 85), ("double", 175), (120, 120)])
def test_a_figure_for_a_journal(atlas, width, millimetres):
    with jp.plot.journal(width):
        jp.plot.atlas(atlas).savefig(pdf := io.BytesIO(), format="pdf")
    points = float(re.search(rb"/MediaBox \[ 0 0 ([\d.]+)", pdf.getvalue())[1])
    assert_allclose(points / 72 * 25.4, millimetres)
    assert b"/Subtype /Image" in pdf.getvalue() and b"/Type3" not in pdf.getvalue()
