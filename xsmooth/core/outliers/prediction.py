"""Predict each sample from the trusted ones before it, and again from those after it.

The model is the cubic spline's: integrated white noise of intensity q, seen with a noise of
variance 1. Each side gives a position and a velocity by a Kalman filter. Its covariance carries its
own determinant, so nothing is ever subtracted, and bursts of fixes cost no digits.
"""

from typing import NamedTuple

import numpy as np

from xsmooth.core.arrays import Bools, Floats, Ints
from xsmooth.core.jit import Size, inline, kernel, scratch

_UNKNOWN, _KNOWN = 1e40, 1e30
"""The variance of a state before any sample, and one that two samples bring it under."""
_BLOCK = 16


class Samples(NamedTuple):
    """Series end to end, with positions in typical steps."""

    x: Floats
    y: Floats
    variance: Floats
    """Of each sample's noise, relative to the others'."""
    offsets: Ints


class Predictions(NamedTuple):
    """How each sample compares with both sides together."""

    residuals: Floats
    """Deleted residuals, with a column for each of the data."""
    misfit: Floats
    """Their squared length."""
    one_sided: Floats
    """The squared residual from the side that comes nearer."""
    spread: Floats
    """The variance of the deleted residual."""
    disagreement: Floats
    """The squared difference between the sides, in position and velocity, over its variance."""


@kernel
def predict(
    samples: Samples, trusted: Bools, q: Floats, active: Bools, found: Predictions, columns: Size
) -> None:
    """Fill in `found` for the active series."""
    x, y, variance, offsets = samples
    longest = 0
    for series in range(len(active)):
        longest = max(longest, offsets[series + 1] - offsets[series])
    before = np.empty((longest, 4 + 2 * len(columns)))
    for series in range(len(active)):
        if not active[series]:
            continue
        first, stop = offsets[series], offsets[series + 1]
        state = scratch((0, 0), columns)
        cov = _UNKNOWN, 0.0, _UNKNOWN, _UNKNOWN**2
        for i in range(first, stop):
            cov = _advance(state, cov, x[i] - x[max(i - 1, first)], q[series], columns)
            for k in range(4):
                before[i - first, k] = cov[k]
            for k in range(len(columns)):
                before[i - first, 4 + 2 * k], before[i - first, 5 + 2 * k] = (
                    state[0, k],
                    state[1, k],
                )
            if trusted[i]:
                cov, _ = _observe(state, cov, y, i, variance[i], columns)
        cov = _UNKNOWN, 0.0, _UNKNOWN, _UNKNOWN**2
        state[1, :] = 0.0
        for i in range(stop - 1, first - 1, -1):
            cov = _advance(state, cov, x[min(i + 1, stop - 1)] - x[i], q[series], columns)
            misfit, nearer, spread, apart = _combine(
                before, i - first, state, cov, y, found.residuals, i, columns
            )
            found.misfit[i], found.one_sided[i] = misfit, nearer
            found.spread[i], found.disagreement[i] = spread + variance[i], apart
            if trusted[i]:
                cov, _ = _observe(state, cov, y, i, variance[i], columns)


@kernel
def deviances(samples: Samples, trusted: Bools, q: Floats, active: Bools, columns: Size) -> Floats:
    """−2 log-likelihood in one direction, when each block of samples has a scale of its own."""
    x, y, variance, offsets = samples
    result = np.zeros(len(active))
    for series in range(len(active)):
        state = scratch((0, 0), columns)
        cov = _UNKNOWN, 0.0, _UNKNOWN, _UNKNOWN**2
        last, count, squares, logs = offsets[series], 0, 0.0, 0.0
        for i in range(offsets[series], offsets[series + 1] if active[series] else 0):
            if trusted[i]:
                cov = _advance(state, cov, x[i] - x[last], q[series], columns)
                total, last = cov[0] + variance[i], i
                cov, square = _observe(state, cov, y, i, variance[i], columns)
                if total < _KNOWN:
                    count, squares, logs = count + 1, squares + square / total, logs + np.log(total)
            if count == _BLOCK or (count and i == offsets[series + 1] - 1):
                result[series] += logs + count * np.log(squares + 1e-300)
                count, squares, logs = 0, 0.0, 0.0
    return result


Covariance = tuple[float, float, float, float]
"""The position's variance, the covariance, the velocity's variance, and their determinant."""


@inline
def _advance(state: Floats, cov: Covariance, step: float, q: float, columns: Size) -> Covariance:
    for k in range(len(columns)):
        state[0, k] += step * state[1, k]
    pp, pv, vv, determinant = cov
    added = q * step
    determinant += added * (pp + step * (pv + step * (vv / 3 + added / 12)))
    return (
        pp + step * (2 * pv + step * (vv + added / 3)),
        pv + step * (vv + added / 2),
        vv + added,
        determinant,
    )


@inline
def _observe(
    state: Floats, cov: Covariance, y: Floats, i: int, variance: float, columns: Size
) -> tuple[Covariance, float]:
    """Take in a sample, and give its squared innovation."""
    pp, pv, vv, determinant = cov
    inverse, square = 1 / (pp + variance), 0.0
    for k in range(len(columns)):
        innovation = y[i, k] - state[0, k]
        state[0, k] = y[i, k] - variance * inverse * innovation
        state[1, k] += pv * inverse * innovation
        square += innovation * innovation
    kept = variance * inverse
    return (
        pp * kept,
        pv * kept,
        (determinant + vv * variance) * inverse,
        determinant * kept,
    ), square


@inline
def _combine(
    before: Floats,
    row: int,
    state: Floats,
    cov: Covariance,
    y: Floats,
    residuals: Floats,
    i: int,
    columns: Size,
) -> tuple[float, float, float, float]:
    """Write the residuals, and give the other `Predictions`, without the sample's own noise.

    The later side ran backwards in time, so its velocity has the other sign.
    """
    pp, pv, vv, determinant = before[row, 0], before[row, 1], before[row, 2], before[row, 3]
    early = determinant + pp * cov[2] + pv * cov[1]
    late = cov[3] + cov[0] * vv + pv * cov[1]
    inverse = 1 / (early + late)
    lever, total, cross = (pv * cov[0] + pp * cov[1]) * inverse, pp + cov[0], pv - cov[1]
    misfit = apart = from_before = from_after = 0.0
    for k in range(len(columns)):
        position, velocity = before[row, 4 + 2 * k], before[row, 5 + 2 * k]
        shift, turn = state[0, k] - position, -state[1, k] - velocity
        ahead, behind = y[i, k] - position, y[i, k] - state[0, k]
        from_before, from_after = from_before + ahead**2, from_after + behind**2
        residual = (late * ahead + early * behind) * inverse - lever * turn
        residuals[i, k], misfit = residual, misfit + residual**2
        apart += shift * shift / total + (turn - shift * cross / total) ** 2 * total * inverse
    has_both = max(pp, cov[0]) < _KNOWN
    nearer = min(from_before, from_after) if has_both else np.inf
    return misfit, nearer, (pp * cov[3] + cov[0] * determinant) * inverse, apart
