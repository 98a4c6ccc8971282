"""The look that all pictures share, and the reading of their arguments."""

import textwrap
from collections.abc import Hashable
from typing import Any

import xarray as xr

from xsmooth.cf.checks import listed
from xsmooth.cf.units import without_quantity
from xsmooth.cf.values import as_numbers
from xsmooth.pipelines.objects import UNNAMED

DATA: dict[str, Any] = {"marker": ".", "ms": 3, "ls": "", "color": "0.55", "label": "data"}
FIT: dict[str, Any] = {"color": "C0", "lw": 1.3, "label": "fit"}
BAND: dict[str, Any] = {"color": "C0", "alpha": 0.25, "lw": 0, "label": "95% interval"}
OUTLIERS: dict[str, Any] = {"marker": "x", "ms": 4, "ls": "", "color": "C3", "label": "outliers"}


def new_axes(columns: int = 1, size: tuple[float, float] = (8, 4)) -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "xsmooth.plot needs matplotlib; install the plot extra, xsmooth[plot], "
            'as in pip install ".[plot]" in the checkout'
        ) from error
    return pyplot.subplots(1, columns, figsize=size, layout="constrained")[1]


def label(array: xr.DataArray) -> str:
    """The long name, the standard name or the name, with the units."""
    title = array.attrs.get("long_name") or array.attrs.get("standard_name") or array.name or ""
    units = array.attrs.get("units")
    return textwrap.fill(f"{title} [{units}]" if units not in (None, "", "1") else str(title), 40)


def paired(raw: Any, result: Any, name: Hashable | None) -> tuple[xr.Dataset, xr.Dataset, Hashable]:
    """Both objects as Datasets, and the name of the variable to draw."""
    arrays = [each for each in (raw, result) if isinstance(each, xr.DataArray)]
    if name is None and arrays:
        name = UNNAMED if arrays[0].name is None else arrays[0].name
    raw, result = (
        each.to_dataset(name=name) if isinstance(each, xr.DataArray) else each
        for each in (raw, result)
    )
    common = [each for each in result.data_vars if each in raw and result[each].dtype.kind == "f"]
    fitted = [each for each in common if f"{each}_status" in result] or common
    if name is None and len(fitted) == 1:
        name = fitted[0]
    if name not in common:
        raise ValueError(f"name={name!r} must say which variable to draw, of {listed(common)}")
    return raw, result, name


def numbers(ds: xr.Dataset, name: Hashable, ndim: int) -> xr.DataArray:
    """A variable in memory, without its dimensions of length 1."""
    array = as_numbers(without_quantity(ds[name]))
    spare = [dim for dim, size in array.sizes.items() if size == 1]
    array = array.squeeze(spare[: max(array.ndim - ndim, 0)])
    if array.ndim != ndim:
        raise ValueError(
            f"{name!r} has dimensions {dict(array.sizes)}, but this picture shows {ndim}; "
            "select one series or map in both objects first, with isel or sel"
        )
    return array.compute()
