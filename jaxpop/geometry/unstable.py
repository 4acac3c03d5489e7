"""A branch of an unstable manifold, as the images of a tiny piece of the saddle's eigenvector.

Each vertex is an image of a point of that piece, not of an interpolated one, so it lies on the
manifold to rounding. Vertices are added wherever the curve strays from its chord.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from jaxpop.geometry.saddles import Map, Saddle

# In units of the states' sizes:
SAGITTA = 2e-6  # how far the curve may stray from the chord between two vertices
LONGEST_CHORD = 0.01  # so that no fold can hide between them
_FIRST_PIECE = 1e-8  # from the saddle: its square, and the rounding over it, are both negligible

MOST_VERTICES = 2**16
_FINEST = 1e-10  # of a piece; a chord that is still long between such neighbours is a jump
_MOST_PIECES = 128  # each at least doubles the first, unless the branch has ended on an attractor
_MOST_STEPS = 2**12  # from one piece to the next


def unstable_branch(f: Map, saddle: Saddle, side: int, length: float) -> np.ndarray:
    """Vertices from the saddle on, for `length` or until the branch ends."""
    multiplier = saddle.multipliers[0].real
    turns = min(
        math.ceil(math.log(2) / math.log(abs(multiplier))), _MOST_STEPS // saddle.period + 1
    )
    turns += turns % 2 * (multiplier < 0)
    growth, direction = multiplier**turns, side * saddle.vectors[:, 0].real * f.scale
    places, parts, count = np.linspace(0, 1, 5), [saddle.point[None]], 0

    for piece in range(_MOST_PIECES):

        def at(places: np.ndarray, steps: int = piece * turns * saddle.period) -> np.ndarray:
            # A strong multiplier must not make the first piece long.
            offsets = _FIRST_PIECE * growth ** (places - 0.5)
            return f.images(saddle.point + offsets[:, None] * direction, steps)

        with np.errstate(all="ignore"):
            places, points = _refined(f, at, places, length)
            chords = f.distance(points[1:], points[:-1])
            kept = (chords <= LONGEST_CHORD) & f.is_feasible(points[1:])
            kept = np.logical_and.accumulate(kept & (np.cumsum(chords) - chords < length))
        parts.append(points[1:][kept])
        covered, count = chords[kept].sum(), count + kept.sum()
        length -= covered
        has_arrived = covered < SAGITTA / 10 and f.distance(points[0], saddle.point) > 100 * SAGITTA
        if not kept.all() or has_arrived or count > MOST_VERTICES:
            break
    return np.concatenate(parts)


def _refined(
    f: Map, at: Callable[[np.ndarray], np.ndarray], places: np.ndarray, length: float
) -> tuple[np.ndarray, np.ndarray]:
    points, settled = at(places), np.zeros(len(places) - 1, bool)
    while len(places) < MOST_VERTICES:
        chords = np.nan_to_num(f.distance(points[1:], points[:-1]), nan=np.inf)
        within = np.r_[0, np.cumsum(chords[:-1])] < length
        within &= np.logical_and.accumulate(f.is_feasible(points[:-1]))
        open_ = np.flatnonzero(within & ~settled & (np.diff(places) > _FINEST))
        if not len(open_):
            break
        middles = (places[open_] + places[open_ + 1]) / 2
        found = at(middles)
        chord, offset = (f.gap(end, points[open_]) for end in (points[open_ + 1], found))
        share = np.clip(np.nan_to_num((chord * offset).sum(1) / (chord**2).sum(1)), 0, 1)
        stray = np.linalg.norm(offset - share[:, None] * chord, axis=1)
        # Half the limit, since the middle of the places need not be where the curve strays most.
        settled[open_] = good = (stray <= SAGITTA / 2) & (chords[open_] <= LONGEST_CHORD)
        after = open_[~good] + 1
        places, settled = np.insert(places, after, middles[~good]), np.insert(settled, after, False)
        points = np.insert(points, after, found[~good], axis=0)
    return places, points
