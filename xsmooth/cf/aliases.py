"""What the public functions accept, by name."""

import datetime
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, Protocol, TypeAlias, TypeVar

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike


class Quantity(Protocol):
    """A pint quantity."""

    magnitude: Any
    units: Any


class ReferenceSystem(Protocol):
    """One of pyproj's, cartopy's or rasterio's."""

    def to_wkt(self) -> str: ...


Labelled: TypeAlias = xr.DataArray | xr.Dataset | xr.DataTree
Same = TypeVar("Same", xr.DataArray, xr.Dataset, xr.DataTree)
"""The kind of object that a call was given."""
Container = TypeVar("Container", xr.Dataset, xr.DataTree)
Names: TypeAlias = Hashable | Iterable[Hashable] | None
Along: TypeAlias = Hashable | Mapping[Any, Hashable] | None
"""One axis: a dimension, a coordinate, or ``{dimension: coordinate}``."""
Length: TypeAlias = str | float | datetime.timedelta | np.timedelta64 | Quantity | xr.DataArray
"""A distance along an axis: ``"6h"``, ``"500km"``, or a number in the units of the axis."""
Lengths: TypeAlias = Length | Sequence[Length] | Mapping[Any, Length]
"""One length for all axes, or one for each."""
Speed: TypeAlias = str | float | Quantity
Field: TypeAlias = str | xr.DataArray | Quantity | ArrayLike
"""A value for each sample: the name of a variable, an array, or one number for all."""
PerSeries: TypeAlias = float | xr.DataArray
"""One number, or one for each series or map."""
Targets: TypeAlias = Length | datetime.datetime | ArrayLike
"""A step, or positions."""
Divider: TypeAlias = str | xr.DataArray | ArrayLike | Sequence[xr.DataArray]
"""An id for each sample or a count for each series, or the names of such variables."""
Orders: TypeAlias = int | Mapping[Any, int]
"""A whole number, or one for each axis by name."""
Projection: TypeAlias = str | int | Mapping[str, Any] | ReferenceSystem
