"""The one reader of units: their sizes, conversions between them, and their products."""

import datetime
import functools
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xsmooth.core.status import warn

_DAY = 86400.0
_NO_UNITS = {
    "",
    "1",
    "-",
    "none",
    "n/a",
    "na",
    "unitless",
    "dimensionless",
    "flag",
    "no units",
    "count",
}
_TABLE = {
    "s": {
        "ns nanosecond": 1e-9,
        "us microsecond": 1e-6,
        "ms millisecond": 1e-3,
        "s sec second": 1.0,
        "min minute": 60.0,
        "h hr hour": 3600.0,
        "d day": _DAY,
        "w week": 7 * _DAY,
        "month": 365.25 / 12 * _DAY,
        "y yr year": 365.25 * _DAY,
    },
    "m": {
        "mm millimeter millimetre": 1e-3,
        "cm centimeter centimetre": 1e-2,
        "m meter metre": 1.0,
        "km kilometer kilometre": 1e3,
        "nmi nautical_mile": 1852.0,
        "ft foot feet": 0.3048,
        "us_survey_foot us_survey_feet us-ft ftus": 1200 / 3937,
        "mi mile": 1609.344,
    },
    "K": {
        "k kelvin c °c degc deg_c degree_c degrees_c": 1.0,
        "celsius degree_celsius degrees_celsius": 1.0,
        "mk": 1e-3,
    },
}
_SPEEDS = {"kn": 1852 / 3600, "kt": 1852 / 3600, "knot": 1852 / 3600, "mph": 0.44704}
_SPEEDS |= {"kph": 1 / 3.6, "kmh": 1 / 3.6, "mps": 1.0}
_AMOUNT = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)?\s*([A-Za-z_]+)\s*")
_SCALED = re.compile(r"(\d+\.?\d*(?:e[-+]?\d+)?) ?([a-z_]+)")
_IN_NAME = re.compile(r".+?(?:[(\[](.+)[)\]]|[_ ]([a-z]{2,}))\s*", re.I)
_ANGLE = re.compile(
    r"""(?:(?:decimal|arc|angular|compass|meteorological|oceanographic|nautical)[ _]?)?
    (?: (degrees?|degs?|[°º]|(?=0\ ?-\ ?360)) | (radians?|rads?) | grads? | gon ) [ ._(]*
    (?: (?P<west> w|west|s|south )
      | (?P<compass> tn?|m|true|mag(?:netic)?|c?cw|clockwise|from|to|towards?|rel(?:ative)?|wrt
                   | east\ of|compass|azimuth|0\ ?-\ ?360 )
      | e|east|n|north )?
    (?: [ _,)][^/^]* )?""",
    re.VERBOSE,
)
_NO_ANGLE = re.compile(r"-1$|[ _]per[ _]|[ _](c|f|k|celsius|centigrade|fahrenheit|kelvin|days?)$")
_RATE = re.compile(
    r"(\w+?)(?:\s*/\s*|[ _]per[ _])(\w+)"
    r"|(\w+?)[ .*]*(s|sec|second|min|h|hr|hour|d|day|yr|year)[*^]*-1"
)
_ANY_RATE = re.compile(r"(.*?)(?:\s*/\s*|[ _]per[ _])([a-z]+)|(.*?)[ .*]*\b([a-z]+)[*^]*-1", re.I)


class Amount(NamedTuple):
    """A quantity in a base unit: s, m, m s-1, degrees, or K of difference."""

    value: float
    base: str


DEGREE = Amount(1.0, "degrees")


def unit(text: object) -> Amount | None:
    """The size of a unit of time, length, speed, angle or temperature; None for any other."""
    return _unit(_plain(text))


def _plain(text: object) -> str:
    return str(text).strip().replace("⁻¹", "-1").replace("·", " ")


@functools.lru_cache(1024)
def _unit(word: str) -> Amount | None:
    if word in ("M", "MS", "YS"):  # To pandas these are steps of the calendar.
        return None
    word = word.lower()
    for name in word, word.removesuffix("s"):
        if name in _SPEEDS:
            return Amount(_SPEEDS[name], "m s-1")
        for base, sizes in _TABLE.items():
            for spellings, size in sizes.items():
                if name.replace(" ", "_") in spellings.split():
                    return Amount(size, base)
    if degrees := degrees_in(word):
        return Amount(abs(degrees), "degrees")
    if (scaled := _SCALED.fullmatch(word)) and (metres := conversion(scaled[2], "m")):
        return Amount(float(scaled[1]) * metres, "m")
    if rate := _RATE.fullmatch(word):
        length, time = (unit(part) for part in rate.groups() if part)
        if length and time and (length.base, time.base) == ("m", "s"):
            return Amount(length.value / time.value, "m s-1")
    return None


def degrees_in(text: object) -> float | None:
    """The degrees in a unit of angle, negative if it counts west or south; None for any other."""
    word = str(text).strip().lower()
    angle = _ANGLE.fullmatch(word)
    if angle is None or _NO_ANGLE.search(word):
        return None
    size = 1.0 if angle[1] is not None else 180 / np.pi if angle[2] else 0.9
    return -size if angle["west"] else size


