"""Find the variables that hold the positions of tracks."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple

import xarray as xr

from xsmooth.cf import checks, roles, units
from xsmooth.cf.aliases import Projection
from xsmooth.cf.projections import reference_system
from xsmooth.cf.values import as_numbers


class TrackNames(NamedTuple):
    """The options that name the variables of tracks."""

    lon: Hashable | None = None
    lat: Hashable | None = None
    time: Hashable | None = None
    x: Hashable | None = None
    y: Hashable | None = None
    crs: "Projection | None" = None


@dataclass(frozen=True)
class Positions:
    """Longitude and latitude; or x and y on a map, or on a plane if there is no `crs`."""

    first: xr.DataArray
    second: xr.DataArray
    is_geographic: bool
    crs: str | None = None
    """As well-known text."""
    scale: float = 1.0
    """From the variables' units to those of the map, or to metres on a plane."""

    @property
    def is_on_earth(self) -> bool:
        return self.is_geographic or self.crs is not None


def find_positions(ds: xr.Dataset, names: TrackNames) -> Positions:
    """The positions that the options name, or else those that the Dataset shows."""
    lon, lat, _, x, y, crs = names
    for option in {"lon": lon}, {"lat": lat}:
        checks.exclusive(**option, x=x)
        checks.exclusive(**option, y=y)
        checks.exclusive(**option, crs=crs)
    if x is None and y is None and crs is None:
        pair = roles.require(ds, roles.LONGITUDE, lon), roles.require(ds, roles.LATITUDE, lat)
        return Positions(*_numbers(ds, *pair), is_geographic=True)
    first, second = _numbers(ds, roles.require(ds, roles.X, x), roles.require(ds, roles.Y, y))
    system = reference_system(ds, first.name, crs)
    if system is not None and system.is_geographic:
        return Positions(first, second, is_geographic=True)
    own = first.attrs.get("units")
    metres = units.conversion(own, "m")
    if own != second.attrs.get("units") or (own is not None and metres is None):
        raise ValueError(
            f"x is in {own!r} and y in {second.attrs.get('units')!r}; both must be in one unit of "
            "length, and degrees go in lon= and lat="
        )
    if system is None:
        return Positions(first, second, False, None, metres or 1.0)
    scale = metres / system.axis_info[0].unit_conversion_factor if metres else 1.0
    return Positions(first, second, False, system.to_wkt(), scale)


def find_time(ds: xr.Dataset, positions: Positions, time: Hashable | None) -> Hashable:
    """The time of the fixes, as opposed to that of a deployment or of another sensor."""
    dims = set(positions.first.dims)
    others = [
        name for name, each in ds.variables.items() if not each.ndim or not set(each.dims) <= dims
    ]
    if time in others:
        raise ValueError(
            f"time={time!r} has dimensions {ds[time].dims}, but the positions have "
            f"{positions.first.dims}; name the time of each fix"
        )
    return roles.require(ds.drop_vars(others), roles.TIME, time)


def has_positions(ds: xr.Dataset, names: TrackNames) -> bool:
    """Whether a Dataset has these variables, or if none is named a longitude, latitude and time."""
    named = [name for name in (names.lon, names.lat, names.x, names.y) if name is not None]
    needed = () if len(named) > 1 else (roles.LONGITUDE, roles.LATITUDE, roles.TIME)
    along = [name for name, variable in ds.variables.items() if variable.ndim]
    return all(name in ds.variables for name in named) and all(
        any(roles.plays(ds, name, role) for name in along) for role in needed
    )


def is_trajectory(ds: xr.Dataset) -> bool:
    """Whether positions vary with time, as opposed to those of a grid or of fixed stations."""
    if not has_positions(ds, TrackNames()):
        return False
    lon, lat, time = (
        ds[roles.require(ds, role, None)] for role in (roles.LONGITUDE, roles.LATITUDE, roles.TIME)
    )
    return set(time.dims) <= set(lon.dims) == set(lat.dims)


def _numbers(
    ds: xr.Dataset, first: Hashable, second: Hashable
) -> tuple[xr.DataArray, xr.DataArray]:
    if first == second or set(ds[first].dims) != set(ds[second].dims):
        raise ValueError(
            f"{first!r} {ds[first].dims} and {second!r} {ds[second].dims} are not the two "
            "coordinates of a track; name those with lon= and lat=, or smooth a grid with dct"
        )
    return as_numbers(ds[first]), as_numbers(ds[second])
