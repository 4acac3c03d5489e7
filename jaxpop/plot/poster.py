"""The regime chart as a bare image with one pixel a cell, at any size."""

from __future__ import annotations

import os
from collections import Counter

import numpy as np
import xarray as xr
from PIL import Image

from jaxpop.atlas.store.strips import strips
from jaxpop.plot.fields import kinds_in, require
from jaxpop.plot.palette import CYCLE, Palette, census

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

    def codes_in(part: slice) -> np.ndarray:
        return kinds_in(data.isel({regime.dims[0]: part}), "regime")

    cells = sum((census(codes_in(part)) for part in strips(regime)), Counter[int]())
    palette = Palette(cells)
    coloured = np.array([CYCLE, *palette.regimes, *(CYCLE + period for period in palette.periods)])
    numbers = np.zeros(max(*cells, CYCLE) + 1, np.uint8)  # the other periods are as the first
    numbers[coloured] = range(len(coloured))
    for part in strips(regime):
        picture[:, columns[part]] = numbers[codes_in(part)[:, up[::-1]].T]
    image = Image.fromarray(picture)
    image.putpalette(np.round(255 * palette(coloured)).astype(np.uint8).tobytes())
    image.save(path, format="png")
