"""Penalised least squares on a grid."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any, Literal

import numpy as np
import xarray as xr

from xsmooth.core.grid.robust import WEIGHT_FUNCTIONS
from xsmooth.labels import objects, options
from xsmooth.labels.objects import Labelled, Names
from xsmooth.methods._grid_job import GridJob

Robust = bool | Literal["bisquare", "cauchy", "talworth"]


def dct(
    obj: Labelled,
    dim: Names = None,
    *,
    smoothing: float | xr.DataArray | None = None,
    cutoff: Any = None,
    select: Literal["gcv"] | None = None,
    shared: bool = False,
    order: int = 2,
    tension: float | xr.DataArray | None = None,
    noise: float | str | xr.DataArray | None = None,
    weights: str | xr.DataArray | np.ndarray | None = None,
    robust: Robust = False,
    mask: str | xr.DataArray | np.ndarray | None = None,
    fill: bool = True,
    geometry: Literal["sphere", "flat"] | None = None,
    periodic: bool | Names | Mapping[Hashable, Any] = None,
    spacing: Any = None,
    components: Names = None,
    derivative: int | Mapping[Hashable, int] | None = 0,
    upsample: int | Mapping[Hashable, int] | None = None,
    tiles: Literal[False] | int | Iterable[int] | Mapping[Hashable, int] | None = None,
    tol: float = 1e-4,
    variables: Names = None,
    full: bool = False,
    progress: bool = False,
) -> Any:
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
        The standard deviation of the noise. It sets the weights, the standard errors and what
        counts as an outlier. By default it is estimated.
    weights : str, DataArray or ndarray, optional
        w, used as given; 0 makes a gap.
    robust : bool or {"bisquare", "cauchy", "talworth"}
        Down-weight outliers. True is ``"bisquare"``.
    mask : str, DataArray or ndarray, optional
        False, 0 or NaN outside the domain. Nothing crosses such cells, and they stay NaN.
    fill : bool
        Whether gaps get values.
    geometry : {"sphere", "flat"}, optional
        By default the sphere for 1-D latitude and longitude. Curvilinear grids are flat.
    periodic : bool, names or mapping, optional
        Which dimensions close on themselves; a mapping may give True, False or a period. A
        longitude that circles the globe is found by itself.
    spacing : float, str, list or mapping, optional
        Even steps to use in place of the coordinates. They also make cells oblong for `smoothing`.
    components : name or list of names, optional
        Variables, or a dimension, smoothed as one vector with one smoothing and one set of weights.
    derivative : int or mapping
        The derivative to return, by dimension: per metre on the sphere, per second for dates.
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
    Garcia, D. (2010). Robust smoothing of gridded data in one and higher dimensions with missing
    values. *Computational Statistics & Data Analysis*. doi:10.1016/j.csda.2009.09.020

    Examples
    --------
    >>> import xsmooth as xs
    >>> maps = xs.synthetic.anomalies(months=1, step=15, seed=0)
    >>> filled = xs.dct(maps.anomaly, ["lat", "lon"])
    >>> bool(maps.anomaly.isnull().any()), bool(filled.isnull().any())
    (True, False)
    """
    options.exclusive(smoothing=smoothing, cutoff=cutoff)
    options.one_of("select", select, (None, "gcv"))
    if smoothing is not None or cutoff is not None:
        options.refuse("when the smoothing is given", select=select, shared=shared)
    if options.integer("order", order, 1, 3) == 1 and isinstance(tension, float | int) and tension:
        options.refuse("with order=1, which is all tension already", tension=tension)
    if isinstance(smoothing, float | int) and smoothing == 0:
        options.refuse("with smoothing=0, which passes through every value", robust=robust)
    if not 0 < options.number("tol", tol) < 1:
        raise ValueError(f"tol={tol!r} must lie between 0 and 1; the default is 1e-4")
    job = GridJob(
        dim=dim,
        smoothing=smoothing,
        cutoff=cutoff,
        shared=options.boolean("shared", shared),
        order=order,
        tension=tension,
        noise=noise,
        weights=weights,
        robust=_weight_function(robust),
        mask=mask,
        fill=options.boolean("fill", fill),
        geometry=geometry,
        periodic=periodic,
        spacing=spacing,
        components=components,
        derivative=derivative,
        upsample=upsample,
        tiles=tiles,
        tol=tol,
        full=options.boolean("full", full),
        progress=options.boolean("progress", progress),
    )
    return objects.apply(obj, job.run, variables=variables, full=full, suits=objects.has_all(dim))


def lowpass_grid(
    obj: Labelled,
    dim: Names,
    *,
    cutoff: Any,
    order: int = 2,
    noise: float | str | xr.DataArray | None = None,
    robust: bool = False,
    derivative: int | Mapping[Hashable, int] | None = 0,
    samples: int | None = None,
    seed: int | None = None,
    variables: Names = None,
    full: bool = False,
    progress: bool = False,
) -> Any:
    """Low-pass filter a grid. This is `lowpass` for several dimensions, and is not public.

    On an even, flat grid the gain is ``1 / (1 + (Σ (cutoffᵢ / wavelengthᵢ)**order)**2)``, with
    second differences standing for second derivatives, so `order` must be even. On the sphere and
    on uneven axes the penalty is that power of the Laplacian, which is the same at order 2 and
    does not depend on direction. Edges reflect, and a longitude that closes is periodic.

    Arguments are checked here, and mean what they do in `dct`. `samples` asks for that many
    posterior draws, from `seed`, along a new leading ``sample`` dimension: they take the place of
    the mean, or with `full` go beside it as ``NAME_samples``. Maps are then never tiled.
    """
    if cutoff is None:
        raise TypeError("cutoff is required: the wavelength whose amplitude is halved")
    if options.integer("order", order, 1, 8) % 2:
        raise ValueError(f"order={order!r} must be even on a grid; use 2 or 4")
    if samples is None:
        options.refuse("without samples=", seed=seed)
    entropy = np.random.SeedSequence(None if seed is None else options.integer("seed", seed, 0))
    job = GridJob(
        dim=dim,
        cutoff=cutoff,
        order=order,
        axiswise=order > 2,
        noise=noise,
        robust=_weight_function(options.boolean("robust", robust)),
        derivative=derivative,
        tiles=None if samples is None else False,
        samples=0 if samples is None else options.integer("samples", samples, 1),
        seed=int(entropy.generate_state(1)[0]),
        full=options.boolean("full", full),
        progress=options.boolean("progress", progress),
    )
    return objects.apply(obj, job.run, variables=variables, full=full, suits=objects.has_all(dim))


def _weight_function(robust: Robust) -> str | None:
    if isinstance(robust, bool | np.bool_):
        return "bisquare" if robust else None
    return options.one_of("robust", robust, WEIGHT_FUNCTIONS)
