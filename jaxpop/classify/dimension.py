"""The Lyapunov dimension. Exponents lie along the last axis, in JAX arrays or NumPy ones."""

from __future__ import annotations

from typing import TypeVar

import numpy as np
from jax import Array

from jaxpop.classify import tolerances as tol
from jaxpop.measures.lyapunov import Spectrum

Numbers = TypeVar("Numbers", Array, np.ndarray)


def are_zero(spectrum: Spectrum, steps: Array | int) -> Array:
    growth = spectrum.exponents * steps
    first = np.arange(growth.shape[-1]) == 0  # a later one must not hide a slow contraction
    bounded = (growth <= tol.BOUNDED_SWING) & (first | (growth >= -tol.BOUNDED_SWING))
    return (abs(spectrum.exponents) <= tol.SIGNIFICANT * spectrum.errors) & bounded


def kaplan_yorke(exponents: Numbers, size: int) -> Numbers:
    """NaN if it depends on exponents that were not computed."""
    xp = exponents.__array_namespace__()
    sums = xp.cumsum(exponents, axis=-1)
    before = xp.concatenate([xp.zeros_like(sums[..., :1]), sums[..., :-1]], axis=-1)
    shares = xp.where(sums >= 0, 1, xp.where(before > 0, before / -exponents, 0))
    total = sums[..., -1]
    unknown = xp.isnan(total) | ((total >= 0) & (exponents.shape[-1] < size))
    return xp.where(unknown, xp.nan, shares.sum(-1))


def dimension_of(spectra: Spectrum, circle: np.ndarray, steps: int, size: int) -> np.ndarray:
    """On the host, for many cells. On a circle, an exponent that is zero counts as exactly so."""
    with np.errstate(all="ignore"):
        neutral = circle[:, None] & are_zero(spectra, steps)
        return kaplan_yorke(np.where(neutral, 0, spectra.exponents), size)
