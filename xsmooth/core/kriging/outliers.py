"""Find the samples whose cross-validation residuals are implausible."""

import numpy as np

from xsmooth.core import ragged
from xsmooth.core.arrays import Bools, Floats, Ints
from xsmooth.core.distribution import OUTLIER_CHANCE, Student
from xsmooth.core.kriging import estimate
from xsmooth.core.kriging.estimate import Residuals
from xsmooth.core.kriging.window import POWER, Process
from xsmooth.core.reweight import reweight

_ROUNDS = 40
_STRETCH = 40
"""Samples over which the size of the residuals is taken to be steady."""
_QUANTILE = 0.6
_PILOT_BETA = 1.6


def screen(processes: list[Process], active: Bools, *, trusted: bool = True) -> Bools:
    """Which samples to keep. The columns of a sample are judged together.

    An outlier spoils the residuals of its neighbours, so each round drops only the worst sample of
    each neighbourhood; in the end, those that the rest can explain come back. The variance is the
    model's, or what the residuals show where that is more, or if the model is not `trusted`.
    """
    offsets, dimensions = processes[0].offsets, len(processes)
    limits = np.full(offsets[-1], np.inf)

    def update(weights: Floats, due: Bools) -> Floats:
        keep = weights > 0
        judged = keep & ragged.spread(due & (ragged.totals(keep, offsets) > 2), offsets)
        own = ragged.kept_offsets(judged, offsets)
        kept = (estimate.take(each, judged) for each in processes)
        q = _surprise([estimate.cross_validate(each, judged[judged]) for each in kept])
        limits[judged] = _limits(q, own, dimensions, trusted)
        is_worst = _is_peak(q, own, processes[0].neighbors)
        keep[judged] = ~(is_worst & (q > limits[judged]))
        return keep.astype(float)

    start = np.ones(offsets[-1])
    keep = reweight(update, start, offsets, tolerance=0, max_steps=_ROUNDS, active=active)[0] > 0
    q = _surprise([estimate.predict(each, keep) for each in processes])
    keep[~keep] = q <= _nearby(limits, keep, offsets)[~keep]
    return keep


def with_pilot_model(process: Process) -> Process:
    """A model that needs no fit, for a first screening: as much noise as a median step brings."""
    steps = ragged.steps(process.x, process.offsets) / process.lag_unit
    step = ragged.quantiles(np.where(steps > 0, steps, np.nan), process.offsets, 0.5)
    spread = ragged.quantiles(process.spread, process.offsets, 0.5)
    amplitude, noise = np.nan_to_num(step, nan=1) ** -_PILOT_BETA, 0.2 / np.where(spread, spread, 1)
    parameters = np.column_stack(np.broadcast_arrays(amplitude, _PILOT_BETA, 0.0, noise))
    return process._replace(family=POWER, parameters=parameters)


def _surprise(columns: list[Residuals]) -> Floats:
    """The squared residuals over their variances, summed over the columns."""
    with np.errstate(over="ignore"):
        ratios = [errors**2 / (kriging + noise + 1e-200) for errors, kriging, noise in columns]
    return np.nan_to_num(np.sum(ratios, axis=0))


def _limits(q: Floats, offsets: Ints, dimensions: int, trusted: bool) -> Floats:
    """The greatest plausible q of each sample. An eddy or a storm raises it for a stretch."""
    normal = Student()
    if not trusted:  # Level stretches of rounded data would make every change an outlier.
        q = np.where(q > 0, q, np.nan)
    whole, local = (
        ragged.spread(ragged.quantiles(q, cuts, _QUANTILE), cuts)
        for cuts in (offsets, _stretches(offsets))
    )
    scale = np.fmax(whole, local) / normal.limit(1 - _QUANTILE, dimensions)
    return np.fmax(scale, float(trusted)) * normal.limit(OUTLIER_CHANCE, dimensions)


def _stretches(offsets: Ints) -> Ints:
    """Offsets that cut each series into equal parts of about `_STRETCH` samples."""
    counts = np.diff(offsets)
    parts = ragged.offsets_of(np.maximum(counts // _STRETCH, 1))
    starts = ragged.ranks(parts) * ragged.spread(counts, parts)
    starts //= ragged.spread(np.diff(parts), parts)
    return np.append(ragged.spread(offsets[:-1], parts) + starts, offsets[-1])


def _is_peak(q: Floats, offsets: Ints, reach: int) -> Bools:
    """Whether nothing within reach is greater; of equals, the first."""
    peak = np.ones(len(q), dtype=bool)
    for lag in range(1, reach + 1):
        rise = ragged.steps(q, offsets, lag)
        peak &= ~(rise <= 0)
        peak[:-lag] &= ~(rise[lag:] > 0)
    return peak


def _nearby(values: Floats, keep: Bools, offsets: Ints) -> Floats:
    """For each sample, the value of the last one kept; before any, that of the first."""
    first = ragged.spread(ragged.kept_offsets(keep, offsets)[:-1], offsets)
    return values[keep][np.maximum(np.cumsum(keep) - 1, first)]
