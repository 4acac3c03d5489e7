"""The bits that say which stages a cell of a sweep is due for, and what is known of it."""

from __future__ import annotations

from enum import IntEnum

import jax.numpy as jnp
from jax import Array


class Flag(IntEnum):
    DONE = 1  # it needs no more steps
    WATCHED = 2  # it may be on a circle, so its next window is measured
    WARM = 4  # its last window was
    IRREGULAR = 8  # it is known to be on no circle
    CIRCLE = 16
    SHORT_LAG = 32  # it has a lag for Newton's method to try
    LONG_LAG = 64
    CONTRACTING = 128  # it has a negative exponent but no cycle, so longer lags are worth trying
    PROBE = 256  # it may be heading for zero or infinity
    PROBED = 512
    WAITING = 1024  # it has settled on a circle, and skips to the measured run
    DOUBTFUL = 2048  # if it is called a circle, a longer run may show more
    FAINT = 4096  # some of its entries are near zero, and its results depend on their fate
    EXAMINED = 8192
    RELABEL = 16384  # once it has been probed or examined
    IS_CHAOTIC = 32768
    IS_QUASIPERIODIC = 65536
    CONVERGED = 131072  # two windows have agreed as they do on a circle


def has(flags: Array, flag: Flag) -> Array:
    return flags & flag.value != 0


def with_flags(flags: Array, **states: Array | bool) -> Array:
    for name, state in states.items():
        flags = flags & ~Flag[name].value | jnp.where(state, Flag[name].value, 0)
    return flags
