"""The one reader of map projections: CF's grid mappings, and anything that pyproj takes."""

from collections.abc import Hashable
from typing import Any

import xarray as xr


def reference_system(ds: xr.Dataset, x: Hashable, crs: Any) -> Any:
    """The one given, or that of CF's grid mapping, or None."""
    mapping = ds[x].attrs.get("grid_mapping", ds[x].encoding.get("grid_mapping"))
    if crs is None and mapping not in ds.variables:
        return None
    import pyproj

    try:
        if crs is None or (isinstance(crs, str) and crs in ds.variables):
            return pyproj.CRS.from_cf(ds[crs or mapping].attrs)
        return pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError as error:
        raise ValueError(
            f'crs={crs or mapping!r} is unknown to pyproj ({error}); give one such as "EPSG:32618"'
        ) from None
