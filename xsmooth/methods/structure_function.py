"""The empirical structure function."""

import numbers
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xsmooth.core.arrays import Floats
from xsmooth.core.kriging.empirical import Pairs
from xsmooth.core.series.block import Output
from xsmooth.core.series.reach import Bounds
from xsmooth.core.values import LATITUDE_LIMIT, LONGITUDE_LIMIT
from xsmooth.labels import lags, names, objects, options
from xsmooth.labels.angles import longitude_frame
from xsmooth.labels.axes import Axis
from xsmooth.labels.objects import Labelled, Names
from xsmooth.labels.results import described
from xsmooth.labels.variables import as_numbers
from xsmooth.methods import _series
from xsmooth.methods._editing import measurements, whole_series
from xsmooth.methods._sampling import Sampling
from xsmooth.methods._series import Recipe, Wanted

_BINS = 40
_MOST_BINS = 100_000
_SUMS = ("pairs", "lags", "squares")


def structure_function(
    obj: Labelled,
    dim: Hashable | None = None,
    *,
    bins: Any = None,
    by: Any = None,
    variables: Names = None,
    progress: bool = False,
) -> Any:
    """Half the mean squared difference of samples, by their lag (Hansen and Poulain 1996, eq. 3.4).

    Pairs are formed within each series, and pooled over all of them. The result includes the
    variance of the noise (eq. 4.1). A longitude is unwrapped first.

    Parameters
    ----------
    obj
        A DataArray, Dataset or DataTree. Dask arrays stay lazy.
    dim, by, variables, progress
        As for `spline`.
    bins
        The edges of the bins, as durations or numbers, which on dates are days; a bin holds its
        lower edge. Or a width (``"1h"``, a float), for 40 bins centred on its multiples. Or how
        many bins, of the default width: the paper's 6 hours on dates, else the median step.

    Returns
    -------
    DataArray, Dataset or DataTree
        Along ``lag``, the centres of the bins, with NaN in empty ones. The coordinates ``pairs``
        and ``mean_lag`` describe the pairs in each. Several variables each have ``NAME_pairs``, and
        ``pairs`` is the least of those.

    Examples
    --------
    >>> import xarray as xr, xsmooth as xs
    >>> line = xr.DataArray([0.0, 2.0, 4.0, 6.0], {"t": [0, 1, 2, 3]})
    >>> found = line.smooth.structure_function("t", bins=3)
    >>> found.values, found.pairs.values
    (array([ 2.,  8., 18.]), array([3, 2, 1]))
    """

    def work(ds: xr.Dataset, chosen: Names) -> xr.Dataset:
        sampling = Sampling.of(ds, dim, **whole_series(by, progress))
        axis = sampling.layout.axis
        chosen, edges = measurements(sampling, chosen), _edges(axis, bins)
        sums = {name: _sums(sampling, name, edges) for name in chosen}
        return _labelled(ds, sums, edges, lags.unit_name(axis))

    return objects.apply(obj, work, variables=variables, full=False, suits=objects.has_all(dim))


def _edges(axis: Axis, bins: Any) -> Floats:
    """In the units of the lags."""
    unit = lags.unit_name(axis)
    if bins is None or isinstance(bins, numbers.Integral):
        count = _BINS if bins is None else options.integer("bins", bins, 1, _MOST_BINS)
        return np.arange(0.5, count + 1, dtype=float) * _default_width(axis)
    if not np.ndim(bins):
        lags.check_length("bins", bins)
        return np.arange(0.5, _BINS + 1, dtype=float) * float(lags.length("bins", bins, unit))
    edges = np.array([options.number("bins", lags.length("bins", edge, unit)) for edge in bins])
    if len(edges) < 2 or np.any(np.diff(edges) <= 0):
        raise ValueError(f"bins={bins!r} must be two or more edges, in increasing order")
    return edges


def _default_width(axis: Axis) -> float:
    if axis.is_time:
        return 0.25
    if axis.variable.chunks is None:
        steps = np.abs(np.diff(axis.numbers()))
        if np.any(steps > 0):
            return float(np.median(steps[steps > 0]))
    raise ValueError(f"{axis.name!r} is lazy or has no steps; give the edges or a width with bins=")


def _sums(sampling: Sampling, name: Hashable, edges: Floats) -> xr.Dataset:
    """The `_SUMS` of each bin over all series. Bins travel as targets, whose places are unused."""
    layout, count = sampling.layout, len(edges) - 1
    targets, room = np.zeros(count, layout.axis.variable.dtype), np.full(len(layout.counts), count)
    frame = replace(sampling.frame, targets=targets, room=room)
    sampling = replace(sampling, frame=frame, bounds=Bounds(extrapolate=True))

    unwrap, size = longitude_frame(sampling.ds, name), lags.unit_size(layout.axis)
    is_latitude = names.plays(sampling.ds, name, names.LATITUDE)
    limit = LONGITUDE_LIMIT if unwrap else LATITUDE_LIMIT if is_latitude else None
    method = Pairs(tuple((edges * size).tolist()), unwrap)
    wanted = {
        key: Wanted(Output("values", "targets", column=column), {})
        for column, key in enumerate(_SUMS)
    }
    data = [as_numbers(sampling.ds[name])]
    found = xr.Dataset(_series.fit(sampling, Recipe(method, {}), method, data, (limit,), wanted))
    pooled = found.fillna(0).sum([dim for dim in found.dims if dim != sampling.new_dim])
    pooled = xr.Dataset({key: ("lag", pooled[key].data) for key in _SUMS})
    return pooled.assign(lags=pooled["lags"] / size)


def _labelled(
    ds: xr.Dataset, sums: dict[Hashable, xr.Dataset], edges: Floats, unit: str
) -> xr.Dataset:
    def mean(total: xr.Dataset, key: str) -> Any:
        return (total[key] / total["pairs"].where(total["pairs"] > 0)).data

    def counted(pairs: xr.DataArray) -> tuple[str, Any, dict[str, Any]]:
        return "lag", pairs.astype(np.int64).data, described("pairs of samples in the bin")

    together = xr.concat(list(sums.values()), "variable")
    coords: dict[Hashable, Any] = {
        "lag": ("lag", (edges[:-1] + edges[1:]) / 2, described("lag", unit)),
        "mean_lag": ("lag", mean(together.sum("variable"), "lags"), described("mean lag", unit)),
        "pairs": counted(together["pairs"].min("variable")),
    }
    variables = {}
    for name, own in sums.items():
        title = f"structure function of {ds[name].attrs.get('long_name', name)}"
        attrs = described(title, lags.squared(ds[name].attrs.get("units")))
        variables[name] = "lag", mean(own, "squares"), attrs
        if len(sums) > 1:
            coords[f"{name}_pairs"] = counted(own["pairs"])
    return xr.Dataset(variables, coords)
