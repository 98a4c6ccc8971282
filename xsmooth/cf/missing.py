"""The one reader of missing values: fills and valid ranges, packed or not."""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xsmooth.core.status import warn
from xsmooth.core.values import is_invalid

FILLS = ("_FillValue", "missing_value", "nodata", "nodatavals")
RANGES = ("valid_range", "valid_min", "valid_max")
_ENDS = {"valid_min": -math.inf, "valid_max": math.inf}
_PACKING = ("scale_factor", "add_offset", "_Unsigned")
_WHOLE, _BOXES = 2**22, 5
"""A range is judged on all the values up to this many; beyond that, on so many boxes of them."""


def masked(name: Hashable, variable: xr.Variable, period: float | None = None) -> xr.Variable:
    """Unpack numbers, with NaN for what the attributes call missing; lazily if they are lazy.

    An angle with a `period` that lies outside its range is in the other convention, and stays.
    """
    packing, attrs = _Packing.of(variable), unpacked_ranges(variable)
    fills = [packing.unpack(fill) for key in FILLS for fill in _numbers(attrs.pop(key, ()))]
    if stored := {key: attrs.pop(key) for key in _PACKING if key in attrs}:
        packed = xr.Dataset({"values": (variable.dims, variable.data, stored)})
        variable = xr.decode_cf(packed).variables["values"]
    (low,), (high,) = (_numbers(attrs.get(key, end))[:1] or [end] for key, end in _ENDS.items())
    if len(both := _numbers(attrs.get("valid_range", ()))) == 2:
        low, high = both
    if period is not None:
        low, high = min(low, -period), max(high, period)
    declared = _Declared(name, tuple(filter(math.isfinite, fills)), low, high, packing.step / 2)
    if variable.dtype.kind != "c" and (declared.fills or declared.has_range):
        holds = _elementwise(declared.verdict, bool, *_counts(declared, variable))
        dtype = variable.dtype.newbyteorder("=") if variable.dtype.kind == "f" else float
        variable = _elementwise(declared.apply, dtype, variable, holds)
    return xr.Variable(variable.dims, variable.data, attrs)


def unpacked_ranges(variable: xr.Variable) -> dict[Any, Any]:
    """A variable's attributes, with its valid range in the numbers that it has once unpacked."""
    packing, attrs = _Packing.of(variable), dict(variable.attrs)
    given = {key: np.atleast_1d(attrs[key]) for key in RANGES if _numbers(attrs.get(key, ()))}
    if not given or not packing.applies_to(list(given.values())):
        return attrs
    swapped = {"valid_min": "valid_max", "valid_max": "valid_min"} if packing.scale < 0 else {}
    for key in given:
        del attrs[key]
    for key, ends in given.items():
        ends = np.sort([packing.unpack(end) for end in _numbers(ends)])
        # Half a step of room keeps a value at the limit inside it, however it was rounded.
        key, room = swapped.get(key, key), packing.step / 2
        wider = {"valid_min": ends[0] - room, "valid_max": ends[-1] + room}
        attrs[key] = wider.get(key, np.array(list(wider.values())))
    return attrs


@dataclass(frozen=True)
class _Packing:
    """How a variable is, or was, stored."""

    dtype: np.dtype[Any]
    scale: float
    offset: float

    @classmethod
    def of(cls, variable: xr.Variable) -> "_Packing":
        is_packed = bool(variable.attrs.keys() & _PACKING)
        source = variable.attrs if is_packed else variable.encoding
        dtype = np.dtype(variable.dtype if is_packed else source.get("dtype", variable.dtype))
        if str(source.get("_Unsigned")).lower() == "true" and dtype.kind == "i":
            dtype = np.dtype(f"u{dtype.itemsize}")
        scale, offset = (
            np.ravel(source.get(*pair))[0] for pair in zip(_PACKING, (1, 0), strict=False)
        )
        return cls(dtype, float(scale), float(offset))

    @property
    def step(self) -> float:
        is_plain = (self.scale, self.offset) == (1, 0)
        return abs(self.scale) if self.dtype.kind in "iu" and not is_plain else 0.0

    def unpack(self, number: float) -> float:
        if self.dtype.kind == "u" and number < 0:
            number += 2 ** (8 * self.dtype.itemsize)
        return number * self.scale + self.offset

    def applies_to(self, limits: list[NDArray[Any]]) -> bool:
        """Whether limits are packed, as CF asks. Some files give them unpacked, as floats."""
        if (self.scale, self.offset) == (1, 0) and self.dtype.kind != "u":
            return False
        if self.dtype.kind not in "iu" or all(each.dtype.kind in "iu" for each in limits):
            return True
        numbers, span = np.hstack([_numbers(each) for each in limits]), np.iinfo(self.dtype)
        low, high = sorted([self.unpack(span.min), self.unpack(span.max)])
        return bool(np.all(numbers % 1 == 0) and np.any((numbers < low - 1) | (numbers > high + 1)))


