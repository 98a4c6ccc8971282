"""The logarithm g of a roughness, as a random walk of precision κ from interval to interval.

A fit gives each interval's *energy*, which is its squared forcing over the variance of that, and
its *freedom*, which is the energy that it should have. Where they differ, g should move.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xsmooth.core.numerics import banded, ragged
from xsmooth.core.numerics.arrays import Bools, Floats, Ints
from xsmooth.core.numerics.banded import Factor, Rows, System

INFORMATION = 0.75 / 2
"""About g, for each degree of freedom: half a spline's mean squared gain, over its mean gain."""


@dataclass(frozen=True)
class Walk:
    """Each method leaves no meaningful value in the series that are not `due`."""

    offsets: Ints
    """Of the intervals."""

    def step(self, g: Floats, energy: Floats, freedom: Floats, kappa: Floats, due: Bools) -> Floats:
        """One damped Newton step on Σ(freedom·δ + energy·exp(−δ)) + κ Σ(Δ(g + δ))²."""
        curvature = (energy + freedom) / 2
        factor = self.smoothed(g + (energy - freedom) / curvature, curvature / 2, kappa, due)
        return banded.coefficients(factor)[:, 0]

    def evidence(
        self, g: Floats, freedom: Floats, kappa: Floats, due: Bools
    ) -> tuple[Floats, Floats]:
        """What the walk adds to −2 log evidence, by Laplace's method; and MacKay's next κ."""
        offsets, factor = self.offsets, self.smoothed(g, INFORMATION * freedom, kappa, due)
        wander = ragged.totals(np.nan_to_num(ragged.steps(g, offsets)) ** 2, offsets)
        resolved = ragged.totals(INFORMATION * freedom * self.variances(factor), offsets)
        return kappa * wander + self.volume(factor, kappa), (resolved - 1) / (wander + 1e-300)

    def smoothed(self, targets: Floats, weights: Floats, kappa: Floats, due: Bools) -> Factor:
        return banded.factorise(self._system, targets[:, None], weights, kappa, due)

    def variances(self, factor: Factor) -> Floats:
        return banded.variances(factor, self._system.data)

    def volume(self, factor: Factor, kappa: Floats) -> Floats:
        return factor.log_determinant - (np.diff(self.offsets) - 1) * np.log(kappa)

    @cached_property
    def _system(self) -> System:
        offsets, index = self.offsets, np.arange(self.offsets[-1])
        picks = Rows(index, np.tile([1.0, 0.0], (len(index), 1)), offsets)
        follows = ragged.ranks(offsets) > 0
        steps = np.tile([-1.0, 1.0], (follows.sum(), 1))
        return System(
            picks, Rows(index[follows] - 1, steps, ragged.kept_offsets(follows, offsets)), offsets
        )
