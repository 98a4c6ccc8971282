"""Signs that what was taken for one series is several."""

import numpy as np

from xsmooth.core import geodesy, ragged
from xsmooth.core.arrays import Bools, Floats, Ints
from xsmooth.core.series.batch import Batch
from xsmooth.core.series.gather import Piece

_LEAST_SAMPLES = 8
_LEAST_HOP = 200.0
"""Metres. Shorter hops to and fro are a receiver's noise."""
_HOP_SPEED = 5.0
"""Metres a second. Nothing real goes to and fro faster than this for most of its record."""


def overlap(piece: Piece, batch: Batch) -> Bools:
    """Series stored one after another: sorting by time makes the values far rougher."""
    raw, usable = piece.raw, piece.usable
    stored = _path_length(raw.y[usable], np.unique(ragged.kept_offsets(usable, raw.offsets)))
    return (_path_length(batch.y, batch.offsets) > 2 * stored) & (batch.counts >= _LEAST_SAMPLES)


def zigzag(batch: Batch) -> Bools:
    """Tracks interleaved by time: most steps hop to another track, and so lead nowhere."""
    xyz = geodesy.geocentric(*batch.y.T)
    one, two = (np.linalg.norm(ragged.steps(xyz, batch.offsets, lag), axis=1) for lag in (1, 2))
    with np.errstate(divide="ignore", invalid="ignore"):
        speeds = one / ragged.steps(*batch.points)
    hop, double, speed = (ragged.quantiles(each, batch.offsets, 0.5) for each in (one, two, speeds))
    aimless = (hop > 2 * double) | ((hop > 0.7 * double) & (speed > _HOP_SPEED))
    return aimless & (hop > _LEAST_HOP) & (batch.counts >= _LEAST_SAMPLES)


def _path_length(y: Floats, offsets: Ints) -> Floats:
    return ragged.totals(np.nansum(np.abs(ragged.steps(y, offsets)), axis=1), offsets)
