"""The one reader of angles: longitudes, latitudes and directions."""

import math
import re
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xsmooth.cf import roles
from xsmooth.core.arrays import Floats
from xsmooth.core.grid.geometry import JITTER
from xsmooth.core.series.transforms import Unwrapped
from xsmooth.core.values import LATITUDE_LIMIT, LONGITUDE_LIMIT

_DIRECTION = re.compile(
    r"heading|course|bearing|azimuth|direction(?!al)|orientation|(\b|_)(cog|w?dir|yaw)(\b|_)"
)


def longitude_unwrapping(ds: xr.Dataset, name: Hashable) -> Unwrapped | None:
    """How to unwrap a variable, if it is a longitude."""
    if not roles.plays(ds, name, roles.LONGITUDE):
        return None
    return Unwrapped(from_zero=declares_from_zero(ds.variables[name].attrs))


def unwrapping(ds: xr.Dataset, name: Hashable) -> Unwrapped | None:
    """How to unwrap a variable, if it is a longitude or a direction."""
    attrs = ds.variables[name].attrs
    unit = str(attrs.get("units", "degrees")).lower()
    title = f"{name} {attrs.get('standard_name', '')}".lower()
    if _DIRECTION.search(title) and re.fullmatch(
        r"deg(ree*s?)?([ _]?t(rue)?)?|°|rad(ians?)?", unit
    ):
        return Unwrapped(2 * math.pi if unit.startswith("rad") else 360.0)
    return longitude_unwrapping(ds, name)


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


def limit(ds: xr.Dataset, name: Hashable) -> float | None:
    """The size beyond which a longitude or a latitude is impossible."""
    if roles.plays(ds, name, roles.LONGITUDE):
        return LONGITUDE_LIMIT
    return LATITUDE_LIMIT if roles.plays(ds, name, roles.LATITUDE) else None


def fold(positions: Floats, period: float) -> Floats:
    """Bring positions within one period of the least; those that then coincide become equal."""
    least = np.nanmin(positions)
    nearly = JITTER * period / positions.size
    folded = least + (positions - least + nearly) % period - nearly
    order = np.argsort(folded)
    ascending = folded[order]
    starts = ~(np.diff(ascending, prepend=-np.inf) < nearly)
    folded[order] = ascending[starts][np.cumsum(starts) - 1]
    return folded


def around_the_globe(longitudes: Floats) -> tuple[Floats, bool]:
    """Return longitudes that do not jump inside their region, and whether they circle the globe."""
    folded = fold(longitudes, 360.0)
    distinct = np.unique(folded[np.isfinite(folded)])
    gaps = np.diff(distinct, append=distinct[0] + 360)
    if distinct.size < 3:
        closes = distinct.size == 2 and np.ptp(gaps) < 1
    else:  # A few missing columns do not open the circle.
        closes = gaps.max() <= max(1.5 * np.sort(gaps)[-2], min(3.5 * np.median(gaps), 20))
    start = distinct[(np.argmax(gaps) + 1) % distinct.size]
    return (longitudes if closes else np.where(folded < start, folded + 360, folded)), bool(closes)
