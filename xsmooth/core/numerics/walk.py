"""The logarithm g of a local variance, as a random walk of precision κ from step to step.

A smoother gives each disturbance an *energy*, which is its squared estimate over its variance, and
a *freedom*, which is the energy that it should have. The freedom less the energy is the slope of
−2 log-likelihood in g, so where they differ g should move.
"""

import math
from dataclasses import dataclass

import numpy as np

from xsmooth.core.numerics import ragged
from xsmooth.core.numerics.arrays import Bools, Floats, Ints
from xsmooth.core.numerics.jit import kernel, scratch, unsigned

INFORMATION = 0.75 / 2
"""About g, for each degree of freedom: half a spline's mean squared gain, over its mean gain."""


@dataclass(frozen=True)
class Walk:
    """Walks stored end to end. κ may be infinite. Series that are not `due` get zeros."""

    offsets: Ints

    def step(self, g: Floats, energy: Floats, freedom: Floats, kappa: Floats, due: Bools) -> Floats:
        """One damped Newton step on Σ(freedom·δ + energy·exp(−δ)) + κ Σ(Δ(g + δ))²."""
        curvature = (energy + freedom) / 2
        targets = g + (energy - freedom) / curvature
        return _smooth(targets, curvature / 2, 1 / kappa, self.offsets, due)[0]

    def variances(self, freedom: Floats, kappa: Floats, due: Bools) -> Floats:
        """The posterior variance of each g, by Laplace's method."""
        return _smooth(freedom, INFORMATION * freedom, 1 / kappa, self.offsets, due)[1]

    def evidence(
        self, g: Floats, freedom: Floats, kappa: Floats, due: Bools
    ) -> tuple[Floats, Floats]:
        """What the walk adds to −2 log evidence, by Laplace's method; and MacKay's next κ."""
        offsets, weights = self.offsets, INFORMATION * freedom
        _, variances, volume = _smooth(g, weights, 1 / kappa, offsets, due)
        wander = ragged.totals(ragged.steps(g, offsets, first=0.0) ** 2, offsets)
        resolved = ragged.totals(weights * variances, offsets)
        penalty = np.where(kappa < np.inf, kappa, 0) * wander
        return penalty + volume, (resolved - 1) / (wander + 1e-300)

    def deviances(
        self, g: Floats, energy: Floats, freedom: Floats, sizes: tuple[float, ...], due: Bools
    ) -> Floats:
        """−2 log evidence for each of several RMS step `sizes`, with a column for each.

        The data are taken to be where Fisher's scoring would move each g by itself.
        """
        return _deviances(g + energy / freedom - 1, freedom / 2, sizes, self.offsets, due)


@kernel
def _smooth(
    targets: Floats, weights: Floats, squares: Floats, offsets: Ints, due: Bools
) -> tuple[Floats, Floats, Floats]:
    """The Rauch–Tung–Striebel smoother of a walk whose steps have these mean `squares`.

    Returns the means, the variances, and the log determinant of the posterior's precision over
    the prior's.
    """
    means, variances, volumes = np.zeros(len(targets)), np.zeros(len(targets)), np.zeros(len(due))
    for series in range(len(due)):
        first, stop, square = offsets[series], offsets[series + 1], squares[series]
        if not due[series] or first == stop:
            continue
        mean, variance, volume = targets[first], 1 / weights[first], weights[first]
        means[first], variances[first] = mean, variance
        for i in range(unsigned(first + 1), unsigned(stop)):
            growth = 1 + weights[i] * (variance + square)
            variance = (variance + square) / growth
            mean += variance * weights[i] * (targets[i] - mean)
            means[i], variances[i], volume = mean, variance, volume * growth
            if volume > 1e100:
                volumes[series], volume = volumes[series] + math.log(volume), 1.0
        volumes[series] += math.log(volume)
        for back in range(2, stop - first + 1):
            i = unsigned(stop - back)
            gain = variances[i] / (variances[i] + square)
            mean, variance = means[i] + gain * (mean - means[i]), gain * (square + gain * variance)
            means[i], variances[i] = mean, variance
    return means, variances, volumes


@kernel
def _deviances(
    targets: Floats, weights: Floats, sizes: tuple[float, ...], offsets: Ints, due: Bools
) -> Floats:
    """The Kalman filter's −2 log-likelihood for walks of several step sizes, side by side."""
    result = np.zeros((len(due), len(sizes)))
    for series in range(len(due)):
        first, stop = offsets[series], offsets[series + 1]
        if not due[series] or first == stop:
            continue
        # The rows are the step², the mean, the variance, the squares and the determinant.
        state = scratch((0, 0, 0, 0, 0), sizes)
        for k in range(len(sizes)):
            state[0, k], state[1, k] = sizes[k] ** 2, targets[first]
            state[2, k], state[4, k] = 1 / weights[first], 1.0
        for i in range(unsigned(first + 1), unsigned(stop)):
            for k in range(len(sizes)):
                variance, miss = state[2, k] + state[0, k], targets[i] - state[1, k]
                growth = 1 + weights[i] * variance
                shrink = 1 / growth
                state[1, k] += variance * shrink * weights[i] * miss
                state[2, k] = variance * shrink
                state[3, k] += weights[i] * miss * miss * shrink
                state[4, k] *= growth
            if (i - unsigned(first)) % unsigned(32) == 0 or i == unsigned(stop - 1):
                for k in range(len(sizes)):
                    result[series, k] += state[3, k] + math.log(state[4, k])
                    state[3, k], state[4, k] = 0.0, 1.0
    return result
