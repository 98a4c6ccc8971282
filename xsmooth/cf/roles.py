"""The one reader of what a variable is for: a position, a time, an id, a label, or data."""

import re
from collections.abc import Callable, Collection, Hashable, Iterable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xsmooth.cf import text
from xsmooth.cf.checks import as_list, listed

_UNCERTAINTY = re.compile(r"(^|[^a-z])(err|error|std|stderr|sigma|sd|bnds|bounds)($|[^a-z])")
_LABEL_NAME = re.compile(r"(^|[^a-z])(bnds|bounds|flags?|qc|mask|status|id|index)($|[^a-z])")
_LABEL_ATTRIBUTES = {"flag_values", "flag_masks", "flag_meanings", "cf_role", "instance_dimension"}


@dataclass(frozen=True)
class Role:
    """What a variable is for, and the signs of it from the surest down."""

    description: str
    option: str
    attributes: tuple[tuple[str, str], ...]
    """CF attributes, each with a pattern for its value."""
    plain_name: str
    other_names: str
    """A pattern for names in lower case, without punctuation or a unit in brackets."""

    def is_named(self, name: Hashable) -> bool:
        return bool(re.fullmatch(f"{self.plain_name}|{self.other_names}", simplified(name)))


LONGITUDE = Role(
    "longitude",
    "lon",
    (("standard_name", "longitude"), ("units", r"degrees?[_ ]?(east|e)")),
    "lon",
    r"(gps|location|decimal|nav)?(longitudes?|lons?|long|lng)(deg|degrees|dd|e|east|degreeseast)?",
)
LATITUDE = Role(
    "latitude",
    "lat",
    (("standard_name", "latitude"), ("units", r"degrees?[_ ]?(north|n)")),
    "lat",
    r"(gps|location|decimal|nav)?(latitudes?|lats?)(deg|degrees|dd|n|north|degreesnorth)?",
)
X = Role("x coordinate", "x", (("standard_name", "projection_x_coordinate"),), "x", "easting")
Y = Role("y coordinate", "y", (("standard_name", "projection_y_coordinate"),), "y", "northing")
TIME = Role(
    "time",
    "time",
    (("standard_name", "time"), ("axis", "t")),
    "time",
    r"(gps|utc|base|obs|fix)?(date|datetime|timestamp|times?|juld|t)(utc|gmt)?",
)
IDENTIFIER = Role(
    "track id",
    "by",
    (("cf_role", "(trajectory|timeseries)_id"), ("standard_name", "platform_id")),
    "id",
    r"(traj|trajectory|track|drifter|buoy|float|platform|tag|animal|vessel|station|wmo)"
    r"(id|number|name|code)?|ids|mmsi|imei|ptt|deployid|individuallocalidentifier",
)


def find(obj: xr.Dataset | xr.DataArray, role: Role, among: Iterable[Hashable]) -> Hashable | None:
    """The variable that plays a role, or None. A tie is an error.

    The surest sign that any variable shows makes the shortlist, and later signs narrow it.
    """
    names = [name for name in among if not _UNCERTAINTY.search(str(name).lower())]
    shortlist: list[Hashable] = []
    for shows in _signs(obj, role):
        shortlist = [name for name in shortlist or names if shows(name)] or shortlist
    if len(shortlist) > 1:
        shortlist = [name for name in names if simplified(name) == role.plain_name] or shortlist
    if len(shortlist) > 1:
        raise ValueError(
            f"{listed(shortlist)} could each be the {role.description}; "
            f"name the right one with {role.option}="
        )
    return shortlist[0] if shortlist else None


def require(ds: xr.Dataset, role: Role, given: Hashable | None) -> Hashable:
    """The variable that was named for a role, or else the one with most values found to play it."""
    if given is not None:
        return lookup(ds, role.option, given).name
    for size in sorted({variable.size for variable in ds.variables.values()}, reverse=True):
        found = find(ds, role, [name for name in ds.variables if ds.variables[name].size == size])
        if found is not None:
            return found
    raise ValueError(
        f"found no {role.description} among {listed(ds.variables)}; name it with {role.option}="
    )


