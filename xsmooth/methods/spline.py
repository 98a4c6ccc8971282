"""The smoothing spline along one axis."""

from collections.abc import Mapping
from typing import Literal, Unpack, overload

import xarray as xr
from numpy.typing import ArrayLike

from xsmooth.cf.aliases import (
    Along,
    Container,
    Divider,
    Field,
    Labelled,
    Length,
    Lengths,
    Names,
    Orders,
    PerSeries,
    Targets,
)
from xsmooth.methods.keywords import SplineKeywords
from xsmooth.pipelines.noise import NoiseOption
from xsmooth.pipelines.options import Placement, Request
from xsmooth.pipelines.series.smoothing import smooth_series
from xsmooth.pipelines.series.spline import SplineOptions, Velocity
from xsmooth.pipelines.space.grids import Periodic


@overload
def spline(
    obj: xr.DataArray,
    dim: Along = ...,
    *,
    full: Literal[False] = ...,
    **options: Unpack[SplineKeywords],
) -> xr.DataArray: ...
@overload
def spline(
    obj: xr.DataArray,
    dim: Along = ...,
    *,
    full: Literal[True],
    **options: Unpack[SplineKeywords],
) -> xr.Dataset: ...
@overload
def spline(
    obj: xr.DataArray, dim: Along = ..., *, full: bool, **options: Unpack[SplineKeywords]
) -> xr.DataArray | xr.Dataset: ...
@overload
def spline(
    obj: Container,
    dim: Along = ...,
    *,
    full: bool = ...,
    **options: Unpack[SplineKeywords],
) -> Container: ...
def spline(
    obj: Labelled,
    dim: Along = None,
    *,
    by: Divider | None = None,
    at: Targets | None = None,
    extrapolate: bool = False,
    max_gap: Length | None = None,
    periodic: Periodic | Length = None,
    noise: NoiseOption = None,
    smoothing: PerSeries | None = None,
    cutoff: Lengths | None = None,
    select: str | None = None,
    shared: bool = False,
    order: int = 2,
    degree: int | None = None,
    knots: str | ArrayLike | None = None,
    detrend: bool = False,
    mean_derivative: float | None = None,
    velocity: Velocity = None,
    velocity_weight: PerSeries | None = None,
    adaptive: Field | None = None,
    robust: bool = False,
    derivative: Orders = 0,
    variables: Names = None,
    full: bool = False,
    progress: bool = False,
) -> Labelled:
    """Fit a smoothing spline along one axis, at any spacing (Early and Sykulski 2020).

    Each series gets the curve f that minimises
    ``sum(w * (y - f)**2) + smoothing * integral(f^(order)**2)``, with dates counted in seconds and
    ``w = (sigma_bar / sigma)**2`` averaging 1. Missing values are skipped, and filled.

    Parameters
    ----------
    obj
        A DataArray, Dataset or DataTree. Dask arrays stay lazy.
    dim
        A dimension, or a coordinate to smooth against, such as ``time(obs)``. A mapping such as
        ``{"bin": "depth"}`` says along which of its dimensions a coordinate is followed.
    by
        What separates the series along a shared axis: an id for each sample, several such
        columns, or a count for each series. A trajectory Dataset finds it by itself.
    at
        Where to evaluate: the input positions (None), the round multiples of a step (``"6h"``, a
        number), a step of the calendar (``"MS"``), or an array of positions. The fit does not
        depend on it.
    extrapolate
        Whether to go on past the first and last usable samples, as a polynomial of degree
        ``order - 1``.
    max_gap
        Give NaN between usable samples that are further apart than this.
    periodic
        The period after which the curve repeats, such as 365 or ``"24h"``. True takes an even axis
        to close one step after its last position. Samples of all laps are fitted together.
    noise
        None to estimate it; a Gaussian sigma as a number, a DataArray or a variable's name;
        ``"gps"``; or a model from `xsmooth.noise`.
    smoothing
        SciPy's ``lam``: a number, or a DataArray with one for each series, in which NaN is chosen.
        0 interpolates. None chooses it.
    cutoff
        In place of `smoothing`, the period whose amplitude is halved, such as ``"30D"``.
    select
        How to choose: ``"reml"``, ``"gcv"`` or ``"loo"``; with known noise also ``"emse"``,
        ``"ranged"``, ``"initial"`` or ``"full-tension"``. For unknown noise the default is the
        smoother of REML's choice and GCV's; otherwise it is ``"emse"``, or ``"ranged"`` if
        `robust`.
    shared
        Whether to choose one smoothing for all series.
    order
        The derivative that is penalised, from 1 to `degree`.
    degree
        Of the spline, from 0 to 9. The default is ``max(3, order)``.
    knots
        ``"all"`` samples (the default for ``degree == 2 * order - 1``), ``"canonical"`` (the
        default otherwise), ``"reduced"`` to suit the smoothing, or an array of positions.
    detrend
        Whether to fit a polynomial of degree ``order + 1`` first, and smooth what it leaves.
    mean_derivative
        The value towards which the penalised derivative is drawn, in place of 0.
    velocity
        The measured rate of change at each sample, as a DataArray or a variable's name; in a
        Dataset, perhaps a mapping from each variable to its own. It is per second for dates,
        unless its ``units`` say otherwise. This makes the fit a V-spline (Cao 2016), which adds
        ``velocity_weight * sum((velocity - f')**2)`` to the objective. Either reading of a sample
        may be missing. `select` is then ``"reml"``, the default, or ``"loo"``.
    velocity_weight
        The variance of a value's noise over that of a velocity's. None chooses it.
    adaptive
        True lets the smoothing vary along the series, as far as the data support. A full result
        then holds ``NAME_roughness``, which divides the smoothing, and may be given here.

        With `velocity`, it is instead a factor on the penalty in each interval: False for none;
        ``"displacement"`` for ``duration**3 / displacement**2``; ``"speed"``, which takes that
        distance from the velocities; or an array, for the interval after each sample. The default
        is none, except across a gap in which the series evidently stood still.
    robust
        Whether to find outliers, and give them no weight.
    derivative
        Return this derivative: per second for dates, else per unit of the coordinate.
    variables
        In a Dataset, those to smooth. The default is every float variable along `dim` that is not
        a flag, an id, bounds or the noise.
    full
        Whether to return a Dataset with the standard error, the outliers and every choice made.
    progress
        Whether to show a progress bar for work in memory.

    Returns
    -------
    DataArray, Dataset or DataTree
        As `obj`, or with `full` a Dataset in place of a DataArray.

    References
    ----------
    - Early and Sykulski (2020), doi:10.1175/JTECH-D-19-0087.1
    - Cao et al. (2021), doi:10.3390/s21093215

    Examples
    --------
    >>> import numpy as np, xarray as xr, xsmooth as xs
    >>> t = np.linspace(0, 10, 500)
    >>> y = xr.DataArray(np.sin(t) + np.random.default_rng(0).normal(0, 0.1, 500), {"t": t})
    >>> fit = y.rename("y").smooth.spline("t", full=True)
    >>> round(float(fit.y_noise), 1), bool(abs(fit.y - np.sin(t)).mean() < 0.03)
    (0.1, True)
    """
    if isinstance(velocity, Mapping) and variables is None and not isinstance(obj, xr.DataArray):
        variables = list(velocity)
    options = SplineOptions(
        noise=noise,
        robust=robust,
        shared=shared,
        smoothing=smoothing,
        cutoff=cutoff,
        select=select,
        order=order,
        degree=degree,
        knots=knots,
        detrend=detrend,
        mean_derivative=mean_derivative,
        velocity=velocity,
        velocity_weight=velocity_weight,
        adaptive=adaptive,
        periodic=periodic,
    )
    where = Placement(by, at, extrapolate, max_gap)
    return smooth_series(obj, dim, options, where, Request(variables, derivative, full, progress))
