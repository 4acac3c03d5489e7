"""Stage-structured models whose rates depend on the total population."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.optimize import brentq

from jaxpop import blocks
from jaxpop.checks import finite_array
from jaxpop.definition import Model
from jaxpop.matrices.perron import leslie_root, spectral_radius
from jaxpop.models.entry import (
    ADULT_SURVIVAL,
    NONNEGATIVE,
    POSITIVE,
    REAL,
    SURVIVAL,
    Parameter,
    entry,
    if_persisting,
    listed,
    numbered,
    state_vector,
    survivorship,
)
from jaxpop.models.responses import response_name


@listed
def folsomia() -> Model:
    """Four weekly classes of the springtail Folsomia candida, with total N.

        n1' = F (n3 + n4),   F = f1 ln N - f2 (ln N)^2 - f0
        n(i+1)' = S ni,      S = s0 - s1 ln N

    The fitted F is positive only for 35.9 < N < 1174.9, so F is clipped at 0, and S to [0, 1].
    A small unstable equilibrium divides extinction from a large stable one.
    """

    def rates(xp: Any, log_total: Any, f0: Any, f1: Any, f2: Any, s0: Any, s1: Any) -> Any:
        fecundity = f1 * log_total - f2 * log_total**2 - f0
        return xp.maximum(fecundity, 0), xp.clip(s0 - s1 * log_total, 0, 1)

    def step(x: Array, **params: Any) -> Array:
        F, S = rates(jnp, jnp.log(jnp.maximum(x.sum(), 1e-30)), **params)
        return blocks.leslie(x, np.array([0.0, 0.0, 1.0, 1.0]) * F, S)

    def equilibria(**params: Any) -> np.ndarray:
        """The positive equilibria, one per row, smallest first."""

        def excess(log_total: Any) -> Any:
            F, S = rates(np, log_total, **params)
            return F * S**2 * (1 + S) - 1

        logs = np.linspace(-5, 25, 3001)
        crossings = np.flatnonzero(np.diff(excess(logs) > 0))
        roots = np.array([brentq(excess, logs[i], logs[i + 1], xtol=1e-14) for i in crossings])
        shares = rates(np, roots, **params)[1][:, None] ** np.arange(4)
        return np.exp(roots)[:, None] * shares / shares.sum(1, keepdims=True)

    return entry(
        folsomia,
        step,
        parameters={
            "f0": Parameter(44.04, REAL, "minus the constant of the fecundity curve"),
            "f1": Parameter(18.53, POSITIVE, "its linear coefficient"),
            "f2": Parameter(1.74, POSITIVE, "minus its quadratic coefficient"),
            "s0": Parameter(1.35, POSITIVE, "the intercept of survival"),
            "s1": Parameter(0.14, NONNEGATIVE, "minus its slope"),
        },
        source="Beddington (1974), in Allen (1994)",
        axes=("f0=36:48:300", "s0=1.1:1.7:300"),
        x0=(300.0, 150.0, 70.0, 30.0),
        state=numbered("n", 4, 1),
        closed_forms={"equilibria": equilibria},
    )


@listed
def perennial() -> Model:
    """Seedlings, juveniles and flowering plants that trade seeds against survival.

        S' = f p0 exp(-beta N) F,   f = f_max (1 - pFF),   N = S + J + F
        J' = pJS S + pJJ J + V F
        F' = pFJ J + pFF F

    pFF = 0 is monocarpy. The closed form invasion_rate takes the rare type's pFF as `invader`.
    """

    def matrix(
        xp: Any, established: Any, pJS: Any, pJJ: Any, pFJ: Any, pFF: Any, V: Any, f_max: Any
    ) -> Any:
        seeds = f_max * (1 - pFF) * established
        return xp.array([[0.0, 0.0, seeds], [pJS, pJJ, V], [0.0, pFJ, pFF]])

    def step(x: Array, p0: Any, beta: Any, **rates: Any) -> Array:
        return blocks.project(x, matrix(jnp, p0 * blocks.ricker(beta * x.sum()), **rates))

    def needed(pJS: Any, pJJ: Any, pFJ: Any, pFF: Any, V: Any, f_max: Any) -> Any:
        """The establishment at which the population just replaces itself."""
        return ((1 - pJJ) * (1 - pFF) / pFJ - V) / (pJS * f_max * (1 - pFF))

    def equilibrium(p0: Any, beta: Any, **rates: Any) -> np.ndarray:
        share = needed(**rates)
        plants = state_vector(
            rates["f_max"] * (1 - rates["pFF"]) * share, (1 - rates["pFF"]) / rates["pFJ"], 1.0
        )
        total = np.asarray(np.log(p0 / share) / beta)  # NaN if clonal growth alone is unbounded
        return np.maximum(total, 0)[..., None] * plants / plants.sum(-1, keepdims=True)

    def invasion_rate(invader: Any, p0: Any, beta: Any, **rates: Any) -> float:
        """The growth factor of a rare type with pFF = `invader`, at the resident's equilibrium."""
        if not 0 <= invader < 1:
            raise ValueError(f"invader is a value of pFF, so must lie in [0, 1), not {invader}.")
        if needed(**rates) <= 0:
            return np.nan
        return spectral_radius(matrix(np, min(needed(**rates), p0), **{**rates, "pFF": invader}))

    return entry(
        perennial,
        step,
        parameters={
            "pJS": Parameter(0.5, SURVIVAL, "seedling to juvenile"),
            "pJJ": Parameter(0.4, ADULT_SURVIVAL, "juveniles that stay so"),
            "pFJ": Parameter(0.3, SURVIVAL, "juvenile to flowering"),
            "pFF": Parameter(0.0, ADULT_SURVIVAL, "survival after flowering"),
            "V": Parameter(0.2, NONNEGATIVE, "vegetative offspring per flowering plant"),
            "f_max": Parameter(40.0, POSITIVE, "seeds of a monocarpic plant"),
            "p0": Parameter(0.5, SURVIVAL, "establishment at low density"),
            "beta": Parameter(0.01, POSITIVE, "strength of density dependence on establishment"),
        },
        source="Takada and Nakajima (1992), in Allen (1994), which gives no numbers",
        axes=("f_max=2:20000:400:log", "pFF=0:0.85:400"),
        x0=np.ones(3),
        state=("seedlings", "juveniles", "flowering"),
        closed_forms={
            "needed_establishment": needed,
            "equilibrium": equilibrium,
            "invasion_rate": invasion_rate,
        },
    )


