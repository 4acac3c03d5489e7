"""Counts, and what each of their series measures of the state."""

from __future__ import annotations

import os
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from jaxpop.checks import unknown
from jaxpop.definition import Model
from jaxpop.fitting import matching
from jaxpop.readers.census_series import read_census
from jaxpop.readers.census_times import counts_years, even_grid


class Observations(NamedTuple):
    counts: xr.DataArray  # (replicate, time, stage)
    weights: np.ndarray  # (series, state): each series is this weighted sum
    first_step: int  # the model's t at the first time

    @property
    def complete(self) -> bool:
        """Whether the series determine the state."""
        return bool(np.linalg.matrix_rank(self.weights) == self.weights.shape[1])


def observations(model: Model, data: Any, observe: Any, *, signed: bool = False) -> Observations:
    counts = _as_counts(read_census(data) if isinstance(data, str | os.PathLike) else data)
    if ((counts < 0).any() and not signed) or np.isinf(counts).any():
        raise ValueError("The counts include a negative or infinite value; use NaN for a gap.")
    size, states = len(model.state), model.state
    if observe is not None:
        observe = [observe] if isinstance(observe, str) else list(observe)
    elif "stage" in counts.coords:
        columns = matching.matched([str(name) for name in counts.stage.values], states)
        counts, observe = counts.isel(stage=list(columns)), list(columns.values())
    elif counts.sizes["stage"] == size:
        observe = states
    else:
        raise matching.mismatch(counts.sizes["stage"], states)
    if len(observe) != counts.sizes["stage"]:
        raise ValueError(
            f"observe has {len(observe)} entries for {counts.sizes['stage']} series; give one each."
        )
    weights = np.zeros((len(observe), size))
    for row, what in zip(weights, observe, strict=True):
        if not isinstance(what, str) and np.shape(what) == (size,):
            row[:] = what
        elif state := matching.by_name(str(what), states):
            row[states.index(state)] = 1
        elif str(what).casefold() == "total":
            row[:] = 1
        else:
            raise unknown("state", what, [*model.state, "total"], model.name)
    simulated = "fingerprint" in counts.attrs and "time" in counts.coords
    return Observations(counts, weights, int(counts.time[0]) if simulated else 0)


def _as_counts(data: Any) -> xr.DataArray:
    if isinstance(data, pd.Series) and _holds_times(data.index):
        data = xr.DataArray(data.to_numpy(float), {"time": data.index.values})
    if hasattr(data, "columns"):
        data = xr.DataArray(
            data.to_numpy(float), {"time": data.index.values, "stage": list(map(str, data.columns))}
        )
    if not isinstance(data, xr.DataArray):
        values = np.asarray(data, float)
        if not 1 <= values.ndim <= 3:
            raise ValueError("data must be (time), (time, stage) or (replicate, time, stage).")
        data = xr.DataArray(
            values,
            dims=[["time"], ["time", "stage"], ["replicate", "time", "stage"]][values.ndim - 1],
        )
    data = data.rename(state="stage") if "state" in data.coords or "state" in data.dims else data
    data = data.expand_dims([dim for dim in ("replicate", "stage") if dim not in data.dims])
    if set(data.dims) != {"replicate", "time", "stage"}:
        raise ValueError(f"data has dimensions {data.dims}; name them replicate, time and stage.")
    data = data.transpose("replicate", "time", "stage").astype(float)
    return (
        _with_its_gaps(data) if "time" in data.coords and data.time.dtype.kind in "iufM" else data
    )


def _holds_times(index: pd.Index) -> bool:
    """Otherwise it may only number the rows."""
    is_years = index.dtype.kind in "iuf" and len(index) > 0 and 1000 < index.min() < 3000
    return index.name is not None or index.dtype.kind == "M" or is_years


def _with_its_gaps(data: xr.DataArray) -> xr.DataArray:
    is_dated = data.time.dtype.kind == "M"
    stamps = data.time.values.astype("datetime64[s]" if is_dated else float).astype(float)
    if len(stamps) < 3:
        return data
    gaps = np.diff(stamps)
    if not (gaps > 0).all():
        raise ValueError("The times must rise; sort them, and give each replicate its own series.")
    if gaps.max() <= 1.5 * gaps.min() and not counts_years(stamps):
        return data

    def refuse(index: int) -> ValueError:
        return ValueError(
            f"The times are not evenly spaced at {data.time.values[index]}; "
            "add the missing ones, with NaN counts."
        )

    times, places = even_grid(stamps, refuse)
    laid = data.assign_coords(time=places).reindex(time=range(len(times)))
    return laid.assign_coords(time=times.astype("datetime64[s]") if is_dated else times)
