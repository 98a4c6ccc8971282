"""Find the outliers before fitting, with a pilot spline that depends on the data alone.

The pilot starts stiff and suspicious, so that short runs of bad samples stand out together and
modest ones cannot hide in the noise that they inflate. It relaxes to the smoothing that the samples
it still trusts support, and then hears the case of the others.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from xsmooth.core import memory, ragged
from xsmooth.core.arrays import Bools, Floats, Ints
from xsmooth.core.distribution import OUTLIER_CHANCE, Noise, Student
from xsmooth.core.reweight import Update, reweight
from xsmooth.core.search import minimise
from xsmooth.core.series.batch import Batch
from xsmooth.core.series.scaling import AxisScaling, search_range, smoothing_for_n_eff, typical_step
from xsmooth.core.spline import evidence as judge
from xsmooth.core.spline import knots, scores
from xsmooth.core.spline.basis import clamped
from xsmooth.core.spline.evidence import TRUSTED, Evidence
from xsmooth.core.spline.problem import SplineProblem

UNKNOWN_SHAPE = Student(10.0)
"""The noise when nothing is known: nearly efficient on normal errors, and at home with GPS's."""

_NORMAL = Student()
_STIFF_N_EFF = 8
_SUSPECT = 0.02
"""While the pilot relaxes, it distrusts samples that are this unlikely."""
_ROUNDS = 4
_BLOCK = 24
"""The samples in a stretch that may be livelier than the rest."""
_TOLERANCE = 2e-3
_WILDEST = 1e6
"""The pilot sees no value further out than this many times the spread of the others."""
_ROUNDING = 1e-9
"""Residuals this much smaller than the range of the values are rounding errors."""


class Screening(NamedTuple):
    """The pilot's verdict."""

    weights: Floats
    """A factor for each sample's weight: 0 for an outlier."""
    smoothing: Floats
    """The pilot's, in the units of the axis."""


def screen(batch: Batch, order: int, noise: Noise) -> Screening:
    """Weigh each sample by how well the natural spline of this order predicts it."""
    scaling = AxisScaling.of(batch)
    pilot = _Pilot.of(batch, scaling, order, noise)
    judged = batch.counts > 2 * order + 2  # Or else the rest could not outvote an outlier.
    stiff = smoothing_for_n_eff(_STIFF_N_EFF, typical_step(pilot.batch.points, _STIFF_N_EFF), order)
    trust = pilot.edit(np.ones(len(batch.x)), stiff, judged, _SUSPECT, steps=3, cautious=False)

    exponent, moving = pilot.choose(trust, None, judged), judged
    for _ in range(_ROUNDS):
        trust = pilot.edit(trust, 10**exponent, moving, _SUSPECT, steps=2)
        previous, exponent = exponent, pilot.choose(trust, exponent, moving)
        moving = moving & (np.abs(exponent - previous) > 0.15 * order)
        if not moving.any():
            break
    trust = pilot.edit(trust, 10**exponent, judged, 10 * OUTLIER_CHANCE, steps=3)
    ratio, spread = pilot.appeal(trust, 10**exponent, judged)
    weights = np.where(batch.repeat(judged), _weights(batch, ratio, spread, noise), 1.0)
    return Screening(weights, 10**exponent * scaling.smoothing_unit(order))


def _weights(batch: Batch, ratio: Floats, spread: Floats, noise: Noise) -> Floats:
    """From each sample's surprise over the usual one.

    The samples just beyond the limit show how many outliers hide just within it, and each sample
    keeps the share of its pull that matches its chance of not being one.
    """
    dimensions = batch.dimensions
    limit = _NORMAL.limit(OUTLIER_CHANCE, dimensions)
    volume = np.pi ** (dimensions / 2) / math.gamma(dimensions / 2 + 1) * limit ** (dimensions / 2)
    beyond = batch.totals((ratio > limit) & (ratio < 9 * limit)) / (3**dimensions - 1) / volume
    density = batch.repeat(beyond / np.maximum(batch.totals(ratio <= limit), 1))
    ordinary = np.exp(_NORMAL.log_density(np.minimum(ratio, 1e3), dimensions))
    chance = ordinary / (ordinary + density)
    weights = chance / (chance + spread * (1 - chance))
    if noise.is_known(batch):
        return np.where(ratio <= limit, weights if noise.is_normal else 1.0, 0.0)
    q = ratio * UNKNOWN_SHAPE.variance
    plausible = q <= UNKNOWN_SHAPE.limit(OUTLIER_CHANCE, dimensions)
    return np.where(
        plausible, np.maximum(weights, 1e-6) * UNKNOWN_SHAPE.weight(q / spread, dimensions), 0.0
    )


def _centred(batch: Batch) -> tuple[Floats, Floats]:
    """The values less their median, and the squared error that rounding can explain in each.

    A wild value is pulled in, or its echo in a stiff fit would drown all the others.
    """
    centre = np.stack([ragged.quantiles(y.copy(), batch.offsets, 0.5) for y in batch.y.T], axis=1)
    y = batch.y - batch.repeat(centre)
    sizes = np.einsum("ij,ij->i", y, y)
    largest = batch.repeat(_WILDEST**2 * ragged.quantiles(sizes, batch.offsets, 0.9))
    wild = (sizes > largest) & (largest > 0)
    y[wild] *= np.sqrt(largest[wild] / sizes[wild])[:, None]
    sizes[wild] = largest[wild]
    return y, _ROUNDING**2 * (sizes + batch.repeat(1e-6 * np.square(centre).sum(axis=1))) + 1e-300


