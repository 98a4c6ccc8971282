"""Turn a coordinate as people have it into one that can be measured along."""

import datetime
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from xsmooth.core.arrays import Floats
from xsmooth.core.geodesy import MEAN_RADIUS
from xsmooth.core.values import INVALID_TICK, is_invalid
from xsmooth.labels import options, text, units

METRES_PER_DEGREE = MEAN_RADIUS * np.pi / 180
"""Along a great circle of the sphere with the Earth's mean radius."""

_MICROSECOND = datetime.timedelta(microseconds=1)
_REAL_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")


@dataclass(frozen=True)
class Axis:
    """A coordinate whose values are numbers, ``datetime64`` or ``timedelta64``; lazy if it was.

    Dates of other calendars are held as the time since 1970 in that calendar.
    """

    name: Hashable
    variable: xr.Variable
    calendar: str | None = None
    stored_unit: float | None = None
    """For undecoded dates, the seconds in one of the numbers that they were stored as."""

    @property
    def is_time(self) -> bool:
        return self.variable.dtype.kind in "mM"

    @property
    def units(self) -> str:
        """What distances along the axis are counted in: seconds for dates."""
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
        size = units.amount(value)
        if size is not None:
            own = units.unit(self.units)
            if own is None or own.base != size.base:
                raise ValueError(
                    f"{option}={value!r} cannot be measured along {self.name!r}, which "
                    f"{self._description()}; give {self._example()}"
                )
            if not size.value > 0:
                raise ValueError(f"{option}={value!r} must be positive")
            return size.value / own.value
        if isinstance(value, str):
            raise ValueError(
                f"{option}={value!r} is not a fixed length in a known unit (months vary); "
                f"give {self._example()}"
            )
        number = options.positive(option, value)
        if self.is_time and self.stored_unit is None and not bare_seconds:
            raise ValueError(
                f"{option}={value!r} has no unit, and {self.name!r} {self._description()}; "
                f"give {self._example()}"
            )
        return number * (self.stored_unit or 1.0)

    def arc(self, option: str, value: Any) -> float:
        """Read a length on the globe, along a longitude or a latitude, as degrees of arc."""
        size = units.amount(value)
        if size is None and not isinstance(value, str):
            size = units.Amount(options.number(option, value), "degrees")
        if (
            size is None
            or size.base not in ("m", "degrees")
            or (size.base != "m" and size.value > 360)
        ):
            raise ValueError(
                f"{option}={value!r} is no length on the globe, along {self.name!r}; give one "
                'such as "500km", or degrees of arc up to 360'
            )
        return options.positive(option, size.value) / (METRES_PER_DEGREE if size.base == "m" else 1)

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
            dates = [xr.date_range(date, periods=1, **self._cftime())[0] for date in given]
            given = np.array(dates)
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
            positions = mapped(positions, partial(_to_cftime, calendar=self.calendar), object)
        stale = ("bounds", "climatology", "actual_range")
        attrs = {key: value for key, value in self.variable.attrs.items() if key not in stale}
        return xr.Variable(positions.dims, positions.data, attrs)

    def _cftime(self) -> dict[str, Any]:
        return {"calendar": self.calendar, "use_cftime": True}

    def _kind(self) -> str:
        return self.variable.dtype.kind if self.is_time else "f"

    def _description(self) -> str:
        if self.calendar:
            return f"holds dates of the {self.calendar} calendar"
        if self.is_time:
            return "holds dates" if self._kind() == "M" else "holds durations"
        return "holds plain numbers" if self.units == "1" else f"is in {self.units}"

    def _example(self) -> str:
        if self.is_time:
            return 'a duration such as "6h" or "30D"'
        return "a number in its units, or name another coordinate with dim="


def read_axis(coordinate: xr.DataArray) -> Axis:
    """Read dates of any kind, durations, numbers or text. Only objects and text are peeked at."""
    name, variable = coordinate.name, plain(coordinate.variable)
    if variable.dtype.kind in "OSUT":
        sample = peek(variable)
        first = next((item for item in sample.flat if not pd.isna(item)), None)
        if calendar := getattr(first, "calendar", None):
            return Axis(name, mapped(variable, _from_cftime, "timedelta64[us]"), calendar)
        is_duration = isinstance(first, datetime.timedelta)
        parse = _from_timedeltas if is_duration else text.axis_parser(name, sample)
        variable = mapped(variable, parse, parse(sample.ravel()[:1]).dtype)
    if variable.dtype.kind in "mM":
        return Axis(name, variable)
    if variable.dtype.kind not in "iuf":
        raise TypeError(f"{name!r} holds {variable.dtype}; an axis must hold numbers or dates")
    axis = Axis(name, variable)
    return _decoded(axis) if " since " in axis.units else axis


