"""Speed editing of positions."""

from collections.abc import Hashable
from typing import Unpack, overload

import xarray as xr

from xsmooth.cf.aliases import Divider, Projection, Speed
from xsmooth.cf.positions import TrackNames
from xsmooth.methods.keywords import PositionKeywords
from xsmooth.pipelines.options import Placement, Request
from xsmooth.pipelines.tracks import editing


@overload
def flag_positions(
    ds: xr.Dataset, max_speed: Speed = ..., **names: Unpack[PositionKeywords]
) -> xr.DataArray: ...
@overload
def flag_positions(
    ds: xr.DataTree, max_speed: Speed = ..., **names: Unpack[PositionKeywords]
) -> xr.DataTree: ...
def flag_positions(
    ds: xr.Dataset | xr.DataTree,
    max_speed: Speed = 2.57,
    *,
    lon: Hashable | None = None,
    lat: Hashable | None = None,
    time: Hashable | None = None,
    x: Hashable | None = None,
    y: Hashable | None = None,
    crs: Projection | None = None,
    by: Divider | None = None,
    progress: bool = False,
) -> xr.DataArray | xr.DataTree:
    """Find the fixes that a drifter cannot have reached (Hansen and Poulain 1996, section 2a).

    Each track is swept forward and backward, and a fix fails if it is too far from the last good
    one. In each run of fixes that fail either way, the sweep that keeps more decides.

    Parameters
    ----------
    ds
        A Dataset of one or more tracks in any layout, or a DataTree. Dask arrays stay lazy.
    max_speed
        In m/s, or with its unit, such as ``"3kt"``. The default is the paper's 5 knots.
    lon, lat, time, x, y, crs, by, progress
        As for `track`.

    Returns
    -------
    DataArray or DataTree
        ``outlier``: True where a fix is bad or off the globe, False where it is good or missing.

    References
    ----------
    - Hansen and Poulain (1996), doi:10.1175/1520-0426(1996)013<0900:QCAIOW>2.0.CO;2

    Examples
    --------
    >>> import xsmooth as xs
    >>> ds = xs.synthetic.drifters(1, 50, outliers=0)
    >>> ds["lat"][20] += 1
    >>> ds.smooth.flag_positions().values.nonzero()[0]
    array([20])
    """
    if isinstance(ds, xr.DataArray):
        raise TypeError("flag_positions needs both coordinates; call it on the Dataset")
    names = TrackNames(lon, lat, time, x, y, crs)
    return editing.too_fast(ds, max_speed, names, Placement(by), Request(progress=progress))
