"""The regime chart as a bare image with one pixel a cell, at any size."""

from __future__ import annotations

import os

import numpy as np
import xarray as xr
from PIL import Image

from jaxpop.atlas.store.strips import strips
from jaxpop.plot.canvas import require
from jaxpop.plot.palette import DARKEST_PERIOD, cell_colours
from jaxpop.regimes import Regime

MOST_PIXELS = 2**31


def pixels(data: xr.Dataset, path: str | os.PathLike[str]) -> None:
    """Write the regime chart as a PNG with one pixel a cell, the first axis running across.

    It takes a byte of memory a cell, and reads a store a strip at a time.

    Args:
        data: from `jp.sweep`, with two axes.
        path: the file to write.

    Examples:
        >>> import jaxpop as jp
        >>> atlas = jp.sweep(jp.models.two_age(), {"r": [10, 20, 30], "v": [0.1, 0.3]})
        >>> jp.plot.pixels(atlas, "poster.png")
    """
    require(data, "regime", "jp.sweep")
    data = data[[name for name in ("regime", "period") if name in data]]
    data = data.squeeze() if data.regime.ndim > 2 else data
    regime = data.regime
    if regime.ndim != 2:
        raise ValueError(f"An image needs two axes, not {regime.ndim}; select or sweep them.")
    if regime.size > MOST_PIXELS:
        raise ValueError(f"An image holds up to {MOST_PIXELS:,} cells; select a part with isel.")
    across, up = (np.argsort(data[dim].values, kind="stable") for dim in regime.dims)
    columns, picture = np.argsort(across), np.empty(regime.shape[::-1], np.uint8)
    for part in strips(regime):
        strip = data.isel({regime.dims[0]: part})
        codes = strip.regime.values.astype(np.uint8)
        if "period" in strip:
            cycles = len(Regime) + np.minimum(strip.period.values, DARKEST_PERIOD)
            codes = np.where(codes == Regime.PERIODIC, cycles, codes)
        picture[:, columns[part]] = codes[:, up[::-1]].T
    periods = np.r_[np.zeros(len(Regime), int), np.arange(DARKEST_PERIOD + 1)]
    regimes = np.r_[list(Regime), np.full(DARKEST_PERIOD + 1, Regime.PERIODIC)]
    image = Image.fromarray(picture)
    image.putpalette(np.round(255 * cell_colours(regimes, periods)).astype(np.uint8).tobytes())
    image.save(path, format="png")
