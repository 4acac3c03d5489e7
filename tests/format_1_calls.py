"""Calls whose stores, as the first release wrote them, are in stores/format_1_unfinished.zip."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxpop as jp

SLOPE = jp.Measure(
    "slope",
    lambda step: 0,
    lambda total, step: total + step.params["r"] * step.jacobian[0, 0] + step.next[0],
    lambda total, step: total / step.count,
)
SEASONAL = jp.model(
    lambda x, t, r=1.0: x * jnp.exp(r * (1 + 0.1 * jnp.cos(jnp.pi * t / 6) - x)),
    x0=0.5,
    forcing_period=12,
)
NOISY = jp.model(
    lambda x, key, r=1.0: jax.nn.relu(x) * jnp.exp(r * (1 - x) + 0.1 * jax.random.normal(key)),
    x0=0.5,
)
R = {"r": [0.5, 1.5, 2.2, 2.3]}
FIGURE_2 = {"r": [10, 12, 27, 35], "v": [0.1]}

CALLS = {
    "sweep": lambda **o: jp.sweep(jp.models.two_age(), FIGURE_2, **o),
    "measure": lambda **o: jp.sweep(jp.models.logistic(), R, measures=["mean", SLOPE], **o),
    "seasonal": lambda **o: jp.sweep(SEASONAL, R, **o),
    "noisy": lambda **o: jp.sweep(NOISY, R, measures=["mean"], seed=3, **o),
    "diagram": lambda **o: jp.orbit_diagram(
        jp.models.logistic(), R, observe=lambda x: 2 * x[0], bins=8, limits=(-0.1, 2), **o
    ),
    "equilibria": lambda **o: jp.equilibria(SEASONAL, {"r": np.linspace(0.5, 1.5, 4)}, **o),
}
