"""Positions on an axis that closes on itself."""

import numpy as np

from xsmooth.core.numerics import ragged
from xsmooth.core.numerics.arrays import Floats, Ints
from xsmooth.core.series.batch import Points


def folded(points: Points, start: Floats, period: Floats) -> Points:
    """Within one period after each series' `start`. Points that lie there already do not move."""
    start, period = (ragged.repeat(each, points.offsets) for each in (start, period))
    with np.errstate(invalid="ignore"):
        x = points.x - period * np.floor((points.x - start) / period)
    return Points(np.clip(x, start, start + period), points.offsets)


def lapped(
    points: Points, period: Floats, before: Ints | int, after: Ints | int
) -> tuple[Points, Ints]:
    """With so many points of the laps on either side, and the point that each repeats."""
    counts = np.diff(points.offsets)
    offsets = ragged.offsets_of(counts + before + after)
    ranks = ragged.ranks(offsets) - ragged.repeat(before + 0 * counts, offsets)
    lap, rank = np.divmod(ranks, ragged.repeat(counts, offsets))
    source = ragged.repeat(points.offsets[:-1], offsets) + rank
    return Points(points.x[source] + lap * ragged.repeat(period, offsets), offsets), source


def closed(points: Points, period: Floats | None) -> Points:
    """With each series' first point again, one period on, if there is a period."""
    return points if period is None else lapped(points, period, 0, 1)[0]
