"""Normal-form coefficients, by the projection formulas (Kuznetsov's, with the flip's sign turned).

The critical eigenvector q has unit length in the model's own units, and <p, q> = 1. On the centre
manifold the map is then

    fold             u -> u + a u²
    flip             u -> -u (1 + c u²)
    Neimark-Sacker   z -> exp(i angle) z (1 + (d + i e) |z|²)

so a negative c or d means supercritical.
"""

from __future__ import annotations

import numpy as np
import scipy.linalg

from jaxpop.bifurcation.family import Family


def eigenvectors(matrix: np.ndarray, near: complex) -> tuple[complex, np.ndarray, np.ndarray]:
    """The eigenvalue nearest `near`, with its row vector and column vector."""
    values, left, right = scipy.linalg.eig(matrix, left=True)
    i = np.abs(values - near).argmin()
    return values[i], left[:, i].conj(), right[:, i]


def coefficient(
    family: Family, y: np.ndarray, period: int, kind: str, M: np.ndarray, near: complex
) -> float:
    """a, c or d, for the multiplier nearest `near`; a also for a branch point. NaN if undefined."""
    multiplier, p, q = eigenvectors(M, near)
    q = q / np.linalg.norm(q * family.scale)
    if kind in ("fold", "branch_point"):
        q = q * np.sign(q.real[np.abs(q).argmax()])
    if abs(p @ q) < 1e-12 * np.linalg.norm(q):
        return np.nan
    try:
        return float(projected_terms(family, y, period, kind, M, multiplier, p / (p @ q), q))
    except np.linalg.LinAlgError:
        return np.nan


def projected_terms(
    family: Family,
    y: np.ndarray,
    period: int,
    kind: str,
    M: np.ndarray,
    multiplier: complex,
    p: np.ndarray,
    q: np.ndarray,
) -> float:
    """The coefficient's formula, for vectors of any length."""
    y, identity = y[: family.size + len(family.names)], np.eye(family.size)

    def second(u: np.ndarray, v: np.ndarray) -> np.ndarray:
        return family.forms(y, period, u, v, v)[0]

    square, cube = family.forms(y, period, q, q, q.conj())
    if kind in ("fold", "branch_point"):
        return (p @ square).real / 2
    if kind == "flip":
        return (p @ (second(q, np.linalg.solve(M - identity, square)) / 2 - cube / 6)).real
    mean_shift = np.linalg.solve(identity - M, second(q, q.conj()))
    harmonic = np.linalg.solve(multiplier**2 * identity - M, square)
    return (
        p @ (cube + 2 * second(q, mean_shift) + second(q.conj(), harmonic)) / multiplier
    ).real / 2


def criticality(kind: str, value: float, size: float) -> str:
    """`size` is the state's, which makes the coefficient a pure number."""
    if kind not in ("flip", "neimark_sacker"):
        return ""
    if not abs(value) * size**2 > 1e-9:
        return "degenerate"
    return "supercritical" if value < 0 else "subcritical"
