"""The variables, coordinates and attributes of a result, whether in memory or in a store."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from jaxpop.atlas.grid import Grid
from jaxpop.engine.devices import devices
from jaxpop.regimes import Reason, Regime
from jaxpop.version import __version__


@dataclass(frozen=True)
class Variable:
    """One value per cell; `sizes` gives the dimensions of that value."""

    dtype: Any
    long_name: str
    sizes: Mapping[str, int] = field(default_factory=dict)
    attrs: Mapping[str, Any] = field(default_factory=dict)

    @property
    def missing(self) -> Any:
        """What a cell reads as until it is computed."""
        return np.nan if np.dtype(self.dtype).kind in "fc" else np.dtype(self.dtype).type(0)

    @property
    def attributes(self) -> dict[str, Any]:
        return {"long_name": self.long_name, **self.attrs}


def flags(meanings: list[str]) -> dict[str, Any]:
    """CF attributes for labels numbered from 0."""
    return {"flag_values": list(range(len(meanings))), "flag_meanings": " ".join(meanings)}


REGIME_FLAGS = flags([regime.name.lower() for regime in Regime])
REASON_FLAGS = flags([reason.name.lower() for reason in Reason])


@dataclass(frozen=True)
class Schema:
    grid: Grid
    variables: Mapping[str, Variable]
    labels: Mapping[str, Any]  # coordinates of the variables' own dimensions
    settings: Mapping[str, Any]  # all that the values depend on, as JSON

    def __post_init__(self) -> None:
        sizes: dict[str, int] = {name: len(values) for name, values in self.labels.items()}
        for name, variable in self.variables.items():
            for dim, size in variable.sizes.items():
                if sizes.setdefault(dim, size) != size:
                    raise ValueError(
                        f"{name!r} has {size} entries along {dim!r}, which has {sizes[dim]} "
                        "elsewhere; give that dimension another name."
                    )
        names = [
            *self.grid.names,
            *self.variables,
            *self.coordinates.keys() - self.grid.axes.keys(),
        ]
        for name in names:
            if names.count(name) > 1 or (name in self.grid.names and name in self.inner_dims):
                raise ValueError(
                    f"{name!r} would name two things in the result; rename one of them."
                )

    @property
    def inner_dims(self) -> set[str]:
        return {dim for variable in self.variables.values() for dim in variable.sizes}

    @property
    def coordinates(self) -> dict[str, np.ndarray]:
        used = {name: values for name, values in self.labels.items() if name in self.inner_dims}
        return {**self.grid.axes, **{name: np.asarray(values) for name, values in used.items()}}

    @property
    def bytes_per_cell(self) -> int:
        return sum(
            np.dtype(v.dtype).itemsize * math.prod(v.sizes.values())
            for v in self.variables.values()
        )

    def dims(self, name: str) -> tuple[str, ...]:
        return (*self.grid.names, *self.variables[name].sizes)

    def shape(self, name: str) -> tuple[int, ...]:
        return (*self.grid.shape, *self.variables[name].sizes.values())

    @property
    def attributes(self) -> dict[str, Any]:
        """They name no device, which a cluster's client must not open."""
        return _versioned({**self.settings, "axes": self.grid.describe()})


def attributes(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Of a result that was computed here."""
    return _versioned({**settings, "device": devices()[0].device_kind})


def _versioned(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Structured values are JSON text, so that `to_netcdf` accepts them."""
    facts = {**settings, "jaxpop_version": __version__, "jax_version": jax.__version__}
    return {name: v if type(v) in (str, int, float) else json.dumps(v) for name, v in facts.items()}
