"""The one reader of angles: longitudes, latitudes and directions."""

import re
from collections.abc import Hashable

import numpy as np
import xarray as xr

from xsmooth.cf import missing, roles, units
from xsmooth.core.arrays import Floats
from xsmooth.core.grid.geometry import JITTER
from xsmooth.core.series.transforms import Unwrapped
from xsmooth.core.status import warn
from xsmooth.core.values import LATITUDE_LIMIT, LONGITUDE_LIMIT

_STANDARD_DIRECTION = re.compile(
    r"(\w+_)?((to|from)_direction(_at_\w+)?|azimuth_angle)|direction_of_\w+"
    r"|platform_(course|heading|orientation|yaw(_angle|_fore_\w+)?)"
)
_DIRECTION = re.compile(
    r"\b(\w*(heading|bearing|azimuth|direction)s?|(true|gps|ground)?course|orientation|yaw|hdg|hdt"
    r"|cog|azi?m?|drct|dd|d[pm]|[mp]?wd|twd|awd|vmdr|\w*dir|dir[a-z]?)\b"
)
_NOT_A_DIRECTION = re.compile(
    r"\b(spread(ing)?|width|std|stdev|sd|sigma|deviation|err(or)?|stderr|accuracy|uncertainty"
    r"|rms|rate|nadir|zenith|elevation)\b"
)


def geographic_role(name: Hashable, variable: xr.Variable) -> roles.Role | None:
    """Longitude or latitude, if the variable is one."""
    return next((r for r in (roles.LONGITUDE, roles.LATITUDE) if r.fits(name, variable)), None)


def degrees_in(variable: xr.Variable) -> float:
    """In one unit of an angle; negative if it counts west or south. No units mean degrees."""
    return units.degrees_in(variable.attrs.get("units")) or 1.0


def limit(ds: xr.Dataset, name: Hashable) -> float | None:
    """The size beyond which a longitude or a latitude is impossible."""
    variable = ds.variables[name]
    limits = {roles.LONGITUDE: LONGITUDE_LIMIT, roles.LATITUDE: LATITUDE_LIMIT}
    role = geographic_role(name, variable)
    return limits[role] / abs(degrees_in(variable)) if role else None


def read(name: Hashable, variable: xr.Variable) -> Unwrapped | None:
    """How a variable goes round its circle, if it is a longitude or a direction."""
    period = 360 / abs(degrees_in(variable))
    if roles.LONGITUDE.fits(name, variable):
        return Unwrapped(period, declares_from_zero(variable))
    unit, standard = variable.attrs.get("units"), str(variable.attrs.get("standard_name", ""))
    is_angular = units.degrees_in(unit) is not None
    if _STANDARD_DIRECTION.fullmatch(standard.strip()):
        is_direction = is_angular or not units.is_stated(unit)
    else:
        is_direction = is_angular and _is_named_direction(name, variable)
    return Unwrapped(period, declares_from_zero(variable), True) if is_direction else None


def read_for_smoothing(name: Hashable, variable: xr.Variable) -> Unwrapped | None:
    """The same, with a warning for values that look like a direction but do not say so."""
    angle = read(name, variable)
    if angle is None and is_doubtful(name, variable) and variable.chunks is None and variable.ndim:
        values = np.asarray(variable.values)
        if values.dtype.kind in "iuf" and not np.any((values < -180) | (values > 360)):
            values = values[np.isfinite(values)].astype(float)
            if np.any(abs(np.diff(values)) > 270):
                warn(
                    f"{name!r} jumps as a direction does, but has no units, so it was taken as "
                    'plain numbers; if it is one, set its units attribute to "degree"'
                )
    return angle


def is_doubtful(name: Hashable, variable: xr.Variable) -> bool:
    """Whether only its name suggests that a variable is a direction."""
    return not units.is_stated(variable.attrs.get("units")) and _is_named_direction(name, variable)


def declares_from_zero(variable: xr.Variable) -> bool:
    """Whether an angle's attributes show the convention 0..360."""
    attrs = missing.unpacked_ranges(variable)
    given = [attrs[key] for key in (*missing.RANGES, "actual_range") if key in attrs]
    try:
        limits = np.hstack([[], *(np.asarray(each, dtype=float) for each in given)])
    except ValueError:
        return False
    limits *= abs(degrees_in(variable))
    return bool(limits.size and limits.min() > -1 and 181 < limits.max() < 361)


def fold(positions: Floats, period: float) -> Floats:
    """Bring positions within one period of the least; those that then coincide become equal."""
    least, steps = np.nanmin(positions), np.diff(np.unique(positions[np.isfinite(positions)]))
    nearly = JITTER * min(np.median(steps) if steps.size else np.inf, period / positions.size)
    folded = positions - period * np.floor((positions - least + nearly) / period)
    order = np.argsort(folded)
    ascending = folded[order]
    starts = ~(np.diff(ascending, prepend=-np.inf) < nearly)
    folded[order] = ascending[starts][np.cumsum(starts) - 1]
    return folded


def western_edge(longitudes: Floats, period: float) -> float | None:
    """The middle of the widest gap between longitudes, or None if they circle the globe."""
    distinct = np.unique(fold(longitudes[np.isfinite(longitudes)], period))
    gaps = np.diff(distinct, append=distinct[0] + period)
    if distinct.size < 3:
        closes = distinct.size == 2 and np.ptp(gaps) < period / 360
    else:  # A few missing columns do not open the circle.
        closes = gaps.max() <= max(1.5 * np.sort(gaps)[-2], min(3.5 * np.median(gaps), period / 18))
    widest = np.argmax(gaps)
    edge = distinct[widest] + gaps[widest] / 2 - period * (widest == distinct.size - 1)
    return None if closes else float(edge)


def east_of(edge: float, longitudes: Floats, period: float) -> Floats:
    """Longitudes within one turn east of an edge."""
    return longitudes - period * np.floor((longitudes - edge) / period)


def _is_named_direction(name: Hashable, variable: xr.Variable) -> bool:
    titles = (name, variable.attrs.get("long_name", ""), variable.attrs.get("standard_name", ""))
    text = re.sub("(?<=[a-z])(?=[A-Z])", " ", " ".join(map(str, titles)))
    words = re.sub("[^a-z]+", " ", text.lower())
    is_named = _DIRECTION.search(words) or units.is_compass(variable.attrs.get("units"))
    return bool(is_named and not _NOT_A_DIRECTION.search(words))
