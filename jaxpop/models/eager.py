"""Eager (2016): Lur'e systems in which adults compete with establishing recruits."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array
from scipy.special import expit

from jaxpop import blocks
from jaxpop.checks import finite_array, unknown, whole_number
from jaxpop.definition import Model
from jaxpop.matrices.inputs import square_matrix
from jaxpop.models import lure_theory
from jaxpop.models.entry import NONNEGATIVE, POSITIVE, Parameter, entry, listed, numbered
from jaxpop.models.integral import midpoints, size_names
from jaxpop.models.lure_theory import LureSystem
from jaxpop.models.responses import response_name

SOURCE = "Eager (2016)"


def _establishment(
    response: Any, alpha: float, beta: float
) -> tuple[Callable[..., Any], dict[str, Parameter], Any]:
    """g(w, **parameters), those parameters, and g's closed forms if it has them."""
    if callable(response):
        return response, {}, None
    if response_name(response, ("beverton_holt", "power")) == "power":
        parameters = {
            "beta": Parameter(1.0, POSITIVE, "establishment at unit crowding"),
            "a": Parameter(0.5, "(0, 1)", "exponent of recruitment"),
        }
        return lambda w, beta, a: beta * blocks.power(w, a), parameters, lure_theory.power_law
    parameters = {
        "alpha": Parameter(alpha, POSITIVE, "the most recruits that can establish"),
        "beta": Parameter(beta, POSITIVE, "crowding that halves establishment"),
    }
    return lambda w, alpha, beta: alpha / (beta + w), parameters, lure_theory.saturating


@listed
def lure(
    A: Any = ((0.0, 0.0), (0.5, 0.25)),
    b: Any = (1.0, 0.0),
    c: Any = (0.0, 15.0),
    d: Any = (80.0, 0.0),
    response: str | Callable[..., Any] = "beverton_holt",
) -> Model:
    """The general Lur'e model; d = 0 gives the classical one.

        n' = A n + b g(y + z) y,   y = c.n,   z = d.n
        g(w) = alpha / (beta + w) for response "beverton_holt", or beta w^(a-1) for "power"

    The response may also be your own g. The defaults meet all of the paper's assumptions, yet the
    equilibrium is unstable.

    Args:
        A: survival and growth.
        b: the stages that recruits enter.
        c: potential recruits from each stage.
        d: competition from each stage.
        response: `"beverton_holt"`, `"power"` or a function.
    """
    matrix = square_matrix("A", A)
    vectors = {
        name: np.atleast_1d(finite_array(name, v)) for name, v in dict(b=b, c=c, d=d).items()
    }
    for name, vector in vectors.items():
        if vector.shape != (len(matrix),):
            raise ValueError(
                f"{name} has {vector.size} entries; give one per stage ({len(matrix)})."
            )
    g, shape, theory = _establishment(response, 1.0, 1.0)

    def step(x: Array, A: Any, b: Any, c: Any, d: Any, **rest: Any) -> Array:
        return blocks.lure(x, A, b, c, d, lambda w: g(w, **rest))

    def system(A: Any, b: Any, c: Any, d: Any, **rest: Any) -> LureSystem:
        return LureSystem(A, b, c, d, theory(**rest))

    return entry(
        lure,
        step,
        parameters={
            "A": Parameter(matrix, NONNEGATIVE, "survival and growth"),
            "b": Parameter(vectors["b"], NONNEGATIVE, "stage distribution of recruits"),
            "c": Parameter(vectors["c"], NONNEGATIVE, "potential recruits from each stage"),
            "d": Parameter(vectors["d"], NONNEGATIVE, "competition from each stage"),
            **shape,
        },
        source=SOURCE + ", eq. 5",
        axes=(f"c[{len(matrix) - 1}]=0.5:100:400:log", "d[0]=0:200:400"),
        x0=np.ones(len(matrix)),
        state=numbered("n", len(matrix), 1),
        closed_forms=lure_theory.closed_forms(system) if theory else {},
    )


@listed
def platte_thistle(
    competition: str = "size", cells: int = 150, seed_intercept: float = 0.37
) -> Model:
    """An integral projection model of Cirsium canescens; size x is log root-crown diameter.

        n' = A n + b g(c.n + d.n) c.n,   g(w) = alpha / (beta + w)
        A(y, x) = s (1 - f) Normal(y; 0.83 + 0.69 x, 0.19),   b = Normal(0.75, 0.17)
        c = s f exp(seed_intercept + 2.02 x),   d = s (1 - f) D(x)
        s = logistic(-0.62 + 0.85 x),   f = logistic(-10.22 + 4.25 x)

    With competition "size", D = delta x, from which the paper's numbers come, though it is negative
    for small plants. With "shifted", D = delta (x + 2), as in the paper's text.

    Args:
        competition: `"size"` or `"shifted"`.
        cells: of the mesh.
        seed_intercept: of the log of the number of seeds.
    """
    shifts = {"size": 0.0, "shifted": 2.0}
    if competition not in shifts:
        raise unknown("competition", competition, shifts)
    x, width = midpoints(-2, 5.5, whole_number("cells", cells, 10, 2000))

    def normal(y: np.ndarray, mean: Any, variance: float) -> np.ndarray:
        return width * np.exp(-((y - mean) ** 2) / (2 * variance)) / np.sqrt(2 * np.pi * variance)

    surviving, flowering = expit(-0.62 + 0.85 * x), expit(-10.22 + 4.25 * x)
    staying = surviving * (1 - flowering)
    A, b = normal(x[:, None], 0.83 + 0.69 * x, 0.19) * staying, normal(x, 0.75, 0.17)
    c = surviving * flowering * np.exp(seed_intercept + 2.02 * x)
    crowding = staying * (x + shifts[competition])
    g, shape, theory = _establishment("beverton_holt", 219.6, 756.7)

    def step(n: Array, delta: Any, **rest: Any) -> Array:
        return blocks.lure(n, A, b, c, delta * crowding, lambda w: g(w, **rest))

    def system(delta: Any, **rest: Any) -> LureSystem:
        return LureSystem(A, b, c, delta * crowding, theory(**rest))

    return entry(
        platte_thistle,
        step,
        parameters={
            "delta": Parameter(1.0, NONNEGATIVE, "competition from established plants"),
            **shape,
        },
        source=SOURCE + "; rates from Rose, Louda and Rees (2005), via the code of Ellner, Childs "
        "and Rees and, for the seed intercept, a public implementation",
        axes=("delta=0.1:1000:32:log", "alpha=2:1000:32:log"),
        x0=100 * b,
        state=size_names(x),
        closed_forms=lure_theory.closed_forms(system),
        settings={"exponents": 1, "transient": 300, "steps": 300, "max_period": 8},
    )
