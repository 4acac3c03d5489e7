"""Steps as ecologists and dynamicists spell them, and the catalogue, on both back ends."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.numpy import exp, stack

import jaxpop as jp
from jaxpop.engine.devices import precision
from jaxpop.engine.iterate import follow
from jaxpop.engine.problem import Problem
from jaxpop.engine.system import carried
from jaxpop.models.entry import CATALOGUE
from tests.compiler.running import compiled

F, P = np.array([0, 1.5, 2.0]), np.array([0.6, 0.4])
U = np.array([[0.1, 0, 0], [0.6, 0.2, 0], [0, 0.4, 0.7]])
A = U + np.outer([1, 0, 0], F)
MIX = np.array([[0.9, 0.2], [0.1, 0.8]])
MESH = np.linspace(-3, 3, 16)
KERNEL = np.exp(-np.abs(MESH)) / np.exp(-np.abs(MESH)).sum()


def ricker(x, r):
    return x * exp(r * (1 - x))


def runge_kutta(field, x, h=0.1):
    a = field(x)
    b = field(x + h / 2 * a)
    c = field(x + h / 2 * b)
    return x + h / 6 * (a + 2 * b + 2 * c + field(x + h * c))


def predation(r):
    return lambda y: stack(
        [r * y[0] * (1 - y[0]) - y[0] * y[1] / (0.3 + y[0]), y[1] * (y[0] / (0.3 + y[0]) - 0.4)]
    )


def by_loops(x, r):
    matrix = jnp.zeros((3, 3))
    for i in range(3):
        matrix = matrix.at[0, i].set(r * F[i] * exp(-x.sum()))
    for i in range(2):
        matrix = matrix.at[i + 1, i].set(P[i])
    return matrix.dot(x)


def tsir(x, t, r):
    cases = r * (1 + 0.2 * jnp.cos(2 * jnp.pi * t / 26)) * x[0] * x[1] ** 0.97 / 2
    return x[0] + 0.1 - cases, cases


def sir(x, r):
    s, i, recovered = x
    infected = s * -jnp.expm1(-r * i / x.sum())
    return s - infected + 0.1 * recovered, 0.7 * i + infected, 0.9 * recovered + 0.3 * i


def implicit(x, r):
    """Rogers's random predator equation, by iteration."""
    eaten = lax.while_loop(
        lambda c: c[1] < 20,
        lambda c: (x[0] * (1 - exp(-x[1] * (1 - 0.1 * c[0]))), c[1] + 1),
        (0 * x[0], 0),
    )[0]
    return ricker(x[0] - eaten, r), eaten + 0.5 * x[1]


