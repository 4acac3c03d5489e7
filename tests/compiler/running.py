"""Runs a function of one cell through the compiler."""

import jax
import numpy as np

from jaxpop.compiler import cpu, llvm
from jaxpop.compiler.translation import translate


def compiled(function, shared, cell, width=8, held=16, processor=None):
    """`function(shared, cell)` for any number of cells, which are the last axis."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(shared, cell)
    text = llvm.written(translate(traced, len(jax.tree.leaves(shared)), held), width, 8)
    loaded = cpu.Function(cpu.assembled(text, processor or cpu.host()))

    def run(shared, cells):
        linked, groups = cpu.Linked(loaded, jax.tree.leaves(shared), {}), []
        for first in range(0, jax.tree.leaves(cells)[0].shape[-1], width):
            operands = [a[..., first : first + width].copy() for a in jax.tree.leaves(cells)]
            groups.append([np.empty((*s.shape, width), s.dtype) for s in jax.tree.leaves(shapes)])
            linked(operands, groups[-1])
        joined = (np.concatenate(parts, -1) for parts in zip(*groups, strict=True))
        return jax.tree.unflatten(jax.tree.structure(shapes), joined)

    return run
