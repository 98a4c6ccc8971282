"""Recycle the work arrays that a fit asks for again and again.

Dask's workers tell the C library to return freed memory to the system at once. Each new array then
has its pages faulted in afresh, which takes as long as the fit itself.
"""

import math
import weakref

import numpy as np

from xsmooth.core.numerics.arrays import Floats

_POWERS = range(14, 21)
"""Arrays of up to two to these powers are recycled. Smaller ones never leave the process."""
_MOST_SPARE = 6

_spare: dict[int, list[Floats]] = {power: [] for power in _POWERS}


def empty(*shape: int) -> Floats:
    """Like `numpy.empty`. The memory is kept for reuse once no view of it is left."""
    count = int(math.prod(shape))
    power = (count - 1).bit_length()
    if power not in _spare:
        return np.empty(shape)
    try:
        buffer = _spare[power].pop()
    except IndexError:
        buffer = np.empty(1 << power)
    # Through a memoryview, this array and not the buffer is the base of all later views.
    lease = np.frombuffer(buffer.data, count=count)
    weakref.finalize(lease, _release, power, buffer).atexit = False
    return lease.reshape(shape)


def zeros(*shape: int) -> Floats:
    """Like `numpy.zeros`, from recycled memory."""
    array = empty(*shape)
    array.fill(0.0)
    return array


def copy(array: np.ndarray) -> np.ndarray:
    """A copy, which for float64 is in recycled memory."""
    result = empty(*array.shape) if array.dtype == float else np.empty_like(array, order="C")
    result[...] = array
    return result


def _release(power: int, buffer: Floats) -> None:
    if len(_spare[power]) < _MOST_SPARE:
        _spare[power].append(buffer)
