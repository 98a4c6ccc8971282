"""Name and describe results by the CF conventions, and make them ready to store."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from xsmooth.core.status import STATUS_DTYPE, Status
from xsmooth.labels import units
from xsmooth.labels.axes import mapped, plain

Attrs = dict[str, Any]

_RANGES = ("actual_range", "valid_range", "valid_min", "valid_max")
_TIME_ENCODING = ("units", "calendar", "dtype", "_FillValue")
_LINKS = ("bounds", "grid_mapping")


def derivative_attrs(attrs: Mapping[str, Any], name: Hashable, per: Mapping[str, int]) -> Attrs:
    """Describe a derivative; `per` maps the unit of each axis to how often it divides."""
    order = sum(per.values())
    if not order:
        return dict(attrs)
    stale = (*_RANGES, "standard_name", "cell_methods", "units_metadata")
    result = {key: value for key, value in attrs.items() if key not in stale}
    prefix = "derivative" if order == 1 else f"derivative {order}"
    result["long_name"] = f"{prefix} of {_title(attrs, name)}"
    result["units"] = units.product(attrs.get("units"), {unit: -n for unit, n in per.items()})
    return result


def stderr_attrs(attrs: Mapping[str, Any], name: Hashable) -> Attrs:
    """Describe the standard error of a result that has these attributes."""
    result = described(f"standard error of {_title(attrs, name)}", attrs.get("units"))
    if "standard_name" in attrs and " " not in attrs["standard_name"]:
        result["standard_name"] = f"{attrs['standard_name']} standard_error"
    if "units_metadata" in attrs:
        result["units_metadata"] = attrs["units_metadata"].replace("on_scale", "difference")
    return result


def status_attrs() -> Attrs:
    """Describe a variable of `Status` bits, whose type must be `STATUS_DTYPE`."""
    return {
        "long_name": "status of the fit",
        "standard_name": "status_flag",
        "flag_masks": np.array([flag.value for flag in Status], dtype=STATUS_DTYPE),
        "flag_meanings": " ".join(str(flag.name).lower() for flag in Status),
    }


def outlier_attrs(long_name: str = "sample is an outlier") -> Attrs:
    """Describe a boolean that is True where a sample is bad."""
    values = np.array([0, 1], dtype=np.int8)
    return {"long_name": long_name, "flag_values": values, "flag_meanings": "good outlier"}


def described(long_name: str, unit: str | None = "1") -> Attrs:
    """The attributes of a diagnostic."""
    return {"long_name": long_name} if unit is None else {"long_name": long_name, "units": unit}


def with_ancillaries(attrs: Mapping[str, Any], companions: list[str]) -> Attrs:
    """Add to a variable's ``ancillary_variables``."""
    known = str(attrs.get("ancillary_variables", "")).split()
    return {**attrs, "ancillary_variables": " ".join(dict.fromkeys(known + companions))}


def merged(
    ds: xr.Dataset, results: Mapping[Hashable, xr.Variable], replaced: list[Hashable]
) -> xr.Dataset:
    """Put results in a Dataset. Unless `replaced`, a variable in their way becomes NAME_input."""
    for name in results:
        if name in ds.variables and name not in replaced:
            ds = _set_aside(ds, name)
    coordinates = {name: results[name] for name in results if name in ds.coords}
    variables = {name: results[name] for name in results if name not in ds.coords}
    return ds.assign_coords(coordinates).assign(variables)


def storable(ds: xr.Dataset) -> xr.Dataset:
    """Drop stale encoding and make chunks regular, so that Zarr and netCDF take the result.

    Neither format can hold a slash in a name, nor text with NaN in it, so those are mended too.
    """
    result = ds.copy()
    result.encoding = {}
    for name, variable in ds.variables.items():
        is_time = variable.dtype.kind in "mMO" and "units" in variable.encoding
        kept = _LINKS + _TIME_ENCODING * is_time
        is_number = isinstance(variable.dtype, np.dtype) and variable.dtype.kind in "biufc"
        if name not in ds.xindexes and (variable.chunks or not is_number):  # Assigning is slow.
            result[name] = _regular(_with_plain_text(variable))
        elif isinstance(variable.dtype, pd.DatetimeTZDtype):
            result[name] = plain(variable)
        encoding = {key: variable.encoding[key] for key in kept if key in variable.encoding}
        result.variables[name].encoding = encoding
    for name in [name for name in ds.variables if isinstance(name, str) and "/" in name]:
        result.variables[name].attrs = {"long_name": name} | ds.variables[name].attrs
        result = result.rename({name: name.replace("/", "_per_")})
    return result


def _title(attrs: Mapping[str, Any], name: Hashable) -> str:
    return str(attrs.get("long_name", name))


def _set_aside(ds: xr.Dataset, name: Hashable) -> xr.Dataset:
    aside = f"{name}_input"
    return (_set_aside(ds, aside) if aside in ds.variables else ds).rename_vars({name: aside})


def _with_plain_text(variable: xr.Variable) -> xr.Variable:
    variable = plain(variable)
    if variable.dtype != object or (variable.chunks and "calendar" in variable.encoding):
        return variable
    return mapped(variable, _blank_for_missing, object)


def _blank_for_missing(values: NDArray[Any]) -> NDArray[Any]:
    values = np.asarray(values, dtype=object)
    missing = np.asarray(pd.isna(values))
    kind = pd.api.types.infer_dtype(values[~missing])
    if kind in ("string", "empty", "boolean", "mixed-integer"):
        return np.where(missing, "", values if kind == "string" else values.astype(str)).astype("O")
    return values


def _regular(variable: xr.Variable) -> xr.Variable:
    """Zarr needs equal chunks, of which only the last may be shorter."""
    uneven = {
        dim: max(-(-sum(sizes) // len(sizes)), 1)
        for dim, sizes in zip(variable.dims, variable.chunks or (), strict=False)
        if len(set(sizes[:-1])) > 1 or sizes[-1] > sizes[0] or (len(sizes) > 1 and not sizes[-1])
    }
    return variable.chunk(uneven) if uneven else variable
