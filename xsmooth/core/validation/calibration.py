"""The variance of the error in a gap, as held-out observations show it.

A method takes a field to be equally rough everywhere, and real fields are not. So the variance is
modelled as

    v = a · b^β · r^γ,

where b is the method's own measure of how hard a place is to fill, and r is the roughness of the
observations around it. The three parameters are fitted to the errors at held-out observations.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from xsmooth.core.numerics.arrays import Bools, Floats, Ints
from xsmooth.core.space.roughness import Roughness
from xsmooth.core.validation import holdout

_PRIOR_STD = 0.5
"""Of β and γ about 1, where the variance is in proportion to both. It spans 0 to 2."""
_CLUSTER = 20
"""The errors of neighbours are alike, so this many count as one independent error."""
_SCORED = 4000
"""The most errors that are taken from one hold-out, which only saves time."""


class HeldOut(NamedTuple):
    """What a method finds at observations that it was not shown."""

    squares: Floats
    """The squared errors."""
    difficulty: Floats
    """The b of the model: a kriging variance, or the distance to the nearest observation."""
    noise: Floats
    """The part of each error's variance that comes from noise, and so is not modelled."""


Trial = Callable[[Bools, Ints], HeldOut]
"""Fits without the observations in a mask, and reports on those with the given numbers."""


def gap_variances(
    layout: holdout.Layout, metric: Floats, values: Floats, difficulty: Floats, trial: Trial
) -> Floats | None:
    """Return the variance at the layout's targets, or None if no hold-out shows any error.

    The places times `metric` are as far apart as the method takes them to be. `values` has a row
    for each component. The model is fitted to each kind of hold-out, and the larger variance holds.
    It levels off at the square of the data's range, as a prior of that width would make it.
    """
    if not np.ptp(values, axis=1).any():
        return None
    places, targets = layout.places @ metric, layout.targets @ metric
    roughness = Roughness(places, values)
    wanted = np.log([difficulty, roughness.around(targets)]).T
    found = []
    for masks in holdout.folds(layout), holdout.rim(places, targets):
        rows = []
        for hidden in masks:
            scored = np.flatnonzero(hidden)[:: np.count_nonzero(hidden) // _SCORED + 1]
            rows.append([*trial(hidden, scored), roughness.around(places[scored], ~hidden)])
        table = np.hstack([np.empty((4, 0)), *rows])
        squares, own, noise, around = table[:, np.isfinite(table).all(axis=0) & (table[1] > 0)]
        if squares.any():
            found.append(_fitted(squares, noise, np.log([own, around]).T, wanted))
    if not found:
        return None
    variances = np.max(found, axis=0)
    return variances / (1 + variances / np.ptp(values, axis=1).max() ** 2)


def _fitted(squares: Floats, noise: Floats, predictors: Floats, wanted: Floats) -> Floats:
    """Fit the model to these squared errors, and return its variance at the `wanted` predictors."""
    centre = predictors.mean(axis=0)
    predictors, wanted = predictors - centre, wanted - centre
    level, *powers = _most_probable(squares, noise, predictors)
    # Real errors have heavy tails, so the level is set by their 95% point, not their mean square.
    ratios = squares / (np.exp(level + predictors @ powers) + noise)
    limit = _limit(ratios, predictors[:, 0], wanted[:, 0])
    # Few errors may all be small by chance, so the intervals are those of Student's t.
    student = scipy.special.stdtrit(max(len(squares) / _CLUSTER, 2), 0.975)
    widening = limit * student**2 / scipy.special.ndtri(0.975) ** 4
    # Beyond the hardest place that was tried, the method's own measure is trusted: β is 1 there.
    untried = np.maximum(wanted[:, 0] - predictors[:, 0].max(), 0)
    return widening * np.exp(level + wanted @ powers + (1 - powers[0]) * untried)


def _limit(ratios: Floats, difficulty: Floats, wanted: Floats) -> float:
    """Return the 95% point of the ratios, weighted so that they are as difficult as `wanted`."""
    edges = np.quantile(difficulty, [0.2, 0.4, 0.6, 0.8])
    own, theirs = np.searchsorted(edges, difficulty), np.searchsorted(edges, wanted)
    weights = (np.bincount(theirs, minlength=5) + 1)[own] / np.bincount(own)[own]
    order = np.argsort(ratios)
    return float(np.interp(0.95 * weights.sum(), np.cumsum(weights[order]), ratios[order]))


def _most_probable(squares: Floats, noise: Floats, predictors: Floats) -> Floats:
    """Return log a, β and γ for errors that are normal."""
    unit = np.mean(squares / np.exp(predictors.sum(axis=1)))
    squares, noise = squares / unit, noise / unit
    design, start = np.column_stack([np.ones(len(squares)), predictors]), np.array([0.0, 1, 1])
    precision = 2 * _CLUSTER / _PRIOR_STD**2 * start

    def deviance(vector: Floats) -> tuple[float, Floats]:
        own = np.exp(design @ vector)
        total, pull = own + noise, precision * (vector - start)
        value = np.sum(np.log(total) + squares / total) + pull @ (vector - start) / 2
        return value, (own / total * (1 - squares / total)) @ design + pull

    bounds = [(-20, 20), (0, 2), (0, 2)]
    found = scipy.optimize.minimize(deviance, start, jac=True, bounds=bounds).x
    return found + np.log([unit, 1, 1])