def plain(variable: xr.Variable) -> xr.Variable:
    """The variable without pandas' own array types: time zones become UTC."""
    variable = variable.to_base_variable()
    if isinstance(variable.dtype, np.dtype):
        return variable
    column = pd.Series(variable.data)
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        column = column.dt.tz_convert(None)
    return xr.Variable(variable.dims, column.to_numpy(), variable.attrs)


def peek(variable: xr.Variable) -> NDArray[Any]:
    """The values, or if they are lazy their first chunk: objects do not show their type."""
    if variable.chunks is None:
        return variable.values
    return variable[tuple(slice(sizes[0]) for sizes in variable.chunks)].values


def mapped(variable: xr.Variable, function: Callable[..., Any], dtype: Any) -> xr.Variable:
    """Apply an elementwise function, lazily if the variable is lazy."""
    return xr.apply_ufunc(
        function, variable, dask="parallelized", output_dtypes=[dtype], keep_attrs=True
    )


def _decoded(axis: Axis) -> Axis:
    """Decode ``"seconds since ..."`` by hand, since xarray stops at an undeclared fill."""
    attrs = dict(axis.variable.attrs)
    stored = {key: attrs.pop(key) for key in ("units", "calendar") if key in attrs}
    fills = [attrs.pop(key) for key in ("_FillValue", "missing_value") if key in attrs]
    step, epoch = stored["units"].split(" since ")
    size = units.unit(step)
    if size is None or size.base != "s" or size.value > 7 * 86400:
        return axis  # Months and years have no fixed length, so they stay plain numbers.
    origin = xr.Dataset({"origin": ((), 0, stored | {"units": f"seconds since {epoch}"})})
    start = read_axis(xr.decode_cf(origin)["origin"].expand_dims("x"))
    first = start.variable.values[0]
    if start.calendar in _REAL_CALENDARS:
        start, first = replace(start, calendar=None), np.datetime64(0, "us") + first
    first = first.astype(f"{first.dtype.kind}8[us]")
    decode = partial(_from_numbers, origin=first, seconds=size.value, fills=fills)
    dates = mapped(axis.variable, decode, first.dtype)
    variable = xr.Variable(dates.dims, dates.data, attrs, encoding=stored)
    return Axis(axis.name, variable, start.calendar, size.value)


def _from_numbers(values: NDArray[Any], origin: Any, seconds: float, fills: list[Any]) -> Any:
    microseconds = values.astype(float) * (seconds * 1e6)
    missing = ~np.isfinite(microseconds) | np.isin(values, fills)
    valid = np.abs(microseconds) < 1e18
    dates = origin + np.rint(np.where(valid, microseconds, 0)).astype("timedelta64[us]")
    dates.view(np.int64)[~valid] = INVALID_TICK
    dates[missing] = "NaT"
    return dates


def _from_timedeltas(values: NDArray[Any]) -> NDArray[np.timedelta64]:
    return pd.to_timedelta(values.ravel()).to_numpy("timedelta64[us]").reshape(values.shape)


def _from_cftime(dates: NDArray[Any]) -> NDArray[np.timedelta64]:
    result = np.full(dates.shape, "NaT", dtype="timedelta64[us]")
    known = ~pd.isna(dates)
    if known.any():
        epoch = _epoch(dates[known][0].calendar, dates[known][0].has_year_zero)
        result[known] = ((dates[known] - epoch) // _MICROSECOND).astype(np.int64)
    return result


def _to_cftime(elapsed: NDArray[np.timedelta64], calendar: str) -> NDArray[Any]:
    dates = np.full(elapsed.shape, np.nan, dtype=object)
    known = ~np.isnat(elapsed)
    dates[known] = _epoch(calendar) + elapsed[known].astype("timedelta64[us]").astype(object)
    return dates


def _epoch(calendar: str, has_year_zero: bool | None = None) -> Any:
    import cftime

    return cftime.num2date(0, "days since 1970-01-01", calendar, has_year_zero=has_year_zero)