MATRIX_MODELS = {
    "literal": lambda x, r: jnp.array([[0, r * exp(-x.sum()), r], [0.6, 0, 0], [0, 0.4, 0.7]]) @ x,
    "set entry": lambda x, r: jnp.asarray(A).at[0, 2].set(r * exp(-x.sum())) @ x,
    "scale row": lambda x, r: jnp.asarray(A).at[0].multiply(r / (1 + x.sum())) @ x,
    "add row": lambda x, r: jnp.asarray(U).at[0, :].add(r * F * exp(-x[2])) @ x,
    "survival plus births": lambda x, r: (U + (A - U) * r * exp(-x.sum())) @ x,
    "two products": lambda x, r: U @ x + r * exp(-x.sum()) * ((A - U) @ x),
    "diag": lambda x, r: jnp.diag(P / (1 + x[:2]), -1).at[0].set(r * F) @ x,
    "vstack": lambda x, r: jnp.vstack([r * F * exp(-x), jnp.eye(3)[:2] * P[:, None]]) @ x,
    "block": lambda x, r: (
        jnp.block([[r * F[None] / (1 + x @ x)], [jnp.diag(P), jnp.zeros((2, 1))]]) @ x
    ),
    "mask": lambda x, r: jnp.where(A > 1, A * exp(-r * x.sum()), A) @ x,
    "elementwise": lambda x, r: (A * exp(-r * jnp.outer(np.array([1, 0.1, 0]), x))).dot(x),
    "einsum": lambda x, r: jnp.einsum("ij,j,i->i", A, x, 1 / (1 + r * x)),
    "row vector": lambda x, r: x @ (A.T / (1 + r * x.mean())),
    "column vector": lambda x, r: jnp.matmul(A, x[:, None]).flatten() * exp(-r * x.sum()),
    "row sums": lambda x, r: (A * x).sum(axis=1) / (1 + (r * x.sum()) ** 2),
    "power": lambda x, r: jnp.linalg.matrix_power(A * exp(-r * x[0]), 3) @ x,
    "seasons": lambda x, r: jnp.linalg.multi_dot([U, jnp.diag(exp(-r * x)), A, x]),
    "loops": by_loops,
    "concatenate": lambda x, r: jnp.concatenate(
        [jnp.array([r * F @ x * exp(-x.sum())]), P * x[:-1]]
    ),
    "roll": lambda x, r: jnp.roll(x * np.r_[P, 0], 1).at[0].set(r * jnp.dot(F, x) / (1 + x.sum())),
    "r_": lambda x, r: jnp.r_[r * jnp.sum(F * x) * exp(-x[0]), P * x[:-1]],
    "append": lambda x, r: jnp.append(r * jnp.inner(F, x), P * x[:2] * exp(-jnp.cumsum(x)[:2])),
    "fancy indices": lambda x, r: (
        jnp.zeros((3, 3)).at[(0, 1, 2), (2, 0, 1)].set(jnp.array([r * exp(-x[2]), 0.6, 0.4])) @ x
    ),
    "harvest": lambda x, r: jnp.clip(A @ x * exp(-x.sum()) - 0.01 * r, 0, None),
    "resolvent": lambda x, r: jnp.linalg.solve(np.eye(3) - U, r * (A - U) @ x * exp(-x.sum())),
}
OTHERS = {
    "kronecker": (6, lambda x, r: jnp.kron(MIX, A * exp(-r * x.mean())) @ x),
    "patches": ((2, 3), lambda x, r: MIX @ (x @ A.T) * exp(-r * x.sum(1, keepdims=True))),
    "mapped patches": ((2, 3), lambda x, r: jax.vmap(lambda n: A @ n / (1 + r * n.sum()))(MIX @ x)),
    "long Leslie": (
        12,
        lambda x, r: jnp.asarray(np.eye(12, k=-1) * 0.9).at[0].set(r * exp(-x.sum())) @ x,
    ),
    "Nicholson-Bailey": (2, lambda x, r: (r * x[0] * exp(-x[1]), x[0] * (1 - exp(-x[1])))),
    "negative binomial": (
        2,
        lambda x, r: [r * x[0] * (1 + x[1] / 0.6) ** -0.6, x[0] * (1 - (1 + x[1] / 0.6) ** -0.6)],
    ),
    "Hassell-Varley": (
        2,
        lambda x, r: (r * x[0] * exp(-jnp.sqrt(x[1])), x[0] * (1 - exp(-(x[1] ** 0.5)))),
    ),
    "named": (
        {"H": 0.5, "P": 0.2},
        lambda x, r: {"H": ricker(x["H"], r) * exp(-x["P"]), "P": x["H"] * x["P"]},
    ),
    "Rogers": (2, implicit),
    "SIR": (3, sir),
    "TSIR": (2, tsir),
    "SIS": (1, lambda x, r: 0.8 * x + (1 - x) * (1 - (1 - 0.3 * x) ** r)),
    "Hassell": (1, lambda x, r: 5 * x / (1 + x) ** r),
    "Maynard Smith": (1, lambda x, r: 4 * x / (1 + jnp.power(x, r))),
    "theta-Ricker": (1, lambda x, r: x * exp(r * (1 - x**1.7))),
    "Gompertz": (1, lambda x, r: x * exp(-r * jnp.log(x))),
    "Allee": (1, lambda x, r: ricker(x, r) * x / (0.1 + x)),
    "tent": (1, lambda x, r: r * jnp.minimum(x, 1 - x)),
    "threshold harvest": (
        1,
        lambda x, r: lax.cond(x[0] > 0.6, lambda: 0.6 + 0 * x, lambda: ricker(x, r)),
    ),
    "piecewise": (1, lambda x, r: jnp.select([x < 0.3, x < 0.6], [r * x, 0.5 + 0 * x], 1 - x)),
    "interpolated": (1, lambda x, r: r * jnp.interp(x, MESH, KERNEL) + 0.2),
    "polynomial": (1, lambda x, r: jnp.polyval(jnp.array([-r, 0, r, 0]), x)),
    "table of seasons": (1, lambda x, t, r: ricker(x, r * jnp.array([1.0, 0.5, 1.2])[t % 3])),
    "environmental noise": (
        2,
        lambda x, key, r: ricker(x, r) * exp(0.1 * jax.random.normal(key, x.shape)),
    ),
    "catastrophes": (
        1,
        lambda x, key, r: ricker(x, r) * jnp.where(jax.random.bernoulli(key, 0.3), 0.5, 1),
    ),
    "competition": (3, lambda x, r: x * exp(r * (1 - (np.eye(3) + U) @ x))),
    "replicator": (3, lambda x, r: jax.nn.softmax(jnp.log(x) + r * (A - A.T) @ x)),
    "selection": (2, lambda x, r: x * (MIX @ x) ** r / (x @ (MIX @ x) ** r)),
    "delay": (4, lambda x, r: jnp.hstack([x[0] * exp(r * (1 - x[-1])), x[:-1]])),
    "ring": (
        8,
        lambda x, r: (
            0.8 * ricker(x, r) + 0.1 * (jnp.roll(ricker(x, r), 1) + jnp.roll(ricker(x, r), -1))
        ),
    ),
    "lattice": (
        (3, 3),
        lambda x, r: ricker(
            0.6 * x + 0.1 * sum(jnp.roll(x, s, a) for s in (1, -1) for a in (0, 1)), r
        ),
    ),
    "reflecting chain": (
        6,
        lambda x, r: ricker(x + 0.2 * jnp.diff(jnp.pad(x, 1, mode="edge"), 2), r),
    ),
    "convolution": (16, lambda x, r: jnp.convolve(ricker(x, r), KERNEL[5:11], mode="same")),
    "FFT": (16, lambda x, r: jnp.fft.irfft(jnp.fft.rfft(ricker(x, r)) * np.fft.rfft(KERNEL))),
    "integral": (
        16,
        lambda x, r: jnp.trapezoid(
            jax.scipy.stats.norm.pdf(MESH[:, None], MESH / (1 + r * x.mean())) * x, MESH
        ),
    ),
    "Runge-Kutta": (
        2,
        lambda x, r: lax.fori_loop(0, 10, lambda i, y: runge_kutta(predation(r), y), x),
    ),
    "forced flow": (
        2,
        lambda x, r: lax.scan(
            lambda y, s: (runge_kutta(predation(r * (1 + jnp.sin(s))), y), None), x, MESH
        )[0],
    ),
    "Ikeda": (
        2,
        lambda x, r: (lambda z: (z.real, z.imag))(
            1 + 0.9 * (x[0] + 1j * x[1]) * exp(1j * (0.4 - r / (1 + x @ x)))
        ),
    ),
    "Lozi": (2, lambda x, r: (1 - r * abs(x[0]) + x[1], 0.5 * x[0])),
    "rotor": (2, lambda x, r: jnp.mod(stack([x.sum(), x[1] + r * jnp.sin(x.sum())]), 2 * np.pi)),
    "ranked contest": (4, lambda x, r: r * jnp.sort(x)[::-1] / (1 + jnp.cumsum(jnp.sort(x)[::-1]))),
}
WRITTEN = {name: (3, step) for name, step in MATRIX_MODELS.items()} | OTHERS


