"""Integral projection models, by the midpoint rule."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop import blocks
from jaxpop.checks import finite_array, warn, whole_number
from jaxpop.definition import Model, model

Rate = Callable[..., Any]
EVICTION_LIMIT = 0.01


def integral_projection(
    *,
    limits: tuple[float, float],
    survival: Rate,
    growth: Rate,
    fecundity: Rate,
    recruits: Rate,
    establishment: Rate | None = None,
    competition: Rate | None = None,
    cells: int = 100,
    name: str = "integral_projection",
) -> Model:
    """A size-structured model from its vital rates. The state holds individuals per mesh cell.

        n'(y) = ∫ growth(y, x) survival(x) n(x) dx + recruits(y) establishment(seeds + z) seeds

    with seeds = ∫ fecundity n and z = ∫ competition n. Write the rates with `jax.numpy`. Their
    keyword arguments with defaults become the model's parameters. It warns if, at those defaults,
    over 1% of recruits, or of the survivors from some size, land outside the mesh.

    Args:
        limits: the smallest and largest size.
        survival: the chance of surviving a step, by size.
        growth: `growth(y, x)`, the density of next size y given size x.
        fecundity: seeds per plant, by size.
        recruits: the density of a recruit's size.
        establishment: a seed's chance, given the crowding; by default 1, a linear model.
        competition: crowding per plant of each size, in seeds; by default none.
        cells: of the mesh.
        name: the model's name in results.

    Examples:
        >>> import jaxpop as jp
        >>> from jax.scipy.stats import norm
        >>> plant = jp.models.integral_projection(
        ...     limits=(-4, 4),
        ...     survival=lambda x, s=0.6: s + 0 * x,
        ...     growth=lambda y, x: norm.pdf(y, x / 2, 0.5),
        ...     fecundity=lambda x: 0.9 + 0 * x,
        ...     recruits=lambda y: norm.pdf(y, 0, 0.5),
        ... )
        >>> round(float(jp.demography(plant).growth_rate), 3)
        1.5
    """
    low, high = finite_array("limits", limits)
    if not low < high:
        raise ValueError(f"limits must be (low, high) with low first, not {limits!r}.")
    cells = whole_number("cells", cells, 2, 2000)
    mesh, width = midpoints(low, high, cells)
    rates = [survival, growth, fecundity, recruits, establishment, competition]
    defaults: dict[str, Any] = {}
    for key, value in (item for rate in rates if rate for item in _keywords(rate).items()):
        if not np.array_equal(defaults.setdefault(key, value), value):
            raise ValueError(f"Two rates give {key!r} different defaults; rename one, or agree.")

    def at(rate: Rate, params: dict[str, Any], *sizes: Any) -> Array:
        value = rate(*sizes, **{key: params[key] for key in _keywords(rate)})
        return jnp.broadcast_to(value, np.broadcast_shapes(*map(np.shape, sizes)))

    def kernels(params: dict[str, Any]) -> tuple[Array, Array]:
        moves = width * at(growth, params, mesh[:, None], mesh[None, :])
        return moves, width * at(recruits, params, mesh)

    def step(n: Array, **params: Any) -> Array:
        moves, arrivals = kernels(params)
        seeds = at(fecundity, params, mesh)
        crowding = at(competition, params, mesh) if competition else np.zeros(cells)
        A = moves * at(survival, params, mesh)[None, :]
        return blocks.lure(
            n,
            A,
            arrivals,
            seeds,
            crowding,
            lambda w: at(establishment, params, w) if establishment else 1.0,
        )

    with jax.enable_x64():
        moves, arrivals = map(np.asarray, kernels(defaults))
        _warn_of_eviction(
            mesh, (1 - moves.sum(0)) * np.asarray(at(survival, defaults, mesh)), arrivals
        )
    names = size_names(mesh)
    return model(step, x0=100 * arrivals, state=names, nonnegative=True, name=name, params=defaults)


def midpoints(low: float, high: float, cells: int) -> tuple[np.ndarray, float]:
    width = (high - low) / cells
    return low + width * (np.arange(cells) + 0.5), width


def size_names(mesh: np.ndarray) -> list[str]:
    return [f"size {round(size, 12):.6g}" for size in mesh]


def _keywords(rate: Rate) -> dict[str, Any]:
    arguments = inspect.signature(rate).parameters
    return {key: a.default for key, a in arguments.items() if a.default is not a.empty}


def _warn_of_eviction(mesh: np.ndarray, lost: np.ndarray, arrivals: np.ndarray) -> None:
    losses = {f"individuals of size {mesh[np.abs(lost).argmax()]:.3g}": lost[np.abs(lost).argmax()]}
    losses["recruits"] = 1 - arrivals.sum()
    for who, share in losses.items():
        if share > EVICTION_LIMIT:
            warn(
                f"{share:.1%} of {who} are evicted from the mesh, which acts as extra mortality; "
                "widen the limits, or use more cells."
            )
        elif share < -EVICTION_LIMIT:
            warn(f"The mesh multiplies {who} by {1 - share:.3g}; use more cells.")
