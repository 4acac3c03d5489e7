"""Where an orbit that is leaving the usual sizes is heading: its state is moved there to see."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array

from jaxpop.classify import tolerances as tol
from jaxpop.classify.evidence import Evidence
from jaxpop.engine.iterate import follow, repeat
from jaxpop.engine.solve.eigenvalues import eigenvalues
from jaxpop.engine.solve.linalg import rounding
from jaxpop.engine.state import Limits
from jaxpop.engine.system import Step


def needs_probing(seen: Evidence) -> Array:
    return (
        seen.outward.any()
        | (seen.inward & seen.system.traits.autonomous)
        | may_have_underflowed(seen)
    )


def may_have_underflowed(seen: Evidence) -> Array:
    """The orbit has reached a zero from which any population would grow."""
    return seen.at_zero & (seen.orbit.peak > 0) & (seen.growth[0] > 0)


def probe(seen: Evidence) -> Limits:
    lost = underflowed(seen, may_have_underflowed(seen), jnp.asarray(~seen.system.is_angle))
    if seen.extent is None:
        return Limits(jnp.array(False), jnp.array(False), lost)
    return Limits(_is_unbounded(seen), _is_vanishing(seen), lost)


def _peaks(seen: Evidence, moved: Array, factors: Array) -> tuple[Array, Array]:
    """With the `moved` entries multiplied by each factor: their peak in two successive windows."""
    system, x, t = seen.system, seen.orbit.x, seen.orbit.t

    def window(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        def look(peak: Array, step: Step) -> Array:
            return jnp.maximum(peak, jnp.where(moved, jnp.abs(step.next), 0).max())

        x, peak = follow(system, *carry, tol.PROBE_STEPS, look, jnp.zeros((), factors.dtype))
        return (x, carry[1] + tol.PROBE_STEPS), peak

    def both(factor: Array) -> Array:
        return jax.lax.scan(window, (jnp.where(moved, x * factor, x), t), length=2)[1]

    return tuple(jax.lax.map(both, factors).T)


def _is_unbounded(seen: Evidence) -> Array:
    """A slow climb to a ceiling stops somewhere. Far out, rounding may hide steady additions."""
    x = seen.orbit.x
    far, size = float(jnp.finfo(x.dtype).max) ** 0.5, jnp.where(seen.outward, jnp.abs(x), 0).max()
    factors = jnp.stack([*(1 / rung(x) + 0 * size for rung in tol.RUNGS), far / size])
    first, second = _peaks(seen, seen.outward, factors)
    climbs = (second[:-1] > first[:-1]).all() & (second[-1] >= first[-1]) & (first[-1] >= far / 2)
    return seen.outward.any() & ((seen.growing & (size > far)) | (climbs & (second[-1] < jnp.inf)))


def _is_vanishing(seen: Evidence) -> Array:
    """Zero does not repel, and the orbit shrinks from every size at which rounding lets it show."""
    system, x = seen.system, seen.orbit.x
    if not system.traits.autonomous or system.is_angle.any():
        return jnp.array(False)
    first, second = _peaks(
        seen, jnp.array(True), jnp.array([rung(x) for rung in tol.RUNGS], x.dtype)
    )
    real, imaginary = eigenvalues(system.jacobian(0 * x, 0))
    holds = jnp.hypot(real[0], imaginary[0]) <= 1 + tol.NEUTRAL_ROUNDINGS * rounding(x)
    shrinks = (second <= first).all() & (second[0] < first[0])
    return seen.inward & holds & shrinks & (system.advance(0 * x, 0) == 0).all()


def underflowed(seen: Evidence, wanted: Array, lost: Array) -> Array:
    """Run again up to the last step before the `lost` entries are zero. Between that state and a
    smaller one, their image fades through the smallest numbers if it underflowed, or else jumps."""
    system, x0 = seen.system, seen.cell.x0
    smallest = float(jnp.finfo(x0.dtype).tiny) ** 0.8

    def lives_on(carry: tuple[Array, Array, Array]) -> Array:
        return wanted & (_size(lost, carry[1]) > 0) & (carry[2] < seen.orbit.t)

    def step(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        return carry[1], system.advance(carry[1], carry[2]), carry[2] + 1

    last, after, t = jax.lax.while_loop(lives_on, step, (x0, x0, 0 * seen.orbit.t))

    def image(share: Array) -> Array:
        return _size(lost, system.advance(jnp.where(system.is_angle, last, share * last), t - 1))

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        alive = image(middle) > 0
        return jnp.where(alive, middle, ends[0]), jnp.where(alive, ends[1], middle)

    edge = repeat(64, halve, (0 * last[0], 0 * last[0] + 1))[0]
    # If this run did not end, the first ended by chance, as only a chaotic boom can.
    faded = (edge > 0) & (image(edge) < smallest)
    return wanted & ((_size(lost, after) > 0) | (_size(lost, last) < smallest) | faded)


def _size(which: Array, x: Array) -> Array:
    return jnp.where(which, jnp.abs(x), 0).max()
