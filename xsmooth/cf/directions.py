"""What the names of a variable say about whether it is a direction."""

import re
from collections.abc import Hashable

import xarray as xr

from xsmooth.cf import units

_STANDARD = re.compile(
    r"(\w+_)?((to|from)_direction(_at_\w+)?|azimuth_angle)|direction_of_\w+"
    r"|platform_(course|heading|orientation|yaw(_angle|_fore_\w+)?)"
)
_DIRECTION = re.compile(
    r"\b(\w*(heading|bearing|azimuth|direction)s?|(true|gps|ground)?course|orientation|yaw|hdg|hdt"
    r"|cog|azi?m?|drct|dd|d[pm]|[mp]?wd|twd|awd|vmdr|\w*dir|dir[a-z]?)\b"
)
_STATISTIC = (
    "spread(ing)?|width|std|stdev|dev|sd|sigma|deviation|err(or)?|stderr|accuracy|uncertainty|rms"
)
_OTHER_QUANTITY = re.compile(rf"\b({_STATISTIC}|rate|nadir|zenith|elevation|latitude|longitude)\b")
_OF_A_STATISTIC = re.compile(rf"\b({_STATISTIC})$")
_CLAUSE = re.compile(r"[,;:()\[\]]| (?:-|at|in|over|from|with|relative) ")


def is_standard(variable: xr.Variable) -> bool:
    return bool(_STANDARD.fullmatch(str(variable.attrs.get("standard_name", "")).strip()))


def is_named(name: Hashable, variable: xr.Variable) -> bool:
    """Whether a name, a title or the unit speaks of a direction, and not of its spread or the like.

    A title's first clause names the quantity. A later one, such as "at 10 m elevation", only
    describes it, unless it ends in a statistic.
    """
    attrs = variable.attrs
    first, *later = map(_words, _CLAUSE.split(str(attrs.get("long_name", ""))))
    subject = f"{_words(name)} {_words(attrs.get('standard_name', ''))} {first}"
    if _OTHER_QUANTITY.search(subject) or any(map(_OF_A_STATISTIC.search, later)):
        return False
    return bool(
        _DIRECTION.search(" ".join([subject, *later])) or units.is_compass(attrs.get("units"))
    )


def _words(title: object) -> str:
    spaced = re.sub("(?<=[a-z])(?=[A-Z])", " ", str(title))
    return re.sub("[^a-z]+", " ", spaced.lower()).strip()
