"""Errors whose correlation falls exponentially with their distance along the axis.

Such errors are a Markov chain. Each sample, less the part that the one before predicts, has an
independent error, so generalised least squares is ordinary least squares on those differences.
"""

from typing import NamedTuple

import numpy as np

from xsmooth.core.numerics import ragged
from xsmooth.core.numerics.arrays import Floats, Ints
from xsmooth.core.numerics.banded import Rows
from xsmooth.core.series.batch import Points
from xsmooth.core.series.spline.problem import MAX_CORRELATION


class Whitening(NamedTuple):
    """For each sample, the combination of it and the one before whose error is white."""

    previous: Ints
    own: Floats
    """The factor on the sample itself."""
    predicted: Floats
    """The factor on the one before, which is subtracted."""
    worth: Floats
    """How many independent samples it counts for in a wave at the cutoff."""

    @classmethod
    def of(cls, samples: Points, weights: Floats, correlation_time: Floats) -> "Whitening":
        """Positions, and each series' `correlation_time`, are in radians of the cutoff's wave."""
        steps = ragged.steps(*samples)
        rho = np.exp(-steps / ragged.repeat(correlation_time, samples.offsets))
        rho = np.minimum(np.nan_to_num(rho), MAX_CORRELATION)
        previous, left = np.arange(len(rho)) - (rho > 0), 1 - rho**2
        phase = np.minimum(np.nan_to_num(steps), np.pi)
        worth = ((1 - rho) ** 2 + 4 * rho * np.sin(phase / 2) ** 2) / left
        return cls(
            previous, np.sqrt(weights / left), rho * np.sqrt(weights[previous] / left), worth
        )

    def targets(self, values: Floats) -> Floats:
        return self.own[:, None] * values - self.predicted[:, None] * values[self.previous]

    def rows(self, picks: Rows) -> Rows:
        """Combine rows that each pick one node: the same as the row before, or the next."""
        first, values = picks.first[self.previous], np.zeros(picks.values.shape)
        values[np.arange(len(first)), picks.first - first] = self.own
        values[:, 0] -= self.predicted
        return Rows(first, values, picks.offsets)
