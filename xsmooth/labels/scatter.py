"""Read the coordinates of scattered points, lengths along them, and where to evaluate."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xsmooth.core.series.block import Step
from xsmooth.core.values import FILL, LATITUDE_LIMIT, LONGITUDE_LIMIT, is_invalid
from xsmooth.labels import names, options, units
from xsmooth.labels.axes import Axis, mapped, read_axis
from xsmooth.labels.targets import check_size, read_targets


@dataclass(frozen=True)
class Scatter:
    """The axes of scattered points. On a sphere, longitude and latitude come first."""

    axes: tuple[Axis, ...]
    is_sphere: bool

    @classmethod
    def of(cls, ds: xr.Dataset, given: list[Hashable]) -> "Scatter":
        if len(set(given)) != len(given) or len(given) > 3:
            raise ValueError(f"dim={given!r} must name two or three different coordinates")
        arrays = {name: names.lookup(ds, "dim", name) for name in given}
        pair = [names.find(ds, role, given) for role in (names.LONGITUDE, names.LATITUDE)]
        is_sphere = None not in pair
        if is_sphere:
            arrays = {name: arrays[name] for name in [*pair, *given]}
        return cls(tuple(read_axis(array) for array in arrays.values()), is_sphere)

    @property
    def names(self) -> list[Hashable]:
        return [axis.name for axis in self.axes]

    @property
    def dims(self) -> list[Hashable]:
        """The dimensions along which the points lie."""
        return list(dict.fromkeys(dim for axis in self.axes for dim in axis.variable.dims))

    def is_arc(self, number: int) -> bool:
        return self.is_sphere and number < 2

    def units(self, number: int) -> str:
        """Those of lengths along an axis."""
        return "degrees" if self.is_arc(number) else self.axes[number].units

    def coordinates(self) -> list[xr.Variable]:
        """As floats; lazy if they were."""
        return [_floats(axis, axis.variable) for axis in self.axes]

    def length(self, option: str, number: int, value: Any) -> float:
        """Read a length along an axis; on the sphere, as degrees of a great circle."""
        if isinstance(value, xr.DataArray) and value.ndim and len(np.unique(value)) == 1:
            value = value[(0,) * value.ndim]  # As a full result gives it, for each map.
        if self.is_arc(number):
            return self.axes[number].arc(option, value)
        is_result = isinstance(value, xr.DataArray)
        return self.axes[number].length(option, value, bare_seconds=is_result)

    def cutoffs(self, cutoff: Any) -> tuple[float, ...]:
        """One for each axis. On the sphere, one serves longitude and latitude."""
        if not isinstance(cutoff, Mapping):
            kinds = {self.units(number) for number in range(len(self.axes))}
            if len(kinds) > 1 and units.amount(cutoff) is None and not isinstance(cutoff, str):
                raise ValueError(
                    f"cutoff={cutoff!r} is ambiguous, since {options.listed(self.names)} differ "
                    "in units; give a mapping with a cutoff for each"
                )
            cutoff = dict.fromkeys(self.names, cutoff)
        given = dict(cutoff)
        for name, other in (self.names[:2], self.names[1::-1]) if self.is_sphere else ():
            if other in given:
                given.setdefault(name, given[other])
        self._require_all("cutoff", given)
        lengths = tuple(self.length("cutoff", k, given[name]) for k, name in enumerate(self.names))
        if self.is_sphere and not math.isclose(*lengths[:2]):
            raise ValueError(
                f"cutoff={cutoff!r} differs between longitude and latitude, but on the sphere it "
                "is one distance in every direction; give one"
            )
        return lengths

    def directions(self, derivative: Any, most: int) -> tuple[int, ...]:
        """The axis of each derivative to take."""
        if not isinstance(derivative, Mapping):
            if options.integer("derivative", derivative, 0):
                example = {self.names[0]: derivative}
                raise ValueError(f"derivative={derivative!r} needs a coordinate, as in {example}")
            return ()
        orders = dict.fromkeys(self.names, 0) | dict(derivative)
        self._require_all("derivative", orders)
        counts = [options.integer("derivative", count, 0) for count in orders.values()]
        if sum(counts) > most:
            raise ValueError(f"derivative={derivative!r} is above order={most}; raise the order")
        return tuple(number for number, count in enumerate(counts) for _ in range(count))

    def targets(self, at: Any, maps: int, lazy: bool) -> tuple[xr.Coordinates, list[xr.Variable]]:
        """The coordinates of the result, and each axis' positions as floats that broadcast."""
        if isinstance(at, xr.Dataset | xr.DataArray):
            known = at.variables if isinstance(at, xr.Dataset) else at.coords
            at = {name: at[name] for name in self.names if name in known}
        if not isinstance(at, Mapping):
            raise TypeError(
                f"at must map each of {options.listed(self.names)} to positions or a step, "
                f"not be a {type(at).__name__}"
            )
        self._require_all("at", at)
        axes = dict(zip(self.names, self.axes, strict=True))
        found = {name: self._positions(axes[name], at[name]) for name in at}
        sizes = {dim: size for each in found.values() for dim, size in each.sizes.items()}
        check_size([], np.array([math.prod(sizes.values())], float), maps, lazy=lazy)
        labels = {
            dim: given[dim].variable
            for given in at.values()
            if isinstance(given, xr.DataArray)
            for dim in given.dims
            if dim in given.xindexes
        }
        coords = labels | {name: axes[name].coordinate(each) for name, each in found.items()}
        floats = [_floats(axis, found[axis.name]).set_dims(sizes) for axis in self.axes]
        return xr.Coordinates(coords), floats

    def _positions(self, axis: Axis, at: Any) -> xr.Variable:
        if isinstance(at, xr.DataArray) and at.ndim:
            flat = xr.DataArray(at.values.ravel(), attrs=at.attrs)
            return xr.Variable(at.dims, axis.positions("at", flat).reshape(at.shape))
        targets = read_targets(axis, at)
        if isinstance(targets, Step):
            number = self.names.index(axis.name)
            limit = (LONGITUDE_LIMIT, LATITUDE_LIMIT)[number] if self.is_arc(number) else None
            values = axis.variable.values
            values = values[np.isfinite(values) & ~is_invalid(values, limit)]
            first, count = targets.multiples(values.min(), values.max()) if values.size else (0, 0)
            check_size(at, np.array([count]), 1, lazy=False)
            targets = targets.positions(int(first) + np.arange(int(count)))
        return xr.Variable([axis.name], targets)

    def _require_all(self, option: str, given: Mapping[Hashable, Any]) -> None:
        if given.keys() != set(self.names):
            raise ValueError(
                f"{option} names {options.listed(given)}, "
                f"but the coordinates are {options.listed(self.names)}; give one for each"
            )


def _floats(axis: Axis, positions: xr.Variable) -> xr.Variable:
    """Fills stay as they are, for the filter to count."""
    if not axis.is_time:
        return positions.astype(float)
    return mapped(positions, _seconds, float)


def _seconds(dates: Any) -> Any:
    seconds = (dates - np.zeros((), dates.dtype)) / np.timedelta64(1, "s")
    return np.where(is_invalid(dates), FILL, seconds)
