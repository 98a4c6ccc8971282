"""Hide patches of a map or a stack, and predict them by linear interpolation in space."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from xsmooth.core.numerics.arrays import Bools, Floats
from xsmooth.core.space.geometry import Frame
from xsmooth.core.space.nearest import among
from xsmooth.core.space.points import group
from xsmooth.core.space.samples import SampleTable
from xsmooth.core.validation import holdout
from xsmooth.core.validation.series import SHARE, is_fair, warn_of_none

_ENOUGH = 100
"""A copy of the gaps must hide so many samples, or a quarter of the usual share."""
_FEWEST = 10
"""Samples on each level of a third axis, on average, that make a map."""


@dataclass(frozen=True)
class FieldHoldOut:
    """A job for maps. It gives the errors of linear interpolation, and NaN where none is hidden."""

    frame: Frame
    is_grid: bool
    seed: int
    count: int | None = None
    """The cells across a gap in a grid, or the points in one."""
    lengths: tuple[float, ...] | None = None
    """Of a gap, along each axis."""
    turn: float | None = None

    def run(self, maps: Iterator[dict[str, Any]]) -> Iterator[dict[str, Floats]]:
        for arrays in maps:
            random = np.random.default_rng([self.seed, int(arrays["number"])])
            frame = self.frame.centred(arrays["x0"], arrays["x1"])
            cells = SampleTable.of(frame, arrays)
            errors, hidden = np.full(len(cells.values), np.nan), cells.usable
            if cells.usable.any():
                hidden = self._hidden(frame, cells, random) & cells.usable
            count, total = int(hidden.sum()), int(cells.usable.sum())
            if count and is_fair(count, total):
                errors[hidden] = self._errors(frame, cells, hidden)
            elif total and (self.count or self.lengths):
                warn_of_none("a map")
            yield {"linear": errors}

    def _hidden(self, frame: Frame, cells: SampleTable, random: np.random.Generator) -> Bools:
        usable, hidden = cells.usable, np.zeros(len(cells.values), bool)
        if not (self.count or self.lengths):
            gaps = (cells.inside & ~usable).reshape(cells.shape)
            hidden = holdout.random_copy(usable.reshape(cells.shape), gaps, random).ravel()
            if np.count_nonzero(hidden) > min(_ENOUGH, SHARE / 4 * np.count_nonzero(usable)):
                return hidden
        if self.lengths:
            lengths = frame.for_coordinates(np.array(self.lengths))
            boxes = frame.places(cells.positions[usable]) / lengths
            boxes -= boxes[0]
        elif self.is_grid:
            sides = np.full(frame.axes, self.count or 1)
            if frame.has_maps:  # A gap lies within one map.
                sides[0] = 1
            boxes = np.argwhere(usable.reshape(cells.shape)) / sides
        else:
            hidden[usable] = self._clusters(frame, cells, random)
            return hidden
        firsts, patches = group(np.floor(boxes + random.random(boxes.shape[1])))
        hidden[usable] = (random.permutation(len(firsts)) < max(SHARE * len(firsts), 1))[patches]
        return hidden

    def _clusters(self, frame: Frame, cells: SampleTable, random: np.random.Generator) -> Bools:
        """Points at one place are hidden together, or each would give the others away."""
        points, index = cells.points()
        known, count = np.flatnonzero(np.isfinite(points.values)), self.count or 1
        places = points.places[known] @ points.observed.in_steps
        if frame.has_maps:
            places[:, frame.axes - 1] *= count
        centres = random.permutation(len(known))[: max(round(SHARE * len(known) / count), 1)]
        return np.isin(index[cells.usable], known[among(places, places[centres], count)[0]])

    def _errors(self, frame: Frame, cells: SampleTable, hidden: Bools) -> Floats:
        """At the hidden cells. Angles are interpolated as unit vectors."""
        values, hidden = cells.values[cells.usable], hidden[cells.usable]
        places, period = _flattened(frame, frame.canonical(cells.positions[cells.usable]))
        if not self.turn:
            return abs(_by_level(places, values, hidden, period) - values[hidden])
        vectors = np.exp(2j * np.pi * values / self.turn)
        lines = _by_level(places, vectors, hidden, period)
        return abs(np.angle(lines / vectors[hidden])) * self.turn / (2 * np.pi)


def _flattened(frame: Frame, positions: Floats) -> tuple[Floats, float | None]:
    """Places on which to triangulate, in their own extents; and any period of the first axis.

    In a region they run east and north. Round the globe they are the plate carrée.
    """
    places = positions.copy()
    if frame.is_sphere and frame.centre:
        places[:, :2] = frame.places(positions)[:, :2]
    extents = np.where(np.ptp(places, axis=0) > 0, np.ptp(places, axis=0), 1)
    if frame.is_plane:
        extents[:2] = extents[:2].max()
    period = 360 / extents[0] if frame.is_sphere and not frame.centre else None
    return (places - places[0]) / extents, period


def _by_level(
    places: Floats, values: np.ndarray, hidden: Bools, period: float | None
) -> np.ndarray:
    """Predict the hidden values within each level of the further axes, if those make maps."""
    lines, columns = np.full(len(values), np.nan, values.dtype), slice(2)
    maps = group(places[:, 2:])[1] if places.shape[1] > 2 else np.zeros(len(values), int)
    if len(values) < _FEWEST * (maps.max() + 1):
        maps[:], columns = 0, slice(None)
    for own in np.split(np.argsort(maps, kind="stable"), np.cumsum(np.bincount(maps))[:-1]):
        known, wanted = own[~hidden[own]], own[hidden[own]]
        if len(known) and len(wanted):
            lines[wanted] = _linear(
                places[known, columns], values[known], places[wanted, columns], period
            )
    if (left := hidden & np.isnan(lines)).any():
        lines[left] = values[~hidden][among(places[~hidden], places[left], 1)[0][:, 0]]
    return lines[hidden]


def _linear(places: Floats, values: np.ndarray, wanted: Floats, period: float | None) -> np.ndarray:
    """On Delaunay's triangles; and outside them the nearest value."""
    if period:
        shift = np.eye(places.shape[1])[0] * period
        lap = np.where(places[:, :1] < np.median(places[:, 0]), shift, -shift)
        places, values = np.vstack([places, places + lap]), np.tile(values, 2)
    nearest = values[among(places, wanted, 1)[0][:, 0]]
    try:
        lines = scipy.interpolate.LinearNDInterpolator(places, values)(wanted)
    except scipy.spatial.QhullError:  # The points are too few, or lie on a line.
        return nearest
    return np.where(np.isnan(lines), nearest, lines)
