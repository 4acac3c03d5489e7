"""A Numba loop for the striped bass, with the Jacobian worked out by hand."""

import numba
import numpy as np


@numba.njit(parallel=True, fastmath=True)
def bass_top_exponent(
    L: np.ndarray,
    p: np.ndarray,
    k: np.ndarray,
    x0: np.ndarray,
    beta: float,
    transient: int,
    steps: int,
) -> np.ndarray:
    n, exponents = len(k), np.empty(len(L))
    for cell in numba.prange(len(L)):
        s = p[cell]
        first_year = np.exp(L[cell]) / (k * s ** np.arange(n)).sum()
        x, u, total = x0.copy(), np.ones(n), 0.0
        for t in range(transient + steps):
            eggs = change = 0.0
            for i in range(n):
                eggs += k[i] * x[i]
            rate = first_year * np.exp(-beta * eggs)
            for i in range(n - 1, 0, -1):
                x[i] = s * x[i - 1]
            x[0] = rate * eggs
            if t >= transient - 128:  # the tangent aligns first, as in jaxpop
                for i in range(n):
                    change += k[i] * u[i]
                for i in range(n - 1, 0, -1):
                    u[i] = s * u[i - 1]
                u[0] = rate * (1 - beta * eggs) * change
                square = 0.0
                for i in range(n):
                    square += u[i] * u[i]
                shrink = 1 / np.sqrt(square)
                for i in range(n):
                    u[i] *= shrink
                if t >= transient:
                    total -= np.log(shrink)
        exponents[cell] = total / steps
    return exponents
