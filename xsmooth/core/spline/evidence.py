"""What a fit says for and against each sample.

A sample is judged by its *deleted* residual: its distance from what the other samples predict,
over the uncertainty of that prediction. Ordinary residuals fail twice over. A loose fit passes
through a spike, which then looks good; and a good sample that loses its weight lets the fit fall
away from it, so that it looks bad for ever.

*Trust* is the factor on a sample's weight, from 0 to 1.
"""

from typing import NamedTuple

import numpy as np

from xsmooth.core.arrays import Bools, Floats, Ints
from xsmooth.core.jit import inline, kernel
from xsmooth.core.spline.problem import Solution

TRUSTED = 0.5
_LEAST_SLACK = 1e-9
"""With a leverage this close to 1, a sample is so alone that nothing predicts it."""
_SHORTEST_EXCURSION = 4


class Evidence(NamedTuple):
    """How each sample compares with the prediction from the others."""

    surprise: Floats
    """The squared deleted residual over its variance, in the units of the squared data."""
    spread: Floats
    """That variance, of the prediction and the noise together, over that of the noise."""
    residuals: Floats

    @classmethod
    def of(cls, solution: Solution, precision: Floats, trust: Floats) -> "Evidence":
        residuals = solution.residuals
        return cls(*_deleted(residuals, solution.variances, precision, trust), residuals)


@kernel
def _deleted(
    residuals: Floats, variances: Floats, precision: Floats, trust: Floats
) -> tuple[Floats, Floats]:
    """Take each sample's own pull out of its residual and out of the fit's variance."""
    surprise, spread = np.zeros(len(trust)), np.ones(len(trust))
    for i in range(len(trust)):
        misfit, variance = 0.0, variances[i] * precision[i]
        for column in range(residuals.shape[1]):
            misfit += residuals[i, column] ** 2
        slack = 1.0 - variance * trust[i]
        if slack > _LEAST_SLACK:
            spread[i] = 1.0 + variance / slack
            surprise[i] = misfit * precision[i] / (slack * (slack + variance))
    return surprise, spread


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
def excursions(residuals: Floats, trust: Floats, offsets: Ints) -> Bools:
    """The runs of distrusted samples that are the signal: a turn, a peak or a step."""
    result = np.zeros(len(trust), dtype=np.bool_)
    for series in range(len(offsets) - 1):
        first, last = offsets[series], offsets[series + 1]
        start = first
        for stop in range(first, last + 1):
            if stop == last or trust[stop] > TRUSTED:
                if stop - start >= _SHORTEST_EXCURSION:
                    around = residuals[max(start - 2, first) : min(stop + 2, last)]
                    result[start:stop] = _is_smooth(
                        around, stop - start, first < start and stop < last
                    )
                start = stop + 1
    return result


@inline
def _is_smooth(residuals: Floats, length: int, two_sided: bool) -> bool:
    """Whether a run leaves the fit gradually, and comes back so or after one jump.

    Its roughness is its length times its squared second differences, over its squares. That is 2
    for each jump in a block of equal errors, and under 2 for half a sine wave.
    """
    squares, bends, bend, jump = 0.0, 0.0, 0.0, 0.0
    for i in range(len(residuals)):
        previous, bend = bend, 0.0
        for k in range(residuals.shape[1]):
            squares += residuals[i, k] ** 2
            if 0 < i < len(residuals) - 1:
                bend += (residuals[i - 1, k] - 2.0 * residuals[i, k] + residuals[i + 1, k]) ** 2
        bends, jump = bends + bend, max(jump, bend + previous)
    if not two_sided:
        return length * bends < 1.25 * squares
    is_step = length >= 2 * _SHORTEST_EXCURSION - 2 and length * (bends - jump) < squares
    return is_step or length * bends < 2.5 * squares