def written(name):
    start, step = WRITTEN[name]
    if not isinstance(start, dict):
        start = np.random.default_rng(0).uniform(0.2, 0.8, start)
    return jp.model(step, x0=start, params={"r": 1.6})


LEFT_TO_XLA = {"FFT", "resolvent", "platte_thistle"}


def model_named(name):
    return written(name) if name in WRITTEN else CATALOGUE[name]()


@pytest.mark.slow
@pytest.mark.few_steps
@pytest.mark.parametrize("name", [*WRITTEN, *sorted(CATALOGUE)])
def test_three_steps_and_their_derivative(name):
    options = dict(measures="lyapunov", transient=0, steps=3, exponents=1, backend="tuned")
    assert jp.sweep(model_named(name), **options).compiler == (
        "xla" if name in LEFT_TO_XLA else "llvm"
    )
    if name in LEFT_TO_XLA:
        return
    problem = Problem(model_named(name))
    cells = problem.x0[:, None] * np.random.default_rng(1).uniform(0.8, 1.2, (7, problem.size, 8))

    def program(by_rows, shared, cell):
        system = problem.system(shared[0], jax.tree.map(lambda a: a[0], problem.cells()))
        x, vectors = follow(
            replace(system, by_rows=by_rows), cell[0], 0, shared[1], carried, cell[1:]
        )
        return jnp.concatenate([x[None], vectors])

    shared = problem.fixed, np.asarray(3)
    with precision("float64"):
        expected = jax.jit(jax.vmap(partial(program, False), (None, -1), -1))(shared, cells)
        found = compiled(partial(program, True), shared, cells[..., 0], 4)(shared, cells)
    assert np.isfinite(expected := np.asarray(expected)).all()
    np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-11 * np.abs(expected).max())
