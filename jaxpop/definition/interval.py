"""The valid range of a parameter."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Interval:
    low: float = -np.inf
    high: float = np.inf
    includes_low: bool = True
    includes_high: bool = True

    @classmethod
    def parse(cls, given: Any) -> Interval:
        """From text such as "(0, 1]", or from a pair, whose ends are included."""
        if isinstance(given, Interval):
            return given
        try:
            if isinstance(given, str):
                left, low, high, right = re.fullmatch(
                    r"([\[(])(.+),(.+)([])])", given.strip()
                ).groups()  # type: ignore[union-attr]
                interval = cls(float(low), float(high), left == "[", right == "]")
            else:
                low, high = given
                interval = cls(float(low), float(high))
            if interval.low < interval.high:
                return interval
        except (AttributeError, TypeError, ValueError):
            pass
        raise ValueError(f"A range is (low, high) or text like '(0, 1]', low first, not {given!r}.")

    def contains(self, values: Any) -> np.ndarray:
        values = np.asarray(values)
        above = values >= self.low if self.includes_low else values > self.low
        return above & (values <= self.high if self.includes_high else values < self.high)

    def __str__(self) -> str:
        left = "[" if self.includes_low and np.isfinite(self.low) else "("
        right = "]" if self.includes_high and np.isfinite(self.high) else ")"
        return f"{left}{self.low:g}, {self.high:g}{right}"
