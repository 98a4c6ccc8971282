"""Recognise the variables that go around a circle."""

import math
import re
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xsmooth.core.series.frames import Unwrapped
from xsmooth.labels import names

_DIRECTION = re.compile(
    r"heading|course|bearing|azimuth|direction(?!al)|orientation|(\b|_)(cog|w?dir|yaw)(\b|_)"
)


def longitude_frame(ds: xr.Dataset, name: Hashable) -> Unwrapped | None:
    """How to unwrap a variable, if it is a longitude."""
    if not names.plays(ds, name, names.LONGITUDE):
        return None
    return Unwrapped(from_zero=declares_from_zero(ds.variables[name].attrs))


def angle_frame(ds: xr.Dataset, name: Hashable) -> Unwrapped | None:
    """How to unwrap a variable, if it is a longitude or a direction."""
    attrs = ds.variables[name].attrs
    unit = str(attrs.get("units", "degrees")).lower()
    title = f"{name} {attrs.get('standard_name', '')}".lower()
    if _DIRECTION.search(title) and re.fullmatch(
        r"deg(ree*s?)?([ _]?t(rue)?)?|°|rad(ians?)?", unit
    ):
        return Unwrapped(2 * math.pi if unit.startswith("rad") else 360.0)
    return longitude_frame(ds, name)


def declares_from_zero(attrs: Mapping[Any, Any]) -> bool:
    """Whether a longitude's attributes show the convention 0..360."""
    keys = ("valid_min", "valid_max", "valid_range", "actual_range")
    try:
        limits = np.hstack(
            [[], *(np.asarray(attrs[key], dtype=float) for key in keys if key in attrs)]
        )
    except ValueError:
        return False
    return bool(limits.size and limits.min() >= 0 and 180 < limits.max() <= 360)
