"""Gathers and scatters at known indices, on whole arrays, as slices laid end to end.

XLA's own cannot be part of a native function, so one `x.at[0].add` would slow a whole kernel.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn

from jaxpop.engine.backend.lanes.entrywise import (
    BINARY,
    COMBINERS,
    evaluate_now,
    landing,
    positions_in,
)
from jaxpop.engine.backend.lanes.values import Value, per_cell

INDEXING = ("gather", "scatter", "scatter-add", "scatter-mul")
_MOST_SLICES = 128  # more would take longer to compile than they save


def indexed(eqn: JaxprEqn, inputs: list[Value], width: int) -> Array | None:
    """The result, or None if it has no such form."""
    numbers, indices = eqn.params["dimension_numbers"], inputs[1]
    if not isinstance(indices, np.ndarray) or numbers.operand_batching_dims:
        return None
    if not all(math.prod(value.shape) for value in inputs):
        return None
    operand = per_cell(inputs[0], width)
    if eqn.primitive.name == "gather":
        sources = evaluate_now(eqn, [positions_in(inputs[0].shape), indices])
        kept = _whole_axes(inputs[0], numbers.collapsed_slice_dims, sources, numbers.offset_dims)
        return None if (sources < 0).any() else _laid_out(sources, kept[1], operand, kept[0])
    if eqn.primitive.name == "scatter" and eqn.params["update_jaxpr"] is not None:
        return None
    if (landed := landing(eqn, inputs[0].shape, indices, inputs[2].shape)) is None:
        return None
    kept = _whole_axes(
        inputs[0], numbers.inserted_window_dims, inputs[2], numbers.update_window_dims
    )
    updates = _laid_out(landed, kept[0], per_cell(inputs[2], width), kept[1])
    if updates is not None and eqn.primitive.name in COMBINERS:
        updates = BINARY[COMBINERS[eqn.primitive.name]](operand, updates)
    return None if updates is None else jnp.where((landed >= 0)[..., None], updates, operand)


def _whole_axes(
    operand: Any, dropped: Sequence[int], windows: Any, window_axes: Sequence[int]
) -> tuple[list[int], list[int]]:
    """The axes that the indexing leaves alone, in the operand and in the array of windows."""
    axes = (axis for axis in range(len(operand.shape)) if axis not in dropped)
    pairs = zip(axes, window_axes, strict=True)
    whole = [(a, b) for a, b in pairs if operand.shape[a] == windows.shape[b]]
    return [a for a, _ in whole], [b for _, b in whole]


def _laid_out(
    sources: np.ndarray, kept: list[int], array: Array, kept_of_array: list[int]
) -> Array | None:
    """`array`'s entries at the flat positions `sources`; any of them where that is -1."""
    moved = [axis for axis in range(sources.ndim) if axis not in kept]
    others = [axis for axis in range(array.ndim - 1) if axis not in kept_of_array]
    tail = (*(sources.shape[axis] for axis in kept), array.shape[-1])
    rows = array.transpose(*others, *kept_of_array, array.ndim - 1).reshape(-1, *tail)

    def row_heads(flat: np.ndarray, first: list[int], last: list[int]) -> list[int]:
        return flat.transpose(*first, *last).reshape(-1, math.prod(tail[:-1]))[:, 0].tolist()

    heads = row_heads(positions_in(array.shape[:-1]), others, kept_of_array)
    row_at = {head: row for row, head in enumerate(heads)}
    runs: list[list[int]] = []  # the first row, the step, and the length
    for head in row_heads(sources, moved, kept):
        row = row_at.get(head)
        first, step, length = runs[-1] if runs else (0, 0, 0)
        if length == 1 and row == first + 1:
            runs[-1] = [first, 1, 2]
        elif runs and (row == first + step * length or (row is None and not step)):
            runs[-1][2] += 1
        else:
            runs.append([row or 0, 0, 1])
    if len(runs) > _MOST_SLICES:
        return None
    parts = [
        jnp.broadcast_to(rows[first : first + (length if step else 1)], (length, *tail))
        for first, step, length in runs
    ]
    result = jnp.concatenate(parts).reshape(*(sources.shape[axis] for axis in moved), *tail)
    return result.transpose(*np.argsort([*moved, *kept]), sources.ndim)
