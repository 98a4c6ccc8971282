"""Hide stretches of series, and score the errors there."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from xsmooth.core.numerics import geodesy, ragged
from xsmooth.core.numerics.arrays import Bools, Floats
from xsmooth.core.series.batch import Batch
from xsmooth.core.series.distribution import NORMAL, Noise
from xsmooth.core.series.method import Fit, Method
from xsmooth.core.series.resampling import Linear
from xsmooth.core.status import warn
from xsmooth.core.validation import holdout

SHARE = 1 / holdout.FOLDS
"""Of the data, about so much is hidden."""
SCORES = (
    "mean_error",
    "rms_error",
    "linear_mean_error",
    "linear_rms_error",
    "coverage",
    "interval_score",
    "n_hidden",
)
_MISSED = 0.05
"""The share of samples that an interval should miss."""
UNKNOWN = -1.0
"""The variance where a method gives no standard error. NaN would drop the sample."""


def is_fair(hidden: int, total: int) -> bool:
    """Whether enough is left to stand for the data."""
    return hidden <= total / 2 and total - hidden > 2


def warn_of_none(among: str) -> None:
    remedy = "Give a smaller gap=, or more groups"
    warn(f"nothing could be hidden in {among}; the scores are NaN there. {remedy}")


@dataclass(frozen=True)
class Distance:
    """How far one row of values is from another."""

    on_earth: bool = False
    """Whether they are longitude and latitude, which are metres apart."""
    turn: float | None = None
    """The period of an angle."""

    def __call__(self, first: Floats, second: Floats) -> Floats:
        """Their last axis runs over the columns."""
        if self.on_earth:
            first, second = (geodesy.geocentric(y[..., 0], y[..., 1]) for y in (first, second))
        steps = first - second
        return np.linalg.norm(
            geodesy.wrapped(steps, False, self.turn) if self.turn else steps, axis=-1
        )


@dataclass(frozen=True)
class HoldOut(Method):
    """Its fit's weights are the errors of linear interpolation, and NaN where nothing is hidden."""

    distance: Distance
    seed: int
    count: int | None = None
    length: float | None = None
    """Of each gap, in positions or along the axis. With neither, gaps are like the series' own.
    The column ``"groups"``, if there is one, says instead which samples are hidden together."""

    def fit(self, batch: Batch, *, full: bool) -> Fit:
        errors, groups = np.full(len(batch.x), np.nan), batch.columns.get("groups")
        for start, stop in zip(batch.offsets[:-1], batch.offsets[1:], strict=True):
            x, y = batch.x[start:stop], batch.y[start:stop]
            sites, ranks = np.unique(x, return_inverse=True)
            if groups is None:
                hidden = self._hidden(sites)[ranks]
            else:
                hidden = holdout.whole_groups(groups[start:stop], np.random.default_rng(self.seed))
            if hidden.any() and is_fair(int(hidden.sum()), len(hidden)):
                errors[start:stop][hidden] = self.distance(self._lines(x, y, hidden), y[hidden])
        is_asked = self.count or self.length or groups is not None
        if is_asked and (none := batch.totals(np.isfinite(errors)) == 0).any():
            warn_of_none(f"{np.count_nonzero(none)} of {len(batch)} series")
        return Fit(Linear().fit(batch, full=False).at, np.zeros(len(batch), int), weights=errors)

    def _hidden(self, sites: Floats) -> Bools:
        """One gap lies at random in each stretch of five times its length. The ends stay."""
        if len(sites) < 3:
            return np.zeros(len(sites), bool)
        random, steps = np.random.default_rng(self.seed), np.diff(sites)
        x = np.arange(float(len(sites))) if self.count else sites - sites[0]
        if size := self.count or self.length:
            lengths = np.full(min(int(SHARE * x[-1] / size) + 1, 100 * len(x)), size)
        else:  # Two samples a step apart leave no gap, and count as the gap of one sample.
            usual = np.median(steps)
            gaps = np.minimum(random.choice(steps, 2 * len(x)) - usual, x[-1] / 10)
            lengths = np.maximum(gaps, usual)
        stretches = np.minimum(lengths / SHARE, x[-1])
        delays = random.uniform(0.1, 0.9, len(lengths)) * (stretches - lengths)
        starts = np.cumsum(stretches) - stretches + delays
        last = np.searchsorted(starts, x, side="right") - 1
        hidden = (last >= 0) & (x < (starts + lengths)[last])
        hidden[[0, -1]] = False
        return hidden

    def _lines(self, x: Floats, y: Floats, hidden: Bools) -> Floats:
        known = y[~hidden]
        if self.distance.on_earth:
            known = geodesy.geocentric(*known.T)
        elif self.distance.turn:
            known = np.unwrap(known, period=self.distance.turn, axis=0)
        sites, ranks, counts = np.unique(x[~hidden], return_inverse=True, return_counts=True)
        lines = np.column_stack(
            [np.interp(x[hidden], sites, np.bincount(ranks, each) / counts) for each in known.T]
        )
        return (
            np.column_stack(geodesy.Surface(lines).degrees()) if self.distance.on_earth else lines
        )


@dataclass(frozen=True)
class Scoring(Method):
    """Of three columns: the error, that of straight lines, and the variance that was expected.

    The parameter ``"noise"``, if there is one, is a sigma whose square adds to that. A column
    of relative sigmas spreads it over the samples.
    """

    dimensions: int

    def fit(self, batch: Batch, *, full: bool) -> Fit:
        errors, lines, variances = batch.y.T
        noise = batch.repeat(np.nan_to_num(batch.parameter("noise", 0.0)))
        noise /= np.sqrt(Noise().precision(batch)[0])
        variances = np.where(variances == UNKNOWN, np.nan, variances + noise**2)
        mean = partial(ragged.means, offsets=batch.offsets)
        found = scores(errors, lines, variances, self.dimensions, mean)
        found["n_hidden"] = batch.counts
        return Fit(Linear().fit(batch, full=False).at, np.zeros(len(batch), int), found)


def scores(
    errors: Any, lines: Any, variances: Any, dimensions: int, mean: Callable[[Any], Any]
) -> dict[str, Any]:
    """All `SCORES` but the count, from arrays of any kind and their `mean` over hidden samples.

    The interval score is the width of the interval, plus 40 times the distance by which it misses
    (Gneiting and Raftery 2007). It and the coverage are NaN if any variance is.
    """
    radii = np.sqrt(NORMAL.limit(_MISSED, dimensions) * variances)
    return {
        "mean_error": mean(errors),
        "rms_error": np.sqrt(mean(errors**2)),
        "linear_mean_error": mean(lines),
        "linear_rms_error": np.sqrt(mean(lines**2)),
        "coverage": mean((errors <= radii) + 0 * variances),
        "interval_score": mean(2 * radii + 2 / _MISSED * np.maximum(errors - radii, 0)),
    }