def is_compass(text: object) -> bool:
    """Whether a unit of angle itself says that it measures a direction, as ``degT`` does."""
    angle = _ANGLE.fullmatch(str(text).strip().lower())
    return bool(angle and angle["compass"] and degrees_in(text))


def is_stated(text: object) -> bool:
    """Whether a ``units`` attribute names a physical unit."""
    return str(text).strip().lower() not in _NO_UNITS


def warn_of_name(name: object, variable: xr.Variable, taken: Amount) -> None:
    """Warn if no unit is stated, and a name such as ``lon_rad`` or ``x (km)`` suggests another."""
    found = _IN_NAME.fullmatch(str(name))
    if found is None or is_stated(variable.attrs.get("units")):
        return
    word = found[1] or found[2]
    is_angle = taken.base == "degrees"
    if is_angle and word.lower() in ("w", "west", "s", "south"):
        word = f"degrees_{word}"
    size = degrees_in(word) if is_angle else conversion(word, taken.base)
    if size and not np.isclose(size, taken.value):
        warn(
            f"{name!r} has no units attribute, so it was not converted from {word}, as its name "
            f"suggests; set its units attribute to {word!r}"
        )


def amount(value: Any) -> Amount | None:
    """Read ``"30D"``, ``"500km"``, a timedelta or a number with units; None for anything else."""
    if isinstance(value, xr.DataArray) and not value.ndim and value.chunks is None:
        value = without_quantity(value)
        size = unit(value.attrs.get("units"))
        if value.dtype.kind != "m":
            return size and Amount(float(value) * size.value, size.base)
        value = value.values[()]
    if isinstance(value, datetime.timedelta | np.timedelta64 | pd.offsets.Tick):
        return Amount(pd.Timedelta(value) / pd.Timedelta(1, "s"), "s")
    if is_quantity(value):
        value = f"{float(value.magnitude)!r} {value.units:D}".replace(" / ", "/")
    if not isinstance(value, str):
        return None
    if simple := re.fullmatch(r"\s*([-+]?[\d.]+(?:e[-+]?\d+)?)?\s*([A-Za-z_/ °]+(?:-1)?)", value):
        size = unit(simple[2])
        return size and Amount(float(simple[1] or 1) * size.value, size.base)
    if len(_AMOUNT.findall(value)) > 1 or ":" in value:  # "1h30min", "01:30:00"
        try:
            return amount(pd.Timedelta(value))
        except ValueError:
            pass
    return None


def conversion(source: object, target: object) -> float | None:
    """The factor from one unit to another of the same kind; None if either is unknown."""
    have, want = unit(source), unit(target)
    return have.value / want.value if have and want and have.base == want.base else None


def rate_conversion(source: object, amount: object, per: object) -> float:
    """The factor from a rate to `amount` for each `per`, as far as those are known."""
    text = _plain(source)
    if rate := _RATE.fullmatch(text.lower()) if conversion(text, "m/s") else None:
        own, time = (part for part in rate.groups() if part)
    elif rate := _ANY_RATE.fullmatch(text):
        own, time = rate[1] or rate[3], rate[2] or rate[4]
    else:
        speed = conversion(source, "m/s")
        return speed * rate_conversion("m/s", amount, per) if speed else 1.0
    return (conversion(own, amount) or 1.0) * (conversion(per, time) or 1.0)


def in_units(array: xr.DataArray, target: object) -> xr.DataArray:
    """Convert an option's values to `target`, if both state units; warn if that cannot be done."""
    own = array.attrs.get("units")
    factor = conversion(own, target)
    if factor is None and own != target and {own, target}.isdisjoint({None, "", "1"}):
        warn(
            f"{array.name} is in {own!r}, but its numbers are taken to be in {target!r}; convert it"
        )
    if factor is None or factor == 1:
        return array
    return (array * factor).assign_attrs(array.attrs | {"units": target})


def without_quantity(array: xr.DataArray) -> xr.DataArray:
    """Move a pint quantity's units into the attributes."""
    if not is_quantity(array.variable._data):  # `data` would read what is still on disk.
        return array
    return array.copy(data=array.data.magnitude).assign_attrs(units=f"{array.data.units:D}")


def is_quantity(value: Any) -> bool:
    """Whether this is a pint quantity. pint is not imported to find out."""
    return hasattr(value, "magnitude") and hasattr(value, "_REGISTRY")


def product(units: str | None, powers: Mapping[str, int]) -> str:
    """Multiply a CF unit by powers of others: ``product("K", {"s": -1})`` is ``"K s-1"``."""
    factors = [] if units in (None, "", "1") else [str(units)]
    for name, power in powers.items():
        if power and name != "1":
            base = name if re.fullmatch(r"[A-Za-z_]+", name) else f"({name})"
            factors.append(base if power == 1 else f"{base}{power}")
    return " ".join(factors) or "1"


def squared(unit: str | None) -> str | None:
    """The units of a structure function, written so that both CF and pint read them."""
    if unit in (None, "", "1"):
        return unit
    return f"{unit}^2" if str(unit).isidentifier() else f"({unit})^2"
