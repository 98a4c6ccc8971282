"""The one reader of times: dates of any calendar, durations, and numbers since an epoch."""

import datetime
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from xsmooth.cf import text, units
from xsmooth.cf.values import mapped, peek
from xsmooth.core.values import INVALID_TICK

_MICROSECOND = datetime.timedelta(microseconds=1)
_REAL_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")


class Times(NamedTuple):
    """Numbers, ``datetime64`` or ``timedelta64``; in another calendar, the time since 1970."""

    variable: xr.Variable
    calendar: str | None = None
    stored_unit: float | None = None
    """For undecoded dates, the seconds in one of the numbers that they were stored as."""


def read_times(name: object, variable: xr.Variable) -> Times:
    """Decode what holds times, and leave other numbers. Only objects and text are peeked at."""
    if variable.dtype.kind in "OSUT":
        sample = peek(variable)
        first = next((item for item in sample.flat if not pd.isna(item)), None)
        if calendar := getattr(first, "calendar", None):
            return Times(mapped(variable, _from_cftime, "timedelta64[us]"), calendar)
        is_duration = isinstance(first, datetime.timedelta)
        parse = _from_timedeltas if is_duration else text.axis_parser(name, sample)
        variable = mapped(variable, parse, parse(sample.ravel()[:1]).dtype)
    if variable.dtype.kind in "iuf" and " since " in str(variable.attrs.get("units")):
        return _decoded(variable)
    return Times(variable)


def in_calendar(elapsed: xr.Variable, calendar: str) -> xr.Variable:
    """The dates that lie these times after 1970."""
    return mapped(elapsed, partial(_to_cftime, calendar=calendar), object)


def _decoded(variable: xr.Variable) -> Times:
    """Decode ``"seconds since ..."`` by hand, since xarray stops at an undeclared fill."""
    attrs = dict(variable.attrs)
    stored = {key: attrs.pop(key) for key in ("units", "calendar") if key in attrs}
    fills = [attrs.pop(key) for key in ("_FillValue", "missing_value") if key in attrs]
    step, epoch = stored["units"].split(" since ")
    seconds = units.conversion(step, "s")
    if seconds is None or seconds > 7 * 86400:
        return Times(variable)  # Months and years have no fixed length, so they stay plain numbers.
    origin = xr.Dataset({"origin": ("x", [0], stored | {"units": f"seconds since {epoch}"})})
    start, calendar, _ = read_times("origin", xr.decode_cf(origin).variables["origin"])
    first = start.values[0]
    if calendar in _REAL_CALENDARS:
        calendar, first = None, np.datetime64(0, "us") + first
    first = first.astype(f"{first.dtype.kind}8[us]")
    decode = partial(_from_numbers, origin=first, seconds=seconds, fills=fills)
    dates = mapped(variable, decode, first.dtype)
    return Times(xr.Variable(dates.dims, dates.data, attrs, encoding=stored), calendar, seconds)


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
