"""The labels of a cell. Their numbers are part of the store format."""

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
    DRIVEN = 10


class Reason(IntEnum):
    """Why a cell is `unresolved`."""

    NONE = 0
    LONG_CYCLE = 1
    SLOW_APPROACH = 2
    UNSTABLE_POINT = 3
    UNDERFLOW = 4
    WEAK_EXPONENT = 5
    SHORT_RUN = 6
    NO_DERIVATIVE = 7
    HETEROCLINIC = 8
    ROUNDING = 9


REMEDIES = {
    Reason.LONG_CYCLE: "the orbit is stable, but no cycle was found; raise max_period",
    Reason.SLOW_APPROACH: "the orbit is still moving, as next to a bifurcation; raise transient",
    Reason.UNSTABLE_POINT: "the orbit sits exactly on an unstable point or cycle; change x0",
    Reason.UNDERFLOW: "a population fell below the smallest number that the dtype holds; "
    "write the step for the logs of the state, with logarithmic=True",
    Reason.WEAK_EXPONENT: "an exponent is too near zero to tell its sign; raise steps",
    Reason.SHORT_RUN: "too few steps were measured; raise steps",
    Reason.NO_DERIVATIVE: "the step's derivative is not finite on the orbit; "
    "smooth the step there, or give it a jax.custom_jvp rule",
    Reason.HETEROCLINIC: "states take turns to all but vanish, as on a heteroclinic cycle, where "
    "averages never settle; look at jp.simulate, or at jp.invasion of each resident",
    Reason.ROUNDING: "a state was rounded to a zero that it would leave; where the step subtracts "
    "nearly equal numbers, write it with jnp.expm1 or jnp.log1p",
}
