"""Intervals from the profile likelihood: each parameter's extremes among all values that fit.

Those values may lie along a curved ridge, or in separate parts. So every point that is found to
fit is kept, and each search for an end sets out from the furthest of them.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from jaxpop.fitting.bounds import Bounds
from jaxpop.fitting.estimator import Estimator, along_the_ridge
from jaxpop.fitting.parameters import scattered
from jaxpop.fitting.search import SAME_OPTIMUM, Optimum

SIDES = (-1, 1)
_FURTHEST = 12.0  # on the scale without bounds; a profile still level here reaches the range's end
_BEYOND = (1.5, 3.0, 6.0)  # past an end, where a separate part is looked for
# Misses of the cutoff's root: at which the search for an end stops, and that curvature may have.
_EXACT, _NOISY, _CURVATURE_SERVES = 1e-7, 0.15, 0.08
_MOST_TRIES, _MOST_ROUNDS, _SCATTERED = 30, 3, 64


class End(NamedTuple):
    place: float  # on the scale without bounds; infinite if the interval reaches the range's end
    is_level: bool = False  # the fit is as good out there as at the estimate


class Profiles:
    def __init__(
        self, estimator: Estimator, optima: list[Optimum], bounds: Bounds, fall: float, usual: float
    ) -> None:
        """`fall` is the cutoff in log likelihood, and `usual` the log of the largest count."""
        self.estimator, self.best, self.fall, self.usual = estimator, optima[0], fall, usual
        self.is_linear = ~np.isfinite(bounds.low) & ~np.isfinite(bounds.high)
        self.inside = [one for one in optima if self._root(one) <= 1]
        self.ends: dict[tuple[int, int], End] = {}

    @property
    def lowest(self) -> Optimum:
        return min(self.inside, key=lambda one: one.loss)

    def _root(self, found: Optimum) -> float:
        """The root of the share of the fall. Under a quadratic loss it is linear."""
        return min(float(np.sqrt(max(found.loss - self.best.loss, 0) / self.fall)), 4)

    def is_quadratic(self, index: int, reach: float) -> bool:
        """Whether the curvature's interval, of this half width, ends where the profile does."""
        for side in SIDES:
            value = self.best.unknowns[[index]] + side * reach
            start = along_the_ridge(self.best, [index], value)
            root = self._root(self.estimator.profile(self.best, start, [index]))
            if abs(root - 1) > _CURVATURE_SERVES:
                return False
        return True

    def follow(self, indices: Iterable[int], reaches: np.ndarray) -> None:
        """Finds these parameters' ends, and those of any whose `reaches` turn out too short."""
        wanted = list(indices)
        for _ in range(1 if self.estimator.is_noisy else _MOST_ROUNDS):
            order = dict.fromkeys([*wanted, *range(len(reaches))])
            for index, side in itertools.product(order, SIDES):
                outer = max(self.inside, key=lambda one: side * one.unknowns[index])
                distance = side * (outer.unknowns[index] - self.best.unknowns[index])
                if end := self.ends.get((index, side)):
                    if side * (outer.unknowns[index] - end.place) <= 1e-4 * distance:
                        continue
                elif index not in wanted:
                    if distance <= reaches[index] * (1 + _CURVATURE_SERVES):
                        continue
                    wanted.append(index)
                first = max(np.nan_to_num(min(reaches[index], 1), nan=1) - distance, distance / 20)
                self.ends[index, side] = self._walk(index, side, outer, min(max(first, 1e-9), 1))

    def _walk(self, index: int, side: int, near: Optimum, step: float) -> End:
        linear = self.is_linear[index]
        limit = max(side * self.best.unknowns[index], self.usual * (side > 0), 0)
        limit += np.exp(_FURTHEST) if linear else _FURTHEST
        while (place := side * near.unknowns[index]) < limit:
            found = self._at(index, side * min(place + step, limit), near)
            if self._root(found) > 1:
                if (part := self._separate_part(index, side, found)) is None:
                    return End(self._crossing(index, near, found))
                found = part
            near, step = found, min(2 * step, np.inf if linear else 6)
        return End(side * np.inf, near.loss < self.best.loss + SAME_OPTIMUM)

    def _separate_part(self, index: int, side: int, outside: Optimum) -> Optimum | None:
        edge = outside.unknowns[index]
        for beyond in _BEYOND if self.estimator.is_quick and not self.is_linear[index] else ():
            if self._root(outside := self._at(index, edge + side * beyond, outside)) <= 1:
                return outside
        return None

    def _crossing(self, index: int, near: Optimum, far: Optimum) -> float:
        """Between a point that fits, and one that does not."""
        tolerance = _NOISY if self.estimator.is_noisy else _EXACT
        inside, outside = float(near.unknowns[index]), float(far.unknowns[index])
        roots = {inside: self._root(near), outside: self._root(far)}

        def miss(value: float) -> float:
            nonlocal near
            if value not in roots:
                roots[value] = self._root(found := self._at(index, value, near))
                near = found if roots[value] <= 1 else near
            return (roots[value] - 1) * (abs(roots[value] - 1) > tolerance)

        width = tolerance * abs(outside - inside)
        end = brentq(miss, inside, outside, xtol=width, maxiter=_MOST_TRIES, disp=False)
        centre = self.best.unknowns[index]
        return centre + (end - centre) / (roots[end] if miss(end) == 0 else 1)

    def _at(self, index: int, value: float, near: Optimum) -> Optimum:
        """The best of the others, with this parameter held at a value."""
        start = along_the_ridge(near, [index], np.array([value]))
        if not self.estimator.is_noisy:
            starts = np.vstack([start, self._around(index, value, near.unknowns)])
            starts[:, index] = value
            start = starts[np.nan_to_num(self.estimator.losses(starts), nan=np.inf).argmin()]
        found = self.estimator.profile(self.best, start, [index])
        self.inside += [found] * (self._root(found) <= 1)
        return found

    def _around(self, index: int, value: float, near: np.ndarray) -> np.ndarray:
        """Starts for a ridge that is not straight. Most keep a ratio or a product constant."""
        count, before = len(self.is_linear), near[index]
        with np.errstate(all="ignore"):
            change = np.log(np.abs(value / before)) if self.is_linear[index] else value - before
        changes = np.nan_to_num(change, posinf=0, neginf=0) * np.r_[np.eye(count), -np.eye(count)]
        changes = np.r_[changes, scattered(np.zeros(count), _SCATTERED, 0)]
        starts = np.tile(near, (len(changes), 1))
        scaled = near[:count] * np.exp(np.clip(changes, -50, 50))
        starts[:, :count] = np.where(self.is_linear, scaled, near[:count] + changes)
        return np.vstack([starts, *(one.unknowns for one in self.inside[-_SCATTERED:])])
