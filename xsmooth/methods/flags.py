"""The editing that comes before interpolation: bad positions, and spikes."""

import math
from collections.abc import Hashable
from typing import Any

import dask.array
import numpy as np
import xarray as xr

from xsmooth.core.editing_spikes import Spikes
from xsmooth.core.series.block import Output
from xsmooth.core.series.carry import Linear
from xsmooth.core.series.smoothing import GEOGRAPHIC
from xsmooth.core.values import is_invalid
from xsmooth.labels import objects, options, results
from xsmooth.labels.objects import Labelled, Names
from xsmooth.labels.positions import has_positions
from xsmooth.labels.variables import as_numbers
from xsmooth.methods import _series
from xsmooth.methods._editing import edited, measurements, whole_series
from xsmooth.methods._sampling import Sampling
from xsmooth.methods._series import Recipe, Wanted
from xsmooth.methods._tracks import find_tracks, fit_tracks

_FLAGS = Output("outlier", "samples", bool)


def flag_positions(
    ds: xr.Dataset | xr.DataTree,
    max_speed: Any = 2.57,
    *,
    lon: Hashable | None = None,
    lat: Hashable | None = None,
    time: Hashable | None = None,
    x: Hashable | None = None,
    y: Hashable | None = None,
    crs: Any = None,
    by: Any = None,
    progress: bool = False,
) -> Any:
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

    def work(node: xr.Dataset, _: Names) -> xr.Dataset:
        names = {"lon": lon, "lat": lat, "x": x, "y": y, "crs": crs}
        positions, sampling = find_tracks(node, names, time, whole_series(by, progress))
        recipe = Recipe(edited(Linear(), max_speed, sampling.layout.axis, positions), {})
        flags = fit_tracks(sampling, positions, recipe, {"outlier": Wanted(_FLAGS, {})})["outlier"]
        if positions.is_geographic:
            for array, limit in zip((positions.first, positions.second), GEOGRAPHIC, strict=True):
                flags = flags | (_impossible(array, limit) & ~_impossible(array, None))
        flags.attrs = results.outlier_attrs("fix fails the speed test")
        return xr.Dataset({"outlier": flags}, positions.first.coords)

    result = objects.apply(
        ds, work, variables=None, full=False, suits=lambda node: has_positions(node, lon, lat, x, y)
    )
    return result if isinstance(result, xr.DataTree) else result["outlier"]


def flag_spikes(
    obj: Labelled,
    dim: Hashable | None = None,
    *,
    threshold: float = 0.5,
    weight: float = 0.25,
    valid_range: tuple[float | None, float | None] | None = None,
    by: Any = None,
    variables: Names = None,
    full: bool = False,
    progress: bool = False,
) -> Any:
    """Find the spikes in a measurement such as SST (Hansen and Poulain 1996, section 2b).

    The median of the readings at each time is compared with a running mean of the good ones before
    it (eqs. 2.2 and 2.3), and again with one of those after it. It is a spike if it fails both
    ways. So is a reading that lies as far from the median of its own time.

    Parameters
    ----------
    obj
        A DataArray, Dataset or DataTree. Dask arrays stay lazy.
    dim, by, variables, progress
        As for `spline`.
    threshold
        The distance from the running mean at which a value fails. While over 5% of a series is
        rejected, it is widened by a fifth, at most twice; then the status is ``MANY_OUTLIERS``.
    weight
        Of each new value in the running mean, from 0 to 1.
    valid_range
        The least and greatest possible values, either of which may be None.
    full
        Whether to return a Dataset that adds each series' threshold, count and status.

    Returns
    -------
    DataArray, Dataset or DataTree
        Booleans in place of each variable: True where a value is bad, and False where it is good or
        missing.

    Examples
    --------
    >>> import xarray as xr, xsmooth as xs
    >>> sst = xr.DataArray([20.0, 20.1, 24.0, 20.2, 20.1], dims="time")
    >>> sst.smooth.flag_spikes().values
    array([False, False,  True, False, False])
    """
    if not 0 <= options.number("weight", weight) <= 1:
        raise ValueError(f"weight={weight!r} must lie from 0 to 1")
    method = Spikes(options.positive("threshold", threshold), float(weight), _range(valid_range))
    options.boolean("full", full)

    def work(ds: xr.Dataset, chosen: Names) -> xr.Dataset:
        sampling = Sampling.of(ds, dim, **whole_series(by, progress))
        names = measurements(sampling, chosen)
        found: dict[Hashable, xr.Variable] = {}
        for name in names:
            found |= _spikes(sampling, name, method, full)
        return results.merged(sampling.ds, found, names)

    return objects.apply(obj, work, variables=variables, full=full, suits=objects.has_all(dim))


def _range(valid_range: Any) -> tuple[float, float]:
    ends = (None, None) if valid_range is None else valid_range
    if np.shape(ends) == (2,):
        low, high = (-math.inf if ends[0] is None else ends[0]), ends[1]
        low, high = float(low), math.inf if high is None else float(high)
        if low <= high:
            return low, high
    raise ValueError(f"valid_range={valid_range!r} must be a least and a greatest value, in order")


def _spikes(
    sampling: Sampling, name: Hashable, method: Spikes, full: bool
) -> dict[Hashable, xr.Variable]:
    array, dim = as_numbers(sampling.ds[name]), sampling.layout.dim
    # Equal readings at one time all count towards its median: numbering them keeps them apart.
    rows = (dask.array if array.chunks else np).arange(array.sizes[dim])
    used = {"threshold": results.described("threshold of the spike test", array.attrs.get("units"))}
    recipe = Recipe(method, used, {"row": xr.Variable(dim, rows)})
    wanted: dict[Hashable, Wanted] = {name: Wanted(_FLAGS, {})}
    attrs = results.outlier_attrs(f"{name} is a spike or out of range")
    if full:
        extra = _series.diagnostics(f"{name}_", recipe)
        wanted.update(extra.items())
        attrs = results.with_ancillaries(attrs, [str(key) for key in extra])
    found = _series.fit(sampling, recipe, method, [array], (None,), wanted)
    found[name] = found[name] | _impossible(array, None)
    found[name].attrs = attrs
    return found


def _impossible(array: xr.DataArray, limit: float | None) -> xr.Variable:
    return xr.apply_ufunc(
        is_invalid,
        array.variable,
        kwargs={"limit": limit},
        dask="parallelized",
        output_dtypes=[bool],
    )
