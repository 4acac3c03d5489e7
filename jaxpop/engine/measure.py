"""The interface between the time loop and whatever is computed along an orbit."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from jax import Array

from jaxpop.engine.system import Step


@dataclass(frozen=True)
class Measure:
    """A quantity reduced along an orbit: three pure functions over a small state of its own.

    The functions are written for one cell. The state is any pytree of arrays.

    Args:
        name: the variable's name in the result.
        start: `start(step)` gives the state, when the transient is over.
        update: `update(state, step)` gives the state after one more step.
        finish: `finish(state, step)` gives the value; `step.count` is the number of steps.
        dims: names for the value's axes, if it is not a scalar. `"state"` is labelled.

    Example:
        >>> import jaxpop as jp
        >>> rising = jp.Measure(
        ...     "rising",
        ...     start=lambda step: 0.0,
        ...     update=lambda total, step: total + (step.next[0] > step.x[0]),
        ...     finish=lambda total, step: total / step.count,
        ... )
        >>> float(jp.sweep(jp.models.logistic(), params={"r": 3.2}, measures=[rising]).rising)
        0.5
    """

    name: str
    start: Callable[[Step], Any]
    update: Callable[[Any, Step], Any]
    finish: Callable[[Any, Step], Any]
    dims: tuple[str, ...] = field(default=(), kw_only=True)


@dataclass(frozen=True)
class SegmentedMeasure(Measure):
    """A built-in measure that also sees the run in segments, and may warm up in the transient."""

    # (state, step, segment index) -> state, at the end of each measured segment
    checkpoint: Callable[[Any, Step, Array], Any]
    # (state, step) -> state, between the warm-up and the first measured step
    restart: Callable[[Any, Step], Any]
    # state -> the segment's least and greatest entries, if it has them; the driver is spared that
    extremes: Callable[[Any], tuple[Array, Array]] | None = None