def _stable_shares(fecundity: np.ndarray, survival: np.ndarray) -> tuple[Any, np.ndarray]:
    root = leslie_root(np, fecundity, survival)
    shares = survivorship(survival) / root ** np.arange(len(fecundity))
    return root, shares / shares.sum()


@listed
def common_factor() -> Model:
    """Every rate falls by the same factor, so the total follows a Ricker map in the end.

        n' = exp(-N) M n,   N = n1 + n2 + n3
        M = [[0, 6 f, 8 f / 3], [p[0], 0, 0], [0, p[1], 0]]

    The limiting map has r = K = ln lam, where lam is the Perron root of M.
    """
    top = np.array([0, 6, 8 / 3])

    def equilibrium(f: Any, p: Any) -> np.ndarray:
        root, shares = _stable_shares(f * top, p)
        return max(np.log(root), 0) * shares

    growth_rate = np.vectorize(lambda f, p: _stable_shares(f * top, p)[0], excluded={"p", 1})
    return entry(
        common_factor,
        lambda x, f, p: blocks.ricker(x.sum()) * blocks.leslie(x, f * top, p),
        parameters={
            "f": Parameter(1.0, POSITIVE, "scale of fecundity"),
            "p": Parameter((0.25, 0.75), SURVIVAL, "survival of the first two classes"),
        },
        source="Cushing (1989), in Allen (1994)",
        axes=("f=0.2:1000:400:log", "p[1]=0.02:1:200"),
        x0=np.ones(3),
        state=numbered("n", 3, 1),
        closed_forms={
            "R0": lambda f, p: f * (top @ survivorship(p)),
            "growth_rate": lambda f, p: growth_rate(f, p),
            "equilibrium": equilibrium,
            "stable": lambda f, p: np.abs(np.log(growth_rate(f, p)) - 1) < 1,
        },
    )


