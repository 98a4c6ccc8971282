"""The rule for outliers along one axis; docs/mathematics-outliers.md has its equations.

A sample is an outlier when its neighbours agree with each other against it, judged by the
roughness and the noise there. Outliers hide each other, so samples are first suspected freely,
until those that are still trusted are clean. The rule then readmits all that it can.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from xsmooth.core.numerics import ragged
from xsmooth.core.numerics.arrays import Bools, Floats, Ints, any_in_rows
from xsmooth.core.numerics.jit import Size, size
from xsmooth.core.numerics.search import minimise
from xsmooth.core.series.batch import Points, Verdicts
from xsmooth.core.series.distribution import NORMAL, OUTLIER_CHANCE, Student
from xsmooth.core.series.outliers.medians import WIDTH, running_medians
from xsmooth.core.series.outliers.prediction import Predictions, Samples, deviances, predict
from xsmooth.core.series.outliers.turns import are_likely, least_among
from xsmooth.core.series.scaling import typical_step

_FEWEST = 6
"""Samples in a series, or the others could not outvote one."""
_STIFFEST, _ROUGHEST = -2.0, 6.5
"""log10 of q, from a prediction that averages nine samples to one that interpolates."""
_STRETCHES = 8, 256
"""So many, of so many samples, give the q of a long series."""
_SUSPECT = 0.005
"""The chance at which a sample is suspected."""
_SUSPECTING, _READMITTING = 8, 30
"""The most rounds of each."""
_NEAR = 3
"""The trusted samples on each side that can show a livelier scale than the usual one."""
_EXCESS = 3.0
"""A variance so many times the usual one is seldom chance, nor the work of hidden outliers."""
_SHAPE = Student(10.0)
"""Of a residual over a scale that is the median of two dozen others."""
_SCATTER = 0.7
"""The variance that chance gives to the logarithm of such a median, in one direction."""
_ONE_SIDE = 4.0
"""A squared residual from one side alone counts so many times."""
_FITFUL, _STRIDES = 0.6, 5.0
"""In a series that rests, and is so uneven or mostly tied, an outlier misses by so many jerks."""
_RUN = 4
"""Samples that can vouch for each other."""
_HASTE = 1.5
"""An end is impossible beyond so many times the fastest trusted step."""
_SPOILED = 0.03
"""The share of outliers from which more are taken to hide among the rest."""
_ROUNDING = 1e-9
"""Residuals this much smaller than the values are rounding errors."""


def judge(points: Points, y: Floats, dimensions: int, variance: Floats, floor: Floats) -> Verdicts:
    """Judge finite samples that err in so many `dimensions`.

    `variance` is that of each one's noise, relative to the others'. No squared residual under a
    sample's `floor` makes it an outlier.
    """
    offsets = points.offsets
    judged = np.diff(offsets) >= _FEWEST
    if not judged.any():
        return Verdicts.blank(len(y))
    unit = ragged.repeat(typical_step(points, 8), offsets)
    x = (points.x - ragged.repeat(points.x[offsets[:-1]], offsets)) / unit
    floor = np.maximum(floor, _ROUNDING**2 * np.einsum("ij,ij->i", y, y) + 1e-300)
    screen = _Screen(Samples(x, np.ascontiguousarray(y), variance, offsets), dimensions, floor)
    trusted, q = screen.suspect(judged)
    surprise = screen.surprise(trusted, q, judged, details=True)
    trusted, leeway, squares = screen.readmit(trusted, q, judged)
    chance = screen.chance(surprise, ~trusted)
    if (spoiled := ragged.totals(chance < 0.15, offsets) > 0).any():
        again = screen.surprise(trusted & (chance >= 0.15), q, spoiled)
        chance = screen.chance(np.where(ragged.repeat(spoiled, offsets), again, surprise), ~trusted)
    return Verdicts(chance * (trusted & (chance > 0.01)), leeway, squares)


@dataclass(frozen=True)
class _Screen:
    samples: Samples
    dimensions: int
    floor: Floats

    def suspect(self, active: Bools) -> tuple[Bools, Floats]:
        """Trust what is likely at the median scale nearby, from the stiffest prediction on."""
        samples, found = self.samples, self._found
        trusted, q = np.ones(len(samples.x), bool), np.full(len(active), 10**_STIFFEST)
        limit = self._limit(_SUSPECT)
        for round_ in range(_SUSPECTING):
            squares = self._predict(trusted, q, active)
            local = self._local(squares, trusted, active)
            usual = ragged.quantiles(local, samples.offsets, 0.5)
            revised = are_likely(squares, local, usual, _EXCESS, limit, samples.offsets)
            revised |= found.misfit <= self.floor
            if round_ > 2:  # A spike spoils its neighbours' residuals, so only the worst goes.
                revised |= trusted & ~least_among(-squares, trusted & ~revised, samples.offsets)
            if not active.all():
                revised = np.where(self._repeat(active), revised, trusted)
            changes, trusted = self._totals(revised != trusted), revised
            if round_ in (2, 4):
                q = self._likeliest_q(trusted, q, active, anew=round_ == 2)
            active = active & ((changes > 0) | (round_ < 3))
        return trusted, q

    def _likeliest_q(self, trusted: Bools, q: Floats, active: Bools, anew: bool) -> Floats:
        counted = trusted & ragged.stretches(self.samples.offsets, *_STRETCHES)

        def score(exponent: Floats, due: Bools) -> Floats:
            return deviances(self.samples, counted, 10**exponent, due, self._columns)

        bounds = np.outer([_STIFFEST, _ROUGHEST], np.ones(len(q)))
        start, step = (None, 1.7) if anew else (np.log10(q), 0.6)
        found = minimise(score, *bounds, step=step, tolerance=step, start=start, active=active)
        return np.where(active, 10**found.location, q)

    def readmit(self, trusted: Bools, q: Floats, active: Bools) -> tuple[Bools, Floats, Floats]:
        """Let suspects back by the rule, the likeliest of those side by side first.

        The predictions must be those of these `trusted` samples. Also gives the leeway and the
        squares of `Verdicts`.
        """
        found, limit = self._found, self._limit(OUTLIER_CHANCE)
        ratio, leeway = np.full(len(trusted), np.nan), np.zeros(len(trusted))
        for round_ in range(_READMITTING):
            if not active.any():
                break
            if round_:
                self._predict(trusted, q, active, details=True)
            heard = self._repeat(active)
            np.copyto(leeway, self._leeway(trusted, active), where=heard)
            misfit = np.minimum(found.misfit, _ONE_SIDE * found.one_sided)
            np.divide(misfit, np.maximum(limit * leeway, self.floor), out=ratio, where=heard)
            back = least_among(ratio, ~trusted & (ratio <= 1), self.samples.offsets)
            back = (back | self._possible_ends(trusted)) & ~trusted & heard
            trusted = trusted | back
            active = (self._totals(back) > 0) & (self._totals(~trusted) > 0)
        return trusted | self._runs(trusted), leeway, limit * ratio

    def _runs(self, trusted: Bools) -> Bools:
        """The suspects in runs that agree with each other, and that chance would not have made."""
        counts = np.diff(self.samples.offsets)
        edges = np.flatnonzero(ragged.steps(trusted.astype(float), self.samples.offsets) != 0)
        edges = np.append(edges, len(trusted))
        length = ragged.repeat(np.diff(edges), edges)
        is_long = ~trusted & (length >= _RUN)
        if not is_long.any():
            return is_long
        share = self._totals(~trusted & ~is_long) / counts
        is_rare = self._repeat(counts) * self._repeat(share) ** length < 0.05
        changes = ragged.steps(self._found.residuals, edges, first=0.0)
        inner = np.nan_to_num(np.einsum("ij,ij->i", changes, changes), copy=False)
        agrees = ragged.totals(inner, edges) < ragged.totals(self._found.misfit, edges) / 1.5
        return is_long & is_rare & ragged.repeat(agrees, edges)

    def surprise(self, trusted: Bools, q: Floats, active: Bools, details: bool = False) -> Floats:
        """Each squared residual over its usual variance."""
        squares = self._predict(trusted, q, active, details)
        usual = self._pooled(self._local(squares, trusted, active))[0]
        least = self.floor / self._limit(OUTLIER_CHANCE)
        return self._found.misfit / np.maximum(usual * self._found.spread, least)

    def chance(self, surprise: Floats, outliers: Bools) -> Floats:
        """That each sample is good: those just beyond the limit show how many hide within."""
        d, limit = self.dimensions, self._limit(OUTLIER_CHANCE)
        shell = np.pi ** (d / 2) / math.gamma(d / 2 + 1) * limit ** (d / 2) * (3**d - 1)
        found = self._totals((surprise > limit) & (surprise < 9 * limit))
        bad = self._repeat(found / shell / self._totals(surprise <= limit))
        good = np.exp(NORMAL.log_density(np.minimum(surprise, 1e3), d))
        pull = np.minimum(self._found.spread / self.samples.variance, 30)
        pull *= np.sqrt(pull)
        share = np.maximum(self._totals(outliers) - 2, 0) / np.diff(self.samples.offsets)
        return np.maximum(
            good / (good + pull * bad), self._repeat(1 / (1 + (share / _SPOILED) ** 6))
        )

    def _leeway(self, trusted: Bools, active: Bools) -> Floats:
        """The variance of each residual, by the usual scale there or any sign of a livelier one."""
        found, offsets, d = self._found, self.samples.offsets, self.dimensions
        squares = found.squares
        local = self._local(squares, np.True_, active)
        counts = np.diff(offsets)
        tied = 1 - self._totals(self._informs) / counts
        fewness = np.sqrt(WIDTH / (counts * (1 - tied))) + tied
        pooled, real = self._pooled(local, fewness)
        usual = np.maximum(local, pooled)
        lively = np.maximum(_near(squares, trusted, offsets), found.disagreement / 2) / d / _EXCESS
        leeway = np.maximum(usual, self._doubt * lively) * found.spread
        if (is_fitful := self._repeat((real > _FITFUL) | (tied > 0.5)) & ~trusted).any() and (
            is_fitful := is_fitful & self._rests
        ).any():
            reach = (
                _STRIDES**2
                * _near(self._jerks(trusted), trusted, offsets)
                / self._limit(OUTLIER_CHANCE)
            )
            leeway = np.maximum(leeway, reach * is_fitful)
        return leeway

    def _jerks(self, trusted: Bools) -> Floats:
        """The square of each trusted step, or if less of what it adds to the motion before it."""
        kept, jerks = ragged.kept_offsets(trusted, self.samples.offsets), np.zeros(len(trusted))
        moves, lags = (
            ragged.steps(each[trusted], kept) for each in (self.samples.y, self.samples.x)
        )
        with np.errstate(all="ignore"):
            changes = ragged.steps(moves / lags[:, None], kept) * lags[:, None]
        jerks[trusted] = np.nan_to_num(np.minimum(*np.square([moves, changes]).sum(axis=2)))
        return jerks

    def _local(self, squares: Floats, trusted: Bools | np.bool_, active: Bools) -> Floats:
        """The variance in each direction that the median nearby implies."""
        medians = running_medians(squares, trusted & self._informs, self.samples.offsets, active)
        return medians / self._limit(0.5)

    def _pooled(self, local: Floats, least: Floats | float = 0.0) -> tuple[Floats, Floats]:
        """Local scales with room for their error, or the series' own if they differ by chance.

        Also the share of each series' differences that is real.
        """
        logs, offsets = np.log(local + 1e-300), self.samples.offsets
        whole = ragged.means(logs, offsets)
        logs -= self._repeat(whole)
        scatter = ragged.means(np.square(logs), offsets)
        real = 1 - np.minimum(_SCATTER / self.dimensions / (scatter + 1e-300), 1)
        logs *= self._repeat(real)
        logs += self._repeat(whole + math.log(self._doubt) * np.maximum(real, least))
        return np.exp(logs, out=logs), real

    def _possible_ends(self, trusted: Bools) -> Bools:
        """Nothing contradicts a turn at an end that is not too fast, or that goes on."""
        x, y, _, offsets = self.samples
        possible = np.zeros(len(x), bool)
        if trusted[offsets[:-1]].all() and trusted[offsets[1:] - 1].all():
            return possible
        kept, index = ragged.kept_offsets(trusted, offsets), np.flatnonzero(trusted)
        speeds = np.where(trusted & np.roll(trusted, 1), self._speeds, 0.0)
        fastest = ragged.reduce(np.maximum, speeds, offsets, 0.0)
        for end, way in (index[kept[:-1]], -1), (index[kept[1:] - 1], 1):
            beyond = np.clip(end + way, offsets[:-1], offsets[1:] - 1)
            reach = _HASTE * fastest * np.maximum(abs(x[beyond] - x[end]), 1)
            step = y[beyond] - y[end]
            onward = y[np.clip(beyond + way, offsets[:-1], offsets[1:] - 1)] - y[beyond]
            length, change = np.linalg.norm([step, onward - step], axis=2)
            possible[beyond] |= (length <= reach) | (change < 0.7 * np.linalg.norm(onward, axis=1))
        return possible

    def _predict(self, trusted: Bools, q: Floats, active: Bools, details: bool = False) -> Floats:
        """Revise the predictions, and give each squared residual over its variance."""
        predict(self.samples, trusted, q, active, self._found, details, self._columns)
        return self._found.squares

    @cached_property
    def _doubt(self) -> float:
        return _SHAPE.limit(OUTLIER_CHANCE, self.dimensions) / self._limit(OUTLIER_CHANCE)

    def _limit(self, chance: float) -> float:
        return NORMAL.limit(chance, self.dimensions)

    def _repeat(self, values: NDArray[Any]) -> NDArray[Any]:
        return ragged.repeat(values, self.samples.offsets)

    def _totals(self, values: Bools) -> Ints:
        return ragged.totals(values, self.samples.offsets)

    @property
    def _columns(self) -> Size:
        return size(self.samples.y.shape[1])

    @cached_property
    def _found(self) -> Predictions:
        misfit, spread, squares, *others = np.zeros((5, len(self.samples.x)))
        return Predictions(misfit, spread + 1, squares, np.zeros(self.samples.y.shape), *others)

    @cached_property
    def _steps(self) -> Floats:
        steps = ragged.steps(self.samples.y, self.samples.offsets)
        return np.sqrt(np.einsum("ij,ij->i", steps, steps))

    @cached_property
    def _speeds(self) -> Floats:
        lags = ragged.steps(self.samples.x, self.samples.offsets)
        return np.nan_to_num(self._steps / np.maximum(lags, 1))

    @cached_property
    def _rests(self) -> Bools:
        """Whether a series' fast stretches are six times as fast as its slow ones."""
        offsets, everything = self.samples.offsets, np.ones(len(self._speeds), dtype=bool)
        usual = running_medians(self._speeds, everything, offsets, np.diff(offsets) > 0)
        slow, fast = (ragged.quantiles(usual, offsets, share) for share in (0.1, 0.95))
        return self._repeat(fast >= 6 * slow)

    @cached_property
    def _informs(self) -> Bools:
        """Ties say nothing of the scale unless there is hardly more; dry days, hardly ever."""
        moves = np.fmin(self._steps, np.roll(self._steps, -1)) > 0
        counts, is_zero = np.diff(self.samples.offsets), ~any_in_rows(self.samples.y)
        enough = np.where(2 * self._totals(is_zero) > counts, 2, np.maximum(0.02 * counts, _RUN))
        return moves | self._repeat(self._totals(moves) < enough)


def _near(values: Floats, trusted: Bools, offsets: Ints) -> Floats:
    """For each suspect, the mean of the nearest trusted values on both sides."""
    suspects, kept = np.flatnonzero(~trusted), ragged.kept_offsets(trusted, offsets)
    series = np.searchsorted(offsets, suspects, side="right") - 1
    ranks = (suspects - np.arange(len(suspects)))[:, None] + np.arange(-_NEAR, _NEAR)
    own = (ranks >= kept[series, None]) & (ranks < kept[series + 1, None])
    result = np.zeros(len(values))
    found = np.append(values[trusted], 0.0).take(ranks, mode="clip")
    result[suspects] = np.sum(found, axis=1, where=own) / np.maximum(own.sum(axis=1), 1)
    return result
