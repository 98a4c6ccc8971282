"""Make a result ready for Zarr and netCDF."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from xsmooth.cf.values import mapped, plain

_TIME_ENCODING = ("units", "calendar", "dtype", "_FillValue")
_LINKS = ("bounds", "grid_mapping")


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
