"""Eager's (2016) results for n' = A n + b g(c.n + d.n) c.n."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxpop.matrices.perron import spectral_radius, structure


class Stability(NamedTuple):
    verdict: str  # "extinct", "globally stable", "locally stable only" or "unstable"
    reason: str


class Establishment(NamedTuple):
    """g at zero, its inverse, and its slope where it equals p."""

    at_zero: float
    inverse: Callable[[float], float]
    slope: Callable[[float], float]


def saturating(alpha: Any, beta: Any) -> Establishment:
    return Establishment(alpha / beta, lambda p: alpha / p - beta, lambda p: -p * p / alpha)


def power_law(beta: Any, a: Any) -> Establishment:
    def inverse(p: float) -> float:
        return (p / beta) ** (1 / (a - 1))

    return Establishment(np.inf, inverse, lambda p: (a - 1) * p / inverse(p))


@dataclass(frozen=True)
class LureSystem:
    A: np.ndarray
    b: np.ndarray
    c: np.ndarray
    d: np.ndarray
    g: Establishment

    @cached_property
    def lifetime(self) -> np.ndarray:
        """Time that one recruit spends in each stage."""
        if spectral_radius(self.A) >= 1:
            raise ValueError(
                "A has spectral radius 1 or more; the theory needs mortal individuals."
            )
        return np.linalg.solve(np.eye(len(self.b)) - self.A, self.b)

    def p_e(self) -> float:
        return 1 / (self.c @ self.lifetime)

    def p_d(self) -> float:
        return 1 / (self.d @ self.lifetime)

    def R0(self) -> float:
        return self.g.at_zero / self.p_e()

    def _seeds(self) -> float:
        return self.g.inverse(self.p_e()) / (1 + self.p_e() / self.p_d()) if self.R0() > 1 else 0.0

    def equilibrium(self) -> np.ndarray:
        return self.p_e() * self._seeds() * self.lifetime if self.R0() > 1 else 0 * self.b

    def spectral_radius(self) -> float:
        """Of the Jacobian at the equilibrium."""
        if self.R0() <= 1:
            return spectral_radius(self.A + self.g.at_zero * np.outer(self.b, self.c))
        p = self.p_e()
        feedback = p * self.c + self.g.slope(p) * self._seeds() * (self.c + self.d)
        return spectral_radius(self.A + np.outer(self.b, feedback))

    def stable(self) -> bool:
        return bool(self.R0() > 1 and self.spectral_radius() < 1)

    def theorem(self) -> Stability:
        """Which of the paper's theorems applies."""
        R0, radius = self.R0(), self.spectral_radius()
        if R0 <= 1:
            return Stability("extinct", f"R0 = {R0:.4g} is not above 1 (Theorem 3.1)")
        if radius >= 1:
            return Stability("unstable", f"the Jacobian has spectral radius {radius:.4g}")
        local = f"the Jacobian has spectral radius {radius:.4g} (Theorem 3.3), but"
        if (self.d < 0).any():
            return Stability("locally stable only", f"{local} the global theorems need d >= 0")
        if structure(self.A + np.outer(self.b, self.c))[1] != 1:
            return Stability("locally stable only", f"{local} A + b c' is not primitive")
        if np.allclose(self.d, self.c * self.p_e() / self.p_d(), rtol=1e-9, atol=0):
            return Stability("globally stable", "d is a multiple of c (Theorem 3.2)")
        if self.p_e() < self.p_d():
            return Stability("globally stable", "p_e < p_d (Theorem 3.3)")
        return Stability("locally stable only", f"{local} p_e >= p_d")


def closed_forms(system: Callable[..., LureSystem]) -> dict[str, Callable[..., Any]]:
    """The results above, as functions of a model's parameters."""

    def formula(name: str) -> Callable[..., Any]:
        return lambda **params: getattr(system(**params), name)()

    names = ("R0", "p_e", "p_d", "equilibrium", "spectral_radius", "stable", "theorem")
    return {name: formula(name) for name in names}
