"""Which parameters are estimated, within what ranges, and from which starts."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxpop.definition import Interval, Model
from jaxpop.engine.problem import Problem
from jaxpop.engine.starts import quasi_random
from jaxpop.fitting.bounds import Bounds

FURTHEST = 7.0  # on the scale without bounds: a factor of a thousand, for wrong units


def free_parameters(
    model: Model, free: Any, params: Any, x0: Any, seed: int
) -> tuple[Problem, Bounds]:
    values = Problem(model, params=params).params
    asked = [free] if isinstance(free, str) else list(values if free is None else free)
    ranges: dict[str, Any] = {}
    for name in asked:
        value = values.get(name, 0.0)
        if free is None and not (
            isinstance(value, np.ndarray) and value.dtype.kind == "f" or type(value) is int
        ):
            continue
        entries = [index for index in np.ndindex(np.shape(value)) if len(index) < 2 or value[index]]
        for index in entries:
            entry = name + (f"[{','.join(map(str, index))}]" if index else "")
            ranges[entry] = free[name] if isinstance(free, Mapping) else None
    if not ranges and not model._takes_key:  # a filter may be wanted for the likelihood alone
        raise ValueError("There is nothing to estimate; name a parameter in free.")
    problem = Problem(model, list(ranges), params=params, x0=x0, seed=seed)
    ends = []
    for (name, given), target in zip(ranges.items(), problem.targets, strict=True):
        if target.parameter is None:
            raise ValueError(
                f"{name!r} is a state, which the counts supply; free takes parameters."
            )
        valid = model.ranges.get(target.parameter, Interval())
        wanted = valid if given is None else Interval.parse(given)
        if wanted.low < valid.low or wanted.high > valid.high:
            raise ValueError(
                f"The range {wanted} of {name} reaches outside its valid range {valid}."
            )
        ends.append((wanted.low, wanted.high))
    current = np.abs(np.nan_to_num(problem.current))
    return problem, Bounds(*np.reshape(ends, (-1, 2)).T, np.where(current > 0, current, 1))  # type: ignore[call-arg]


def first_guess(problem: Problem, bounds: Bounds) -> np.ndarray:
    """On the scale without bounds."""
    middle = bounds.bounded(np.zeros(len(problem.varied)))
    return bounds.free(np.where(np.isnan(problem.current), middle, problem.current))


def scattered(centre: np.ndarray, count: int, seed: int) -> np.ndarray:
    """The centre, then points of which most stay near it."""
    reach = np.resize([1, 1, 2, 2, 3, 4, FURTHEST, FURTHEST], count) * (np.arange(count) > 0)
    return centre + reach[:, None] * (2 * quasi_random(count, len(centre), seed) - 1)
