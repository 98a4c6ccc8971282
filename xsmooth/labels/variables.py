"""Choose the variables to smooth, and read them, or an option's values, as plain numbers."""

import re
from collections.abc import Collection, Hashable, Iterable
from typing import Any

import numpy as np
import xarray as xr

from xsmooth.core.status import warn
from xsmooth.labels import names, text, units
from xsmooth.labels.axes import mapped, peek, plain
from xsmooth.labels.options import listed

_PACKING = ("_FillValue", "missing_value", "scale_factor", "add_offset")
_VALID_RANGE = ("valid_range", "valid_min", "valid_max")
_LABEL_NAME = re.compile(r"(^|[^a-z])(bnds|bounds|flags?|qc|mask|status|id|index)($|[^a-z])")
_LABEL_ATTRIBUTES = {"flag_values", "flag_masks", "flag_meanings", "cf_role", "instance_dimension"}


def as_list(value: Hashable | Iterable[Hashable]) -> list[Hashable]:
    """One name or several, as a list."""
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def choose_variables(
    ds: xr.Dataset,
    dims: Collection[Hashable],
    variables: Hashable | Iterable[Hashable] | None,
    exclude: Collection[Hashable] = (),
) -> list[Hashable]:
    """Those named, or else the float variables that have all of `dims` and are measurements."""
    if variables is not None:
        chosen = list(dict.fromkeys(as_list(variables)))
        for name in chosen:
            found = names.lookup(ds, "variables", name)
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
        or names.plays(ds, name, names.IDENTIFIER)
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


def as_numbers(array: xr.DataArray) -> xr.DataArray:
    """The array as floats or complex numbers: float32 stays, packing and text are decoded.

    Text that is no number becomes a fill, for `xsmooth.core.values.is_invalid` to count.
    """
    variable = plain(array.variable)
    if variable.dtype.kind in "OSUT":
        sample = peek(variable)
        if not text.holds_numbers(sample):
            example = sample.flat[sample.size // 2]
            raise TypeError(f"{array.name!r} holds text such as {example!r}; it must hold numbers")
        variable = mapped(variable, text.parse_numbers, float)
    elif variable.dtype.kind not in "biufc":
        raise TypeError(f"{array.name!r} holds {variable.dtype}; it must hold numbers")
    if variable.attrs.keys() & _PACKING:
        stored = xr.Dataset({"values": (variable.dims, variable.data, variable.attrs)})
        variable = xr.decode_cf(stored, decode_times=False, decode_timedelta=False).variables[
            "values"
        ]
    # A packed variable states its valid range in packed numbers, which would hide the result.
    stale = _VALID_RANGE if variable.encoding.keys() & {"scale_factor", "add_offset"} else ()
    attrs = {key: value for key, value in variable.attrs.items() if key not in stale}
    dtype = variable.dtype.newbyteorder("=")
    if dtype not in (np.float32, np.complex64, np.complex128):
        dtype = np.dtype(float)
    data = variable.data.astype(dtype, copy=False)
    return xr.DataArray(xr.Variable(variable.dims, data, attrs), array.coords, name=array.name)


def companion(ds: xr.Dataset, option: str, value: Any, like: xr.DataArray) -> xr.DataArray:
    """Read an option that has a value for each sample or series, so that it broadcasts to `like`.

    It may be a variable's name, a DataArray, or an array with the shape of `like`.
    """
    if isinstance(value, str):
        value = names.lookup(ds, option, value)
    elif not isinstance(value, xr.DataArray):
        if np.shape(value) not in ((), like.shape):
            raise ValueError(
                f"{option} has shape {np.shape(value)}, not {like.shape}; "
                "give a DataArray, whose dimensions have names"
            )
        data = value if units.is_quantity(value) else np.asarray(value)
        value = xr.DataArray(data, dims=like.dims[: np.ndim(value)])
    if extra := [dim for dim in value.dims if dim not in like.dims]:
        raise ValueError(
            f"{option} varies along {listed(extra)}, but may vary only along {listed(like.dims)}"
        )
    try:
        xr.align(like, value, join="exact", copy=False)
    except ValueError as error:
        raise ValueError(f"{option} does not line up with the data: {error}") from None
    return as_numbers(without_quantity(value).rename(option))


def in_units(array: xr.DataArray, target: object) -> xr.DataArray:
    """Convert an option's values to `target`, if both state units; warn if that cannot be done."""
    own = array.attrs.get("units")
    factor = units.conversion(own, target)
    if factor is None and own != target and {own, target}.isdisjoint({None, "", "1"}):
        warn(
            f"{array.name} is in {own!r}, but its numbers are taken to be in {target!r}; convert it"
        )
    if factor is None or factor == 1:
        return array
    return (array * factor).assign_attrs(array.attrs | {"units": target})


def without_quantity(array: xr.DataArray) -> xr.DataArray:
    """Move a pint quantity's units into the attributes."""
    if not units.is_quantity(array.variable._data):  # `data` would read what is still on disk.
        return array
    return array.copy(data=array.data.magnitude).assign_attrs(units=f"{array.data.units:D}")


def _is_text_field(array: xr.DataArray) -> bool:
    """Whether text in memory holds real numbers, as floats under a row of units do."""
    if array.dtype.kind not in "OSUT" or array.chunks is not None or not array.size:
        return False
    sample = np.asarray(array.values).ravel()[:: 1 + array.size // 1000]
    numbers = text.parse_numbers(sample)
    return text.holds_numbers(sample) and bool(np.any(numbers[np.isfinite(numbers)] % 1))
