"""The models that are timed, as a user would write them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxpop as jp


def edited_two_age(power: int) -> jp.Model:
    def two_age(x: Any, r: Any = 20.0, v: Any = 0.1, b: Any = 0.2) -> Any:
        young, old = x
        crowding = young if power == 1 else young**power / 10
        return jnp.stack([r * old * jnp.exp(-b * crowding - old), young + v * old])

    return jp.model(two_age, x0=(0.5, 0.5), state=("juveniles", "adults"), nonnegative=True)


two_age = edited_two_age(1)


@jp.model(x0=0.5)
def hassell(x: Any, a: Any = 5.0, b: Any = 2.0) -> Any:
    return a * x / (1 + x) ** b


@jp.model(x0=0.2)
def circle(x: Any, a: Any = 0.5, b: Any = 1.0) -> Any:
    return (x + a - b * jnp.sin(2 * jnp.pi * x) / (2 * jnp.pi)) % 1


@jp.model(x0=0.5)
def noisy_ricker(x: Any, key: Any, r: Any = 1.0, sigma: Any = 0.1) -> Any:
    return x * jnp.exp(r * (1 - x) + sigma * jax.random.normal(key))


@jp.model(x0=0.5)
def calm_ricker(x: Any, r: Any = 1.0, sigma: Any = 0.1) -> Any:
    return x * jnp.exp(r * (1 - x) + sigma)


@jp.model(x0=(0.5, 0.0))
def duffing(x: Any, force: Any = 0.3, damping: Any = 0.25) -> Any:
    """One period of the forcing, in 32 Runge-Kutta steps."""
    h = 2 * np.pi / 32

    def field(y: Any, t: Any) -> Any:
        return jnp.stack([y[1], y[0] - y[0] ** 3 - damping * y[1] + force * jnp.cos(t)])

    def substep(i: Any, y: Any) -> Any:
        a = field(y, i * h)
        b = field(y + h / 2 * a, (i + 0.5) * h)
        c = field(y + h / 2 * b, (i + 0.5) * h)
        return y + h / 6 * (a + 2 * b + 2 * c + field(y + h * c, (i + 1) * h))

    return jax.lax.fori_loop(0, 32, substep, x)


def lattice(side: int) -> jp.Model:
    def step(x: Any, r: Any = 2.0, d: Any = 0.1) -> Any:
        grown = x * jnp.exp(r * (1 - x))
        return (1 - d) * grown + d / 4 * sum(jnp.roll(grown, s, a) for s in (1, -1) for a in (0, 1))

    return jp.model(step, x0=np.random.default_rng(0).uniform(0.5, 1.5, (side, side)))


def leslie(classes: int) -> jp.Model:
    def step(x: Any, r: Any = 10.0, s: Any = 0.5) -> Any:
        return jnp.concatenate([(r * x[1:].sum() * jnp.exp(-x.sum()))[None], s * x[:-1]])

    return jp.model(step, x0=np.full(classes, 0.1))


def dense(stages: int) -> jp.Model:
    """The same, with a tenth of the survivors scattered over all the stages."""
    scatter = np.random.default_rng(0).dirichlet(np.ones(stages), stages).T
    moves = 0.9 * np.eye(stages, k=-1) + 0.1 * scatter

    def step(x: Any, r: Any = 10.0, s: Any = 0.5) -> Any:
        return (s * (moves @ x)).at[0].add(r * x[1:].sum() * jnp.exp(-x.sum()))

    return jp.model(step, x0=np.full(stages, 0.1))