def lookup(ds: xr.Dataset, option: str, name: Hashable) -> xr.DataArray:
    """The variable that an option names."""
    if not isinstance(name, Hashable):
        raise TypeError(f"{option} must be the name of a variable, not a {type(name).__name__}")
    if name not in ds.variables:
        raise ValueError(f"{option}={name!r} is not a variable; there are {listed(ds.variables)}")
    return ds[name]


def plays(obj: xr.Dataset | xr.DataArray, name: Hashable, role: Role) -> bool:
    """Whether this variable shows any sign of a role."""
    return find(obj, role, [name]) is not None


def simplified(name: Hashable) -> str:
    """A name in lower case, without punctuation or a unit in brackets."""
    return re.sub(r"[^a-z0-9]", "", re.sub(r"[(\[].*", "", str(name).lower()))


def choose_variables(
    ds: xr.Dataset,
    dims: Collection[Hashable],
    variables: Hashable | Iterable[Hashable] | None,
    spent: Iterable[object] = (),
) -> list[Hashable]:
    """Those named, or else the float variables that have all of `dims` and are measurements.

    `spent` holds the call's axes and options, whose variables are not data.
    """
    exclude = [each.name if isinstance(each, xr.DataArray) else each for each in spent]
    exclude = [each for each in exclude if isinstance(each, Hashable)]
    if variables is not None:
        chosen = list(dict.fromkeys(as_list(variables)))
        for name in chosen:
            found = lookup(ds, "variables", name)
            if missing := [dim for dim in dims if dim not in found.dims]:
                raise ValueError(f"{name!r} has dimensions {found.dims}, without {listed(missing)}")
    else:
        chosen = [
            name
            for name, array in ds.data_vars.items()
            if set(dims) <= set(array.dims) and name not in exclude and is_measurement(ds, name)
        ]
    if not chosen:
        raise ValueError(
            f"there is no float variable along {listed(dims)} among {listed(ds.data_vars)}; "
            "name what to smooth with variables="
        )
    return chosen


def is_measurement(ds: xr.Dataset, name: Hashable) -> bool:
    """Whether a variable holds real numbers, however stored, between which there are others."""
    array = ds[name]
    is_real = array.dtype.kind in "fc" or "scale_factor" in array.attrs or _is_text_field(array)
    return is_real and not is_label(ds, name)


def is_label(ds: xr.Dataset, name: Hashable) -> bool:
    """Whether a variable is bounds, a flag, a mask, an id or a date, whatever its type."""
    attrs = ds.variables[name].attrs
    return bool(
        _LABEL_NAME.search(str(name).lower())
        or _LABEL_ATTRIBUTES & attrs.keys()
        or re.search("(_flag|_mask)$", str(attrs.get("standard_name")))
        or " since " in str(attrs.get("units"))
        or plays(ds, name, IDENTIFIER)
        or name in bounds_names(ds)
    )


def bounds_names(ds: xr.Dataset) -> set[Hashable]:
    """The variables that others name as their cell bounds."""
    return {
        source[key]
        for variable in ds.variables.values()
        for source in (variable.attrs, variable.encoding)
        for key in ("bounds", "climatology")
        if isinstance(source.get(key), str)
    }


def _is_text_field(array: xr.DataArray) -> bool:
    """Whether text in memory holds real numbers, as floats under a row of units do."""
    if array.dtype.kind not in "OSUT" or array.chunks is not None or not array.size:
        return False
    sample = np.asarray(array.values).ravel()[:: 1 + array.size // 1000]
    numbers = text.parse_numbers(sample)
    return text.holds_numbers(sample) and bool(np.any(numbers[np.isfinite(numbers)] % 1))


def _signs(obj: xr.Dataset | xr.DataArray, role: Role) -> list[Callable[[Hashable], object]]:
    variables = obj.variables if isinstance(obj, xr.Dataset) else obj.coords.variables

    def has(key: str, pattern: str) -> Callable[[Hashable], object]:
        return lambda name: re.fullmatch(
            pattern, str(variables[name].attrs.get(key, "")).strip().lower()
        )

    signs = [has(key, pattern) for key, pattern in role.attributes]
    signs.append(lambda name: simplified(name) == role.plain_name)
    signs.append(role.is_named)
    if role is TIME:
        signs.append(lambda name: variables[name].dtype.kind == "M")
        signs.append(has("units", r"\w+ since .*"))
    return signs
