"""The cells of a curvilinear grid: their areas, and the conductances of the faces between them."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from xsmooth.core.arrays import Bools, Floats, Ints
from xsmooth.core.grid.blocks import block_means


class Links(NamedTuple):
    """Pairs of cells or nodes that are not side by side in the array, and their conductances."""

    first: Ints
    second: Ints
    conductances: Floats


NO_LINKS = Links(np.empty(0, int), np.empty(0, int), np.empty(0))


@dataclass(frozen=True, eq=False)
class Mesh:
    """Arrays over rows and columns. Lengths are counted in the side of the median cell."""

    points: Floats
    """The centres as unit vectors, along the first axis; NaN where they are missing."""
    areas: Floats
    widths: Floats
    """From row to row, and from column to column."""
    onward: Floats
    """The conductances of the faces towards the next row and the next column."""
    shear: Floats
    """The cross term of the metric, at the corner between those two faces."""
    fold: Links = NO_LINKS
    """Between cells, by their flat indices."""
    copies: Ints = field(default_factory=NO_LINKS.first.copy)
    """The flat indices of the cells that repeat others beyond a fold."""
    originals: Ints = field(default_factory=NO_LINKS.first.copy)

    @property
    def is_proper(self) -> Bools:
        """Whether each cell has a position, and is no copy."""
        proper = np.isfinite(self.points[0])
        proper.flat[self.copies] = False
        return proper

    def with_copies(self, cells: np.ndarray) -> np.ndarray:
        """Give each copy the value of its original, along the last two axes."""
        flat = cells.reshape(*cells.shape[:-2], self.areas.size).copy()
        flat[..., self.copies] = flat[..., self.originals]
        return flat.reshape(cells.shape)

    def summed(self, cells: np.ndarray) -> Floats:
        """Add the value of each copy to that of its original."""
        flat = cells.reshape(*cells.shape[:-2], self.areas.size).astype(float)
        flat[..., self.originals] += flat[..., self.copies]
        return flat.reshape(cells.shape)

    def window(self, rows: Ints, columns: Ints) -> "Mesh":
        """Return a part, without its fold. That is good enough to choose parameters from."""
        parts = self.points, self.areas, self.widths, self.onward, self.shear
        points, areas, widths, onward, shear = (
            part[..., rows, :].take(columns, -1, mode="wrap") for part in parts
        )
        return Mesh(points, areas, widths, onward, shear)

    def coarsen(self, factors: tuple[int, ...]) -> "Mesh":
        """Merge blocks of cells, for the same purpose."""
        sides = np.reshape(factors, (2, 1, 1))
        points, areas, widths, onward = (
            block_means(part, factors)
            for part in (self.points, self.areas, self.widths, self.onward)
        )
        onward = onward * sides[::-1] / sides
        return Mesh(points, areas * sides.prod(), widths * sides, onward, np.zeros(areas.shape))

    def extra_links(self, nodes: Ints, onward: Floats, thickness: Floats) -> Links:
        """Return the links across the fold, and those along the short diagonals of skewed cells.

        `nodes` numbers the cells, with −1 outside the mask, and `thickness` is their extent along
        the other axes. A diagonal of conductance c supplies the cross term, and also c along each
        axis, which is taken from `onward` in place. It needs four cells, so it crosses no coast.
        """
        thickness = np.broadcast_to(thickness, (*nodes.shape[:-2], 1, 1))
        flat, (first, second, conductances) = nodes.reshape(*nodes.shape[:-2], -1), self.fold
        links = [Links(flat[..., first], flat[..., second], thickness[..., 0] * conductances)]
        if self.shear.any():
            north, east = np.roll(nodes, -1, -2), np.roll(nodes, -1, -1)
            opposite = np.roll(north, -1, -1)
            is_whole = (nodes >= 0) & (north >= 0) & (east >= 0) & (opposite >= 0)
            sides = np.minimum(onward, [np.roll(onward[0], -1, -1), np.roll(onward[1], -1, -2)])
            # No conductance may turn negative, so a very skewed cell is corrected only in part.
            diagonal = np.minimum(abs(self.shear) * thickness, 0.95 * sides.min(axis=0)) * is_whole
            onward[0] -= (diagonal + np.roll(diagonal, 1, -1)) / 2
            onward[1] -= (diagonal + np.roll(diagonal, 1, -2)) / 2
            ends = np.where(self.shear > 0, nodes, north), np.where(self.shear > 0, opposite, east)
            links.append(Links(*ends, diagonal))
        first, second, conductances = (
            np.concatenate([part.ravel() for part in parts]) for parts in zip(*links, strict=True)
        )
        kept = (first >= 0) & (second >= 0) & (conductances > 0)
        return Links(first[kept], second[kept], conductances[kept])
