"""Kriging along one axis."""

from collections.abc import Hashable
from typing import Literal, Unpack, overload

import xarray as xr

from xsmooth.cf import checks
from xsmooth.cf.aliases import Container, Divider, Labelled, Length, Names, Orders, Targets
from xsmooth.methods.keywords import KrigingKeywords
from xsmooth.pipelines.kriging import KrigingOptions, Structure
from xsmooth.pipelines.noise import NoiseOption
from xsmooth.pipelines.options import Placement, Request
from xsmooth.pipelines.series import smooth_series


@overload
def kriging(
    obj: xr.DataArray,
    dim: Hashable | None = ...,
    *,
    full: Literal[False] = ...,
    **options: Unpack[KrigingKeywords],
) -> xr.DataArray: ...
@overload
def kriging(
    obj: xr.DataArray,
    dim: Hashable | None = ...,
    *,
    full: Literal[True],
    **options: Unpack[KrigingKeywords],
) -> xr.Dataset: ...
@overload
def kriging(
    obj: xr.DataArray, dim: Hashable | None = ..., *, full: bool, **options: Unpack[KrigingKeywords]
) -> xr.DataArray | xr.Dataset: ...
@overload
def kriging(
    obj: Container,
    dim: Hashable | None = ...,
    *,
    full: bool = ...,
    **options: Unpack[KrigingKeywords],
) -> Container: ...
def kriging(
    obj: Labelled,
    dim: Hashable | None = None,
    *,
    by: Divider | None = None,
    at: Targets | None = None,
    extrapolate: bool = False,
    max_gap: Length | None = None,
    model: Structure | None = None,
    noise: NoiseOption = None,
    neighbors: int = 5,
    calibrate: bool | None = None,
    shared: bool = False,
    robust: bool = False,
    derivative: Orders = 0,
    difference_step: Length | None = None,
    variables: Names = None,
    full: bool = False,
    progress: bool = False,
) -> Labelled:
    """Krige along one axis, at any spacing (Hansen and Poulain 1996).

    Each value is the weighted sum of nearby samples that has the least mean squared error, given
    the structure function and the noise (eq. 3.8). Its standard error is that of the value without
    noise (eq. 3.9). Missing values are skipped, and filled.

    Parameters
    ----------
    obj
        A DataArray, Dataset or DataTree. Dask arrays stay lazy.
    dim, by, at, max_gap, variables, progress
        As for `spline`.
    extrapolate
        Whether to go on past the first and last usable samples, from the neighbours on one side.
    model
        A structure function from `xsmooth.structure`. None fits the power law; on dates, with a
        daily cycle where the samples show one.
    noise
        None to estimate it; or a Gaussian sigma, which may be 0, as a number, a DataArray or a
        variable's name.
    neighbors
        How many samples to use on each side. Those at one position count as one.
    calibrate
        Whether to scale the model so that its variance matches the errors of cross-validation
        (eq. 4.4). By default only a fitted model is.
    shared
        Whether to fit and calibrate one model for all series.
    robust
        Whether to find outliers, and give them no weight.
    derivative
        1 or 2 for a centred difference of the estimate: per second for dates, else per unit of the
        coordinate.
    difference_step
        How far that difference reaches to each side. The default is the median sampling step.
    full
        Whether to return a Dataset with the standard error, the outliers, the noise and the
        parameters of the model.

    Returns
    -------
    DataArray, Dataset or DataTree
        As `obj`, or with `full` a Dataset in place of a DataArray.

    Examples
    --------
    >>> import xarray as xr, xsmooth as xs
    >>> walk = xr.DataArray([0.0, 2.0, 1.0], {"t": [0, 4, 5]}, name="y")
    >>> fit = walk.smooth.kriging(at=[2], model=xs.structure.Power(0.5, 1), noise=0, full=True)
    >>> fit.y.item(), fit.y_stderr.item()
    (1.0, 1.0)
    """
    if not derivative:
        checks.refuse("without derivative=", difference_step=difference_step)
    options = KrigingOptions(noise, robust, shared, model, neighbors, calibrate, difference_step)
    where = Placement(by, at, extrapolate, max_gap)
    return smooth_series(obj, dim, options, where, Request(variables, derivative, full, progress))
