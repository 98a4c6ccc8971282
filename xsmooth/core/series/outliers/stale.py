"""Find the positions that a feed repeats while the platform is under way."""

import numpy as np

from xsmooth.core.numerics import geodesy
from xsmooth.core.numerics.arrays import Bools, Floats
from xsmooth.core.series.batch import Batch
from xsmooth.core.series.resolution import repeats, rounding
from xsmooth.core.series.scaling import typical_step

_LEGS = 4
"""The legs on each side of a run of repeats that show the platform's velocity there."""
_ALIKE = 0.6
"""Two velocities are alike if the slower has this share of the faster along its direction."""
_KEPT_PACE = 0.7
"""A platform that rests for even one fix keeps at most half its pace; one under way keeps all."""
_ONE_DIGIT = 1.5
"""In steps of rounding: just over the diagonal, by which a digit in each coordinate moves a fix."""
_HARDEST_BRAKING = 9.8
"""In m/s². No platform stops faster than gravity could stop it."""


def stale_fixes(batch: Batch, on_earth: bool, seconds: float) -> Bools:
    """The exact repeats after which the track goes on as if it had never stopped.

    Across such a run, the platform keeps the velocity that it has before and after. After a real
    rest it sets off from where it stood, and rounded positions move on by one digit. A run at the
    end of a track is stale if the platform could not have stopped within a step. A unit of the
    axis lasts so many `seconds`.
    """
    repeated = repeats(batch)
    if not repeated.any():
        return repeated
    fresh = batch.take(~repeated)
    y = geodesy.geocentric(*fresh.y.T) if on_earth else fresh.y
    owners = np.cumsum(~repeated)[repeated] - 1
    starts, runs = np.unique(owners, return_inverse=True)
    tracks = np.searchsorted(fresh.offsets, starts, side="right") - 1
    first, last = fresh.offsets[tracks], fresh.offsets[tracks + 1] - 1
    marks = np.clip(starts + np.array([[-_LEGS], [0], [1], [1 + _LEGS]]), first, last)
    moves, lags = np.diff(y[marks], axis=0), np.diff(fresh.x[marks], axis=0)
    before, across, after = moves / np.where(lags > 0, lags * seconds, np.inf)[..., None]
    before, after = np.where(lags[::2, :, None] > 0, [before, after], [after, before])

    usual = (before + after) / 2
    is_stale = _are_alike(before, across) & _are_alike(across, after)
    is_stale &= np.vecdot(across, usual) > _KEPT_PACE * np.vecdot(usual, usual)
    is_stale &= (
        np.linalg.norm(moves[1], axis=1) > _ONE_DIGIT * rounding(batch, on_earth).step[tracks]
    )
    braking = np.linalg.norm(before, axis=1) / (seconds * typical_step(batch.points, 4)[tracks])
    repeated[repeated] = np.where(starts < last, is_stale, braking > _HARDEST_BRAKING)[runs]
    return repeated


def _are_alike(a: Floats, b: Floats) -> Bools:
    return np.vecdot(a, b) > _ALIKE * np.maximum(np.vecdot(a, a), np.vecdot(b, b))
