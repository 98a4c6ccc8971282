"""Coordinates in which angles and positions can be smoothed like any other numbers.

A curve of a track has two columns. Its values are the position, and its derivatives and standard
errors are towards true east and north, in metres.
"""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from xsmooth.core import geodesy, ragged
from xsmooth.core.arrays import Bools, Floats
from xsmooth.core.series.batch import Batch, Points
from xsmooth.core.series.method import Curve, Restore, Transformed


@dataclass(frozen=True)
class Unwrapped:
    """An angle without its jumps. It comes back in the range that its series used."""

    period: float = 360.0
    from_zero: bool = False
    """Whether the range starts at 0 even if no value shows it."""

    def __call__(self, batch: Batch) -> tuple[Batch, Restore]:
        y = batch.y[:, 0]
        # A sample may lack its value, if it has a velocity; a jump can hide behind it.
        known, jumps = np.isfinite(y), np.zeros(len(y))
        steps = ragged.steps(y[known], ragged.kept_offsets(known, batch.offsets))
        jumps[known] = np.nan_to_num(np.round(steps / self.period))
        turns = np.cumsum(jumps)
        turns -= batch.repeat(turns[batch.offsets[:-1]])
        from_zero = starts_from_zero(batch, self.from_zero, self.period)

        def restore(curve: Curve, points: Points) -> Curve:
            return _Wrapped(curve, ragged.repeat(from_zero, points.offsets)[:, None], self.period)

        return replace(batch, y=(y - self.period * turns)[:, None]), restore


@dataclass(frozen=True)
class Geocentric:
    """Longitude and latitude as x, y and z, which one factorisation smooths together."""

    from_zero: bool = False

    def __call__(self, batch: Batch) -> tuple[Batch, Restore]:
        xyz = geodesy.geocentric(*batch.y.T)
        centre = geodesy.Surface(ragged.means(xyz, batch.offsets))
        directions = np.stack([centre.geocentric(*way) for way in np.eye(2)], axis=1)
        from_zero = starts_from_zero(batch, self.from_zero)

        def restore(curve: Curve, points: Points) -> Curve:
            return _OnSurface(curve, ragged.repeat(from_zero, points.offsets))

        return replace(batch, y=xyz, directions=directions), restore


@dataclass(frozen=True)
class Unprojected:
    """Map coordinates as longitude and latitude."""

    crs: str
    """As well-known text."""

    def __call__(self, batch: Batch) -> tuple[Batch, Restore]:
        def restore(curve: Curve, points: Points) -> Curve:
            return _Projected(curve, self.crs)

        return replace(batch, y=_transformed(self.crs, batch.y, "FORWARD")), restore


@dataclass(frozen=True)
class OnMap(Transformed):
    """A method for longitude and latitude, applied to map coordinates that are on the globe."""

    transform: Unprojected

    def usable(self, y: Floats, columns: Mapping[str, Floats]) -> Bools:
        return self.method.usable(_transformed(self.transform.crs, y, "FORWARD"), columns)


def starts_from_zero(batch: Batch, declared: bool, period: float = 360.0) -> Bools:
    """For each series, whether its angles (the first column) run from 0 rather than from −180."""
    return declared | (batch.totals(batch.y[:, 0] > period / 2) > 0)


@dataclass(frozen=True)
class _Changed:
    curve: Curve

    def stderr(self, derivative: int) -> Floats:
        return self.curve.stderr(derivative)


@dataclass(frozen=True)
class _Wrapped(_Changed):
    from_zero: Bools
    period: float

    def values(self, derivative: int) -> Floats:
        values = self.curve.values(derivative)
        return values if derivative else geodesy.wrapped(values, self.from_zero, self.period)


@dataclass(frozen=True)
class _OnSurface(_Changed):
    from_zero: Bools

    def values(self, derivative: int) -> Floats:
        if derivative == 2:
            return self._surface.acceleration(self.curve.values(1), self.curve.values(2))
        if derivative == 1:
            return self._surface.velocity(self.curve.values(1))
        lon, lat = self._surface.degrees()
        return np.stack([lon + 360 * (self.from_zero & (lon < 0)), lat], axis=1)

    @cached_property
    def _surface(self) -> geodesy.Surface:
        return geodesy.Surface(self.curve.values(0))


@dataclass(frozen=True)
class _Projected(_Changed):
    crs: str

    def values(self, derivative: int) -> Floats:
        values = self.curve.values(derivative)
        return values if derivative else _transformed(self.crs, values, "INVERSE")


def _transformed(crs: str, positions: Floats, direction: str) -> Floats:
    x, y = np.ascontiguousarray(positions.T)
    if len(x) == 1:  # pyproj would take an array of one for a scalar.
        return np.array([_transformer(crs).transform(x[0], y[0], direction=direction)])
    return np.stack(_transformer(crs).transform(x, y, direction=direction), axis=1)


@functools.cache
def _transformer(crs: str) -> Any:
    import pyproj

    source = pyproj.CRS.from_wkt(crs)
    return pyproj.Transformer.from_crs(source, source.geodetic_crs, always_xy=True)
