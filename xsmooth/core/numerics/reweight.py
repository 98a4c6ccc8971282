"""The reweighting loop, for many fits in step."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from xsmooth.core.numerics import ragged
from xsmooth.core.numerics.arrays import Bools, Floats, Ints

Update = Callable[[Floats, Bools], Floats]
"""Fits the active problems with the given weights, and returns the weights their residuals earn."""


class Reweighted(NamedTuple):
    """The last weights, and for each problem whether they had settled."""

    weights: Floats
    converged: Bools


def reweight(
    update: Update,
    weights: Floats,
    offsets: Ints,
    *,
    tolerance: float,
    max_steps: int,
    active: Bools | None = None,
) -> Reweighted:
    """Apply `update` until each problem's weights change by at most `tolerance`, as an RMS.

    `weights` is flat, and `offsets` cuts it into problems. A problem that has settled is left
    alone, so its result does not depend on the others.
    """
    active = np.ones(len(offsets) - 1, dtype=bool) if active is None else active
    for _ in range(max_steps):
        if not active.any():
            break
        updated = update(weights, active)
        if not active.all():
            updated = np.where(ragged.repeat(active, offsets), updated, weights)
        change = updated - weights
        active = active & (ragged.means(np.square(change, out=change), offsets) > tolerance**2)
        weights = updated
    return Reweighted(weights, ~active)
