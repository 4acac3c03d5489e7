"""Numba loops for larger models, with the Jacobian worked out by hand."""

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


@numba.njit(fastmath=True, inline="always")
def _gram_schmidt(frame: np.ndarray, totals: np.ndarray) -> None:
    n = len(frame)
    for i in range(n):
        for j in range(i):
            overlap = 0.0
            for k in range(n):
                overlap += frame[i, k] * frame[j, k]
            for k in range(n):
                frame[i, k] -= overlap * frame[j, k]
        square = 1e-300
        for k in range(n):
            square += frame[i, k] ** 2
        shrink = 1 / np.sqrt(square)
        for k in range(n):
            frame[i, k] *= shrink
        totals[i] -= np.log(shrink)


@numba.njit(parallel=True, fastmath=True)
def lpa_spectrum(c_pa: np.ndarray, x0: np.ndarray, transient: int, steps: int) -> np.ndarray:
    totals = np.zeros((len(c_pa), 3))
    for cell in numba.prange(len(c_pa)):
        larvae, pupae, adults, frame, c = x0[0], x0[1], x0[2], np.eye(3), c_pa[cell]
        total = np.zeros(3)
        for t in range(transient + steps):
            eggs, spared = 6.598 * np.exp(-0.01209 * larvae - 0.01155 * adults), np.exp(-c * adults)
            if t >= transient:
                for i in range(3):
                    u, v, w = frame[i, 0], frame[i, 1], frame[i, 2]
                    frame[i, 0] = eggs * (w - adults * (0.01209 * u + 0.01155 * w))
                    frame[i, 1] = 0.7945 * u
                    frame[i, 2] = spared * (v - c * pupae * w) + 0.04 * w
                _gram_schmidt(frame, total)
            larvae, pupae, adults = eggs * adults, 0.7945 * larvae, pupae * spared + 0.04 * adults
        totals[cell] = total / steps
    return totals


@numba.njit(parallel=True, fastmath=True)
def leslie_spectrum(
    f: np.ndarray, p: np.ndarray, scale: np.ndarray, x0: np.ndarray, transient: int, steps: int
) -> np.ndarray:
    totals = np.zeros((len(scale), 5))
    for cell in numba.prange(len(scale)):
        x, frame, total = x0.copy(), np.eye(5), np.zeros(5)
        for t in range(transient + steps):
            births = crowd = 0.0
            for k in range(5):
                births += f[k] * x[k]
                crowd += x[k]
            rate = scale[cell] * np.exp(-crowd)
            if t >= transient:
                for i in range(5):
                    top = 0.0
                    for k in range(5):
                        top += (f[k] - births) * frame[i, k]
                    for k in range(4, 0, -1):
                        frame[i, k] = p[k - 1] * frame[i, k - 1]
                    frame[i, 0] = rate * top
                _gram_schmidt(frame, total)
            for k in range(4, 0, -1):
                x[k] = p[k - 1] * x[k - 1]
            x[0] = rate * births
        totals[cell] = total / steps
    return totals
