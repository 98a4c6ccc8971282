"""The one reader of lengths, durations and speeds that are given as options."""

from typing import Any

import xarray as xr

from xsmooth.cf import checks, units

_EXAMPLES = {"s": 'a duration such as "6h" or "30D"', "m s-1": 'm/s, or a speed such as "5kt"'}


def converted(option: str, value: Any, unit: str | None, where: str = "") -> Any:
    """An amount in `unit`, or with None in its base unit. What states no unit stays as it is."""
    size, own = units.amount(value), units.unit(unit)
    plain = f"a number in {unit}" if own else "a plain number, or state the axis' units"
    example = _EXAMPLES.get(own.base if own else "", plain)
    in_months = (
        isinstance(value, str) and "month" in value.lower() and unit not in ("month", "year")
    )
    if isinstance(value, str) and (size is None or (in_months and unit)):
        raise ValueError(
            f"{option}={value!r} is not a fixed length in a known unit (months vary); "
            f"give {example if unit else _EXAMPLES['s']}"
        )
    if size is None or unit is None:
        return size.value if size else value
    if own is None or own.base != size.base:
        raise ValueError(
            f"{option}={value!r} cannot be measured {where or f'in {unit}'}; give {example}"
        )
    return size.value / own.value


def measure(
    option: str, value: Any, unit: str | None, where: str = "", *, bare: float | None = 1.0
) -> float:
    """A positive amount in `unit`. A plain number counts in `bare` of those, or is refused."""
    number = checks.number(option, converted(option, value, unit, where))
    if number <= 0:
        raise ValueError(f"{option}={value!r} must be positive")
    if units.amount(value) is not None:
        return number
    if bare is None:
        raise ValueError(f"{option}={value!r} has no unit; give {_EXAMPLES['s']}")
    return number * bare


def check(option: str, value: Any) -> None:
    """Require None, or a positive length or array of them, before its axis is known."""
    if isinstance(value, xr.DataArray):
        checks.positive_field(option, converted(option, value, None))
    elif value is not None:
        measure(option, value, None)
