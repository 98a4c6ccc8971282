"""Try a method on the user's own data."""

from functools import partial
from typing import Any, overload

import xarray as xr

from xsmooth.cf import checks
from xsmooth.cf.aliases import Field, Labelled, Lengths, Names
from xsmooth.cf.positions import TrackNames, has_positions
from xsmooth.methods.dispatch import chosen
from xsmooth.pipelines import objects
from xsmooth.pipelines.options import Request
from xsmooth.pipelines.validation import Validation


@overload
def validate(
    obj: xr.DataArray | xr.Dataset,
    dim: Names = ...,
    method: str | None = ...,
    *,
    gap: Lengths | None = ...,
    groups: Field | None = ...,
    seed: int = ...,
    **options: Any,
) -> xr.Dataset: ...
@overload
def validate(
    obj: xr.DataTree,
    dim: Names = ...,
    method: str | None = ...,
    *,
    gap: Lengths | None = ...,
    groups: Field | None = ...,
    seed: int = ...,
    **options: Any,
) -> xr.DataTree: ...
def validate(
    obj: Labelled,
    dim: Names = None,
    method: str | None = None,
    *,
    gap: Lengths | None = None,
    groups: Field | None = None,
    seed: int = 0,
    **options: Any,
) -> xr.Dataset | xr.DataTree:
    """Hide some of the data, fit the rest, and score the fit beside linear interpolation.

    The errors are those at hidden observations, so they include the noise and the outliers of
    those. What is hidden depends on the data, `gap`, `groups`, ``at`` and `seed` alone, so
    methods can be compared.

    Parameters
    ----------
    obj
        Tracks, series, stations or grids. Dask arrays stay lazy.
    dim, method
        As for ``obj.smooth(dim, method)``: with neither, tracks go to `track`; one axis goes to
        `spline`, and several to `dct`. Stations need ``"kriging"``, ``"lowpass"`` or ``"fill"``.
    gap
        A whole number is a count: of samples in a row, of cells across a square, or of neighbouring
        points. Anything else is a length, such as ``"12h"`` or ``"500km"``. About a fifth is then
        hidden; a gap that would take over half hides nothing, with a warning. By default the
        gaps are like the data's own. A series that has none loses single samples. Over several
        axes, what is hidden lies as far from the rest as the places to be filled do: those of
        ``at`` if it is given, or the gaps, or else places spread evenly over the data's hull.
    groups
        Labels, or the name of a variable or a dimension, such as that of stations, casts or lines.
        A fifth of the groups is hidden whole, in place of gaps. Lazy labels are read at once.
    seed
        Chooses where the gaps lie.
    **options
        Those of the method.

    Returns
    -------
    Dataset or DataTree
        For each series or map: ``mean_error`` and ``rms_error``, for tracks in metres; the same of
        linear interpolation, ``linear_mean_error`` and ``linear_rms_error``; ``coverage``, the
        share within the 95% interval of the standard error and the noise together;
        ``interval_score``, the mean width of that interval plus 40 times the mean distance by
        which it misses, so that lower is better; and ``n_hidden``. A sample that the method leaves
        unfilled counts in none. With several variables, each name follows the variable's.

    Examples
    --------
    >>> import xsmooth as xs
    >>> drifter = xs.synthetic.drifters(1, step="1h", inertial=0.2, release=(0, 40), outliers=0)
    >>> scores = drifter.smooth.validate(gap="12h")
    >>> (scores.rms_error < 0.7 * scores.linear_rms_error).item()
    True
    """
    name, smooth = chosen(obj, dim, method, options)
    job = Validation(smooth, options, gap, seed, groups, errors_have_noise=name == "fill")
    request = Request(options.get("variables"), full=True)
    if name == "track":
        names = TrackNames(*map(options.get, TrackNames._fields))
        return objects.apply(obj, job.of_tracks, request, partial(has_positions, names=names))
    is_map = (
        name == "dct" and dim is None and any(len(each.dims) > 1 for each in objects.nodes(obj))
    )
    work = job.of_fields if is_map or len(checks.as_list(dim)) > 1 else job.of_series
    return objects.apply(obj, partial(work, dim), request, objects.has_all(dim))
