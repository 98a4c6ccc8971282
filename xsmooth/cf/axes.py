"""Turn a coordinate as people have it into one that can be measured along."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from xsmooth.cf import lengths, times, units
from xsmooth.cf.roles import Role
from xsmooth.cf.values import plain
from xsmooth.core.arrays import Floats
from xsmooth.core.geodesy import METRES_PER_DEGREE
from xsmooth.core.status import warn
from xsmooth.core.values import is_invalid


@dataclass(frozen=True)
class Axis:
    """A coordinate, in the form that `times.Times` describes; lazy if it was."""

    name: Hashable
    variable: xr.Variable
    calendar: str | None = None
    stored_unit: float | None = None
    role: Role | None = None
    """Longitude or latitude, if it is one."""
    on_sphere: bool = False
    """Whether lengths along it are arcs of a great circle."""

    @property
    def is_time(self) -> bool:
        return self.variable.dtype.kind in "mM"

    @property
    def units(self) -> str:
        """What distances along the axis are counted in: seconds for dates."""
        if self.on_sphere:
            return "degrees"
        return "s" if self.is_time else str(self.variable.attrs.get("units") or "1")

    @property
    def seconds(self) -> float:
        """The seconds in one of `units`; plain numbers count as seconds."""
        return units.conversion(self.units, "s") or 1.0

    def numbers(self, values: NDArray[Any] | None = None) -> Floats:
        """The axis, or other `positions` on it, as floats: seconds since 1970 for dates."""
        values = self.variable.values if values is None else values
        if self.is_time:
            numbers = (values - np.zeros((), values.dtype)) / np.timedelta64(1, "s")
        else:
            numbers = values.astype(float)
        return np.where(is_invalid(values), np.nan, numbers)

    def length(self, option: str, value: Any, *, bare_seconds: bool = False) -> float:
        """Read a distance along the axis, such as ``"6h"`` or a number, in `units`.

        On dates a number needs a unit, unless `bare_seconds` lets it mean seconds.
        """
        if isinstance(value, xr.DataArray) and value.ndim and len(np.unique(value)) == 1:
            value = value[(0,) * value.ndim]  # As a full result gives it, for each map.
        if self.on_sphere:
            return self._arc(option, value)
        bare = self.stored_unit or (1.0 if bare_seconds or not self.is_time else None)
        where = f"along {self.name!r}, which {self._description()}"
        return lengths.measure(option, value, self.units, where, bare=bare)

    def cutoff(self, value: Any) -> float:
        """Read a cutoff, and catch 30 meant as days, which as seconds would smooth nothing."""
        length = self.length("cutoff", value, bare_seconds=True)
        if not self.is_time or isinstance(value, xr.DataArray) or units.amount(value):
            return length
        remedy = f'give a unit, as in "{value}D"'
        if self.variable.chunks is None:
            steps = np.abs(np.diff(self.numbers().ravel()))
            if length < 0.1 * (least := steps[steps > 0].min(initial=np.inf)) < np.inf:
                raise ValueError(
                    f"cutoff={value!r} means {length:g} seconds, but the samples are at least "
                    f"{least:g} seconds apart; {remedy}"
                )
        elif self.stored_unit is None:  # The steps are not to be read yet.
            warn(f"cutoff={value!r} has no unit, so it means seconds; {remedy}")
        return length

    def positions(self, option: str, values: Any) -> NDArray[Any]:
        """Read a list of positions on this axis, in the form that `variable` has."""
        attrs = values.attrs if isinstance(values, xr.DataArray) else {}
        if isinstance(values, pd.Series | pd.Index) and isinstance(
            values.dtype, pd.DatetimeTZDtype
        ):
            values = pd.DatetimeIndex(values).tz_convert(None)
        if units.is_quantity(values):
            values = values.to(self.units).magnitude
        given = np.atleast_1d(np.asarray(values))
        if given.ndim != 1:
            raise ValueError(f"{option} must have one dimension, not shape {given.shape}")
        if not given.size:
            return np.empty(0, self.variable.dtype)
        if self.calendar and given.dtype.kind == "U":
            dates = [
                xr.date_range(date, None, 1, calendar=self.calendar, use_cftime=True)
                for date in given
            ]
            given = np.concatenate(dates)
        if self.stored_unit and given.dtype.kind in "iuf" and "units" not in attrs:
            attrs = self.variable.encoding
        other = read_axis(xr.DataArray(given, name=option, attrs=attrs))
        if (other._kind(), other.calendar) != (self._kind(), self.calendar):
            raise ValueError(
                f"{option} {other._description()}, but {self.name!r} {self._description()}; "
                "give positions of the same kind"
            )
        return other.variable.values

    def coordinate(self, positions: xr.Variable) -> xr.Variable:
        """Label new `positions` as this axis, with its calendar and attributes."""
        if self.calendar:
            positions = times.in_calendar(positions, self.calendar)
        stale = ("bounds", "climatology", "actual_range")
        attrs = {key: value for key, value in self.variable.attrs.items() if key not in stale}
        return xr.Variable(positions.dims, positions.data, attrs)

    def _arc(self, option: str, value: Any) -> float:
        length, size = lengths.measure(option, value, None), units.amount(value)
        if size and size.base == "m":
            return length / METRES_PER_DEGREE
        if length > 360 or (size and size.base != "degrees"):
            raise ValueError(
                f"{option}={value!r} is no length on the globe, along {self.name!r}; give one "
                'such as "500km", or degrees of arc up to 360'
            )
        return length

    def _kind(self) -> str:
        return self.variable.dtype.kind if self.is_time else "f"

    def _description(self) -> str:
        if self.calendar:
            return f"holds dates of the {self.calendar} calendar"
        if self.is_time:
            return "holds dates" if self._kind() == "M" else "holds durations"
        return "holds plain numbers" if self.units == "1" else f"is in {self.units}"


def read_axis(coordinate: xr.DataArray) -> Axis:
    """Read dates of any kind, durations, numbers or text."""
    axis = Axis(coordinate.name, *times.read_times(coordinate.name, plain(coordinate.variable)))
    if axis.variable.dtype.kind not in "iufmM":
        raise TypeError(f"{axis.name!r} holds {coordinate.dtype}, and not numbers or dates")
    return axis
