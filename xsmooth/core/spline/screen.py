"""Find the outliers before fitting, with a pilot spline that depends on the data alone.

A sample is judged by its *deleted* residual: its distance from what the other samples predict,
over the uncertainty of that prediction. Ordinary residuals fail twice over. A loose fit passes
through a spike, which then looks good; and a good sample that loses its weight lets the fit fall
away from it, so that it looks bad for ever.

The pilot starts stiff, so that short runs of bad samples stand out together, and relaxes to the
smoothing that the trusted samples support.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from xsmooth.core import ragged
from xsmooth.core.arrays import Bools, Floats, Ints
from xsmooth.core.distribution import OUTLIER_CHANCE, Noise, Student
from xsmooth.core.jit import kernel
from xsmooth.core.reweight import reweight
from xsmooth.core.search import minimise
from xsmooth.core.series.batch import Batch
from xsmooth.core.spline import knots, scores
from xsmooth.core.spline.basis import clamped
from xsmooth.core.spline.problem import Problem
from xsmooth.core.spline.ruler import Ruler, search_range, smoothing_for_n_eff, typical_step

UNKNOWN_SHAPE = Student(10.0)
"""The noise when nothing is known: 98% efficient on normal errors, and tolerant of GPS's tails."""

_STIFF_N_EFF = 8
_BLOCK = 24
_ROUNDS = 3
_TOLERANCE = 2e-3
_ROUNDING = 1e-9
"""Residuals this much smaller than the values are rounding errors."""


class Screening(NamedTuple):
    """The pilot's verdict."""

    weights: Floats
    """A factor for each sample's weight: 0 for an outlier."""
    smoothing: Floats
    """The pilot's, in the units of the axis."""


def screen(batch: Batch, order: int, noise: Noise) -> Screening:
    """Weigh each sample by how well the natural spline of this order predicts it."""
    ruler = Ruler.of(batch)
    pilot = _Pilot.of(batch, ruler, order, noise)
    step = typical_step(pilot.batch.points, _STIFF_N_EFF)
    stiff = smoothing_for_n_eff(_STIFF_N_EFF, step, order)
    trust = pilot.edit(np.ones(len(batch.x)), stiff, pilot.long_enough, steps=4, cautious=False)

    exponent, moving = pilot.choose(trust, None, pilot.long_enough), pilot.long_enough
    for _ in range(_ROUNDS):
        trust = pilot.edit(trust, 10**exponent, moving, steps=4, cautious=True)
        previous, exponent = exponent, pilot.choose(trust, exponent, moving)
        moving = moving & (np.abs(exponent - previous) > 0.1 * order)
        if not moving.any():
            break
    weights = pilot.verdict(trust, 10**exponent)
    return Screening(weights, 10**exponent * ruler.smoothing_unit(order))


class _Evidence(NamedTuple):
    """How each sample compares with the prediction from the others."""

    surprise: Floats
    """The squared deleted residual over its variance, in the units of the squared data."""
    uncertainty: Floats
    """The prediction's variance over that of the sample's noise."""


