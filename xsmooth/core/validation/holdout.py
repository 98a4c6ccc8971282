"""Choose observations to hide, so that they form gaps like those which the data already have.

Cells that are hidden one by one are easier to fill than a cloud or an ocean, and so flatter any
method. Each function here takes the cells that are `observed` and those that are `gaps`, in any
number of dimensions; a cell that is neither, such as land, plays no part. It returns hold-outs:
masks of observed cells, each of which hides at least one and leaves at least three.
"""

from collections.abc import Sequence

import numpy as np
import scipy

from xsmooth.core.numerics.arrays import Bools

_DISTANT = ((0.11, 0.29), (-0.17, 0.58))
"""Where distant copies of the gaps are laid, as fractions of the other axes and of the last."""
_NEAR = ((2, 3), (-1, -2))
"""The same for near copies, in cells."""
_BLUR = 2.0
"""The cells over which the density of gaps is measured. A gap widens by up to four times this."""
_LARGEST_SHARE = 0.4
"""Of the observations. What is left must still resemble the data."""
_NEARLY_ALL = 0.9
"""A hold-out hides more only where the data are lone cells, or stripes that the gaps fit over."""
_ENOUGH = 500
"""So many independent errors give their standard deviation to 3%."""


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


def widened_gaps(observed: Bools, gaps: Bools, periodic: Sequence[bool] = ()) -> list[Bools]:
    """Hide the observations that have most gaps around them, about as many as there are gaps.

    Gaps are seldom at random: they lie along coasts, under storms and in remote seas. The cells
    beside them are the best witnesses of what they hide.
    """
    modes = ["wrap" if closes else "reflect" for closes in periodic] or "reflect"
    density = scipy.ndimage.gaussian_filter(gaps.astype(np.float32), _BLUR, mode=modes)
    ranked = density[observed]
    count = min(max(int(gaps.sum()), _ENOUGH), int(_LARGEST_SHARE * ranked.size))
    if not count:
        return []
    least = np.partition(ranked, -count)[-count]
    return _usable([observed & (density >= least) & (density > 0)], observed)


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
