"""Find longitude, latitude, time and ids under the names that people give them."""

import re
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass

import xarray as xr

from xsmooth.labels.options import listed

_UNCERTAINTY = re.compile(r"(^|[^a-z])(err|error|std|stderr|sigma|sd|bnds|bounds)($|[^a-z])")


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
