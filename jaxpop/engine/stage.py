"""A stage is one thing that happens to a cell. A plan is a table of them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, TypeAlias

from jax import Array

from jaxpop.engine.state import CellState
from jaxpop.engine.system import System

Changes: TypeAlias = Mapping[str, object]


class Shared(NamedTuple):
    """What is the same for all the cells of one call."""

    settings: Any  # of the plan's row; each stage has a record of its own
    since: Array  # a long stage may be done a stretch at a time
    until: Array
    block: int | None = None  # steps to write out in each iteration of the time loop


@dataclass(frozen=True)
class Stage:
    """A function from one cell's record to the fields that change. It is its own key."""

    touches: ClassVar[tuple[str, ...]]  # the fields that it reads or writes; the others are None
    is_hot: ClassVar[bool] = False  # it takes most of the steps, so is compiled for each model
    is_rare: ClassVar[bool] = False  # so it is compiled only once a cell needs it
    is_uneven: ClassVar[bool] = False  # few cells are due, and a group waits for its slowest

    @property
    def reads_parameters(self) -> bool:
        """Otherwise it knows the model only through its step and its traits."""
        return False

    def tangents(self, size: int) -> int:
        """How many vectors it carries along the orbit."""
        return 0

    def __call__(self, system: System, shared: Shared, state: CellState) -> Changes:
        raise NotImplementedError


class Due(NamedTuple):
    """The cells whose flags, under this mask, have this value."""

    mask: int
    value: int


EVERYONE = Due(0, 0)


class Row(NamedTuple):
    """The stage runs from the first edge to the last. A back end may cut that at an edge, or at
    a multiple of `grain` after one, which changes no arithmetic."""

    stage: Stage
    due: Due
    settings: object
    edges: Sequence[int] = (0, 1)
    grain: int = 64


Plan: TypeAlias = Sequence[Row]


def stretches(row: Row, longest: Callable[[], float]) -> Iterator[tuple[int, int]]:
    """The row, cut where that changes no arithmetic into about `longest()` steps at a time."""
    since, end = int(row.edges[0]), int(row.edges[-1])
    while since < end:
        until = since + max(int(longest()), row.grain)
        edge = int(max(edge for edge in row.edges if edge <= until))
        until = min(edge + (until - edge) // row.grain * row.grain, end)
        yield since, until
        since = until
