"""Rechunk between maps and series with a number of tasks that grows about as the data do.

Going straight from m chunks of maps to n chunks of series cuts m × n pieces. Here, as in the
butterfly of an FFT, each of a few stages cuts a large chunk into `_FAN` and joins as many.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

Chunks = tuple[tuple[int, ...], ...]

_BYTES = 1 << 27
"""Of a chunk between stages, at most: Dask's own default. Joining one takes twice that."""
_FAN = 8
"""Tasks go as (fan + 1) / log(fan), which here is 1.2 times its least, for half of the copying."""


def rechunked(array: Any, chunks: Chunks) -> Any:
    """A Dask array with new chunks, through stages if it would otherwise be cut into crumbs."""
    if _pieces(array.chunks, chunks) <= _FAN * max(array.npartitions, math.prod(map(len, chunks))):
        return array.rechunk(chunks, method="tasks")
    for stage in *_stages(array.chunks, chunks, _BYTES // array.dtype.itemsize), chunks:
        array = array.rechunk(stage, method="tasks", threshold=math.inf)  # No stages of Dask's.
    return array


def _pieces(old: Chunks, new: Chunks) -> int:
    cuts = (np.union1d(np.cumsum(a), np.cumsum(b)) for a, b in zip(old, new, strict=True))
    return math.prod(map(len, cuts))


def _stages(old: Chunks, new: Chunks, most: int) -> Iterator[Chunks]:
    """Double the axes that grow, and halve those that shrink only to stay within `most` values.

    Each axis has the finer of its two chunkings in groups of a power of two, so stages nest.
    """
    fine = [max(pair, key=len) for pair in zip(old, new, strict=True)]
    groups, goal = (list(map(_group_like, fine, ends)) for ends in (old, new))

    def current() -> Chunks:
        return tuple(map(_grouped, fine, groups))

    def differing(sign: int) -> list[int]:
        return [axis for axis in range(len(fine)) if sign * (goal[axis] - groups[axis]) > 0]

    fan = _FAN  # So the first stage only joins.
    while growing := differing(1):
        if 2 * math.prod(map(max, current())) > most and (shrinking := differing(-1)):
            if fan == _FAN:
                yield current()
                fan = 1
            groups[shrinking[0]] //= 2
            fan *= 2
        else:
            groups[growing[-1]] *= 2
    yield current()


def _group_like(fine: tuple[int, ...], coarse: tuple[int, ...]) -> int:
    """The power of two of fine chunks that is nearest to a coarse one, or holds a whole axis."""
    doublings = math.log2(len(fine) / len(coarse))
    return 1 << (math.ceil(doublings) if len(coarse) == 1 else round(doublings))


def _grouped(chunks: tuple[int, ...], count: int) -> tuple[int, ...]:
    return tuple(np.add.reduceat(chunks, range(0, len(chunks), count)).tolist())
