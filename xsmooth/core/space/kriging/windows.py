"""Cut a large field into overlapping tiles, and fade from the result of one to that of the next."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from xsmooth.core.numerics.arrays import Floats, Ints

TILE = 2**19
"""The cells of a tile without its halo. With that, it needs under 1 GB."""
_TIMES, _TIME_HALO = 32, 6
"""The fewest times in a tile, and those of its halo on each side."""
_HALOS = 12, 64
"""The least and the most in space, where a halo is a twelfth of the tile."""


@dataclass(frozen=True)
class Windows:
    """Along one dimension. Results fade over the inner half of each halo."""

    size: int
    count: int = 1
    halo: int = 0
    margin: int = 0
    """Further cells that are read."""
    closes: bool = False

    def core(self, number: int) -> slice:
        length = -(-self.size // self.count)
        return slice(number * length, min((number + 1) * length, self.size))

    def length(self, number: int) -> int:
        """Of a core."""
        return len(range(self.size)[self.core(number)])

    def inner(self, number: int) -> slice:
        """Where a core lies among the `cells` of its tile."""
        start = self.core(number).start - self.cells(number)[0]
        return slice(start, start + self.length(number))

    def cells(self, number: int) -> Ints:
        """Those of a tile. If the dimension `closes`, they may run past its ends."""
        core, extra = self.core(number), self.halo + self.margin
        if self.closes and core.stop - core.start + 2 * extra <= self.size:
            return np.arange(core.start - extra, core.stop + extra)
        return np.arange(max(core.start - extra, 0), min(core.stop + extra, self.size))

    def sources(self, number: int) -> Iterator[tuple[int, Ints, Ints, Floats]]:
        """Each tile with a say in a core: its number, the places in it and there, and weights."""
        core = self.core(number)
        for other in sorted({(number + step) % self.count for step in (-1, 0, 1)}):
            cells, own = self.cells(other), self.core(other)
            depth = np.minimum(cells - own.start, own.stop - 1 - cells) + 0.5
            weights = np.clip(0.5 + depth / self.halo, 0, 1) if self.halo else np.ones(len(cells))
            places = cells % self.size - core.start
            used = np.flatnonzero((weights > 0) & (places >= 0) & (places < core.stop - core.start))
            if len(used):
                yield other, used, places[used], weights[used]


def plan(sizes: Sequence[int], is_time: Sequence[bool], fixed: int) -> list[Windows]:
    """For the dimensions that may be cut, each cell of which stands for `fixed` others."""
    room = max(TILE // fixed, 1)
    times = math.prod(size for size, time in zip(sizes, is_time, strict=True) if time)
    lengths = list(sizes)
    space = sorted((k for k, time in enumerate(is_time) if not time), key=sizes.__getitem__)
    left = max(room // min(times, _TIMES), 1)
    for done, k in enumerate(space):
        lengths[k] = min(sizes[k], max(round(left ** (1 / (len(space) - done))), 4 * _HALOS[0]))
        left = max(left // lengths[k], 1)
    in_time = max(room // math.prod(lengths[k] for k in space), 2 * _TIME_HALO)
    found = []
    for size, length, time in zip(sizes, lengths, is_time, strict=True):
        length = in_time if time else length
        count = max(math.ceil(size / length - 0.1), 1)
        halo = _TIME_HALO if time else int(np.clip(length // 12, *_HALOS))
        found.append(Windows(size, math.ceil(size / math.ceil(size / count)), halo * (count > 1)))
    return found


def neighbourhood(windows: Sequence[Windows], block: Sequence[int]) -> list[tuple[int, ...]]:
    """The tiles that `blended` takes."""
    sources = ([each[0] for each in own.sources(k)] for own, k in zip(windows, block, strict=True))
    return list(itertools.product(*sources))


def blended(
    windows: Sequence[Windows], block: Sequence[int], tiles: Sequence[Mapping[str, Any]]
) -> dict[str, np.ndarray]:
    """The values, errors and draws in one core. The arrays' last dimensions are the windows'.

    Tiles draw independently, so their departures are added in proportions that keep the spread.
    """
    shape = [own.length(k) for own, k in zip(windows, block, strict=True)]
    means, errors, total, squares = np.zeros((4, *shape))
    departures = np.zeros((len(tiles[0]["samples"]), *shape))
    sources = itertools.product(*(own.sources(k) for own, k in zip(windows, block, strict=True)))
    for tile, each in zip(tiles, sources, strict=True):
        _, used, places, ramps = zip(*each, strict=True)
        there, here = np.ix_(*used), np.ix_(*places)
        values = tile["values"][there]
        weights = math.prod(np.ix_(*ramps)) * np.isfinite(values)
        means[here] += weights * np.nan_to_num(values)
        errors[here] += weights * np.where(weights > 0, tile["stderr"][there], 0)
        departures[:, *here] += weights * np.nan_to_num(tile["samples"][:, *there] - values)
        total[here] += weights
        squares[here] += weights**2
    with np.errstate(invalid="ignore"):
        means /= total
        return {
            "values": means,
            "stderr": errors / total,
            "samples": means + departures / np.sqrt(squares),
        }
