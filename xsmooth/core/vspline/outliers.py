"""Find the positions and the velocities that are outliers.

Vehicles turn and stop abruptly, which surprises any spline. So a reading is rejected only if it is
also a spike, far from the median of its neighbours. And each kind of reading speaks for the other:
a velocity stays if the positions bear it out, and positions are judged after the path that the
velocities trace has been taken away.
"""

from dataclasses import replace

import numpy as np

from xsmooth.core import ragged
from xsmooth.core.arrays import Bools, Floats, Ints
from xsmooth.core.distribution import OUTLIER_CHANCE, Noise, Student
from xsmooth.core.jit import kernel
from xsmooth.core.series.batch import Batch
from xsmooth.core.spline.screen import screen
from xsmooth.core.vspline.readings import Readings, bridged, dot, lengths

_REACH = 4
"""The neighbours on each side. Up to this many outliers in a row are found."""
_LIVELINESS = 5.0
"""A spike stands out by more than this many of the shorter steps around it."""


def find_outliers(readings: Readings, noise: Noise) -> tuple[Bools, Bools]:
    """The outliers among the positions, and those among the velocities."""
    batch = readings.batch
    rates = replace(batch, y=readings.velocity, columns={})
    _, spikes = _evidence(rates, readings.has_velocity, Noise())
    velocities = spikes.any(axis=1) & ~_borne_out(readings, spikes)

    velocity = bridged(batch.points, readings.velocity, readings.has_velocity & ~velocities)
    drift = replace(batch, y=batch.y - _integral(batch.x, velocity, batch.offsets))
    surprising, spikes = _evidence(drift, readings.has_position, noise)
    # When in an interval the velocity changed is unknown, and so is this much of the path.
    doubt = lengths(ragged.steps(velocity, batch.offsets)) * ragged.steps(*batch.points) / 2
    stands_out = lengths(spikes) > _either_side(doubt)
    return surprising & (stands_out | ~readings.has_velocity), velocities


def _borne_out(readings: Readings, spikes: Floats) -> Bools:
    """Whether the positions agree clearly better with a velocity than with it less its spike."""
    batch, known = readings.batch, readings.has_position & readings.has_velocity
    half = ragged.steps(*batch.points)[:, None] / 2
    sums = 2 * readings.velocity - ragged.steps(readings.velocity, batch.offsets)
    misses = ragged.steps(np.where(known[:, None], batch.y, np.nan), batch.offsets) - half * sums
    without = misses + half * (spikes + np.roll(spikes, 1, axis=0))
    return _either_side(dot(misses, misses)) < _either_side(dot(without, without)) / 2


def _either_side(values: Floats) -> Floats:
    """The sum over the legs around each sample, given a value for the one before it."""
    values = np.nan_to_num(values)
    return values + np.roll(values, -1)


def _evidence(batch: Batch, known: Bools, noise: Noise) -> tuple[Bools, Floats]:
    """Which known values surprise a spline through the others, and the spikes among those."""
    surprising, spikes = np.zeros(len(known), dtype=bool), np.zeros(batch.y.shape)
    if known.any():
        own = batch.take(known)
        filled = own.counts > 0
        points = own.points._replace(offsets=ragged.offsets_of(own.counts[filled]))
        own = replace(own, points=points, origin=own.origin[filled], parameters={})
        surprising[known] = screen(own, 2, noise).weights == 0
        spikes[surprising] = _spikes(own, np.flatnonzero(surprising[known]))
    return surprising, spikes


def _spikes(batch: Batch, chosen: Ints) -> Floats:
    """How far values lie from the median of their neighbours; 0 where that is nothing special."""
    series = np.searchsorted(batch.offsets, chosen, side="right") - 1
    first, last = batch.offsets[series, None], batch.offsets[series + 1, None] - 1
    around = chosen[:, None] + np.arange(-_REACH, _REACH + 1)
    window = batch.y[np.clip(2 * np.clip(around, first, last) - around, first, last)]
    spikes = batch.y[chosen] - np.median(window, axis=1)
    nearby = np.sort(np.linalg.norm(np.diff(window, axis=1), axis=2), axis=1)[:, _REACH - 1]
    limit = np.maximum(_LIVELINESS * nearby, _noise_limit(batch)[series])
    return spikes * (lengths(spikes) > limit)[:, None]


def _noise_limit(batch: Batch) -> Floats:
    """For each series, the spike that white noise with its usual step would hardly ever give.

    Rounded values mostly repeat, so only the steps that move show how coarse they are.
    """
    steps = lengths(ragged.steps(batch.y, batch.offsets))
    steps[steps <= 1e-2 * batch.repeat(ragged.quantiles(steps, batch.offsets, 0.9))] = np.nan
    usual = ragged.quantiles(steps, batch.offsets, 0.5)
    rare, median = (Student().limit(chance, batch.dimensions) for chance in (OUTLIER_CHANCE, 0.5))
    is_varied = batch.totals(np.isfinite(steps)) > 2 * _REACH
    return np.where(is_varied, usual * np.sqrt(rare / median / 2), 0.0)


@kernel
def _integral(x: Floats, rates: Floats, offsets: Ints) -> Floats:
    """By the trapezoid rule, from the start of each series."""
    result = np.zeros(rates.shape)
    for series in range(len(offsets) - 1):
        for item in range(offsets[series] + 1, offsets[series + 1]):
            for k in range(rates.shape[1]):
                mean = (rates[item - 1, k] + rates[item, k]) / 2
                result[item, k] = result[item - 1, k] + mean * (x[item] - x[item - 1])
    return result
