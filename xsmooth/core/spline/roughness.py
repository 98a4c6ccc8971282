"""Estimate how the roughness varies along each series; docs/mathematics-spline.md has the equations.

Each interval's share of the penalty is divided by exp(g), and g is a random walk of precision κ.
Both g and κ make the data likeliest, and g stays level unless the evidence for more is clear.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from xsmooth.core import banded, ragged
from xsmooth.core.arrays import Bools, Floats, Ints
from xsmooth.core.banded import Factor, Rows, System
from xsmooth.core.distribution import deviance
from xsmooth.core.spline.choice import SplineChooser

_ROUNDS = 100
_WARMING = 5
"""Rounds in which g unfolds, before κ is judged by it."""
_KAPPAS = 0.05, 1e6
_INFORMATION = 0.75
"""About g, for each degree of freedom that an interval has: the mean of a spline's gain squared,
over that of its gain."""
_CLEAR = 6.0
"""The gain in −2 log evidence, odds of 20 to 1, that a varying roughness must bring."""


class Roughness(NamedTuple):
    factors: Floats
    """For each interval between sites, with a geometric mean of 1 in each series."""
    converged: Bools


def estimate(chooser: SplineChooser, active: Bools) -> Roughness:
    """The problem must have a level roughness, and `order` rows of penalty for each interval."""
    walk = _Walk(chooser)
    offsets, count = walk.offsets, len(active)
    g = -math.log(10) * ragged.repeat(chooser.likeliest(active).location, offsets)
    kappa, score, level, due = np.ones(count), np.full(count, np.inf), None, active
    for round_ in range(_ROUNDS):
        if not due.any():
            break
        with np.errstate(all="ignore"):  # The series that are not due hold no meaningful values.
            misfit, energy, freedom = walk.fit(g, due)
            information = _INFORMATION * freedom / 2
            level = misfit + np.log(ragged.totals(information, offsets)) if level is None else level
            latest, likeliest = walk.evidence(g, information, kappa, due)
            if round_ >= _WARMING:
                kappa = np.where(due, np.clip(likeliest, *_KAPPAS), kappa)
            moved = walk.step(g, energy, freedom, kappa, due)
            goes_on = (round_ <= _WARMING) | (abs(misfit + latest - score) > walk.tolerance)
        score, due = np.where(due, misfit + latest, score), due & goes_on
        g = np.where(ragged.repeat(due, offsets), moved, g)
    varies = active & (level is not None and score < level - _CLEAR)
    g = np.where(ragged.repeat(varies, offsets), g, 0.0)
    return Roughness(np.exp(g - ragged.repeat(ragged.means(g, offsets), offsets)), ~(due & varies))


@dataclass(frozen=True)
class _Walk:
    chooser: SplineChooser

    @cached_property
    def offsets(self) -> Ints:
        """Of the intervals."""
        sites = self.chooser.problem.batch.sites.offsets
        return sites - np.arange(len(sites))

    @cached_property
    def tolerance(self) -> Floats:
        return 0.1 + 1e-4 * np.diff(self.offsets)

    def fit(self, g: Floats, due: Bools) -> tuple[Floats, Floats, Floats]:
        """−2 log-likelihood; and each interval's penalty, with the value that it should have."""
        chooser, batch = self.chooser, self.chooser.problem.batch
        problem, dimensions = chooser.problem.roughened(np.exp(g)), batch.dimensions
        solution = problem.solve(np.ones(len(due)), due)
        factor, dof = solution.factor, dimensions * (batch.counts - problem.orders)
        known = None if chooser.scale is None else chooser.scale**2 * chooser.noise.shape.variance
        least = np.maximum(chooser.rounding_variance, 1e-300)
        variance = np.maximum(factor.minimum / dof, least) if known is None else known
        bends = np.square(banded.multiply(problem.penalty, solution.coefficients)).sum(axis=1)
        energy = self._by_interval(bends) / ragged.repeat(variance, self.offsets)
        freedom = dimensions * self._by_interval(1 - banded.variances(factor, problem.penalty))
        volume = factor.log_determinant + chooser.order * ragged.totals(g, self.offsets)
        misfit = deviance(factor.minimum, dof, known, least) + dimensions * volume
        return misfit, energy, np.fmax(freedom, 1e-9)

    def step(self, g: Floats, energy: Floats, freedom: Floats, kappa: Floats, due: Bools) -> Floats:
        """One damped Newton step on Σ(freedom·δ + energy·exp(−δ)) + κ Σ(Δ(g + δ))²."""
        curvature = (energy + freedom) / 2
        factor = self._smoothed(g + (energy - freedom) / curvature, curvature / 2, kappa, due)
        most, least = (
            -math.log(10) * ragged.repeat(end, self.offsets) for end in self.chooser.bounds
        )
        return np.clip(banded.coefficients(factor)[:, 0], least, most)

    def evidence(
        self, g: Floats, information: Floats, kappa: Floats, due: Bools
    ) -> tuple[Floats, Floats]:
        """What the walk adds to −2 log evidence, by Laplace's method; and MacKay's next κ."""
        factor, offsets = self._smoothed(g, information, kappa, due), self.offsets
        wander = ragged.totals(np.nan_to_num(ragged.steps(g, offsets)) ** 2, offsets)
        resolved = ragged.totals(information * banded.variances(factor, self._system.data), offsets)
        volume = factor.log_determinant - (np.diff(offsets) - 1) * np.log(kappa)
        return kappa * wander + volume, (resolved - 1) / (wander + 1e-300)

    def _by_interval(self, values: Floats) -> Floats:
        return np.bincount(self._intervals + 1, values, self.offsets[-1] + 1)[1:]

    @cached_property
    def _intervals(self) -> Ints:
        return self.chooser.problem.interval_of_rows

    def _smoothed(self, targets: Floats, weights: Floats, kappa: Floats, due: Bools) -> Factor:
        return banded.factorise(self._system, targets[:, None], weights, kappa, due)

    @cached_property
    def _system(self) -> System:
        offsets, index = self.offsets, np.arange(self.offsets[-1])
        picks = Rows(index, np.tile([1.0, 0.0], (len(index), 1)), offsets)
        follows = ragged.ranks(offsets) > 0
        differences = np.tile([-1.0, 1.0], (follows.sum(), 1))
        return System(
            picks,
            Rows(index[follows] - 1, differences, ragged.kept_offsets(follows, offsets)),
            offsets,
        )
