"""What a fit says for and against each sample.

A sample is judged by its *deleted* residual: its distance from what the other samples predict,
over the uncertainty of that prediction. Ordinary residuals fail twice over. A loose fit passes
through a spike, which then looks good; and a good sample that loses its weight lets the fit fall
away from it, so that it looks bad for ever.

*Trust* is the factor on a sample's weight, from 0 to 1.
"""

from typing import NamedTuple

import numpy as np

from xsmooth.core import memory
from xsmooth.core.arrays import Bools, Floats, Ints
from xsmooth.core.jit import inline, kernel
from xsmooth.core.series.batch import Points
from xsmooth.core.spline.problem import SplineSolution

TRUSTED = 0.5
_LEAST_SLACK = 1e-9
"""With a leverage this close to 1, a sample is so alone that nothing predicts it."""
_SHORTEST_EXCURSION = 4
_SHARPER = 3.0
"""A corner strays up to this many times further from a spline than the spline from its chord."""


class Evidence(NamedTuple):
    """How each sample compares with the prediction from the others."""

    surprise: Floats
    """The squared deleted residual over its variance, in the units of the squared data."""
    spread: Floats
    """That variance, of the prediction and the noise together, over that of the noise."""
    residuals: Floats

    @classmethod
    def of(cls, solution: SplineSolution, precision: Floats, trust: Floats) -> "Evidence":
        evidence = cls(memory.empty(len(trust)), memory.empty(len(trust)), solution.residuals)
        _delete(evidence, solution.variances, precision, trust)
        return evidence


@kernel
def _delete(evidence: Evidence, variances: Floats, precision: Floats, trust: Floats) -> None:
    """Take each sample's own pull out of its residual and out of the fit's variance."""
    surprise, spread, residuals = evidence
    for i in range(len(trust)):
        misfit, variance = _squared(residuals, i), variances[i] * precision[i]
        slack = 1.0 - variance * trust[i]
        surprise[i], spread[i] = 0.0, 1.0
        if slack > _LEAST_SLACK:
            spread[i] = 1.0 + variance / slack
            surprise[i] = misfit * precision[i] / (slack * (slack + variance))


@kernel
def earned_trust(evidence: Evidence, threshold: Floats, allowance: Floats) -> Floats:
    """Full trust up to a `threshold` of surprise, or an `allowance` of squared error.

    Beyond both, the sample is given noise enough to swamp the prediction's uncertainty too.
    """
    trust = np.ones(len(threshold))
    for i in range(len(trust)):
        spread = evidence.spread[i]
        error, limit = evidence.surprise[i] * spread, max(threshold[i] * spread, allowance[i])
        if error > limit:
            trust[i] = 1.0 / (1.0 + spread * (min(error / limit, 1e70) ** 2 - 1.0))
    return trust


@kernel
def one_at_a_time(evidence: Evidence, trust: Floats, earned: Floats, offsets: Ints) -> Floats:
    """Let a sample lose trust only if no sample within two of it has more reason to.

    In a loose fit a spike makes its neighbours surprising too, but never more so than itself.
    """
    result = earned.copy()
    for series in range(len(offsets) - 1):
        for i in range(offsets[series], offsets[series + 1]):
            if earned[i] < trust[i]:
                strain = _strain(evidence, trust, i)
                for j in range(max(i - 2, offsets[series]), min(i + 3, offsets[series + 1])):
                    if earned[j] < trust[j] and _strain(evidence, trust, j) > strain:
                        result[i] = trust[i]
    return result


@inline
def _strain(evidence: Evidence, trust: Floats, i: int) -> float:
    """The surprise that is left at the sample's present weight."""
    return evidence.surprise[i] * evidence.spread[i] / (evidence.spread[i] - 1.0 + 1.0 / trust[i])


@kernel
def manoeuvres(points: Points, y: Floats, residuals: Floats, trust: Floats) -> tuple[Bools, Bools]:
    """The distrusted samples that may be the signal.

    The first are runs that lie on a smooth curve, such as a peak or a step. The second lie where
    the fit has to turn, no further from it than a sharper turn would.
    """
    smooth, turning = np.zeros(len(trust), dtype=np.bool_), np.zeros(len(trust), dtype=np.bool_)
    for series in range(len(points.offsets) - 1):
        first, last = points.offsets[series], points.offsets[series + 1]
        start = first
        for stop in range(first, last + 1):
            if stop < last and trust[stop] <= TRUSTED:
                continue
            two_sided = first < start < stop < last
            bulge = _bulge(points.x, y, residuals, start - 1, stop) if two_sided else 0.0
            is_smooth = stop - start >= _SHORTEST_EXCURSION and _is_smooth(
                residuals[max(start - 2, first) : min(stop + 2, last)], stop - start, two_sided
            )
            for i in range(start, stop):
                smooth[i], turning[i] = is_smooth, _squared(residuals, i) < _SHARPER**2 * bulge
            start = stop + 1
    return smooth, turning


@inline
def _bulge(x: Floats, y: Floats, residuals: Floats, before: int, after: int) -> float:
    """The squared distance by which the fit strays from its chord between two samples."""
    bulge = 0.0
    for i in range(before + 1, after):
        share, distance = (x[i] - x[before]) / max(x[after] - x[before], 1e-300), 0.0
        for k in range(y.shape[1]):
            left, right = y[before, k] - residuals[before, k], y[after, k] - residuals[after, k]
            distance += (y[i, k] - residuals[i, k] - left - share * (right - left)) ** 2
        bulge = max(bulge, distance)
    return bulge


@inline
def _squared(vectors: Floats, i: int) -> float:
    total = 0.0
    for k in range(vectors.shape[1]):
        total += vectors[i, k] ** 2
    return total


@inline
def _is_smooth(residuals: Floats, length: int, two_sided: bool) -> bool:
    """Whether a run leaves the fit gradually, and comes back so or after one jump.

    Its roughness is its length times its squared second differences, over its squares. That is 2
    for each jump in a block of equal errors, and under 2 for half a sine wave.
    """
    squares, bends, bend, jump = 0.0, 0.0, 0.0, 0.0
    for i in range(len(residuals)):
        previous, bend = bend, 0.0
        squares += _squared(residuals, i)
        if 0 < i < len(residuals) - 1:
            for k in range(residuals.shape[1]):
                bend += (residuals[i - 1, k] - 2.0 * residuals[i, k] + residuals[i + 1, k]) ** 2
        bends, jump = bends + bend, max(jump, bend + previous)
    if not two_sided:
        return length * bends < 1.25 * squares
    is_step = length >= 2 * _SHORTEST_EXCURSION - 2 and length * (bends - jump) < squares
    return is_step or length * bends < 2.5 * squares
