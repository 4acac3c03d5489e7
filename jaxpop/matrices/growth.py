"""Growth rates of matrices that change from step to step."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from jaxpop.checks import finite_array, run_length, whole_number
from jaxpop.definition import Model
from jaxpop.matrices import perron
from jaxpop.matrices.inputs import linearised, matrix_stack, square_matrix, stage_names

REPLICATES = 32


def _sequence(matrices: Any) -> np.ndarray:
    stack = matrix_stack("matrices", matrices)
    if stack.ndim != 3:
        raise ValueError(f"matrices has shape {stack.shape}; give a list of square matrices.")
    return np.array([square_matrix(f"matrices[{i}]", matrix) for i, matrix in enumerate(stack)])


def chances_of(probabilities: Any, count: int) -> np.ndarray:
    chances = finite_array(
        "probabilities", np.ones(count) / count if probabilities is None else probabilities
    )
    if (
        chances.shape not in ((count,), (count, count))
        or (chances < 0).any()
        or not np.allclose(chances.sum(0), 1)
    ):
        raise ValueError(
            f"probabilities must be {count} chances that sum to 1, or a {count} x {count} matrix "
            "whose columns do."
        )
    return chances


def periodic_growth_rate(matrices: Any, *, params: Mapping[str, Any] | None = None) -> xr.Dataset:
    """Growth under matrices applied in turn, the first one first; or of a periodic model at zero.

    Args:
        matrices: one for each phase, or a model with a `forcing_period`.
        params: values in place of the model's defaults.

    Returns:
        `growth_rate` per step, `cycle_growth_rate` over a whole period, the `stable_structure`
        just before each `phase` (NaN if not unique), and `notes`.

    Examples:
        >>> import jaxpop as jp
        >>> float(jp.periodic_growth_rate([[[2.0]], [[8.0]]]).cycle_growth_rate)
        16.0
    """
    if isinstance(matrices, Model):
        if matrices._takes_time and not matrices.forcing_period:
            raise ValueError(f"{matrices.name} has no forcing_period; declare it in jp.model.")
        phases = [linearised(matrices, params, t) for t in range(matrices.forcing_period or 1)]
        for fault in filter(None, (fault for _, fault in phases)):
            raise ValueError(f"{matrices.name} has no growth rate: {fault}.")
        stack = _sequence([matrix for matrix, _ in phases])
    else:
        stack = _sequence(matrices)
    product, doublings = np.eye(stack.shape[-1]), 0
    for matrix in stack:  # rescaled, since a long product overflows
        product = matrix @ product
        shift = int(np.frexp(product.max())[1])
        product, doublings = np.ldexp(product, -shift), doublings + shift
    root, vector, _ = perron.perron(product)
    structure = np.full(stack.shape[:2], np.nan)
    if vector is not None:
        for phase, matrix in enumerate(stack):
            structure[phase] = vector / vector.sum()
            vector = matrix @ structure[phase]
    with np.errstate(over="ignore"):
        variables = {
            "growth_rate": root ** (1 / len(stack)) * 2 ** (doublings / len(stack)),
            "cycle_growth_rate": np.ldexp(root, doublings),
            "stable_structure": (("phase", "stage"), structure),
            "notes": "" if vector is not None else "the growth rate is zero or repeated",
        }
    names = stage_names(matrices, stack.shape[-1])
    return xr.Dataset(variables, {"phase": np.arange(len(stack)), "stage": names})


def stochastic_growth_rate(
    matrices: Any,
    probabilities: Any = None,
    *,
    transient: int = 500,
    steps: int = 10_000,
    seed: int = 0,
) -> xr.Dataset:
    """Growth under matrices drawn at random, from 32 simulated sequences.

    Args:
        matrices: one for each environment.
        probabilities: each matrix's chance (by default equal), or a Markov matrix P[next, now].
        transient: steps to discard.
        steps: steps to measure in each sequence.
        seed: fixes the sequences.

    Returns:
        `log_growth_rate` with its `standard_error`, and `growth_rate`, its exponential.

    Examples:
        >>> import jaxpop as jp
        >>> round(float(jp.stochastic_growth_rate([[[1.0]], [[4.0]]]).growth_rate), 1)
        2.0
    """
    stack = _sequence(matrices)
    transient, steps = run_length(transient, steps)
    count = len(stack)
    chances = chances_of(probabilities, count)

    def replicate(key: jax.Array) -> jax.Array:
        def step(t: jax.Array, carry: Any) -> Any:
            x, now, total = carry
            odds = jnp.asarray(chances)[:, now] if chances.ndim == 2 else chances
            now = jax.random.choice(jax.random.fold_in(key, t), count, p=odds)
            x = jnp.asarray(stack)[now] @ x
            size = x.sum()
            return (
                x / jnp.where(size > 0, size, 1),
                now,
                total + jnp.where(t < transient, 0, jnp.log(size)),
            )

        start = (jnp.ones(stack.shape[-1]) / stack.shape[-1], jnp.zeros((), int), 0.0)
        return jax.lax.fori_loop(0, transient + steps, step, start)[2] / steps

    with jax.enable_x64():
        keys = jax.random.split(
            jax.random.key(whole_number("seed", seed, 0, 2**63 - 1)), REPLICATES
        )
        rates = np.asarray(jax.jit(jax.vmap(replicate))(keys))
    error = rates.std(ddof=1) / np.sqrt(REPLICATES) if np.isfinite(rates).all() else 0.0
    mean = rates.mean()
    return xr.Dataset(
        {"growth_rate": np.exp(mean), "log_growth_rate": mean, "standard_error": error}
    )
