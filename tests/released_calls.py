"""Calls whose stores, half done by each release, are in stores/format_*_unfinished.zip."""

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
    "ranged": lambda **o: jp.orbit_diagram(
        jp.models.two_age(), {"r": [5.0, 8.0, 26.0, 33.0]}, bins=16, **o
    ),
    "equilibria": lambda **o: jp.equilibria(SEASONAL, {"r": np.linspace(0.5, 1.5, 4)}, **o),
}
LATER_CALLS = CALLS | {
    "alignment": lambda **o: jp.sweep(jp.models.two_age(), FIGURE_2, measures=["sali"], **o),
    "invasion": lambda **o: jp.invasion(
        jp.models.ricker_competition(), {"r1": R["r"]}, absent="N2", **o
    ),
    "extinction": lambda **o: jp.extinction(NOISY, R, threshold=0.3, steps=20, **o),
    "settling": lambda **o: jp.settling_time(jp.models.logistic(), R, **o),
}
