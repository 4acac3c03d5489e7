"""Both exponents of two_age by other tools, with every step run.

Each function takes flat arrays of r and v. The slow ones run an even sample of the cells.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numba
import numpy as np

from benchmarks.speed import OVER, STEPS, TRANSIENT, by_jaxpop
from benchmarks.timing import race, spread, table


@numba.njit(parallel=True, fastmath=True)
def by_numba(r: np.ndarray, v: np.ndarray) -> np.ndarray:
    exponents = np.empty((len(r), 2))
    for i in numba.prange(len(r)):
        x, y, a, b, first, both = 0.5, 0.5, 1.0, 0.0, 0.0, 0.0
        for _ in range(TRANSIENT):
            x, y = r[i] * y * np.exp(-0.2 * x - y), x + v[i] * y
        for _ in range(STEPS):
            rate = r[i] * np.exp(-0.2 * x - y)
            by_x, by_y = -0.2 * rate * y, rate * (1 - y)
            a, b = by_x * a + by_y * b, a + v[i] * b
            norm = np.sqrt(a * a + b * b)
            a, b = a / norm, b / norm
            first += np.log(norm)
            both += np.log(abs(by_x * v[i] - by_y))
            x, y = rate * y, x + v[i] * y
        exponents[i, 0], exponents[i, 1] = first / STEPS, (both - first) / STEPS
    return exponents


def _step(x: jax.Array, p: dict[str, jax.Array]) -> jax.Array:
    return jnp.stack([p["r"] * x[1] * jnp.exp(-0.2 * x[0] - x[1]), x[0] + p["v"] * x[1]])


@jax.jit
@jax.vmap
def _scan_with_qr(p: dict[str, jax.Array]) -> jax.Array:
    def measure(carry: tuple, _: None) -> tuple:
        x, frame, total = carry
        frame, upper = jnp.linalg.qr(jax.jacfwd(_step)(x, p) @ frame)
        return (_step(x, p), frame, total + jnp.log(jnp.abs(jnp.diag(upper)))), None

    x = jax.lax.scan(lambda x, _: (_step(x, p), None), jnp.full(2, 0.5), length=TRANSIENT)[0]
    return jax.lax.scan(measure, (x, jnp.eye(2), jnp.zeros(2)), length=STEPS)[0][2] / STEPS


@jax.jit
@jax.vmap
def _scan_with_one_tangent(p: dict[str, jax.Array]) -> jax.Array:
    """The determinant gives the second exponent, as in jaxpop and the Numba loop."""

    def measure(carry: tuple, _: None) -> tuple:
        x, tangent, total = carry
        (a, b), (c, d) = jax.jacfwd(_step)(x, p)
        tangent = jnp.stack([a * tangent[0] + b * tangent[1], c * tangent[0] + d * tangent[1]])
        norm = jnp.sqrt(tangent[0] ** 2 + tangent[1] ** 2)
        growth = jnp.log(jnp.stack([norm, jnp.abs(a * d - b * c) / norm]))
        return (_step(x, p), tangent / norm, total + growth), None

    x = jax.lax.scan(lambda x, _: (_step(x, p), None), jnp.full(2, 0.5), length=TRANSIENT)[0]
    return jax.lax.scan(measure, (x, jnp.eye(2)[0], jnp.zeros(2)), length=STEPS)[0][2] / STEPS


def by_vmap_scan(scan: Callable, r: np.ndarray, v: np.ndarray) -> np.ndarray:
    with jax.enable_x64():
        return np.asarray(scan({"r": r, "v": v}))


@jax.jit
def _lyapax_sweep(p: dict[str, jax.Array]) -> jax.Array:
    from lyapax.sweep import sweep_lyapunov_spectrum

    start = jnp.full(2, 0.5)
    return sweep_lyapunov_spectrum(_step, start, p, 1.0, STEPS, t_transient=TRANSIENT).exponents


def by_lyapax(r: np.ndarray, v: np.ndarray) -> np.ndarray:
    with jax.enable_x64():
        return np.asarray(_lyapax_sweep({"r": r, "v": v}))


@numba.njit
def _mapping(u: np.ndarray, p: np.ndarray) -> np.ndarray:
    return np.array([p[0] * u[1] * np.exp(-0.2 * u[0] - u[1]), u[0] + p[1] * u[1]])


@numba.njit
def _jacobian(u: np.ndarray, p: np.ndarray, *_: object) -> np.ndarray:
    rate = p[0] * np.exp(-0.2 * u[0] - u[1])
    return np.array([[-0.2 * rate * u[1], rate * (1 - u[1])], [1.0, p[1]]])


def pynamicalsys_two_age() -> object:
    from pynamicalsys import DiscreteDynamicalSystem

    return DiscreteDynamicalSystem(
        mapping=_mapping, jacobian=_jacobian, system_dimension=2, number_of_parameters=2
    )


def by_pynamicalsys(r: np.ndarray, v: np.ndarray) -> np.ndarray:
    system, total = pynamicalsys_two_age(), TRANSIENT + STEPS
    return np.array(
        [
            system.lyapunov([0.5, 0.5], total, parameters=list(p), transient_time=TRANSIENT)
            for p in zip(r, v, strict=True)
        ]
    )


def by_drjit(r: np.ndarray, v: np.ndarray) -> np.ndarray:
    """Renormalising every eight steps, as the C does."""
    import drjit as dr
    from drjit.llvm import Float64, UInt32

    r, v = Float64(r), Float64(v)

    def settle(t, x, y):
        return t + 1, r * y * dr.exp(-0.2 * x - y), x + v * y

    def measure(t, x, y, a, b, first, both):
        volume = Float64(1)
        for _ in range(8):
            rate = r * dr.exp(-0.2 * x - y)
            by_x, by_y = -0.2 * rate * y, rate * (1 - y)
            a, b, volume = by_x * a + by_y * b, a + v * b, volume * (by_x * v - by_y)
            x, y = rate * y, x + v * y
        size = dr.sqrt(a * a + b * b)
        return t + 8, x, y, a / size, b / size, first + dr.log(size), both + dr.log(dr.abs(volume))

    start = (dr.full(Float64, 0.5, len(r)) for _ in "xy")
    _, *state = dr.while_loop((UInt32(0), *start), lambda t, *_: t < TRANSIENT, settle)
    start = UInt32(0), *state, *map(Float64, (1, 0, 0, 0))
    *_, first, both = dr.while_loop(start, lambda t, *_: t < STEPS, measure)
    dr.eval(first, both)
    return np.stack([first.numpy(), both.numpy() - first.numpy()], 1) / STEPS


def drjit_runs() -> bool:
    """Its CPU side needs the system's LLVM, such as Debian's libllvm15."""
    import drjit

    return bool(drjit.has_backend(drjit.JitBackend.LLVM))


def main() -> None:
    r, v = (axis.ravel() for axis in np.meshgrid(*OVER.values(), indexing="ij"))
    sampled = {
        "Numba, by hand": (by_numba, 7),
        "vmap(scan) with a library QR at every step": (
            functools.partial(by_vmap_scan, _scan_with_qr),
            211,
        ),
        "vmap(scan) with one tangent and the determinant": (
            functools.partial(by_vmap_scan, _scan_with_one_tangent),
            31,
        ),
        "lyapax": (by_lyapax, 211),
        "pynamicalsys": (by_pynamicalsys, 997),
    }
    if drjit_runs():
        sampled["Dr.Jit, by hand"] = by_drjit, 1
    else:
        print("Dr.Jit is left out, since it finds no LLVM.\n")
    runs = {name: functools.partial(f, r[::n], v[::n]) for name, (f, n) in sampled.items()}
    timings = race(
        {"jaxpop": functools.partial(by_jaxpop, measures=["lyapunov"], early_exit=False), **runs}
    )
    ours, rows = timings.pop("jaxpop"), []
    for name, theirs in timings.items():
        gap = np.abs(np.sort(theirs.result)[:, ::-1] - ours.result[:: sampled[name][1]]).mean()
        assert gap < 2e-3, f"{name} disagrees by {gap}"
        rows.append((name, spread(theirs.rounds / len(theirs.result) / (ours.rounds / len(r)))))
    table(["", "jaxpop is this many times as fast"], rows)
