"""Smooth a longitude along one dimension, without its jump at the dateline."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from xsmooth.cf.angles import declares_from_zero
from xsmooth.core.values import FILL, LONGITUDE_LIMIT, is_invalid


def unwrapped(values: xr.Variable, dim: Hashable) -> xr.Variable:
    """Add the whole turns that make a longitude continuous along `dim`."""
    return xr.apply_ufunc(
        _unwrap,
        values if values.chunks is None else values.chunk({dim: -1}),
        input_core_dims=[[dim]],
        output_core_dims=[[dim]],
        dask="parallelized",
        output_dtypes=[values.dtype],
    )


def rewrapped(smoothed: xr.Variable, like: xr.DataArray, dim: Hashable) -> xr.Variable:
    """Bring a longitude back to 0..360 or −180..180, whichever each series of `like` used."""
    beyond = (like.variable > 180) & (like.variable <= LONGITUDE_LIMIT)
    west = (beyond.any([dim]) | declares_from_zero(like.attrs)) * 180 - 180
    return ((smoothed - west) % 360 + west).astype(smoothed.dtype)


def _unwrap(values: np.ndarray) -> np.ndarray:
    invalid = is_invalid(values, LONGITUDE_LIMIT)
    known = np.isfinite(values) & ~invalid
    latest = np.maximum.accumulate(known * np.arange(values.shape[-1]), axis=-1)
    held = np.take_along_axis(np.where(known, values, np.nan), latest, -1)
    turns = np.nancumsum(np.round(np.diff(held, prepend=np.nan) / 360), axis=-1)
    return np.where(invalid, FILL, values - 360 * turns).astype(values.dtype)
