"""Smooth the positions of each drifter together."""

from collections.abc import Hashable

import xarray as xr
from numpy.typing import ArrayLike

from xsmooth.cf import checks
from xsmooth.cf.aliases import (
    Container,
    Divider,
    Field,
    Labelled,
    Length,
    Lengths,
    PerSeries,
    Projection,
    Speed,
    Targets,
)
from xsmooth.cf.positions import TrackNames
from xsmooth.pipelines.noise import NoiseOption
from xsmooth.pipelines.options import Placement, Request
from xsmooth.pipelines.series.kriging import Structure
from xsmooth.pipelines.series.spline import Velocity
from xsmooth.pipelines.tracks.smoothing import METHODS, Also, TrackJob, options_of
from xsmooth.structure import Motion


def track(
    ds: Container,
    method: str = "spline",
    *,
    lon: Hashable | None = None,
    lat: Hashable | None = None,
    time: Hashable | None = None,
    x: Hashable | None = None,
    y: Hashable | None = None,
    crs: Projection | None = None,
    by: Divider | None = None,
    at: Targets | None = None,
    extrapolate: bool = False,
    max_gap: Length | None = None,
    max_speed: Speed | None = None,
    also: Also = None,
    noise: NoiseOption | tuple[Field, Field] = None,
    robust: bool = True,
    motion: Motion | bool | None = None,
    shared: bool = False,
    smoothing: PerSeries | None = None,
    cutoff: Lengths | None = None,
    select: str | None = None,
    order: int | None = None,
    degree: int | None = None,
    knots: str | ArrayLike | None = None,
    detrend: bool | None = None,
    mean_derivative: tuple[float, float] | None = None,
    velocity: Velocity = None,
    speed: Field | None = None,
    course: Field | None = None,
    velocity_weight: PerSeries | None = None,
    adaptive: Field | None = None,
    model: Structure | tuple[Structure, Structure] | None = None,
    neighbors: int | None = None,
    calibrate: bool | None = None,
    difference_step: Length | None = None,
    full: bool = False,
    progress: bool = False,
) -> Labelled:
    """Smooth tracks on the Earth, and give their velocities.

    The spline gives the coordinates of a track one smoothing, and kriging a model each. A fix has
    one weight. There is no seam at any longitude, and no trouble at a pole. Ragged, padded and
    shared-time layouts and flat tables are all taken as they are.

    Parameters
    ----------
    ds
        A Dataset of one or more tracks, a DataTree of them, or a DataFrame, which gives a Dataset.
        Dask arrays stay lazy.
    method
        ``"spline"`` or ``"kriging"``.
    lon, lat, time
        The names of those variables, where they cannot be found.
    x, y, crs
        The names of projected coordinates, and anything that pyproj takes for their reference
        system. With no `crs` and no CF grid mapping, x is east and y is north on a plane.
    by, at, extrapolate, max_gap
        As for `spline`.
    max_speed
        First remove the fixes that `flag_positions` finds with this limit, in m/s. They count as
        outliers of weight 0, and do not close a gap. The test allows for a `noise` that is given.
    also
        Other variables to fit, each by itself: their names, or a mapping from each name to its own
        options for the same method. With the spline as the method and no options of its own, a
        variable is smoothed by the model of `fill`, which does not swing in gaps. Of the track's
        options they share `robust`, `shared`, `extrapolate` and `max_gap`.
    noise
        As for the method, in metres in each direction.
    robust
        Whether to find outliers, and give them no weight. A position that is repeated exactly while
        the platform is under way then gets none either, but is not flagged as an outlier.
    motion
        By default the spline's penalty is the platform's equation of motion, fitted to each track:
        a velocity with a finite memory, any inertial oscillations and tide, and a roughness that
        varies. The errors are fitted with it: they may come in bursts, and last from fix to fix. A
        `xsmooth.structure.Motion` fixes some or all of that. False gives the plain spline, as does
        any option from `shared` to `adaptive`.
    shared
        Whether to make one choice for all tracks.
    smoothing, cutoff, select, order, degree, knots, detrend, mean_derivative
        As for `spline`, with its defaults. `mean_derivative` is a pair, east and north.
    velocity, speed, course
        Measured velocities, as DataArrays or variables' names, which make the fit a V-spline: the
        pair towards true east and north, or else the speed and the course in degrees clockwise
        from true north. They are in m/s unless their ``units`` say otherwise.
    velocity_weight, adaptive
        As for `spline`. Distances are those travelled, and the same for each coordinate.
    model, neighbors, calibrate, difference_step
        As for `kriging`, with its defaults. A model is in degrees² (on a plane, m²). `model` and
        `noise` may each be a pair, for longitude and latitude.
    full
        Whether to add accelerations, standard errors, gaps, outliers and every choice made.
    progress
        Whether to show a progress bar for work in memory.

    Returns
    -------
    Dataset or DataTree
        With the positions smoothed, ``ve`` and ``vn`` towards true east and north in m/s, and
        ``smooth_status`` for each track. When it is resampled, other measurements are interpolated
        linearly, and flags and text take the nearest fix.

    References
    ----------
    - Sykulski et al. (2016), doi:10.1111/rssc.12112
    - Early and Sykulski (2020), doi:10.1175/JTECH-D-19-0087.1
    - Hansen and Poulain (1996), doi:10.1175/1520-0426(1996)013<0900:QCAIOW>2.0.CO;2
    - Cao et al. (2021), doi:10.3390/s21093215

    Examples
    --------
    >>> import xsmooth as xs
    >>> hourly = xs.synthetic.drifters(3, seed=0).smooth.track(at="1h", max_gap="12h")
    >>> hourly.ve.units, hourly.smooth_status.values.tolist()
    ('m s-1', [0, 0, 0])
    """
    if isinstance(ds, xr.DataArray):
        raise TypeError("track needs both coordinates; call it on the Dataset, not on one variable")
    options = options_of(
        METHODS[checks.one_of("method", method, METHODS)],
        f"to method={method!r}",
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
        speed=speed,
        course=course,
        velocity_weight=velocity_weight,
        adaptive=adaptive,
        model=model,
        neighbors=neighbors,
        calibrate=calibrate,
        difference_step=difference_step,
    )
    names, where = TrackNames(lon, lat, time, x, y, crs), Placement(by, at, extrapolate, max_gap)
    request = Request(full=full, progress=progress)
    return TrackJob(names, options, where, request, max_speed, also, motion).apply(ds)
