"""The Perron root and vectors of a non-negative matrix, which may be reducible or cyclic."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.sparse import csgraph, csr_array


def spectral_radius(matrix: np.ndarray) -> float:
    return float(np.abs(eigenvalues(matrix)).max())


def _classes(matrix: np.ndarray) -> list[np.ndarray]:
    """The sets of stages that can all reach one another."""
    count, labels = csgraph.connected_components(csr_array(matrix != 0), connection="strong")
    return [np.flatnonzero(labels == label) for label in range(count)]


def eigenvalues(matrix: np.ndarray) -> np.ndarray:
    """Class by class: a value repeated between classes would otherwise lose half its digits."""
    return np.concatenate([np.linalg.eigvals(matrix[np.ix_(c, c)]) for c in _classes(matrix)])


def structure(matrix: np.ndarray) -> tuple[bool, int]:
    """Whether the matrix is irreducible, and if so its period (1: primitive); else 0."""
    if len(_classes(matrix)) > 1 or not matrix.any():
        return False, 0
    graph = csr_array(matrix != 0)
    depth = csgraph.shortest_path(graph, unweighted=True, indices=0).astype(int)
    rows, columns = graph.nonzero()
    return True, int(np.gcd.reduce(depth[rows] + 1 - depth[columns]))


def perron(matrix: np.ndarray) -> tuple[float, np.ndarray | None, np.ndarray | None]:
    """The growth rate with its right and left vectors; these are None if it is zero or repeated."""
    classes = _classes(matrix)
    # A cyclic class has several eigenvalues of the top modulus; the rate is the real, positive one.
    roots = np.array([np.linalg.eigvals(matrix[np.ix_(c, c)]).real.max() for c in classes])
    root = float(roots.max())
    if root <= 0 or (roots >= root * (1 - 1e-10)).sum() > 1:
        return max(root, 0.0), None, None
    leading = classes[int(roots.argmax())][0]
    return root, _vector(matrix, root, leading), _vector(matrix.T, root, leading)


def sensitivity_of(matrix: np.ndarray) -> tuple[float, np.ndarray]:
    """The growth rate, and its derivative by each entry, which is NaN if there is none."""
    root, right, left = perron(matrix)
    if right is None or left is None:
        return root, np.full(matrix.shape, np.nan)
    return root, np.outer(left, right) / (left @ right)


def _vector(matrix: np.ndarray, root: float, leading: int) -> np.ndarray:
    """The right vector, exactly zero at the stages that the leading class does not feed."""
    graph = csr_array(matrix.T != 0)
    fed = csgraph.breadth_first_order(graph, leading, return_predecessors=False)
    values, vectors = np.linalg.eig(matrix[np.ix_(fed, fed)])
    vector = np.zeros(len(matrix))
    vector[fed] = np.abs(vectors[:, np.abs(values - root).argmin()])
    return vector


def leslie_root(xp: Any, fecundity: Any, survival: Any) -> Any:
    """A Leslie matrix's growth rate, in NumPy or (differentiably) in jax.numpy.

    Newton's method on the log of Lotka's equation, which is convex in the log rate and near linear.
    """
    maternity = fecundity * xp.concatenate([xp.ones(1), xp.cumprod(survival)])
    age, rate = np.arange(1, len(maternity) + 1), 0.0
    for _ in range(9):
        terms = maternity * xp.exp(-rate * age)
        rate = rate + xp.log(terms.sum()) * terms.sum() / (terms @ age)
    return xp.exp(rate)
