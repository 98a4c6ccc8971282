"""Running medians of many series.

A sorted window takes in each value without a branch. That is a chain of dependent steps, so the
values are cut into *lanes* that advance side by side, as vector instructions.
"""

import numpy as np

from xsmooth.core.arrays import Bools, Floats, Ints
from xsmooth.core.jit import inline, kernel

WIDTH = 24
_LANES = 64


@kernel
def running_medians(values: Floats, counted: Bools, offsets: Ints, active: Bools) -> Floats:
    """For each sample of the active series, the median of the counted values nearest in order."""
    own, ends, total = np.empty(len(values) + 1), np.empty(len(active), np.int64), 0
    for series in range(len(active)):
        for i in range(offsets[series], offsets[series + 1] if active[series] else 0):
            own[total], total = values[i], total + counted[i]
        ends[series] = total
    medians, result, start = _of_windows(own, total), np.zeros(len(values)), 0
    for series in range(len(active)):
        stop, rank = ends[series], start + WIDTH // 2
        if 0 < stop - start < WIDTH:
            medians[stop - 1] = _of_few(own, start, stop)
        for i in range(offsets[series], offsets[series + 1] if stop > start else 0):
            result[i], rank = (
                medians[min(max(rank, start + WIDTH - 1), stop - 1)],
                rank + counted[i],
            )
        start = stop
    return result


@inline
def _of_windows(values: Floats, count: int) -> Floats:
    """The median of the window that ends at each of so many values."""
    lanes = min(_LANES, count // WIDTH + 1)
    length, medians = count // lanes + 1, np.empty(count + 1)
    turns = np.empty((length + 2 * WIDTH - 1, lanes))
    for lane in range(lanes):
        for turn in range(len(turns)):
            rank = lane * length + turn - 2 * WIDTH + 1
            is_known = turn >= WIDTH and 0 <= rank < count and values[rank] < np.inf
            turns[turn, lane] = values[rank] if is_known else np.inf  # NaN would never leave.
    before, after = np.empty((WIDTH + 2, lanes)), np.empty((WIDTH + 2, lanes))
    for k in range(WIDTH + 2):
        for lane in range(lanes):
            before[k, lane] = after[k, lane] = np.inf if k else -np.inf
    for turn in range(length + WIDTH - 1):
        for k in range(WIDTH):
            _exchange(
                before[k],
                before[k + 1],
                before[k + 2],
                turns[turn],
                turns[turn + WIDTH],
                after[k + 1],
            )
        before, after = after, before
        for lane in range(lanes if turn >= WIDTH - 1 else 0):
            middle = (before[WIDTH // 2, lane] + before[WIDTH // 2 + 1, lane]) / 2
            medians[min(lane * length + turn - WIDTH + 1, count)] = middle
    return medians


@inline
def _exchange(
    below: Floats, own: Floats, above: Floats, old: Floats, new: Floats, result: Floats
) -> None:
    """One place of the sorted window, once `old` has left and `new` has come."""
    for lane in range(len(result)):
        low, middle, high, gone, come = below[lane], own[lane], above[lane], old[lane], new[lane]
        low, high = low if low < gone else middle, middle if middle < gone else high
        high = high if high < come else come
        result[lane] = low if low > high else high


@inline
def _of_few(values: Floats, start: int, stop: int) -> float:
    """Sorts them, by insertion."""
    for i in range(start + 1, stop):
        for j in range(i, start, -1):
            values[j - 1], values[j] = min(values[j - 1], values[j]), max(values[j - 1], values[j])
    return (values[(start + stop) // 2] + values[(start + stop - 1) // 2]) / 2
