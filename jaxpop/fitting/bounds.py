"""Parameters on a scale without bounds: logit between two ends, log from one, else linear."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np


class Bounds(NamedTuple):
    low: Any
    high: Any
    unit: Any  # of a parameter with no bound

    def bounded(self, free: Any, xp: Any = np) -> Any:
        below, above = xp.isfinite(self.low), xp.isfinite(self.high)
        low, high = xp.where(below, self.low, 0), xp.where(above, self.high, 0)
        grown = xp.exp(xp.clip(free, -300, 300))
        cases = [low + (high - low) * (grown / (1 + grown)), low + grown, high - 1 / grown]
        return xp.select([below & above, below, above], cases, self.unit * free)

    def slope(self, free: np.ndarray) -> np.ndarray:
        return (self.bounded(free + 1e-5) - self.bounded(free - 1e-5)) / 2e-5

    def free(self, values: np.ndarray) -> np.ndarray:
        """A value on a bound is moved just inside."""
        below, above = np.isfinite(self.low), np.isfinite(self.high)
        with np.errstate(all="ignore"):
            nudge = 0.02 * np.where(below & above, self.high - self.low, 1)
            up, down = (
                np.log(np.where(gap > 0, gap, nudge))
                for gap in (values - self.low, self.high - values)
            )
            return np.select(
                [below & above, below, above], [up - down, up, -down], values / self.unit
            )
