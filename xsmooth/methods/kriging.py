"""Kriging, along one axis or over several."""

from collections.abc import Mapping
from typing import Literal, Unpack, overload

import xarray as xr

from xsmooth.cf import checks
from xsmooth.cf.aliases import (
    Container,
    Divider,
    Field,
    Labelled,
    Length,
    Lengths,
    Names,
    Orders,
    Targets,
)
from xsmooth.methods.keywords import KrigingKeywords
from xsmooth.pipelines import objects
from xsmooth.pipelines.noise import NoiseOption
from xsmooth.pipelines.options import Draws, Placement, Request
from xsmooth.pipelines.series.kriging import KrigingOptions, Structure
from xsmooth.pipelines.series.smoothing import SeriesOptions, smooth_series
from xsmooth.pipelines.series.statespace import StateSpaceOptions
from xsmooth.pipelines.space.kriging import Covariates, KrigingJob
from xsmooth.pipelines.space.kriging_models import FieldModel
from xsmooth.structure import Cycle, Matern, Sum


@overload
def kriging(
    obj: xr.DataArray,
    dim: Names = ...,
    *,
    full: Literal[False] = ...,
    **options: Unpack[KrigingKeywords],
) -> xr.DataArray: ...
@overload
def kriging(
    obj: xr.DataArray,
    dim: Names = ...,
    *,
    full: Literal[True],
    **options: Unpack[KrigingKeywords],
) -> xr.Dataset: ...
@overload
def kriging(
    obj: xr.DataArray, dim: Names = ..., *, full: bool, **options: Unpack[KrigingKeywords]
) -> xr.DataArray | xr.Dataset: ...
@overload
def kriging(
    obj: Container,
    dim: Names = ...,
    *,
    full: bool = ...,
    **options: Unpack[KrigingKeywords],
) -> Container: ...
def kriging(
    obj: Labelled,
    dim: Names = None,
    *,
    by: Divider | None = None,
    at: Targets | Mapping[str, Targets] | xr.Dataset | None = None,
    extrapolate: bool = False,
    max_gap: Lengths | None = None,
    model: Structure | FieldModel | Cycle | None = None,
    noise: NoiseOption = None,
    neighbors: int | None = None,
    calibrate: bool | None = None,
    shared: bool = False,
    robust: bool = False,
    derivative: Orders = 0,
    difference_step: Length | None = None,
    mask: Field | None = None,
    covariates: Covariates = None,
    samples: int | None = None,
    seed: int | None = None,
    variables: Names = None,
    full: bool = False,
    progress: bool = False,
) -> Labelled:
    """Krige along one axis, or over several: a grid, points, or either through time.

    Each value is the weighted sum of nearby samples that has the least mean squared error, given
    the model and the noise. Its standard error is that of the value without noise. Missing values
    are skipped, and filled. Along one axis this follows Hansen and Poulain (1996); over several,
    Vecchia (1988) and Guinness (2018), in time and memory that grow linearly.

    Parameters
    ----------
    obj
        A DataArray, Dataset or DataTree. Dask arrays stay lazy.
    dim
        One axis, as for `spline`; or two to four dimensions or coordinates. Longitude and latitude
        make a sphere. Other dimensions separate the maps.
    by
        Along one axis, as for `spline`.
    at
        Where to evaluate. Along one axis, as for `spline`. Over several, a mapping or a Dataset as
        for `lowpass`, which may leave out the times of a stack, and holds any `covariates`.
    extrapolate
        Whether to go on past the first and last usable samples, or outside the convex hull of
        scattered ones. On a grid every cell is filled.
    max_gap
        Along one axis, as for `spline`. Over several, give NaN further than half of it from any
        sample of the same time; or it is a mapping with a length for each axis.
    model
        From `xsmooth.structure`. Along one axis, None fits the power law; on dates, with a daily
        cycle where the samples show one. A sum of `Matern` and `Cycle`, or a full result of `fill`
        or `decompose`, is solved exactly. Over several it is a `Matern`, a sum of them, or a
        `full` result, whose model is used again; None fits two scales, and what a stack's cells
        keep.
    noise
        None to estimate it; or a Gaussian sigma, which may be 0, as a number, a DataArray or a
        variable's name.
    neighbors
        Along one axis, the samples on each side: by default 5. Over several, the total: by default
        40, or all if there are at most 500. Samples at one position count as one.
    calibrate
        Whether to scale the errors to those of cross-validation. By default only a fitted model's
        are.
    shared
        Whether to fit one model for all series or maps.
    robust
        Whether to find outliers, and give them no weight.
    derivative
        Along one axis, 1 or 2 for a centred difference of the estimate: per second for dates, else
        per unit of the coordinate.
    difference_step
        How far that difference reaches to each side. The default is the median sampling step.
    mask
        Over several axes: where this is 0, False or NaN, data are ignored and the result is NaN.
    covariates
        Over several axes: variables, such as elevation, whose linear effects are fitted.
    samples, seed
        Draws from the posterior, as for `lowpass`. Along one axis they need a `Matern` or `Cycle`.
    variables, progress
        As for `spline`.
    full
        Whether to return a Dataset with the standard error, the outliers, the noise and the
        parameters of the model.

    Returns
    -------
    DataArray, Dataset or DataTree
        As `obj`, or with `full` a Dataset in place of a DataArray.

    References
    ----------
    - Hansen and Poulain (1996), doi:10.1175/1520-0426(1996)013<0900:QCAIOW>2.0.CO;2
    - Vecchia (1988), doi:10.1111/j.2517-6161.1988.tb01729.x
    - Guinness (2018), doi:10.1080/00401706.2018.1437476

    Examples
    --------
    >>> import xarray as xr, xsmooth as xs
    >>> walk = xr.DataArray([0.0, 2.0, 1.0], {"t": [0, 4, 5]}, name="y")
    >>> fit = walk.smooth.kriging(at=[2], model=xs.structure.Power(0.5, 1), noise=0, full=True)
    >>> fit.y.item(), fit.y_stderr.item()
    (1.0, 1.0)
    >>> filled = xs.synthetic.anomalies(months=1).anomaly.smooth.kriging(["lat", "lon"])
    >>> bool(filled.notnull().all())
    True
    """
    axes, draws = checks.axis_names(dim), Draws.of(samples, seed)
    request = Request(variables, derivative, full, progress)
    if len(axes) == 1:
        checks.refuse("along one axis", mask=mask, covariates=covariates)
        options: SeriesOptions
        if isinstance(model, Matern | Cycle | Sum | xr.Dataset):
            checks.refuse(
                "to a Matern or a Cycle along one axis, which is solved exactly",
                neighbors=neighbors,
                calibrate=calibrate,
                derivative=derivative or None,
                difference_step=difference_step,
            )
            options = StateSpaceOptions(
                model=model, noise=noise, robust=robust, shared=shared, draws=draws
            )
        else:
            checks.refuse(
                "along one axis, unless the model is a Matern or a Cycle", samples=samples
            )
            if not derivative:
                checks.refuse("without derivative=", difference_step=difference_step)
            neighbors = KrigingOptions.neighbors if neighbors is None else neighbors
            options = KrigingOptions(
                noise, robust, shared, model, neighbors, calibrate, difference_step
            )
        return smooth_series(obj, dim, options, Placement(by, at, extrapolate, max_gap), request)
    checks.refuse("over several axes, where other dimensions separate the maps", by=by)
    checks.refuse(
        "over several axes", derivative=derivative or None, difference_step=difference_step
    )
    if draws:
        draws.check_room(objects.nodes(obj))
    job = KrigingJob(
        dim=axes,
        where=Placement(None, at, extrapolate, max_gap),
        request=request,
        model=model,
        noise=noise,
        neighbors=neighbors,
        calibrate=calibrate,
        shared=shared,
        robust=robust,
        mask=mask,
        covariates=covariates,
        draws=draws,
    )
    return job.apply(obj)
