"""The Gaussian-process low-pass filter: along one axis, on a grid, or on scattered points."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xsmooth.core.distribution import Noise
from xsmooth.core.lowpass.series import Lowpass
from xsmooth.labels import objects, options
from xsmooth.labels.objects import Labelled, Names
from xsmooth.labels.results import described
from xsmooth.labels.variables import as_list
from xsmooth.methods._cutoff import read_cutoff
from xsmooth.methods._noise import noise_variables, read_gaussian
from xsmooth.methods._scattered import ScatteredJob
from xsmooth.methods._series import Recipe, Subject, smooth_series
from xsmooth.methods.dct import lowpass_grid
from xsmooth.parallel.scattered import SAMPLE

_MAX_ORDER = 5


def lowpass(
    obj: Labelled,
    dim: Names = None,
    *,
    cutoff: Any,
    order: int = 2,
    noise: Any = None,
    by: Any = None,
    at: Any = None,
    extrapolate: bool = False,
    max_gap: Any = None,
    robust: bool = False,
    derivative: int | Mapping[Hashable, int] = 0,
    samples: int | None = None,
    seed: int | None = None,
    variables: Names = None,
    full: bool = False,
    progress: bool = False,
) -> Any:
    """Remove what is shorter than a cutoff, from uneven series, grids or scattered points.

    The result is the posterior mean when the derivative of this `order` is white noise. A wave
    keeps ``1 / (1 + (cutoff / period)**(2 * order))`` of its amplitude, with no shift in phase.
    Unlike a smoothing spline's, the cutoff stays put where the sampling rate changes. Missing
    values are skipped, and filled.

    Parameters
    ----------
    obj
        A DataArray, Dataset or DataTree. Dask arrays stay lazy.
    dim
        One dimension or coordinate; several dimensions, for a grid; or the two or three
        coordinates of scattered points. Longitude and latitude are taken on the sphere.
    cutoff
        The period or wavelength whose amplitude is halved: ``"30D"``, ``"500km"``, a number in the
        coordinate's units, or a mapping with one for each name in `dim`. Along one axis, a
        DataArray may give one for each series.
    order
        How sharply the gain falls: 1 to 5 along one axis, and even in several dimensions.
    noise
        The Gaussian sigma of each sample: a number, a DataArray or a variable's name. An infinite
        or NaN sigma makes a gap. None estimates one from what the filter removes.
    by
        Along one axis, what separates the series: as for `spline`.
    at
        Where to evaluate. Along one axis, as for `spline`. For scattered points, a mapping from
        each name in `dim` to a step or to positions, which make a grid; DataArrays that share a
        dimension make a list of points. The fit does not depend on it.
    extrapolate
        Whether to go on past the first and last usable samples, or outside their convex hull.
    max_gap
        Give NaN between usable samples that are further apart than this; among scattered points,
        further than half of it from the nearest.
    robust
        Whether to find outliers, and give them no weight.
    derivative
        Return this derivative, which in several dimensions is a mapping by name: per second for
        dates, per metre on the sphere, else per unit of the coordinate.
    samples
        Return this many draws from the posterior, along a new ``sample`` dimension. With `full`
        they go beside the mean, as ``NAME_samples``.
    seed
        Makes the draws repeatable, however the data are chunked.
    variables
        In a Dataset, those to filter. The default is every float measurement along `dim`.
    full
        Whether to return a Dataset with the posterior standard deviation, the outliers, the noise
        and a status.
    progress
        Whether to show a progress bar for work in memory.

    Returns
    -------
    DataArray, Dataset or DataTree
        As `obj`, or with `full` a Dataset in place of a DataArray.

    Examples
    --------
    >>> import numpy as np, xarray as xr, xsmooth as xs
    >>> t = np.sort(np.random.default_rng(0).uniform(0, 20, 2000))
    >>> wave = xr.DataArray(np.sin(2 * np.pi * t), {"t": t})
    >>> round(float(wave.smooth.lowpass(cutoff=1).std() / wave.std()), 1)
    0.5
    """
    if cutoff is None:
        raise TypeError("cutoff is required: the period or wavelength whose amplitude is halved")
    if samples is None:
        options.refuse("without samples=", seed=seed)
    else:
        samples, seed = options.integer("samples", samples, 1), _seed(seed)
        if any(SAMPLE in node.dims for node in objects.nodes(obj)):
            raise ValueError(f"samples= adds the dimension {SAMPLE!r}; rename the one there is")
    own: dict[str, Any] = {"cutoff": cutoff, "order": order, "noise": noise}
    own |= {"robust": options.boolean("robust", robust), "samples": samples, "seed": seed}
    where: dict[str, Any] = {"at": at, "extrapolate": extrapolate, "max_gap": max_gap}
    what: dict[str, Any] = {"derivative": derivative, "full": full, "progress": progress}

    axes = as_list(dim)
    if len(axes) == 1:
        if isinstance(at, Mapping) and list(at) == axes:
            where["at"] = at[axes[0]]
        prepare, exclude = partial(_prepare, **own), noise_variables(noise)
        return smooth_series(
            obj, dim, prepare, variables=variables, exclude=exclude, by=by, **where, **what
        )
    options.refuse("in several dimensions, where other dimensions separate the maps", by=by)
    if not any(_is_scattered(node, axes) for node in objects.nodes(obj)):
        options.refuse("to a grid, which is filled to its edges and stays as it is", **where)
        return lowpass_grid(obj, axes, variables=variables, **own, **what)
    job = ScatteredJob(axes, **own, **where, **what)
    return objects.apply(obj, job.run, variables=variables, full=full, suits=objects.has_all(axes))


def _prepare(
    subject: Subject,
    *,
    cutoff: Any,
    order: int,
    noise: Any,
    robust: bool,
    samples: int | None,
    seed: int | None,
) -> Recipe:
    sigma, columns = read_gaussian(subject, noise)
    length, order = read_cutoff(subject, cutoff), options.integer("order", order, 1, _MAX_ORDER)
    is_fixed = not isinstance(length, xr.Variable)
    method = Lowpass(float(length) if is_fixed else None, order, Noise(sigma), robust)
    diagnostics = {
        "cutoff": described("period whose amplitude is halved", subject.axis.units)
        | {"order": order},
        "n_eff": described("effective sample size"),
        "noise": described("characteristic standard deviation of the noise", subject.units),
    }
    parameters = {"cutoff": length} if isinstance(length, xr.Variable) else {}
    recipe = Recipe(method, diagnostics, columns, parameters, order)
    if samples is None:
        return recipe
    numbered = {**parameters, "draw": xr.Variable(SAMPLE, np.arange(samples), {"seed": seed})}
    return replace(
        recipe, draws=replace(recipe, method=replace(method, seed=seed), parameters=numbered)
    )


def _seed(seed: int | None) -> int:
    """The one given, or a fresh one that every task will share."""
    if seed is None:
        return int(np.random.default_rng().integers(2**31))
    return options.integer("seed", seed, 0, 2**63 - 1)


def _is_scattered(node: xr.Dataset | xr.DataArray, axes: list[Hashable]) -> bool:
    """Whether these coordinates are anything but one along each dimension of a grid."""
    known = node.variables if isinstance(node, xr.Dataset) else node.coords
    dims = [dim for name in axes if name in known for dim in node[name].dims]
    return len(set(dims)) < len(dims)
