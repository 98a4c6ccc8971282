"""The scale of a noise model: a number, an array, a variable's name, or a function of variables."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xsmooth.labels import names, options, units
from xsmooth.labels.variables import in_units, without_quantity


@dataclass(frozen=True)
class Derived:
    """A scale in metres, computed from variables once there is a Dataset to find them in."""

    function: Callable[..., Any]
    sources: Mapping[str, Any]

    def evaluate(self, ds: xr.Dataset | None) -> Any:
        sources = [
            names.lookup(ds, option, source)
            if ds is not None and isinstance(source, str)
            else source
            for option, source in self.sources.items()
        ]
        arrays = [
            in_units(without_quantity(source), "m")
            if isinstance(source, xr.DataArray)
            else np.asarray(source)
            for source in sources
        ]
        scale = xr.apply_ufunc(
            self.function, *arrays, dask="parallelized", output_dtypes=[float], keep_attrs=False
        )
        return scale.assign_attrs(units="m") if isinstance(scale, xr.DataArray) else scale


Scale = Any
"""A number, an array or DataArray, the name of a variable, or a `Derived`."""


def derived(function: Callable[..., Any], **sources: Any) -> Scale:
    """Compute a scale now, or if some source is only a name, later."""
    scale = Derived(function, sources)
    return scale if variables_of(scale) else scale.evaluate(None)


def variables_of(scale: Scale) -> list[Hashable]:
    """The names of the variables that a scale comes from."""
    sources = scale.sources.values() if isinstance(scale, Derived) else [scale]
    return [source for source in sources if isinstance(source, str)]


def check(option: str, scale: Scale) -> None:
    """Refuse a scale that is not positive. Names and lazy arrays are checked when they are read."""
    if isinstance(scale, str | Derived):
        return
    array = without_quantity(xr.DataArray(scale))
    if array.ndim or isinstance(scale, xr.DataArray):
        options.positive_field(option, array)
    else:
        options.positive(option, getattr(scale, "magnitude", scale))


def check_length(option: str, length: Any) -> None:
    """Refuse anything but None, a positive number, or a positive amount such as ``"100s"``."""
    if length is not None:
        amount = units.amount(length)
        options.positive(option, length if amount is None else amount.value)