@dataclass(frozen=True)
class _Declared:
    """What a variable's attributes call missing, in unpacked numbers."""

    name: Hashable
    fills: tuple[float, ...]
    low: float
    high: float
    slack: float

    @property
    def has_range(self) -> bool:
        return math.isfinite(self.low) or math.isfinite(self.high)

    def is_fill(self, values: NDArray[Any]) -> NDArray[np.bool_]:
        found = np.zeros(values.shape, bool)
        for fill in self.fills:  # A float32 fill is written with few digits, a huge one with two.
            room = self.slack + abs(fill) * (1e-2 if abs(fill) > 1e30 else 1e-7)
            found |= (values >= np.float64(fill - room)) & (values <= np.float64(fill + room))
        return found

    def is_present(self, values: NDArray[Any]) -> NDArray[np.bool_]:
        return np.isfinite(values) & ~is_invalid(values) & ~self.is_fill(values)

    def is_outside(self, values: NDArray[Any]) -> NDArray[np.bool_]:
        low, high = (np.float64(end) for end in (self.low, self.high))
        beyond = (values < low - 1e-7 * abs(low)) | (values > high + 1e-7 * abs(high))
        return beyond & self.is_present(values)

    def verdict(self, outside: NDArray[Any], present: NDArray[Any]) -> NDArray[np.bool_]:
        """Whether the range holds. One that removes most of the data belongs to other numbers."""
        share = outside / np.maximum(present, 1)
        ends = f"{self.low:g} to {self.high:g}"
        said = f"{share:.0%} of {self.name!r} lies outside its valid range, {ends}"
        if share > 0.5:
            warn(f"{said}, so that range was ignored; correct or remove the attribute")
        elif share > 0.25:
            warn(f"{said}, and counted as missing; if those are data, remove the attribute")
        return np.asarray(share <= 0.5)

    def apply(self, values: NDArray[Any], range_holds: NDArray[np.bool_]) -> NDArray[Any]:
        missing = self.is_fill(values)
        if self.has_range and range_holds.all():
            missing |= self.is_outside(values)
        return np.where(missing, np.nan, values)


def _counts(declared: _Declared, variable: xr.Variable) -> list[xr.Variable]:
    """The values outside the range and in all, in a sample that no chunking changes.

    Every chunk waits for these, so a count of the whole would keep a large array in memory.
    """
    if not declared.has_range:
        return [xr.Variable((), 0)] * 2
    boxes = [variable]
    if variable.size > _WHOLE:
        shape = np.array(variable.shape)
        sides = np.ceil(shape * (_WHOLE / _BOXES**2 / variable.size) ** (1 / variable.ndim))
        corners = np.outer((np.arange(_BOXES) + 0.5) / _BOXES, shape - sides).astype(int)
        boxes = [variable[tuple(map(slice, at, at + sides.astype(int)))] for at in corners]
    tests = declared.is_outside, declared.is_present
    zero = xr.Variable((), 0)
    return [sum((_elementwise(test, bool, box).sum() for box in boxes), zero) for test in tests]


def _elementwise(function: Any, dtype: Any, *variables: xr.Variable) -> xr.Variable:
    return xr.apply_ufunc(function, *variables, dask="parallelized", output_dtypes=[dtype])


def _numbers(attribute: Any) -> list[float]:
    """The numbers in an attribute, which may be text; none if it holds anything else."""
    try:
        parts = attribute.replace(",", " ").split() if isinstance(attribute, str) else attribute
        return [float(part) for part in np.ravel(parts)]
    except (TypeError, ValueError):
        return []
