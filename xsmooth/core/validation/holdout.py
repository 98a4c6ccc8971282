"""Choose observations to hide, so that they lie as far from the rest as the places to be filled.

Samples that are hidden one by one are easier to fill than a cloud, or the space between two ship
lines, and so flatter any method. A hold-out is a mask of the observations to hide.

`patches`, `folds` and `rim` take places of any layout. The functions that copy gaps take the cells
of a grid that are `observed` and those that are `gaps`; a cell that is neither plays no part.
"""

from typing import NamedTuple

import numpy as np
import scipy

from xsmooth.core.numerics.arrays import Bools, Floats, Ints
from xsmooth.core.space.nearest import among
from xsmooth.core.space.points import group

FOLDS = 5
"""One in so many observations is hidden at a time."""
_DISTANT = ((0.11, 0.29), (-0.17, 0.58))
"""Where distant copies of the gaps are laid, as fractions of the other axes and of the last."""
_NEAR = ((2, 3), (-1, -2))
"""The same for near copies, in cells."""
_LARGEST_SHARE = 0.4
"""Of the observations. What is left must still resemble the data."""
_NEARLY_ALL = 0.9
"""A hold-out hides more only where the data are lone cells, or stripes that the gaps fit over."""
_ENOUGH = 10_000
"""Hidden observations, beyond which no further fold is tried. This only saves time."""
_PROBED = 2000
"""Places whose distances are averaged, which gives the mean to about 2%."""
_GROWTH = 1.4
"""From one size of box to the next, which is also the most by which distances overshoot."""
_SURROUNDING, _THINNING = 96, 3
"""The rim is ranked by the reach of so many targets, of which one in so many is searched."""
_LEAST_RIM = 500
"""Around small gaps so many are hidden. As independent errors they would give a spread to 3%."""


class Layout(NamedTuple):
    """Where the observations are, and the places to be filled, in units of the data's extents.

    These units need no model, which dense casts or lines would mislead about the other axes.
    """

    places: Floats
    targets: Floats


def patches(
    layout: Layout, quantile: float, random: np.random.Generator, inner: Bools | None = None
) -> Ints:
    """Deal the observations into `FOLDS` in boxes, and return the fold of each.

    The boxes grow until a fold lies, on average, as far from the other observations as this
    quantile of the targets does. A box with fewer `inner` observations than others is in no fold.
    """
    places = layout.places
    wanted = side = np.quantile(_distances(places, layout.targets), quantile) or 1e-9
    found = random.permutation(len(places)) % FOLDS
    while side < 1:
        dealt, count = in_boxes(places / side, random, inner)
        if count < 2 * FOLDS:
            break
        found, hidden = dealt, dealt == 0
        if _distances(places[~hidden], places[hidden]).mean() >= wanted:
            break
        side *= _GROWTH
    return found


def in_boxes(
    places: Floats, random: np.random.Generator, inner: Bools | None = None
) -> tuple[Ints, int]:
    """Deal boxes of side 1 into `FOLDS`. Return each place's fold or −1, and the count dealt."""
    firsts, boxes = group(np.floor(places - places[0] + random.random(places.shape[1])))
    dealt = np.full(len(firsts), -1)
    chosen = slice(None) if inner is None else np.bincount(boxes, inner - 0.5) > 0
    dealt[chosen] = random.permutation(count := len(dealt[chosen])) % FOLDS
    return dealt[boxes], count


def whole_groups(groups: np.ndarray, random: np.random.Generator) -> Bools:
    """Hide one group in `FOLDS`. A sample whose group is negative has none, and stays."""
    labels = np.unique(groups[groups >= 0])
    return np.isin(groups, random.permutation(labels)[::FOLDS])


def folds(layout: Layout) -> list[Bools]:
    """Hide in turn the folds of `patches` that match the median target, until enough is hidden."""
    dealt = patches(layout, 0.5, np.random.default_rng(0))
    count = min(_ENOUGH * FOLDS // len(dealt) + 1, FOLDS)
    return _usable([dealt == k for k in range(count)], np.ones(len(dealt), bool))


def rim(places: Floats, targets: Floats) -> list[Bools]:
    """Widen the gaps, by hiding the observations that have most targets close around them.

    Gaps are seldom at random: they lie along coasts, under storms and in remote seas. The
    observations beside them are the best witnesses of what they hide. The rim is narrowed until it
    lies about as far from the rest as the targets do, or holds half a fold.
    """
    count = min(max(len(targets), _LEAST_RIM), int(_LARGEST_SHARE * len(places)))
    thinning = _THINNING if len(targets) > _SURROUNDING else 1
    some = np.random.default_rng(0).permutation(len(targets))[::thinning]
    reach = among(targets[some], places, _SURROUNDING // _THINNING)[1][:, -1]
    ranks, wanted = np.argsort(np.argsort(reach, kind="stable")), _distances(places, targets).mean()
    hidden = ranks < count
    while (count := int(count / _GROWTH)) > len(places) / (2 * FOLDS):
        if _distances(places[~hidden], places[hidden]).mean() < _GROWTH * wanted:
            break
        hidden = ranks < count
    return _usable([hidden], np.ones(len(places), bool))


def _distances(places: Floats, others: Floats) -> Floats:
    """Return those from some of the `others` to the nearest place."""
    some = np.random.default_rng(0).permutation(len(others))[:_PROBED]
    return among(places, others[some], 1)[1][:, 0]


def distant_copies(observed: Bools, gaps: Bools) -> list[Bools]:
    """Lay copies of the gaps far from them, which tries a method to the gaps' full depth."""
    *others, last = gaps.shape
    shifts = [[*(round(a * size) for size in others), round(b * last)] for a, b in _DISTANT]
    return _under_copies(observed, gaps, shifts)


def near_copies(observed: Bools, gaps: Bools) -> list[Bools]:
    """Move the gaps by a few cells, which tries a method where they are and hides less."""
    return _under_copies(observed, gaps, [[a] * (gaps.ndim - 1) + [b] for a, b in _NEAR])


def random_copy(observed: Bools, gaps: Bools, random: np.random.Generator) -> Bools:
    """Lay one copy of the gaps anywhere, and cut it off where it would hide too much."""
    shift = random.integers(np.array(gaps.shape) // 4, 3 * np.array(gaps.shape) // 4 + 1).tolist()
    (hidden,) = _under_copies(observed, gaps, [shift]) or [np.zeros_like(observed)]
    if (
        excess := np.count_nonzero(hidden) / max(_LARGEST_SHARE * np.count_nonzero(observed), 1)
    ) <= 1:
        return hidden
    sweep = np.arange(hidden.size).reshape(hidden.shape) + random.integers(hidden.size)
    return hidden & (sweep % hidden.size < hidden.size / excess)


def _under_copies(observed: Bools, gaps: Bools, shifts: list[list[int]]) -> list[Bools]:
    axes = range(gaps.ndim)
    return _usable([observed & np.roll(gaps, shift, axes) for shift in shifts], observed)


def _usable(masks: list[Bools], observed: Bools) -> list[Bools]:
    count = np.count_nonzero(observed)
    masks = [
        _thinned(mask) if np.count_nonzero(mask) > _NEARLY_ALL * count else mask for mask in masks
    ]
    return [mask for mask in masks if 0 < np.count_nonzero(mask) < count - 2]


def _thinned(hidden: Bools) -> Bools:
    """Keep every third patch whole, such as one station in three, or one map."""
    return scipy.ndimage.label(hidden)[0] % 3 == 2
