"""Read the coordinates of scattered points, lengths along them, and where to evaluate."""

import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from xsmooth.cf import checks, per_axis, roles
from xsmooth.cf.axes import Axis, read_axis
from xsmooth.cf.repeats import single_targets, without_repeats
from xsmooth.cf.sizes import check_size, check_targets
from xsmooth.cf.targets import read_targets
from xsmooth.cf.values import mapped
from xsmooth.core.numerics.values import FILL, LATITUDE_LIMIT, LONGITUDE_LIMIT, is_invalid
from xsmooth.core.series.chunk import Step

_GLOBE = roles.LONGITUDE, roles.LATITUDE


@dataclass(frozen=True)
class Scatter:
    """The axes of scattered points. On a sphere, longitude and latitude come first."""

    axes: tuple[Axis, ...]
    is_sphere: bool
    repeated: frozenset[Hashable] = field(default=frozenset(), kw_only=True)
    """The dimensions along which the positions only repeat, so that they separate maps."""

    @classmethod
    def of(cls, ds: xr.Dataset, given: list[Hashable]) -> "Scatter":
        if len(set(given)) != len(given) or len(given) > 3:
            raise ValueError(f"dim={given!r} must name two or three different coordinates")
        arrays = {name: roles.lookup(ds, "dim", name) for name in given}
        axes, repeated = without_repeats(ds, [read_axis(array) for array in arrays.values()])
        pair = [[axis for axis in axes if axis.role is role] for role in _GLOBE]
        if list(map(len, pair)) != [1, 1]:
            return cls(tuple(axis.continuous() for axis in axes), False, repeated=repeated)
        arcs = [replace(axis, on_sphere=True) for (axis,) in pair]
        return cls((*arcs, *(axis for axis in axes if not axis.role)), True, repeated=repeated)

    @property
    def names(self) -> list[Hashable]:
        return [axis.name for axis in self.axes]

    @property
    def dims(self) -> list[Hashable]:
        """The dimensions along which the points lie."""
        return list(dict.fromkeys(dim for axis in self.axes for dim in axis.variable.dims))

    def coordinates(self) -> list[xr.Variable]:
        """As floats; lazy if they were."""
        return [_floats(axis, axis.variable) for axis in self.axes]

    def inputs(self) -> dict[str, xr.Variable]:
        """The coordinates, by the names that jobs for maps know them by."""
        return by_number(self.coordinates())

    def cutoffs(self, cutoff: Any) -> tuple[float, ...]:
        if given := per_axis.recalled(cutoff, self.axes):  # In the same proportions.
            first = self.axes[0]
            factor = first.cutoff(cutoff) / float(given[first.name])
            cutoff = {
                name: length.copy(data=length.data * factor) for name, length in given.items()
            }
        found = tuple(per_axis.cutoffs(cutoff, self.axes).values())
        if self.is_sphere and not math.isclose(*found[:2]):
            raise ValueError(
                f"cutoff={cutoff!r} differs between longitude and latitude, but on the sphere it "
                "is one distance in every direction; give one"
            )
        return found

    def targets(self, at: Any, maps: int, lazy: bool) -> tuple[xr.Coordinates, list[xr.Variable]]:
        """The coordinates of the result, and each axis' positions as floats that broadcast."""
        if isinstance(at, xr.Dataset | xr.DataArray):
            known = at.variables if isinstance(at, xr.Dataset) else at.coords
            at = {name: at[name] for name in self.names if name in known}
        if not isinstance(at, Mapping) or at.keys() != set(self.names):
            refusal = ValueError if isinstance(at, Mapping) else TypeError
            raise refusal(f"at must map each of {checks.listed(self.names)} to positions or a step")
        axes = dict(zip(self.names, self.axes, strict=True))
        at = {name: single_targets(each, self.repeated) for name, each in at.items()}
        plans = {name: self._plan(axes[name], at[name]) for name in at}
        counts = {dim: count for own, _ in plans.values() for dim, count in own.items()}
        timed = [axis.name for axis in self.axes if axis.is_time]
        check_targets(math.prod(count for dim, count in counts.items() if dim not in timed))
        check_size("at=", math.prod(counts.values()), maps, lazy=lazy)
        found = {name: build() for name, (_, build) in plans.items()}
        sizes = {dim: int(count) for dim, count in counts.items()}
        labels = {
            dim: given[dim].variable
            for given in at.values()
            if isinstance(given, xr.DataArray)
            for dim in given.dims
            if dim in given.xindexes
        }
        coords = labels | {
            name: axes[name].coordinate(each, as_given=np.ndim(at[name]) > 0)
            for name, each in found.items()
        }
        floats = [_floats(axis, found[axis.name]).set_dims(sizes) for axis in self.axes]
        return xr.Coordinates(coords), floats

    def _plan(
        self, axis: Axis, at: Any
    ) -> tuple[Mapping[Hashable, float], Callable[[], xr.Variable]]:
        """The sizes of the positions along an axis, and a function that builds them."""
        if isinstance(at, xr.DataArray) and at.ndim:

            def given() -> xr.Variable:
                flat = xr.DataArray(at.values.ravel(), attrs=at.attrs)
                return xr.Variable(at.dims, axis.positions("at", flat).reshape(at.shape))

            return at.sizes, given
        targets = read_targets(axis, at)
        if not isinstance(targets, Step):
            return {axis.name: len(targets)}, lambda: xr.Variable([axis.name], targets)
        limit = None
        if axis.on_sphere:
            limit = (LONGITUDE_LIMIT, LATITUDE_LIMIT)[self.names.index(axis.name)] / abs(
                axis.degrees
            )
        values = axis.variable.values
        values = values[np.isfinite(values) & ~is_invalid(values, limit)]
        first, count = targets.multiples(values.min(), values.max()) if values.size else (0, 0)

        def multiples() -> xr.Variable:
            return xr.Variable([axis.name], targets.positions(int(first) + np.arange(int(count))))

        return {axis.name: float(count)}, multiples


def by_number(positions: list[xr.Variable]) -> dict[str, xr.Variable]:
    """Name the positions along each axis x0, x1 and so on."""
    return {f"x{k}": each for k, each in enumerate(positions)}


def _floats(axis: Axis, positions: xr.Variable) -> xr.Variable:
    """Fills stay as they are, for the filter to count."""
    if axis.on_sphere and axis.degrees != 1:
        return positions.astype(float) * axis.degrees
    if not axis.is_time:
        return (
            mapped(positions.astype(float), axis.placed, float)
            if axis.edge is not None
            else positions.astype(float)
        )
    return mapped(positions, _seconds, float)


def _seconds(dates: Any) -> Any:
    seconds = (dates - np.zeros((), dates.dtype)) / np.timedelta64(1, "s")
    return np.where(is_invalid(dates), FILL, seconds)
