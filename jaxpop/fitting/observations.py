"""Counts, and what each of their series measures of the state."""

from __future__ import annotations

import os
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from jaxpop.checks import unknown
from jaxpop.definition import Model
from jaxpop.readers.census_series import read_census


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
    size, states = len(model.state), [name.casefold() for name in model.state]
    headers = [str(name) for name in counts.stage.values] if "stage" in counts.coords else None
    known = [name for name in headers or () if name.casefold() in states]
    if observe is not None:
        observe = [observe] if isinstance(observe, str) else list(observe)
    elif len(known) == size:  # a total beside all of its parts adds nothing
        counts, observe = counts.sel(stage=known), known
    elif headers and all(name.casefold() in (*states, "total") for name in headers):
        observe = headers
    elif counts.sizes["stage"] == size and not known:
        observe = model.state
    else:
        raise ValueError(
            f"The series {headers or counts.sizes['stage']} do not match the states "
            f"({', '.join(model.state[:8])}); say what each counts with observe, such as ['total']."
        )
    if len(observe) != counts.sizes["stage"]:
        raise ValueError(
            f"observe has {len(observe)} entries for {counts.sizes['stage']} series; give one each."
        )
    weights = np.zeros((len(observe), size))
    for row, what in zip(weights, observe, strict=True):
        if not isinstance(what, str) and np.shape(what) == (size,):
            row[:] = what
        elif str(what).casefold() in states:
            row[states.index(what.casefold())] = 1
        elif str(what).casefold() == "total":
            row[:] = 1
        else:
            raise unknown("state", what, [*model.state, "total"], model.name)
    simulated = "fingerprint" in counts.attrs and "time" in counts.coords
    return Observations(counts, weights, int(counts.time[0]) if simulated else 0)


def _as_counts(data: Any) -> xr.DataArray:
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
    if "time" in data.coords and data.time.dtype.kind in "iuf" and data.sizes["time"] > 2:
        gaps = np.diff(data.time)
        if gaps.min() <= 0 or gaps.max() > 1.5 * gaps.min():
            raise ValueError(
                "The times are not evenly spaced; add the missing ones, with NaN counts."
            )
    return data.transpose("replicate", "time", "stage").astype(float)
