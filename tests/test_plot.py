import io
import re

import numpy as np
import pytest
from matplotlib.colors import to_rgb
from numpy.testing import assert_allclose

import jaxpop as jp
from jaxpop.plot.palette import REGIME_COLOURS, SIGNED, period_colour


@pytest.fixture(scope="module")
def atlas():
    return jp.sweep(jp.models.two_age(), {"r": [35, 33, 27, 12, 10], "v": [0.1, 0.5]})


def test_each_cell_has_the_colour_of_its_legend_entry(atlas):
    ax = jp.plot.regimes(atlas)
    legend = ax.get_legend()
    keys = {
        name: to_rgb(patches[0].get_facecolor()) for name, patches in legend.jaxpop_entries.items()
    }
    row = ["equilibrium", "quasiperiodic", "period 10", "chaotic", "period 3"]
    assert_allclose(ax.collections[0].get_array()[0], [keys[name] for name in row], atol=1e-6)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("r", "v")


def test_no_two_labels_share_a_colour():
    colours = [*map(to_rgb, REGIME_COLOURS.values()), *map(period_colour, range(2, 65))]
    assert len({tuple(colour) for colour in colours}) == len(colours)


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
    def lightness(colour):
        linear = ((np.array(to_rgb(colour)) + 0.055) / 1.055) ** 2.4
        return 116 * (linear @ [0.2126, 0.7152, 0.0722]) ** (1 / 3) - 16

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
