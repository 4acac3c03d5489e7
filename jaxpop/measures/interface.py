"""The interface between the time loop and whatever is computed along an orbit."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal

from jaxpop.checks import unknown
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
        kind: declares that the value does not depend on the length of the run, so that a cell may
            stop early: a cycle is then measured over one turn. `"average"` is for a sum divided by
            `step.count`; multiply each term by `step.weight`, and invariant circles stop early
            too. `"extreme"` is for a minimum or a maximum. By default every step is run.
        checkpoint: `checkpoint(state, step)` gives the state at the end of each of the run's
            segments, of which there are up to 16. It suits error estimates and long sums.
        restart: `restart(state, step)` replaces `start` when the measured steps begin. The state
            has then been updated through the end of the transient, so that tangents can align.

    Examples:
        >>> import jaxpop as jp
        >>> rising = jp.Measure(
        ...     "rising",
        ...     start=lambda step: 0.0,
        ...     update=lambda total, step: total + step.weight * (step.next[0] > step.x[0]),
        ...     finish=lambda total, step: total / step.count,
        ...     kind="average",
        ... )
        >>> float(jp.sweep(jp.models.logistic(), params={"r": 3.2}, measures=[rising]).rising)
        0.5
    """

    name: str
    start: Callable[[Step], Any]
    update: Callable[[Any, Step], Any]
    finish: Callable[[Any, Step], Any]
    dims: tuple[str, ...] = field(default=(), kw_only=True)
    kind: Literal["average", "extreme"] | None = field(default=None, kw_only=True)
    checkpoint: Callable[[Any, Step], Any] | None = field(default=None, kw_only=True)
    restart: Callable[[Any, Step], Any] | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if self.kind not in (None, "average", "extreme"):
            raise unknown("kind", self.kind, ("average", "extreme"))


class Blockwise(Measure):
    """Its `update` takes a block of `step.length` steps at once, and follows the orbit itself.

    A large state is then not carried through the loop over single steps.
    """
