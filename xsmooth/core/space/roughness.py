"""How rough the observations are around any place, as a field that is smooth even in wide gaps."""

import numpy as np

from xsmooth.core.numerics.arrays import Bools, Floats
from xsmooth.core.space.nearest import among

_NEIGHBOURS = 8
"""Those of a cell in a grid. So many enter each local mean."""
_CALMEST = 0.02
"""This share of the mean is added, since dry cells all around do not prove that a gap is dry."""
_THINNING = 4
"""Each level of local means keeps one point in so many, which in a map doubles the step."""


class Roughness:
    """The mean squared difference between neighbouring observations, for each unit of distance."""

    def __init__(self, places: Floats, values: Floats) -> None:
        """The `values` have a row for each component."""
        near, lags = among(places, None, _NEIGHBOURS + 1)
        near, lags = near[:, 1:], lags[:, 1:]
        squares = sum((part[near] - part[:, None]) ** 2 for part in values)
        self._places, self._near = places, near
        self._squares = squares / np.maximum(lags, np.median(lags[:, 0]) or 1)
        self._squares /= self._squares.mean() or 1

    def around(self, wanted: Floats, shown: Bools | None = None) -> Floats:
        """Return its geometric mean around these places, from the `shown` observations alone."""
        shown = np.ones(len(self._places), bool) if shown is None else shown
        pairs = shown[self._near] & shown[:, None]
        counts = pairs.sum(axis=1)
        if not (used := counts > 0).any():
            return np.ones(len(wanted))
        own = np.sum(self._squares * pairs, axis=1)[used] / counts[used]
        return np.exp(_carried(self._places[used], np.log(own + _CALMEST), wanted))


def _carried(places: Floats, values: Floats, wanted: Floats) -> Floats:
    """Return means of the values, mostly of those that are not much further off than the nearest.

    The nearest points alone would draw fans across a wide gap. So ever sparser levels of local
    means join in, until one adds under 2% to the weight. The level whose step is about the
    distance to the data counts most.
    """
    sums, totals = np.zeros((2, len(wanted)))
    active, random, stands_for = np.arange(len(wanted)), np.random.default_rng(0), 1
    while len(active):
        picks = random.permutation(len(places))[: len(places) // _THINNING + 1]
        groups, spacings = among(places, places[picks], _NEIGHBOURS)
        step = np.median(spacings[:, :2].max(axis=1)) or 1
        near, lags = among(places, wanted[active], _NEIGHBOURS)
        weights = stands_for * (lags**2 + step**2) ** -3
        sums[active] += np.sum(weights * values[near], axis=1)
        totals[active] += weights.sum(axis=1)
        active = active[(weights.sum(axis=1) > 0.02 * totals[active]) & (len(places) > _NEIGHBOURS)]
        places, values = places[picks], values[groups].mean(axis=1)
        stands_for *= _THINNING
    return sums / totals
