"""Follows a path of cycles across the borders of a piecewise-smooth step.

Each switch is held to its side at each point of the cycle, which makes the equations smooth. The
path has met a border where a switch's gap reaches zero, and goes on with that switch turned over.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxpop.bifurcation.arclength import ON_BORDER, Path, Stopped, Vertex, least_period

Switch = tuple[int, int]  # the point of the cycle, and the switch's number in the step
AT_A_BORDER = "ended at a border"
MOST_PIECES = 256  # of one path
_TOGETHER = 1e-7  # borders this near are met at once, and a smaller change is no jump
_DEEPEST = 8  # chain of switches that depend on one another
_FIRST_STEP = 1e-4  # on a new piece, which may be short


class Collision(NamedTuple):
    switch: Switch
    period: int  # of the cycle there, where its points may have merged
    matters: bool  # the map or its slope changes; a switch in an unused branch changes neither
    beyond: Vertex | None = None  # the same point on the next piece, if there is one
    reason: str = ""  # why there is none


class Segment(NamedTuple):
    path: Path
    here: Vertex
    there: Vertex
    collision: Collision | None = None  # at `there`


def segments(path: Path, start: Vertex, length: float = 1e-3) -> Iterator[Segment]:
    """Like `Path.follow`, on one piece after another."""
    met: list[Vertex] = []
    for _ in range(MOST_PIECES):
        path = path.on(start.sides)
        for here, there in path.follow(start, length):
            if there.borders is None or not (passed := there.borders.distances < -ON_BORDER).any():
                yield Segment(path, here, there)
                continue
            there = _first_border(path, here, there, passed)
            if any(v.shares_a_piece_with(there) and v.distance(there.y) < _TOGETHER for v in met):
                yield Segment(path, here, there)
                raise Stopped("closed a loop")
            met.append(there)
            yield Segment(path, here, there, collision := _collide(path, there, passed))
            if collision.beyond is None:
                raise Stopped(collision.reason)
            start, length = collision.beyond, _FIRST_STEP
            break
    raise Stopped(f"stalled: crossed {MOST_PIECES} borders")


def _first_border(path: Path, here: Vertex, there: Vertex, passed: np.ndarray) -> Vertex:
    def nearest(vertex: Vertex) -> float:
        assert vertex.borders
        return float(np.clip(vertex.borders.distances[passed].min(), -1, 1))

    return here if nearest(here) <= 0 else path.locate(here, there, nearest)


def _collide(path: Path, at: Vertex, passed: np.ndarray) -> Collision:
    assert at.borders and at.sides is not None
    distances, normals = at.borders
    point, number = np.unravel_index(np.where(passed, distances, np.inf).argmin(), passed.shape)
    switch = int(point), int(number)
    if (period := least_period(at.cycle, _TOGETHER)) < path.period:
        return Collision(switch, period, True, reason="joined a shorter cycle at a border")
    turned = (distances < _TOGETHER) & (normals @ at.tangent[: normals.shape[-1]] < -_TOGETHER)
    turned[switch] = True
    other = _turned_over(path, at, turned)
    jumps, bends = _changes(path, other, at.y)
    if jumps:
        return Collision(switch, period, True, reason="ended at a border, where the step jumps")
    return Collision(switch, period, bends, entering(other, at), AT_A_BORDER)


def _turned_over(path: Path, at: Vertex, switches: np.ndarray) -> Path:
    """Later switches may then compare other numbers, as in a table, so they are decided again."""
    assert at.sides is not None
    sides = at.sides
    for _ in range(_DEEPEST):
        sides = np.where(switches, -sides, sides)
        switches = path.family.on(sides).borders(at.y, path.period).distances < -_TOGETHER
        if not switches.any():
            break
    return path.on(sides)


def _changes(path: Path, other: Path, y: np.ndarray) -> tuple[bool, bool]:
    """Whether the two pieces differ at y in their values, and in their slopes."""
    pairs = zip(*(p.family.first(y[: p.family.free], p.period) for p in (path, other)), strict=True)
    jumps, bends = (not np.allclose(a, b, _TOGETHER, _TOGETHER) for a, b in pairs)
    return jumps, bends


def entering(path: Path, at: Vertex) -> Vertex | None:
    """The path at a point on its piece's borders, heading into that piece if it can."""
    try:
        if not np.abs(path.equations(at.y)[0]).max() < 10 * _TOGETHER:
            return None
        vertex = path.vertex(at.y, at.tangent)
    except np.linalg.LinAlgError:
        return None
    assert vertex.borders
    distances, normals = vertex.borders
    slopes = normals[distances < _TOGETHER] @ vertex.tangent[: normals.shape[-1]]
    if (distances < -_TOGETHER).any() or not slopes.size:
        return None
    sign = np.sign(slopes[np.abs(slopes).argmax()])
    inward = (sign * slopes > -_TOGETHER).all() and np.abs(slopes).max() > _TOGETHER
    return dataclasses.replace(vertex, tangent=sign * vertex.tangent) if inward else None


def radii_across(path: Path, at: Vertex, switch: Switch) -> tuple[np.ndarray, np.ndarray | None]:
    """For a cycle on this border, the moduli of its multipliers on each side; None past a jump."""
    assert at.borders and at.sides is not None
    distances, normals = at.borders
    same = (np.abs(distances) < _TOGETHER) & (np.abs(normals @ normals[switch]) > 1 - _TOGETHER)
    path, other = path.on(at.sides), _turned_over(path, at, same)
    monodromy = other.family.first(at.y, path.period)[1][:, : path.family.size]
    if _changes(path, other, at.y)[0] or not np.isfinite(monodromy).all():
        return np.abs(at.multipliers), None
    return np.abs(at.multipliers), np.abs(np.linalg.eigvals(monodromy))
