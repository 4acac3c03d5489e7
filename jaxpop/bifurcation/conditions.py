"""The equations that define a cycle, and each kind of bifurcation of one."""

from __future__ import annotations

import numpy as np

from jaxpop.bifurcation.family import Family


def cycle_equations(
    family: Family, y: np.ndarray, period: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The residual of f^period(x) = x, its Jacobian by y, and the monodromy matrix."""
    image, jacobian = family.first(y, period)
    return image - y[: family.size], jacobian - np.eye(*jacobian.shape), jacobian[:, : family.size]


def border_equations(
    family: Family, y: np.ndarray, period: int, switch: tuple[int, int]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The same, with one point of the cycle on the border of one switch."""
    residual, jacobian, monodromy = cycle_equations(family, y, period)
    distance, normal = (part[switch] for part in family.borders(y, period))
    return np.append(residual, distance), np.vstack([jacobian, normal]), monodromy


def bifurcation_equations(
    family: Family, y: np.ndarray, period: int, kind: str, unfolding: list[int] | None = None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The same, with the condition that a certain matrix loses rank.

    With M the monodromy matrix, that is M - I at a fold and M + I at a flip. At a Neimark-Sacker
    point M² - 2kM + I loses two, where k, the cosine of the angle, is a last entry of y. At a
    branch point it is M - I beside the derivatives by the parameters in `unfolding`. The matrix is
    projected on its smallest singular vectors. That can give more equations than are independent,
    so solve by least squares.
    """
    size, free = family.size, family.size + len(family.names)
    image, jacobian, hessian = family.second(y[:free], period)
    if not np.isfinite(hessian).all():
        raise np.linalg.LinAlgError
    M, dM, identity = jacobian[:, :size], hessian[:, :size], np.eye(size)
    by_y = jacobian - np.eye(size, free)
    if kind == "neimark_sacker":
        matrix, lost = M @ M - 2 * y[-1] * M + identity, 2
    elif kind == "branch_point":
        columns = [*range(size), *(range(size, free) if unfolding is None else unfolding)]
        matrix, dM, lost = by_y[:, columns], hessian[:, columns], 1
    else:
        matrix, lost = M + (identity if kind == "flip" else -identity), 1
    left, _, right = np.linalg.svd(matrix)
    left, right = left[:, size - lost :].T, right[size - lost :].T

    def projected(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return np.einsum("ajk,jb->abk", np.tensordot(rows, dM, 1), columns).reshape(-1, free)

    slope = projected(left, right)
    if kind == "neimark_sacker":
        slope = projected(left @ M, right) + projected(left, M @ right) - 2 * y[-1] * slope
        slope = np.column_stack([slope, -2 * (left @ M @ right).ravel()])
        by_y = np.column_stack([by_y, np.zeros(size)])
    residual = np.concatenate([image - y[:size], (left @ matrix @ right).ravel()])
    return residual, np.vstack([by_y, slope]), M