@dataclass(frozen=True)
class _Pilot:
    problem: SplineProblem
    order: int
    rounding: Floats
    """For each sample, the squared error that rounding can explain."""
    allowance: Floats
    """The same for rounding and the noise, if that is known."""

    @classmethod
    def of(cls, batch: Batch, scaling: AxisScaling, order: int, noise: Noise) -> "_Pilot":
        precision, scale = noise.precision(batch)
        y, rounding = _centred(batch)
        batch, allowance = replace(batch, points=scaling.measure(batch.points), y=y), rounding
        if scale is not None:
            limit = noise.shape.limit(OUTLIER_CHANCE, batch.dimensions)
            allowance = rounding + batch.repeat(limit * scale**2)
        basis = clamped(
            knots.everywhere(batch.sites), 0 * scaling.length, scaling.length, 2 * order - 1
        )
        orders = np.minimum(order, np.diff(batch.sites.offsets))
        return cls(SplineProblem.of(batch, basis, orders, precision), order, rounding, allowance)

    @property
    def batch(self) -> Batch:
        return self.problem.batch

    def choose(self, trust: Floats, start: Floats | None, active: Bools) -> Floats:
        """log10 of the smoothing that the trusted samples make most likely."""
        problem, counts = self._trusting(trust), self.batch.totals(trust)

        def score(exponent: Floats, due: Bools) -> Floats:
            return scores.reml(problem.solve(10**exponent, due), counts=counts)

        step = self.order * (1.0 if start is None else 0.3)
        found = minimise(
            score, *self._range, step=step, tolerance=0.7 * step, start=start, active=active
        )
        return found.location if start is None else np.where(active, found.location, start)

    def edit(
        self,
        trust: Floats,
        smoothing: Floats,
        active: Bools,
        chance: float,
        *,
        steps: int,
        cautious: bool = True,
    ) -> Floats:
        """Take trust from samples as unlikely as `chance`, and give it back to the others."""
        limit, offsets = _NORMAL.limit(chance, self.batch.dimensions), self.batch.offsets

        def update(trust: Floats, due: Bools) -> Floats:
            evidence = self._evidence(trust, smoothing, due)
            earned = judge.earned_trust(
                evidence, self._level(evidence, trust, limit), self.rounding
            )
            return judge.one_at_a_time(evidence, trust, earned, offsets) if cautious else earned

        return self._repeat(update, trust, active, steps)

    def appeal(self, trust: Floats, smoothing: Floats, active: Bools) -> tuple[Floats, Floats]:
        """Each sample's surprise over the usual one, once real manoeuvres have been let back in.

        An outlier may lie at a turn by chance, so turns count only in a series where they explain
        most of the distrusted samples. Trust only grows here, so this ends.
        """
        batch = self.batch
        limit = _NORMAL.limit(OUTLIER_CHANCE, batch.dimensions)
        level, ratio, spread = np.zeros(len(trust)), np.zeros(len(trust)), np.ones(len(trust))
        agile = np.zeros(len(batch), dtype=bool)

        def update(trust: Floats, due: Bools) -> Floats:
            evidence, heard = self._evidence(trust, smoothing, due), batch.repeat(due)
            usual = self._level(evidence, trust)
            smooth, turning = judge.manoeuvres(batch.points, batch.y, evidence.residuals, trust)
            agile[due] |= (2 * batch.totals(turning) > batch.totals(trust <= TRUSTED))[due]
            usual[smooth | (turning & batch.repeat(agile))] = np.inf
            np.fmax(level, usual, out=level, where=heard)
            explained = self.allowance / (limit * evidence.spread)
            np.divide(evidence.surprise, np.maximum(level, explained), out=ratio, where=heard)
            np.copyto(spread, evidence.spread, where=heard)
            return np.maximum(trust, judge.earned_trust(evidence, limit * level, self.rounding))

        self._repeat(update, trust, active, steps=5)
        return ratio, spread

    def _repeat(self, update: Update, trust: Floats, active: Bools, steps: int) -> Floats:
        offsets = self.batch.offsets
        return reweight(
            update, trust, offsets, tolerance=_TOLERANCE, max_steps=steps, active=active
        ).weights

    def _trusting(self, trust: Floats) -> SplineProblem:
        weights = np.multiply(self.problem.weights, trust, out=memory.empty(len(trust)))
        return self.problem.weighted(weights)

    def _evidence(self, trust: Floats, smoothing: Floats, active: Bools) -> Evidence:
        return Evidence.of(
            self._trusting(trust).solve(smoothing, active), self.problem.weights, trust
        )

    def _level(self, evidence: Evidence, trust: Floats, factor: float = 1.0) -> Floats:
        """A multiple of the usual surprise in a direction, of the series or a livelier stretch."""
        batch = self.batch
        trusted = memory.copy(evidence.surprise)
        trusted[trust <= TRUSTED] = np.nan
        whole = ragged.quantiles(trusted, batch.offsets, 0.5) / _NORMAL.limit(0.5, batch.dimensions)
        local = ragged.quantiles(evidence.surprise, self._blocks, 0.4)
        # A block's quantile is uncertain, more so in one direction, so only a clear excess counts.
        local /= 10 ** (1 / batch.dimensions) * _NORMAL.limit(0.6, batch.dimensions)
        series = np.searchsorted(batch.offsets, self._blocks[:-1], side="right") - 1
        return ragged.repeat(factor * np.fmax(whole[series], local), self._blocks)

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
