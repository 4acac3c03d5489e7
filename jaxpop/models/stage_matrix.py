"""Density-dependent models made from a projection matrix or from Leslie rates."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpop import blocks
from jaxpop.checks import finite_array, unknown
from jaxpop.definition import Model
from jaxpop.matrices.inputs import square_matrix, stage_names
from jaxpop.models.entry import ADULT_SURVIVAL, FRACTION, NONNEGATIVE, Parameter, entry
from jaxpop.models.responses import Response, density_response

_DENSE_UP_TO = 16  # stages; any entry of such a matrix can be swept, zero or not
_SCALES = {
    "fecundity_scale": Parameter(1.0, NONNEGATIVE, "multiplies every fecundity"),
    "survival_scale": Parameter(1.0, NONNEGATIVE, "multiplies every survival"),
}


def from_matrix(
    A: Any,
    *,
    density: Any = "fecundity",
    response: str | Response = "ricker",
    weights: Any = None,
    beta: float = 1.0,
    fecundity: Any = None,
    state: Sequence[str] | None = None,
    x0: Any = None,
    name: str = "from_matrix",
) -> Model:
    """A projection matrix with density dependence on chosen entries.

        x' = A x, with those entries multiplied by response(beta * weights.x)

    Args:
        A: a square matrix; columns are "from" and rows "to". Its entries sweep as `"A[0,4]"`.
        density: `"fecundity"`, `"survival"`, `"all"`, a list of (to, from) entries, a boolean
            matrix, or None for the linear model.
        response: `"ricker"`, `"beverton_holt"`, `"power"`, or a function of the density.
        weights: each stage's part in the density, or the names of the stages that count.
        beta: the default strength, which only sets the unit of abundance.
        fecundity: the reproductive part F of A = U + F; by default the first row.
        state: a name for each stage; by default the matrix's own.
        x0: the default start.
        name: the model's name in results.

    Examples:
        >>> import jaxpop as jp
        >>> jp.models.from_matrix([[0, 8], [0.5, 0.2]], response="beverton_holt")
        <Model from_matrix: 2 states; A, fecundity_scale, survival_scale, weights, beta>
    """
    matrix = square_matrix("A", A)
    size = len(matrix)
    names = stage_names(A, size) if state is None else list(state)
    born = _fecundity_share(matrix, fecundity)
    # The share of each entry that is reproduction, or survival, and is subject to density.
    if isinstance(density, str):
        parts = {
            "fecundity": (born, 0 * born),
            "survival": (0 * born, 1 - born),
            "all": (born, 1 - born),
        }
        if density not in parts:
            raise unknown("density", density, parts)
        crowded_births, crowded_survival = parts[density]
    else:
        marked = _marked_entries(density, names)
        crowded_births, crowded_survival = born * marked, (1 - born) * marked
    read, multiply = _product(matrix)
    factor, shape = density_response(response, beta)

    def step(
        x: Array, A: Any, fecundity_scale: Any, survival_scale: Any, weights: Any, **rest: Any
    ) -> Array:
        def part(births: np.ndarray, survival: np.ndarray) -> Array:
            return fecundity_scale * multiply(A, births, x) + survival_scale * multiply(
                A, survival, x
            )

        free = part(born - crowded_births, 1 - born - crowded_survival)
        return free + factor(weights @ x, **rest) * part(crowded_births, crowded_survival)

    built = entry(
        from_matrix,
        step,
        parameters={
            "A": Parameter(matrix, NONNEGATIVE, "the projection matrix at low density"),
            **_SCALES,
            "weights": _weights(weights, names),
            **shape,
        },
        source="the given matrix",
        axes=_axes((matrix * (1 - born)).sum(0).max()),
        x0=_start(x0, size, beta),
        state=names,
        closed_forms={"fecundity_matrix": lambda A, fecundity_scale: fecundity_scale * born * A},
        settings={"exponents": min(size, 5 if size <= 5 else 2)},
    )
    return dataclasses.replace(built, name=name, _read_entries={} if read.all() else {"A": read})


def _axes(best_survival: float) -> list[str]:
    """Around the given rates, which are at (1, 1), up to where a stage would be immortal."""
    top = np.clip(0.999 / max(best_survival, 0.5), 1.02, 2)
    return ["fecundity_scale=0.2:5000:200:log", f"survival_scale=0.05:{top:.3f}:200"]


def _product(matrix: np.ndarray) -> tuple[np.ndarray, Any]:
    """The entries that are read, and `multiply(A, share, x)` = (share * A) x.

    A large matrix with a first row and a few bands, as a Leslie matrix has, is multiplied in O(n).
    """
    size = len(matrix)
    rows, columns = np.meshgrid(np.arange(size), np.arange(size), indexing="ij")
    offsets = np.unique((columns - rows)[1:][matrix[1:] != 0]).tolist()
    if size <= _DENSE_UP_TO or len(offsets) > 4:
        return np.ones_like(
            matrix, bool
        ), lambda A, share, x: (share * A) @ x if share.any() else 0.0

    def multiply(A: Array, share: np.ndarray, x: Array) -> Any:
        total = jnp.pad(((share[0] * A[0]) @ x)[None], (0, size - 1))
        for offset in offsets:
            to = np.arange(max(1, -offset), min(size, size - offset))
            if share[to, to + offset].any():
                flow = share[to, to + offset] * A[to, to + offset] * x[to[0] + offset :][: len(to)]
                total += jnp.pad(flow, (to[0], size - 1 - to[-1]))
        return total

    return (rows == 0) | np.isin(columns - rows, offsets), multiply


def _fecundity_share(matrix: np.ndarray, fecundity: Any) -> np.ndarray:
    share = np.zeros_like(matrix)
    if fecundity is None:
        share[0] = 1
        return share
    part = square_matrix("fecundity", fecundity)
    if np.asarray(fecundity).dtype == bool and part.shape == matrix.shape:
        return part
    if part.shape != matrix.shape or (part > matrix * (1 + 1e-9)).any():
        raise ValueError("fecundity must be a part of A: the same shape, and no entry larger.")
    return np.minimum(np.divide(part, matrix, out=share, where=matrix > 0), 1)


def _marked_entries(density: Any, names: list[str]) -> np.ndarray:
    marked = np.zeros((len(names),) * 2, bool)
    if density is None:
        return marked
    if np.asarray(density).dtype == bool and np.shape(density) == marked.shape:
        return np.asarray(density)
    for pair in density:
        if np.shape(pair) != (2,):
            raise ValueError(f"density lists {pair!r}; give (to, from) pairs, as in [(1, 0)].")
        marked[_position(pair[0], names), _position(pair[1], names)] = True
    return marked


def _position(stage: Any, names: list[str]) -> int:
    if isinstance(stage, int | np.integer) and -len(names) <= stage < len(names):
        return int(stage)
    if stage not in names:
        raise unknown("stage", stage, names)
    return names.index(stage)


def _weights(weights: Any, names: list[str]) -> Parameter:
    weights = [weights] if isinstance(weights, str) else weights
    if weights is None:
        values: np.ndarray = np.ones(len(names))
    elif np.asarray(weights).dtype.kind == "U":
        values = np.isin(range(len(names)), [_position(name, names) for name in weights]) * 1.0
    else:
        values = finite_array("weights", weights)
    if values.shape != (len(names),):
        raise ValueError(f"weights has {values.size} entries; give one per stage ({len(names)}).")
    return Parameter(values, NONNEGATIVE, "each stage's part in the density")


def _start(x0: Any, size: int, beta: float) -> Any:
    return np.full(size, 0.5 / size / (beta or 1.0)) if x0 is None else x0


def from_leslie(
    fecundity: Any,
    survival: Any,
    *,
    adult_survival: float = 0.0,
    density: Any = "fecundity",
    response: str | Response = "ricker",
    weights: Any = None,
    beta: float = 1.0,
    x0: Any = None,
    name: str = "from_leslie",
) -> Model:
    """An age-classified model with density dependence, at O(n) a step.

        x0' = sum f[i] x[i];   x(i+1)' = p[i] x[i];   the last class also keeps a share s

    Args:
        fecundity: `f`, for each of n classes.
        survival: `p`, from each of the first n - 1.
        adult_survival: `s`.
        density: `"fecundity"`, `"survival"`, `"all"`, None, or the classes whose survival is
            affected.
        response: `"ricker"`, `"beverton_holt"`, `"power"`, or a function of the density.
        weights: each class's part in the density.
        beta: the default strength, which only sets the unit of abundance.
        x0: the default start.
        name: the model's name in results.

    Examples:
        >>> import jaxpop as jp
        >>> jp.models.from_leslie([0, 4, 8], [0.5, 0.5]).params["f"].tolist()
        [0.0, 4.0, 8.0]
    """
    f, p = finite_array("fecundity", fecundity), np.atleast_1d(finite_array("survival", survival))
    if f.ndim != 1 or len(f) < 2 or p.shape != (len(f) - 1,):
        raise ValueError(f"Got {f.size} fecundities and {p.size} survivals; give n and n - 1.")
    names = [f"age{i}" for i in range(len(f))]
    if isinstance(density, str) and density not in ("fecundity", "survival", "all"):
        raise unknown("density", density, ("fecundity", "survival", "all"))
    if isinstance(density, str):
        on_births, on_survival = density != "survival", np.full(len(f), density != "fecundity")
    else:
        listed = [] if density is None else [_position(i, names) % len(f) for i in density]
        on_births, on_survival = False, np.isin(range(len(f)), listed)
    factor, shape = density_response(response, beta)

    def step(
        x: Array,
        f: Any,
        p: Any,
        s: Any,
        fecundity_scale: Any,
        survival_scale: Any,
        weights: Any,
        **rest: Any,
    ) -> Array:
        crowding = factor(weights @ x, **rest)
        kept = jnp.where(on_survival, crowding, 1.0) if on_survival.any() else np.ones(len(x))
        grown = blocks.leslie(x, f, survival_scale * p * kept[:-1], survival_scale * s * kept[-1])
        births = grown[:1] * (fecundity_scale * crowding if on_births else fecundity_scale)
        return jnp.concatenate([births, grown[1:]])

    built = entry(
        from_leslie,
        step,
        parameters={
            "f": Parameter(f, NONNEGATIVE, "fecundity of each class"),
            "p": Parameter(p, FRACTION, "survival from each class to the next"),
            "s": Parameter(float(adult_survival), ADULT_SURVIVAL, "survival within the last class"),
            **_SCALES,
            "weights": _weights(weights, names),
            **shape,
        },
        source="the given rates",
        axes=_axes(max(p.max(), adult_survival)),
        x0=_start(x0, len(f), beta),
        state=names,
        closed_forms={
            "fecundity_matrix": lambda f, fecundity_scale: np.outer(
                np.eye(len(f))[0], fecundity_scale * f
            )
        },
    )
    return dataclasses.replace(built, name=name)
