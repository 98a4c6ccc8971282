"""Read ``at``: a step, or a list of positions."""

import re
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xsmooth.cf import times, units
from xsmooth.cf.axes import Axis
from xsmooth.cf.values import mapped
from xsmooth.core.numerics.values import is_invalid
from xsmooth.core.series.chunk import TICKS_PER_SECOND, ListedStep, Step

MAX_POSITIONS = 500_000_000
"""The most values in a variable that is computed in memory, or in one series of a lazy one."""
_VARYING = re.compile(r"[\d. ]*((?P<month>M|(?i:months?))|(?i:(y|yr|year)s?))")


def read_targets(axis: Axis, at: Any) -> Step | NDArray[Any]:
    """A single number or duration is a step. Dates, and lists of anything, are positions."""
    has_calendar = bool(axis.calendar) or axis.variable.dtype.kind == "M"
    if step := times.calendar_step(at):
        if has_calendar:
            return _calendar_steps(axis, step)
        raise ValueError(
            f"at={at!r} is a step of the calendar, but {axis.name!r} holds no dates of one; give "
            'positions, or a fixed step: "30D" on durations, or 1 on an axis that counts months'
        )
    if np.ndim(at) or _is_date(at):
        return axis.positions("at", at)
    if isinstance(at, str) and axis.is_time and (varying := _VARYING.fullmatch(at)):
        noun, step = ("months", "MS") if varying["month"] else ("years", "YS")
        remedy = f'"{step}", or an array of dates' if has_calendar else 'days, as in "30D"'
        raise ValueError(f"at={at!r} is not a fixed length ({noun} vary); give {remedy}")
    size, dtype = axis.length("at", at), axis.variable.dtype
    if not axis.is_time:
        return Step(size * axis.per_unit, dtype.kind)
    own = TICKS_PER_SECOND[np.datetime_data(dtype)[0]]
    for unit, per_second in TICKS_PER_SECOND.items():
        ticks = size * per_second
        if per_second >= own and abs(ticks - round(ticks)) <= 1e-9 * ticks:
            return Step(np.timedelta64(round(ticks), unit), dtype.kind)  # type: ignore[call-overload]
    raise ValueError(f"at={at!r} is not a whole number of nanoseconds; give a step that is")


def check_size(at: Any, room: NDArray[Any], rows: int, *, lazy: bool) -> None:
    """Refuse a result that could not be held, before anything is allocated."""
    size = float(room.max(initial=0)) if lazy else float(room.sum()) * rows
    if size > MAX_POSITIONS:
        shown = "..." if np.ndim(at) else repr(at)
        where, remedy = ("a series", "") if lazy else ("a variable", ", or chunk the data")
        raise ValueError(
            f"at={shown} would give {where} {size:,.0f} values, and the limit is "
            f"{MAX_POSITIONS:,}; ask for fewer{remedy}, and check for stray times"
        )


def _calendar_steps(axis: Axis, step: str) -> Step:
    dates = axis.variable.where(~mapped(axis.variable, is_invalid, bool))
    ticks = mapped(dates, lambda each: np.where(np.isnat(each), np.nan, each.view(np.int64)), float)
    found = xr.Dataset({"first": ticks.min(), "last": ticks.max()}).compute() if ticks.size else {}
    # The margin covers what ticks lose as floats.
    ends = np.nan_to_num([found[key].item() for key in found] or [0, 0]) + np.array([-1024, 1024])
    table = times.calendar_steps(step, ends.astype(np.int64).view(dates.dtype), axis.calendar)
    return ListedStep(np.timedelta64(1, "s"), dates.dtype.kind, table)


def _is_date(value: Any) -> bool:
    if isinstance(value, str):
        return units.amount(value) is None and value[:4].isdigit() and "-" in value
    return (
        hasattr(value, "year") or np.asarray(getattr(value, "magnitude", value)).dtype.kind == "M"
    )
