"""Signs that what was taken for one series is several."""

import numpy as np

from xsmooth.core import geodesy, ragged
from xsmooth.core.arrays import Bools, Floats, Ints
from xsmooth.core.series.batch import Batch, Points
from xsmooth.core.series.cleaning import RawBatch

_LEAST_SAMPLES = 8
_LEAST_RUN = 5
_LEAST_HOP = 200.0
"""Metres. Shorter hops to and fro are a receiver's noise."""
_HOP_SPEED = 5.0
"""Metres a second. Nothing real goes to and fro faster than this for most of its record."""


def restarts(times: Points) -> Bools:
    """Whether time runs back over a stretch that it has covered, now and then.

    Rows that are shuffled, or in falling order, turn back far more often.
    """
    known = times.take(np.isfinite(times.x))
    steps, counts = np.nan_to_num(ragged.steps(*known)), np.diff(known.offsets)
    turns = ragged.totals(steps < 0, known.offsets)
    first, last = (ragged.reduce(end, known.x, known.offsets, 0.0) for end in (np.fmin, np.fmax))
    forward = ragged.totals(np.maximum(steps, 0), known.offsets)
    return (turns > 0) & (turns * _LEAST_RUN <= counts) & (forward > 1.1 * (last - first))


def overlap(raw: RawBatch, batch: Batch) -> Bools:
    """Series stored one after another: time restarts, and sorting makes the values rougher."""
    rows, usable = raw.batch, raw.usable
    stored = Points(rows.x[usable], np.unique(ragged.kept_offsets(usable, rows.offsets)))
    before, after = (
        _path_length(rows.y[usable], stored.offsets),
        _path_length(batch.y, batch.offsets),
    )
    return restarts(stored) & (after > (1.1 + 3 / np.sqrt(batch.counts)) * before)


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
