"""What the distance travelled says: how stiff each interval is, and whether the units agree."""

import numpy as np

from xsmooth.core import ragged
from xsmooth.core.arrays import Bools, Floats, Ints
from xsmooth.core.vspline.readings import Intervals, Readings, dot, lengths

_LEAST_DISPLACEMENT = 1e-3
"""Of the distance at the series' mean speed. It keeps eq. 1.25 finite at rest."""
_SPEED_FLOOR = 0.3
"""Of the mean speed. With less, a vehicle could not pull away from rest."""
_BLOCKS, _LONGEST_BLOCK = 8, 64
_DISAGREEMENT = 1.25


def stiffness(readings: Readings, adaptive: str | None) -> Floats:
    """The factor on the smoothing in each interval."""
    intervals = readings.intervals
    if adaptive is None:
        return np.ones(len(intervals.duration))
    if adaptive == "given":
        given = readings.batch.columns["adaptive"][readings.batch.members[:-1]][
            intervals.first_site
        ]
        return np.where(np.isfinite(given) & (given > 0), given, 1.0)
    apparent = lengths(intervals.displacement) / intervals.duration
    measured = _measured_speed(intervals)
    if adaptive == "displacement":
        speed = np.where(np.isnan(apparent), measured, apparent)
        usual = _usual(speed, intervals.offsets)
        speed = np.maximum(np.where(np.isnan(speed), usual, speed), _LEAST_DISPLACEMENT * usual)
        return intervals.duration / speed**2

    # A vehicle that logs nothing while parked arrives and leaves at speed, yet goes nowhere.
    usual = _usual(measured, intervals.offsets)
    apparent = np.maximum(apparent, _LEAST_DISPLACEMENT * usual)
    is_stop = measured > 2 * (apparent + _slack(intervals))
    if adaptive == "speed":
        speed = np.hypot(np.where(np.isnan(measured), usual, measured), _SPEED_FLOOR * usual)
        return intervals.duration / np.where(is_stop, apparent, speed) ** 2
    step = ragged.quantiles(intervals.duration, intervals.offsets, 0.5)
    relative = intervals.duration / ragged.spread(step, intervals.offsets)
    return np.where(is_stop & (relative > 2), relative * (measured / apparent) ** 2, 1.0)


def _block_sums(intervals: Intervals) -> tuple[Floats, Floats, Floats, Ints]:
    """How far positions and velocities each say a block moved, the latter's length, and offsets.

    Summing over blocks averages out the noise and any rounding.
    """
    known = np.isfinite(dot(intervals.displacement, intervals.reckoned))
    offsets = ragged.kept_offsets(known, intervals.offsets)
    counts = np.diff(offsets)
    blocks = ragged.offsets_of((counts >= _BLOCKS) * np.maximum(counts // _LONGEST_BLOCK, _BLOCKS))
    series = ragged.owners(blocks)
    size = counts[series] // np.diff(blocks)[series]
    starts = offsets[series] + ragged.ranks(blocks) * size
    edges = np.append(np.stack([starts, starts + size], axis=1), offsets[-1])
    moved, reckoned = (
        ragged.totals(each[known], edges)[::2]
        for each in (intervals.displacement, intervals.reckoned)
    )
    # Blocks spent at rest hold nothing but noise.
    reach = lengths(reckoned)
    reach[reach < ragged.spread(ragged.quantiles(reach, blocks, 0.9), blocks) / 4] = np.nan
    return moved, reckoned, reach, blocks


def misdirected(intervals: Intervals) -> Bools:
    """Whether a series' positions go about as far as its velocities say, but mostly another way."""
    moved, reckoned, reach, blocks = _block_sums(intervals)
    with np.errstate(all="ignore"):
        cosines = dot(moved, reckoned) / (lengths(moved) * reach)
        mismatch = ragged.quantiles(np.abs(np.log(lengths(moved) / reach)), blocks, 0.7)
    is_planar = moved.shape[1] > 1
    return is_planar & (ragged.quantiles(cosines, blocks, 0.5) < 0.8) & (mismatch < 0.4)


def steady_factors(intervals: Intervals) -> Floats:
    """The factor by which each series' positions outrun its velocities, if clear and steady."""
    moved, reckoned, reach, blocks = _block_sums(intervals)
    with np.errstate(all="ignore"):
        factors = ragged.quantiles(dot(moved, reckoned) / reach**2, blocks, 0.5)
        misses = lengths(moved / ragged.spread(factors, blocks)[:, None] - reckoned) / reach
        is_clear = ~(np.abs(np.log(factors)) < np.log(_DISAGREEMENT))
    is_clear &= np.abs(factors - 1) * ragged.quantiles(reach, blocks, 0.5) > 5 * _misses(
        intervals, factors, 0.5
    )
    is_steady = ragged.quantiles(misses, blocks, 0.7) < 0.15
    has_witnesses = ragged.totals(np.isfinite(misses), blocks) >= _BLOCKS // 2
    return np.where(is_clear & is_steady & has_witnesses, factors, np.nan)


def _measured_speed(intervals: Intervals) -> Floats:
    """The root mean square, if the velocity changes evenly; or else that at the known end."""
    start = np.where(np.isnan(intervals.departure), intervals.arrival, intervals.departure)
    end = np.where(np.isnan(intervals.arrival), start, intervals.arrival)
    return np.sqrt((dot(start, start) + dot(start, end) + dot(end, end)) / 3)


def _slack(intervals: Intervals) -> Floats:
    """How much faster than it appears an interval can have been, given the noise."""
    usual = _misses(intervals, np.ones(len(intervals.offsets) - 1), 0.9)
    return 4 * ragged.spread(usual, intervals.offsets) / intervals.duration


def _misses(intervals: Intervals, factors: Floats, fraction: float) -> Floats:
    """A quantile of the error of dead reckoning, with each series' velocities times a factor."""
    reckoned = intervals.reckoned * ragged.spread(factors, intervals.offsets)[:, None]
    return ragged.quantiles(lengths(intervals.displacement - reckoned), intervals.offsets, fraction)


def _usual(speed: Floats, offsets: Ints) -> Floats:
    """For each interval, the mean speed of its series; 1 if it never moves."""
    known = np.isfinite(speed)
    total = ragged.totals(np.where(known, speed, 0.0), offsets)
    mean = np.divide(total, ragged.totals(known, offsets), out=np.ones(len(total)), where=total > 0)
    return ragged.spread(mean, offsets)
