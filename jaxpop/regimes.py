"""The regime labels. Their numbers are part of the store format."""

from enum import IntEnum


class Regime(IntEnum):
    """What an orbit does in the long run, as in `atlas.regime == Regime.CHAOTIC`."""

    NOT_COMPUTED = 0
    EXTINCT = 1
    EQUILIBRIUM = 2
    PERIODIC = 3
    QUASIPERIODIC = 4
    CHAOTIC = 5
    HYPERCHAOTIC = 6
    DIVERGED = 7
    INFEASIBLE = 8
    UNRESOLVED = 9
