"""Penalised least squares on a grid."""

from collections.abc import Iterable
from typing import Literal, Unpack, overload

import numpy as np
import xarray as xr

from xsmooth.cf import checks
from xsmooth.cf.aliases import Container, Field, Labelled, Lengths, Names, Orders, PerSeries
from xsmooth.core.space.dct.screening import WEIGHT_FUNCTIONS
from xsmooth.methods.keywords import DctKeywords
from xsmooth.pipelines.noise import NoiseOption
from xsmooth.pipelines.options import Request
from xsmooth.pipelines.space.grids import GridJob, Periodic

Robust = bool | Literal["bisquare", "cauchy", "talworth"]


@overload
def dct(
    obj: xr.DataArray,
    dim: Names = ...,
    *,
    full: Literal[False] = ...,
    **options: Unpack[DctKeywords],
) -> xr.DataArray: ...
@overload
def dct(
    obj: xr.DataArray, dim: Names = ..., *, full: Literal[True], **options: Unpack[DctKeywords]
) -> xr.Dataset: ...
@overload
def dct(
    obj: xr.DataArray, dim: Names = ..., *, full: bool, **options: Unpack[DctKeywords]
) -> xr.DataArray | xr.Dataset: ...
@overload
def dct(
    obj: Container, dim: Names = ..., *, full: bool = ..., **options: Unpack[DctKeywords]
) -> Container: ...
def dct(
    obj: Labelled,
    dim: Names = None,
    *,
    smoothing: PerSeries | None = None,
    cutoff: Lengths | None = None,
    select: Literal["gcv"] | None = None,
    shared: bool = False,
    order: int = 2,
    tension: PerSeries | None = None,
    noise: NoiseOption = None,
    weights: Field | None = None,
    robust: Robust = False,
    mask: Field | None = None,
    fill: bool = True,
    max_gap: Lengths | None = None,
    geometry: Literal["sphere", "flat"] | None = None,
    periodic: Periodic = None,
    spacing: Lengths | None = None,
    components: Names = None,
    derivative: Orders | None = 0,
    upsample: Orders | None = None,
    tiles: Orders | Iterable[int] | None = None,
    tol: float = 1e-4,
    variables: Names = None,
    full: bool = False,
    progress: bool = False,
) -> Labelled:
    """Smooth a grid in any number of dimensions, and fill its gaps.

    Each map f minimises ``Σ a·w·(y − f)² + s·Σ a·((1 − t)·f·Lᵖf + t·f·Lf)``, where `a` is the size
    of a cell, `w` its weight, L minus the Laplacian, and lengths are counted in cells. With
    ``geometry="flat", periodic=False, tension=0`` this is the estimator of Garcia (2010).

    Parameters
    ----------
    obj : DataArray, Dataset or DataTree
        Real or complex values. NaN, ±inf and undeclared fills are gaps. Lazy input gives a lazy
        result.
    dim : name or list of names, optional
        The dimensions to smooth together; the others number independent maps. By default latitude
        and longitude if there are both, else all dimensions.
    smoothing : float or DataArray, optional
        s, or one for each map; 0 interpolates. By default it is chosen.
    cutoff : str, float, mapping or DataArray, optional
        In place of `smoothing`, the wavelength whose amplitude is halved: ``"500km"``, a number
        in the units of the coordinates (degrees of arc on the sphere), or a mapping such as
        ``{"time": "90D", "lat": "500km"}``.
    select : "gcv", optional
        How the smoothing is chosen: by generalised cross-validation, with the true trace.
    shared : bool
        Make one choice for all maps, pooled over at most 48 that are spread through the stack.
    order : {1, 2, 3}
        p, the power of the Laplacian.
    tension : float or DataArray, optional
        t, from 0 to 1. Tension keeps the fill from overshooting in wide gaps. By default it is
        chosen if there are gaps, `order` is 2 and the smoothing is being chosen; else it is 0.
    noise : float, str or DataArray, optional
        The standard deviation of the noise. It sets the weights and the standard errors, and no
        residual within it is an outlier. With `weights`, it is that of a cell of weight 1. By
        default it is estimated.
    weights : str, DataArray or ndarray, optional
        w, used as given; 0 makes a gap.
    robust : bool or {"bisquare", "cauchy", "talworth"}
        Reject the cells that their neighbours contradict, and let this function of their residuals
        take up to half the weight of the others. True is ``"bisquare"``.
    mask : str, DataArray or ndarray, optional
        False, 0 or NaN outside the domain. Nothing crosses such cells, and they stay NaN.
    fill : bool
        Whether gaps get values.
    max_gap : str, float or mapping, optional
        Give NaN further than half of it from every observation. It is read as `cutoff` is.
    geometry : {"sphere", "flat"}, optional
        By default the sphere for 1-D latitude and longitude. A curvilinear or rotated grid is on
        the sphere if the cutoff is a distance such as ``"500km"``, and otherwise counts in cells.
    periodic : bool, names or mapping, optional
        Which dimensions close on themselves; a mapping may give True, False or a period. A
        longitude that circles the globe is found by itself.
    spacing : float, str, list or mapping, optional
        Even steps to use in place of the coordinates. They also make cells oblong for `smoothing`.
    components : name or list of names, optional
        Variables, or a dimension, smoothed as one vector with one smoothing and one set of weights.
    derivative : int or mapping
        The derivative to return, by dimension: per second for dates, and on the sphere per metre
        towards true north or east.
    upsample : int or mapping, optional
        Split each cell into this many along each dimension.
    tiles : False, int or mapping, optional
        The size of the tiles. By default, only maps too large for one task are tiled.
    tol : float
        The tolerance of the iterative solvers and of halos, in standard deviations of the data.
    variables : name or list of names, optional
        What to smooth in a Dataset. By default, the float measurements along all of `dim`.
    full : bool
        Return a Dataset that also holds ``NAME_stderr``, ``NAME_outlier``, ``NAME_weight`` and,
        for each map, ``NAME_smoothing``, ``NAME_cutoff``, ``NAME_tension``, ``NAME_n_eff``,
        ``NAME_noise``, ``NAME_n_outliers`` and ``NAME_status``.
    progress : bool
        Show a progress bar for work in memory.

    Returns
    -------
    DataArray, Dataset or DataTree
        Of the kind given, except that `full` turns a DataArray into a Dataset.

    References
    ----------
    - Garcia (2010), doi:10.1016/j.csda.2009.09.020

    Examples
    --------
    >>> import xsmooth as xs
    >>> maps = xs.synthetic.anomalies(months=1, step=15, seed=0)
    >>> filled = xs.dct(maps.anomaly, ["lat", "lon"])
    >>> bool(maps.anomaly.isnull().any()), bool(filled.isnull().any())
    (True, False)
    """
    checks.exclusive(smoothing=smoothing, cutoff=cutoff)
    checks.one_of("select", select, (None, "gcv"))
    if smoothing is not None or cutoff is not None:
        checks.refuse("when the smoothing is given", select=select, shared=shared)
    if checks.integer("order", order, 1, 3) == 1 and isinstance(tension, float | int) and tension:
        checks.refuse("with order=1, which is all tension already", tension=tension)
    if isinstance(smoothing, float | int) and smoothing == 0:
        checks.refuse("with smoothing=0, which passes through every value", robust=robust)
    if not checks.boolean("fill", fill):
        checks.refuse("with fill=False, which leaves every gap open", max_gap=max_gap)
    if not 0 < checks.number("tol", tol) < 1:
        raise ValueError(f"tol={tol!r} must lie between 0 and 1; the default is 1e-4")
    job = GridJob(
        dim=dim,
        request=Request(variables, derivative, full, progress),
        smoothing=smoothing,
        cutoff=cutoff,
        shared=checks.boolean("shared", shared),
        order=order,
        tension=tension,
        noise=noise,
        weights=weights,
        robust=_weight_function(robust),
        mask=mask,
        fill=fill,
        max_gap=max_gap,
        geometry=geometry,
        periodic=periodic,
        spacing=spacing,
        components=components,
        upsample=upsample,
        tiles=tiles,
        tol=tol,
    )
    return job.apply(obj)


def _weight_function(robust: Robust) -> str | None:
    if isinstance(robust, bool | np.bool_):
        return "bisquare" if robust else None
    return checks.one_of("robust", robust, WEIGHT_FUNCTIONS)
