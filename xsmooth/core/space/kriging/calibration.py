"""Scale the errors in gaps to those at held-out observations; docs/mathematics-fields.md has why.

A model has one roughness. But gaps lie along coasts and under storms, where fields are rougher, so
the observations beside them are hidden and predicted, as the best witnesses of what gaps hide.
"""

from dataclasses import replace

import numpy as np
import scipy

from xsmooth.core.numerics.arrays import Bools, Floats
from xsmooth.core.space.kriging.covariance import MaternSum
from xsmooth.core.space.kriging.likelihood import residuals
from xsmooth.core.space.kriging.predict import Wanted, predict
from xsmooth.core.space.nearest import among
from xsmooth.core.space.points import PointSet, group

_RIM = 1.2
"""In steps: observations so near a gap are hidden."""
_SHARES, _ENOUGH = (0.2, 0.4), 500
"""The least share that is hidden, unless that is enough; and the most."""
_NEIGHBOURS, _CLOSE, _AROUND = 20, 6, 12
"""Observations that predict a hidden one, that show a roughness, and that show the errors."""
_CALMEST, _GLOBAL = 0.05, 0.3
"""What is mixed in of the usual roughness, and of the usual error."""
_CHANCE, _HEDGE = 0.5, 0.25
"""The variance of the log roughness where that is even, and the allowance for each unit more."""
_FADE = 60.0
"""In steps: the depth in a gap at which what is local counts half."""
_CLUSTER = 6
"""Neighbours' errors are alike, so this many make one degree of freedom."""
_LEAST = 0.5
"""Of the level: held-out observations may have close company, which a gap has not."""
_NORMAL = 1.959964


def factors(points: PointSet, gaps: Bools, wanted: Floats, model: MaternSum) -> Floats:
    """On the variance at the `wanted` places, which have no observation."""
    known = np.isfinite(points.values)
    observed = points.take(known)
    turn = observed.in_steps
    if points.frame.has_time:  # A gap's rim is in its own map first.
        turn[:, points.frame.axes - 1] *= 2
    places, wanted = observed.places @ turn, wanted @ turn
    firsts, clusters = group(np.floor(2 * (places - places[0]) + 0.25))
    hidden = _rim(places, points.places[gaps] @ turn, observed.keys[firsts][clusters])
    rest = replace(observed, values=np.where(hidden, np.nan, observed.values))
    found = predict(rest, np.flatnonzero(hidden), model, Wanted(_NEIGHBOURS, errors=True))
    variances = found.variances + model.noise * observed.variances[hidden]
    squares = (found.means - observed.values[hidden]) ** 2 / (variances + 1e-300)

    values = residuals(observed) / observed.amplitudes
    roughness, unevenness = _roughness(places, values)
    usual = roughness.mean()
    if not usual > 0:
        return np.ones(len(wanted))
    before = _roughness(places[~hidden], values[~hidden])[0] / usual
    squares /= _mixed(_CALMEST, _carried(before, places[~hidden], places[hidden], _CLOSE, 3)[0])
    level = max(np.quantile(squares, 0.95) / _NORMAL**2, _LEAST)
    local, depth = _carried(roughness / usual, places, wanted, _CLOSE, 3)
    errors = _carried(squares / level, places[hidden], wanted, _AROUND, 2)[0]
    local = _mixed(depth / (depth + _FADE), _mixed(_CALMEST, local) * _mixed(_GLOBAL, errors))
    few = scipy.special.stdtrit(max(len(places) / _CLUSTER, 2), 0.975) / _NORMAL
    beyond = 1 + 3 * np.minimum(depth**2 / places.var(axis=0).sum(), 6) / (1 + len(places) / 100)
    return level * local * few**2 * beyond * np.exp(_HEDGE * max(unevenness - _CHANCE, 0))


def _rim(places: Floats, gaps: Floats, keys: Floats) -> Bools:
    """Those nearest the gaps; among equals, and without gaps, at random."""
    depth = among(gaps, places, 1)[1][:, 0] if len(gaps) else np.full(len(places), 2 * _RIM)
    least, most = (int(share * len(places)) for share in _SHARES)
    count = np.clip(np.count_nonzero(depth <= _RIM), max(min(least, _ENOUGH), 1), most)
    hidden = np.zeros(len(places), bool)
    hidden[np.argsort(np.maximum(depth, _RIM) + 1e-3 * keys)[:count]] = True
    return hidden


def _roughness(places: Floats, values: Floats) -> tuple[Floats, float]:
    """The squared differences from the nearest, for each step; and the variance of their log."""
    near, lags = among(places, None, _CLOSE)
    squares = np.mean((values[near] - values[:, None]) ** 2 / np.maximum(lags, 0.5), axis=1)
    return squares, float(np.log(squares[near].mean(axis=1) + 1e-3 * squares.mean() + 1e-300).var())


def _carried(
    values: Floats, places: Floats, wanted: Floats, count: int, power: int
) -> tuple[Floats, Floats]:
    """Means by inverse distance, and the least distance."""
    near, lags = among(places, wanted, count)
    weights = (lags + 0.1) ** -power
    return np.sum(weights * values[near], axis=1) / weights.sum(axis=1), lags[:, 0]


def _mixed(share: Floats | float, ratio: Floats) -> Floats:
    return share + (1 - share) * ratio