def _leslie_rates(f: Any, p: Any) -> dict[str, Parameter]:
    fecundity, survival = np.atleast_1d(finite_array("f", f)), finite_array("p", p)
    if (
        fecundity.ndim > 1
        or len(fecundity) < 2
        or survival.shape not in ((), (len(fecundity) - 1,))
    ):
        raise ValueError("Give f for n >= 2 classes, and p as one number or n - 1.")
    return {
        "f": Parameter(fecundity, NONNEGATIVE, "fecundity of each class"),
        "p": Parameter(
            survival * np.ones(len(fecundity) - 1), SURVIVAL, "survival to each next class"
        ),
    }


@listed
def logistic_matrix(f: Any = (0.0, 6.0, 12.0), p: Any = (1 / 2, 1 / 3)) -> Model:
    """Leslie's matrix version of logistic growth.

        n' = K L n / (K + (lam - 1) N),   lam the Perron root of the Leslie matrix L

    The total follows the scalar law only at the stable age structure, and cycles for ever if L is
    imprimitive, as with f = 0,0,48. The model is meant for lam > 1.

    Args:
        f: fecundity by age.
        p: survival from each age to the next.
    """
    rates = _leslie_rates(f, p)
    size = len(rates["f"].default)

    def step(x: Array, f: Any, p: Any, K: Any) -> Array:
        crowding = (leslie_root(jnp, f, p) - 1) * x.sum() / K
        return blocks.beverton_holt(crowding) * blocks.leslie(x, f, p)

    return entry(
        logistic_matrix,
        step,
        parameters={**rates, "K": Parameter(100.0, POSITIVE, "carrying capacity")},
        source="Leslie (1948), in Allen (1994)",
        axes=(f"f[{size - 2}]=0:12:200", f"f[{size - 1}]=7:48:200"),
        x0=(25.0, 5.0, 1.0) if size == 3 else np.ones(size),
        state=numbered("n", size, 1),
        closed_forms={
            "R0": lambda f, p: f @ survivorship(p),
            "growth_rate": lambda f, p: _stable_shares(f, p)[0],
            "equilibrium": lambda f, p, K: if_persisting(
                f @ survivorship(p), K * _stable_shares(f, p)[1]
            ),
        },
    )


@listed
def silva_hallam(f: Any = (0.0, 1.0, 40.0), p: Any = 0.9, response: str = "beverton_holt") -> Model:
    """A Leslie model whose fertility falls with a weighted total P.

    n1' = p0 g(beta P) sum f[i] ni,   P = sum k[i] ni
    n(i+1)' = p[i] ni
    g(w) = 1 / (1 + w) for response "beverton_holt", or exp(-w) for "ricker"

    Args:
        f: fecundity by age.
        p: survival from each age to the next.
        response: `"beverton_holt"` or `"ricker"`.
    """
    rates = _leslie_rates(f, p)
    size = len(rates["f"].default)
    saturating = response_name(response, ("beverton_holt", "ricker")) == "beverton_holt"
    g = blocks.beverton_holt if saturating else blocks.ricker

    def R0(f: Any, p: Any, p0: Any) -> Any:
        return p0 * (f @ survivorship(p))

    def equilibrium(f: Any, p: Any, p0: Any, k: Any, beta: Any) -> np.ndarray:
        R, alive = R0(f, p, p0), survivorship(p)
        total = (R - 1 if saturating else np.log(R)) / beta
        return if_persisting(R, np.multiply.outer(total, alive / (k @ alive)))

    return entry(
        silva_hallam,
        lambda x, f, p, p0, k, beta: blocks.leslie(x, f * (p0 * g(beta * (k @ x))), p),
        parameters={
            **rates,
            "p0": Parameter(1.0, SURVIVAL, "newborn survival at low density"),
            "k": Parameter(np.ones(size), NONNEGATIVE, "each class's part in the density"),
            "beta": Parameter(1.0, POSITIVE, "strength of density dependence"),
        },
        source="Silva and Hallam (1992), in Allen (1994)",
        axes=(f"f[{size - 1}]=0.5:200:300:log", f"f[{size - 2}]=0:3:300"),
        x0=np.ones(size),
        state=numbered("n", size, 1),
        closed_forms={"R0": R0, "equilibrium": equilibrium},
    )
