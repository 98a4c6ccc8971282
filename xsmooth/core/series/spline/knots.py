"""Where the knots go. Each rule gives the interior knots of every series."""

import numpy as np

from xsmooth.core.numerics import ragged
from xsmooth.core.numerics.arrays import Bools, Floats, Ints
from xsmooth.core.series.batch import Points


def everywhere(sites: Points) -> Points:
    """A knot at every site. With degree ``2 * order - 1`` that gives the natural spline."""
    return _trimmed(sites, 1, 1)


def states(sites: Points, order: int) -> Points:
    """Each site `order` times, so that with degree ``2 * order - 1`` that derivative may jump."""
    inner = everywhere(sites)
    return Points(np.repeat(inner.x, order), inner.offsets * order)


def canonical(sites: Points, degree: int) -> Points:
    """As many splines as sites (eqs. 7 and 8): knots at the sites, or between for even degrees."""
    if degree % 2:
        return _trimmed(sites, (degree + 1) // 2, (degree + 1) // 2)
    midpoints = sites.x - ragged.steps(sites.x, sites.offsets) / 2
    return _trimmed(Points(midpoints, sites.offsets), degree // 2 + 1, degree // 2)


def thinned(knots: Points, strides: Ints) -> Points:
    """Every so many knots of each series."""
    return knots.take(
        (ragged.ranks(knots.offsets) + 1) % ragged.repeat(strides, knots.offsets) == 0
    )


def given(positions: Floats, stop: Floats) -> Points:
    """Of each series' row of sorted positions, those between 0 and its last site."""
    inside = (positions > 0) & (positions < stop[:, None])
    return Points(positions[inside], ragged.offsets_of(inside.sum(axis=1)))


def either(first: Points, second: Points, use_first: Bools) -> Points:
    """The knots of one rule for some series, and of another for the rest."""
    if use_first.all() or not use_first.any():
        return first if use_first[0] else second
    offsets = ragged.offsets_of(
        np.where(use_first, np.diff(first.offsets), np.diff(second.offsets))
    )
    knots, from_first = np.empty(offsets[-1]), ragged.repeat(use_first, offsets)
    knots[from_first] = first.x[ragged.repeat(use_first, first.offsets)]
    knots[~from_first] = second.x[ragged.repeat(~use_first, second.offsets)]
    return Points(knots, offsets)


def _trimmed(points: Points, head: int, tail: int) -> Points:
    """Without so many points at the start and at the end of each series."""
    start, stop = points.offsets[:-1], points.offsets[1:]
    keep = np.ones(len(points.x), dtype=bool)
    for rank in range(head):
        keep[np.minimum(start + rank, stop - 1)] = False
    for rank in range(tail):
        keep[np.maximum(stop - 1 - rank, start)] = False
    return Points(points.x[keep], ragged.offsets_of(np.maximum(stop - start - head - tail, 0)))
