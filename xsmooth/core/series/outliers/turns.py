"""The steps of a round in which samples are suspected or readmitted, one pass over memory each."""

import numpy as np

from xsmooth.core.numerics.arrays import Bools, Floats, Ints
from xsmooth.core.numerics.jit import kernel, unsigned


@kernel
def are_likely(
    squares: Floats, local: Floats, usual: Floats, excess: float, limit: float, offsets: Ints
) -> Bools:
    """Within so many times the series' `usual` scale, kept near to the `local` one."""
    likely = np.empty(len(squares), np.bool_)
    for series in range(len(usual)):
        for i in range(unsigned(offsets[series]), unsigned(offsets[series + 1])):
            likely[i] = squares[i] <= limit * min(
                max(usual[series], local[i] * (1 / excess)), local[i]
            )
    return likely


@kernel
def least_among(keys: Floats, among: Bools, offsets: Ints) -> Bools:
    """Those `among` some samples, unless another of them has a lesser key right beside."""
    least = among.copy()
    for series in range(len(offsets) - 1):
        for i in range(offsets[series] + 1, offsets[series + 1]):
            if among[unsigned(i)] and among[i - 1]:
                least[i] &= not keys[i] > keys[i - 1]
                least[i - 1] &= not keys[i] < keys[i - 1]
    return least
