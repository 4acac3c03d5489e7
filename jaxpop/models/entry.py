"""How a model enters the catalogue."""

from __future__ import annotations

import dataclasses
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from jaxpop.definition import About, Model, model

Factory = TypeVar("Factory", bound=Callable[..., Model])

CATALOGUE: dict[str, Callable[..., Model]] = {}

REAL, POSITIVE, NONNEGATIVE = "(-inf, inf)", "(0, inf)", "[0, inf)"
SURVIVAL, ADULT_SURVIVAL, FRACTION = "(0, 1]", "[0, 1)", "[0, 1]"


class Parameter(NamedTuple):
    default: Any
    valid: str
    meaning: str


def listed(factory: Factory) -> Factory:
    CATALOGUE[factory.__name__] = factory
    return factory


def entry(
    factory: Callable[..., Model],
    step: Callable[..., Any],
    *,
    parameters: Mapping[str, Parameter],
    source: str,
    axes: Sequence[str],
    x0: Any,
    state: Sequence[str] | None = None,
    nonnegative: bool = True,
    closed_forms: Mapping[str, Callable[..., Any]] | None = None,
    settings: Mapping[str, Any] | None = None,
    forcing_period: int | None = None,
    angles: Mapping[str, float] | None = None,
) -> Model:
    """The factory's model. Its docstring gives the title (first line) and the equations (rest)."""
    built = model(
        step,
        x0=x0,
        state=state,
        nonnegative=nonnegative,
        name=factory.__name__,
        forcing_period=forcing_period,
        angles=angles,
        params={name: parameter.default for name, parameter in parameters.items()},
        ranges={name: parameter.valid for name, parameter in parameters.items()},
    )
    title, _, equations = (inspect.getdoc(factory) or "").partition("\n\n")
    equations = equations.partition("\n\nArgs:")[0]
    meanings = {name: parameter.meaning for name, parameter in parameters.items()}
    about = About(
        title, equations, source, meanings, tuple(axes), closed_forms or {}, settings or {}
    )
    return dataclasses.replace(built, _about=about)


def state_vector(*entries: Any) -> np.ndarray:
    """Entries, which may be arrays over parameters, as a state along the last axis."""
    return np.stack(np.broadcast_arrays(*entries), axis=-1)


def if_persisting(R0: Any, equilibrium: np.ndarray) -> np.ndarray:
    """The positive equilibrium where R0 > 1, and zero elsewhere."""
    return np.where(np.asarray(R0)[..., None] > 1, equilibrium, 0.0)


def survivorship(survival: Any) -> np.ndarray:
    """The chance of reaching each class from the first."""
    return np.concatenate([[1.0], np.cumprod(survival)])


def numbered(prefix: str, count: int, first: int = 0) -> list[str]:
    return [f"{prefix}{i}" for i in range(first, first + count)]
