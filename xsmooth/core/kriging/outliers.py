"""Find the samples whose cross-validation residuals are implausible."""

import numpy as np

from xsmooth.core import ragged
from xsmooth.core.arrays import Bools, Floats, Ints
from xsmooth.core.distribution import OUTLIER_CHANCE, Student
from xsmooth.core.kriging import estimate
from xsmooth.core.kriging.estimate import DeletedResiduals
from xsmooth.core.kriging.window import POWER, Process
from xsmooth.core.reweight import reweight

_ROUNDS = 20
_ENOUGH = 12
"""Fewer residuals cannot overrule a model, since one outlier spoils most of them."""
_STRETCH = 40
"""Samples over which the size of the residuals is taken to be steady."""
_MOST_UNREST = 25.0
"""A stretch with over so many times the variance of its series holds outliers."""
_DOMINANT = 3.0
"""The ratio of the kriging variance, to the noise's or the usual one, from which limits grow."""
_PRECISE_LEEWAY, _LONELY_LEEWAY = 4.0, 9.0
_SLIGHT, _SLIGHT_AT_END = 0.05, 1.0
"""Shares of the usual step, within which no sample is an outlier."""
_MOST_HASTE = 100.0
"""Squared steps that are so many times those of their stretch come from a run of outliers."""
_PILOT_BETA = 1.6


def suspects_removed(processes: list[Process]) -> Bools:
    """A first screening, which needs no model and errs towards dropping."""
    pilots = [_with_pilot_model(each) for each in processes]
    keep, active = np.ones(len(pilots[0].x), bool), np.ones(len(pilots[0].parameters), bool)
    return screen(pilots, keep, active, trusted=False)


def screen(processes: list[Process], keep: Bools, active: Bools, *, trusted: bool = True) -> Bools:
    """Revise which samples of the active series to keep. A sample's columns are judged together.

    An outlier spoils the residuals of its neighbours, so each round drops only the worst sample of
    each neighbourhood, and takes back those that the rest can explain. The variance is the model's,
    or what the residuals show where that is more, or if the model is not `trusted`.
    """
    offsets = processes[0].offsets

    def update(weights: Floats, due: Bools) -> Floats:
        due = due & (ragged.totals(weights, offsets) > 1) & (np.diff(offsets) > 2)
        judged, result = ragged.repeat(due, offsets), weights.copy()
        own = [estimate.select(each, due) for each in processes]
        result[judged] = _revised(own, weights[judged] > 0, trusted)
        return result

    start = keep.astype(float)
    return reweight(update, start, offsets, tolerance=0, max_steps=_ROUNDS, active=active)[0] > 0


def _revised(processes: list[Process], keep: Bools, trusted: bool) -> Bools:
    offsets = processes[0].offsets
    residuals = [estimate.residuals(each, keep) for each in processes]
    q = _surprise(residuals)
    limits = _limits(np.where(keep, q, np.nan), offsets, len(processes), trusted)
    revised = ~(q > limits * _leeway(residuals, offsets))
    revised |= _is_slight(processes, residuals, keep)
    kept = ragged.kept_offsets(keep, offsets)
    # A bad end and its neighbour look alike. Suspect the end first: it can come back.
    blame, ends = q[keep], np.append(kept[:-1], kept[1:] - 1)
    blame[ends] *= np.where(revised[keep][ends], 1, 2)
    too_few = ragged.repeat(np.diff(kept) <= 2, kept)
    revised[keep] |= too_few | ~_is_peak(blame, kept, processes[0].neighbors)
    return revised


def _with_pilot_model(process: Process) -> Process:
    """A power law, with about half as much noise as a median step brings."""
    steps = ragged.steps(process.x, process.offsets) / process.lag_unit
    step = ragged.quantiles(np.where(steps > 0, steps, np.nan), process.offsets, 0.5)
    relative_noise = ragged.quantiles(process.relative_noise, process.offsets, 0.5)
    amplitude, noise = (
        np.nan_to_num(step, nan=1) ** -_PILOT_BETA,
        0.5 / np.where(relative_noise, relative_noise, 1),
    )
    parameters = np.column_stack(np.broadcast_arrays(amplitude, _PILOT_BETA, 0.0, noise))
    return process._replace(family=POWER, parameters=parameters)


def _surprise(columns: list[DeletedResiduals]) -> Floats:
    """The squared residuals over their variances, summed over the columns."""
    with np.errstate(over="ignore"):
        ratios = [errors**2 / (kriging + noise + 1e-200) for errors, kriging, noise in columns]
    return np.nan_to_num(np.sum(ratios, axis=0))


