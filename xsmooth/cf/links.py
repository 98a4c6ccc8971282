"""CF's links from one variable to others, which xarray keeps in attributes or in encoding."""

from collections.abc import Hashable

import xarray as xr

BOUNDS = ("bounds", "climatology")
KEYS = (*BOUNDS, "grid_mapping", "cell_measures", "formula_terms", "geometry")


def link(variable: xr.Variable, key: str) -> str:
    found = variable.attrs.get(key, variable.encoding.get(key))
    return found if isinstance(found, str) else ""


def linked(ds: xr.Dataset, *keys: str) -> set[Hashable]:
    """The variables that others name under these keys, as in ``"area: areacello"``."""
    words = (link(each, key).split() for each in ds.variables.values() for key in keys)
    return {word for own in words for word in own if not word.endswith(":")}


def into_attributes(ds: xr.Dataset) -> set[str]:
    """Move the links that are in encoding, so that results inherit them; say which were."""
    moved: set[str] = set()
    for variable in ds.variables.values():
        if own := {key: variable.encoding[key] for key in KEYS if key in variable.encoding}:
            variable.attrs = own | variable.attrs
            variable.encoding = {k: v for k, v in variable.encoding.items() if k not in own}
            moved |= own.keys()
    return moved


def into_encoding(ds: xr.Dataset, keys: set[str]) -> None:
    """Move these links back."""
    for variable in ds.variables.values():
        if own := {key: variable.attrs[key] for key in keys if key in variable.attrs}:
            variable.encoding = variable.encoding | own
            variable.attrs = {k: v for k, v in variable.attrs.items() if k not in own}