@dataclass(frozen=True)
class _Pilot:
    problem: Problem
    order: int
    noise: Noise
    allowance: Floats
    """For each sample, the squared error that the known noise, or rounding, can explain."""

    @classmethod
    def of(cls, batch: Batch, ruler: Ruler, order: int, noise: Noise) -> "_Pilot":
        precision, scale = noise.precision(batch)
        # The mean would let one wild value round all the others away.
        centre = np.stack([ragged.quantiles(y.copy(), batch.offsets, 0.5) for y in batch.y.T], 1)
        batch = replace(batch, points=ruler.measure(batch.points), y=batch.y - batch.spread(centre))
        allowance = _ROUNDING**2 * 1e-6 * np.square(centre).sum(axis=1)
        if scale is not None:
            allowance += noise.shape.limit(OUTLIER_CHANCE, batch.dimensions) * scale**2
        rounding = _ROUNDING**2 * np.einsum("ij,ij->i", batch.y, batch.y)
        basis = clamped(
            knots.everywhere(batch.sites), 0 * ruler.length, ruler.length, 2 * order - 1
        )
        orders = np.minimum(order, np.diff(batch.sites.offsets))
        problem = Problem.of(batch, basis, orders, precision)
        return cls(problem, order, noise, batch.spread(allowance) + rounding)

    @property
    def batch(self) -> Batch:
        return self.problem.batch

    @cached_property
    def long_enough(self) -> Bools:
        """Outliers can only be told from the rest where the rest leave something over."""
        return self.batch.counts > 2 * self.order + 2

    @cached_property
    def _range(self) -> tuple[Floats, Floats]:
        return search_range(self.batch.sites, self.batch.counts, self.order)

    @cached_property
    def _blocks(self) -> Ints:
        """Offsets that cut each series into blocks of about `_BLOCK` samples."""
        offsets, counts = self.batch.offsets, self.batch.counts
        blocks = ragged.offsets_of(np.maximum(counts // _BLOCK, 1))
        series = ragged.owners(blocks)
        starts = offsets[series] + ragged.ranks(blocks) * counts[series] // np.diff(blocks)[series]
        return np.append(starts, offsets[-1])

    def choose(self, trust: Floats, start: Floats | None, active: Bools) -> Floats:
        """log10 of the smoothing that the trusted samples make most likely."""
        problem, counts = self._trusting(trust), self.batch.totals(trust)

        def score(exponent: Floats, due: Bools) -> Floats:
            return scores.reml(problem.solve(10**exponent, due), counts=counts)

        step = self.order * (1.0 if start is None else 0.3)
        found = minimise(
            score, *self._range, step=step, tolerance=0.3 * self.order, start=start, active=active
        )
        return found.location if start is None else np.where(active, found.location, start)

    def edit(
        self, trust: Floats, smoothing: Floats, active: Bools, *, steps: int, cautious: bool
    ) -> Floats:
        """Take trust from surprising samples, and give it back to those that no longer are.

        In a loose fit a spike makes its neighbours surprising too. So, when `cautious`, only the
        most surprising of a few neighbours loses trust in one step.
        """
        limit = Student().limit(OUTLIER_CHANCE, self.batch.dimensions)

        def update(trust: Floats, due: Bools) -> Floats:
            evidence = self._evidence(trust, smoothing, due)
            earned = self._earned(evidence, limit * self._level(evidence, trust))
            return _cautiously(evidence, trust, earned, self.batch.offsets) if cautious else earned

        return reweight(
            update, trust, self.batch.offsets, tolerance=_TOLERANCE, max_steps=steps, active=active
        ).weights

    def verdict(self, trust: Floats, smoothing: Floats) -> Floats:
        """Hear appeals, then weigh each sample.

        Around a sharp turn the samples that remain are surprising too, which they are not around a
        true outlier. So a sample is measured against its trusted neighbours as well.
        """
        batch, dimensions = self.batch, self.batch.dimensions
        limit = Student().limit(OUTLIER_CHANCE, dimensions)
        level, ratio = np.zeros(len(trust)), np.zeros(len(trust))

        def update(trust: Floats, due: Bools) -> Floats:
            evidence = self._evidence(trust, smoothing, due)
            nearby = _among_neighbours(evidence.surprise, trust, batch.offsets) / dimensions / 2
            hearing = batch.spread(due)
            np.maximum(
                level, np.fmax(nearby, self._level(evidence, trust)), out=level, where=hearing
            )
            explained = self._is_explained(evidence)
            np.divide(evidence.surprise, level + self._floor(evidence), out=ratio, where=hearing)
            ratio[hearing & explained] = np.minimum(ratio[hearing & explained], limit)
            return np.maximum(trust, self._earned(evidence, limit * level))

        reweight(
            update, trust, batch.offsets, tolerance=_TOLERANCE, max_steps=8, active=self.long_enough
        )
        return self._weights(ratio)

    def _weights(self, ratio: Floats) -> Floats:
        dimensions = self.batch.dimensions
        if self.noise.sigma is not None or "sigma" in self.batch.columns:
            return 1.0 * (ratio <= Student().limit(OUTLIER_CHANCE, dimensions))
        q = ratio * UNKNOWN_SHAPE.variance
        plausible = q <= UNKNOWN_SHAPE.limit(OUTLIER_CHANCE, dimensions)
        weights = plausible * UNKNOWN_SHAPE.weight(q, dimensions)
        return np.where(self.batch.spread(self.long_enough), weights, 1.0)

    def _trusting(self, trust: Floats) -> Problem:
        return self.problem.weighted(self.problem.weights * trust)

    def _evidence(self, trust: Floats, smoothing: Floats, active: Bools) -> _Evidence:
        solution = self._trusting(trust).solve(smoothing, active)
        return _Evidence(
            *_deleted(solution.misfits, solution.variances, self.problem.weights, trust)
        )

    def _level(self, evidence: _Evidence, trust: Floats) -> Floats:
        """The usual surprise in each direction: that of the series, or of a livelier stretch."""
        batch, normal = self.batch, Student()
        trusted = np.where(trust > 0.5, evidence.surprise, np.nan)
        whole = ragged.quantiles(trusted, batch.offsets, 0.5) / normal.limit(0.5, batch.dimensions)
        local = ragged.quantiles(evidence.surprise, self._blocks, 0.4)
        local /= 3 * normal.limit(0.6, batch.dimensions)
        return np.fmax(batch.spread(whole), ragged.spread(local, self._blocks))

    def _floor(self, evidence: _Evidence) -> Floats:
        return 1e-300

    def _is_explained(self, evidence: _Evidence) -> Bools:
        return evidence.surprise * (1 + evidence.uncertainty) <= self.allowance

    def _earned(self, evidence: _Evidence, threshold: Floats) -> Floats:
        return _earned(*evidence, threshold, self.allowance)


@kernel
def _deleted(
    misfits: Floats, variances: Floats, precision: Floats, trust: Floats
) -> tuple[Floats, Floats]:
    """Take each sample's own pull out of its residual and out of the fit's variance."""
    surprise, uncertainty = np.empty(len(trust)), np.empty(len(trust))
    for i in range(len(trust)):
        variance = variances[i] * precision[i]
        slack = 1.0 - variance * trust[i]
        judged = slack > 1e-9  # Otherwise the sample is so alone that nothing predicts it.
        uncertainty[i] = variance / slack if judged else 0.0
        surprise[i] = misfits[i] * precision[i] / (slack * (slack + variance)) if judged else 0.0
    return surprise, uncertainty


@kernel
def _earned(surprise: Floats, uncertainty: Floats, threshold: Floats, allowance: Floats) -> Floats:
    """Full trust up to the threshold; beyond it, noise enough to swamp the prediction's too."""
    trust = np.empty(len(surprise))
    for i in range(len(trust)):
        spread = 1.0 + uncertainty[i]
        excess = surprise[i] * spread / (max(threshold[i] * spread, allowance[i]) + 1e-300)
        trust[i] = 1.0 / (1.0 + spread * (min(excess, 1e70) ** 2 - 1.0)) if excess > 1.0 else 1.0
    return trust


@kernel
def _cautiously(evidence: _Evidence, trust: Floats, earned: Floats, offsets: Ints) -> Floats:
    """Let a sample lose trust only if, at present weights, it stands out most within two of it."""
    surprise, uncertainty = evidence
    strain = surprise * (1.0 + uncertainty) / (1.0 / trust + uncertainty)
    result = earned.copy()
    for series in range(len(offsets) - 1):
        for i in range(offsets[series], offsets[series + 1]):
            if earned[i] < trust[i]:
                for j in range(max(i - 2, offsets[series]), min(i + 3, offsets[series + 1])):
                    if strain[j] > strain[i] and earned[j] < trust[j]:
                        result[i] = trust[i]
    return result


@kernel
def _among_neighbours(surprise: Floats, trust: Floats, offsets: Ints) -> Floats:
    """For a distrusted sample, the mean surprise of the two nearest trusted ones on each side."""
    result = np.zeros(len(trust))
    for series in range(len(offsets) - 1):
        for i in range(offsets[series], offsets[series + 1]):
            total, count = 0.0, 0
            for direction in range(-1, 2 * (trust[i] < 1.0) - 1 + (trust[i] < 1.0), 2):
                j, found = i + direction, 0
                while (
                    found < 2 and abs(j - i) < _BLOCK and offsets[series] <= j < offsets[series + 1]
                ):
                    if trust[j] > 0.5:
                        total, found = total + surprise[j], found + 1
                    j += direction
                count += found
            result[i] = total / max(count, 1)
    return result