def _limits(q: Floats, offsets: Ints, dimensions: int, trusted: bool) -> Floats:
    """The greatest plausible q of each sample. An eddy or a storm raises it for a stretch."""
    normal = Student()

    def observed(values: Floats, cuts: Ints, fraction: float) -> Floats:
        scale = ragged.quantiles(values, cuts, fraction) / normal.limit(1 - fraction, dimensions)
        enough = np.diff(cuts) >= (_ENOUGH if trusted else _ENOUGH // 2)
        return ragged.repeat(np.where(enough, scale, np.nan), cuts)

    if trusted:
        whole = np.fmax(observed(q, offsets, 0.25), 1.0)
        scale = np.fmin(np.fmax(observed(q, _stretches(offsets), 0.5), whole), _MOST_UNREST * whole)
    else:  # Without the zeros, or in level stretches of rounded data any change would be wild.
        scale = observed(np.where(q > 0, q, np.nan), offsets, 0.3)
    return scale * normal.limit(OUTLIER_CHANCE, dimensions)


def _leeway(columns: list[DeletedResiduals], offsets: Ints) -> Floats:
    """The factor on the limit of a sample whose residual is mostly motion, rather than noise.

    Motion has much heavier tails. The factor is greatest for a sample that is far from all others,
    since nothing could take its place.
    """
    factors = []
    for _, kriging, noise in columns:
        usual = ragged.repeat(ragged.quantiles(kriging + noise, offsets, 0.5), offsets)
        with np.errstate(divide="ignore", invalid="ignore"):
            factors.append(np.clip(kriging / noise / _DOMINANT, 1, _PRECISE_LEEWAY))
            factors.append(np.clip(kriging / usual / _DOMINANT, 1, _LONELY_LEEWAY))
    return np.nan_to_num(factors, nan=1).max(axis=0)


def _is_slight(processes: list[Process], columns: list[DeletedResiduals], keep: Bools) -> Bools:
    """Whether a residual is small beside the usual step between samples.

    On exact, smooth data the model itself errs, most of all at the ends, which would be eaten away.
    """
    offsets, cuts = processes[0].offsets, _stretches(processes[0].offsets)
    pairs = zip(processes, columns, strict=True)
    misses = np.sum([(column.errors * each.unit) ** 2 for each, column in pairs], axis=0)
    steps = np.sum([(ragged.steps(each.y, offsets) * each.unit) ** 2 for each in processes], axis=0)
    nearby = np.fmin.reduce([_shifted(steps, offsets, by) for by in range(-2, 4)])
    usual = ragged.repeat(ragged.quantiles(steps, cuts, 0.3), cuts)
    usual = np.clip(nearby, usual, _MOST_HASTE * usual)
    kept, so_far = ragged.kept_offsets(keep, offsets), ragged.offsets_of(keep)
    is_end = so_far[:-1] == ragged.repeat(kept[:-1], offsets)
    is_end |= so_far[1:] == ragged.repeat(kept[1:], offsets)
    return misses < usual * np.where(is_end, _SLIGHT_AT_END, _SLIGHT) ** 2


def _shifted(values: Floats, offsets: Ints, by: int) -> Floats:
    """For each sample the value so many places on, or that at the end of its series."""
    first, last = (ragged.repeat(end, offsets) for end in (offsets[:-1], offsets[1:] - 1))
    return values[np.clip(np.arange(len(values)) + by, first, last)]


def _stretches(offsets: Ints) -> Ints:
    """Offsets that cut each series into equal parts of about `_STRETCH` samples."""
    counts = np.diff(offsets)
    parts = ragged.offsets_of(np.maximum(counts // _STRETCH, 1))
    starts = ragged.ranks(parts) * ragged.repeat(counts, parts)
    starts //= ragged.repeat(np.diff(parts), parts)
    return np.append(ragged.repeat(offsets[:-1], parts) + starts, offsets[-1])


def _is_peak(q: Floats, offsets: Ints, reach: int) -> Bools:
    """Whether nothing within reach is greater; of equals, the first."""
    peak = np.ones(len(q), dtype=bool)
    for lag in range(1, reach + 1):
        rise = ragged.steps(q, offsets, lag)
        peak &= ~(rise <= 0)
        peak[:-lag] &= ~(rise[lag:] > 0)
    return peak
