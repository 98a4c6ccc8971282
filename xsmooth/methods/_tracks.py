"""The work of `track`: find the positions, fit them in the right frame, and name the results."""

import inspect
from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import xarray as xr

from xsmooth.core.series.block import Output
from xsmooth.core.series.frames import Geocentric, OnMap, Unprojected
from xsmooth.core.series.method import Framed
from xsmooth.core.series.reach import Bounds
from xsmooth.core.series.smoothing import GEOGRAPHIC
from xsmooth.core.status import warn
from xsmooth.labels import names as roles
from xsmooth.labels import options, results, units
from xsmooth.labels.angles import declares_from_zero
from xsmooth.labels.positions import Positions, find_positions, find_time
from xsmooth.labels.results import described
from xsmooth.labels.variables import as_list, choose_variables
from xsmooth.methods import _series
from xsmooth.methods._assemble import assemble
from xsmooth.methods._editing import edited
from xsmooth.methods._kriging_options import kriging_for_positions, prepare_kriging
from xsmooth.methods._sampling import Sampling
from xsmooth.methods._series import Plan, Recipe, Subject, Wanted
from xsmooth.methods._spline_options import prepare_spline


class TrackMethod(NamedTuple):
    """How a method is prepared: for one variable, and for positions."""

    for_variable: Callable[..., Recipe]
    for_positions: Callable[..., Recipe]
    """Also takes the `Positions`. Its method takes longitude and latitude, or a plane's x and y."""
    options: Callable[..., Recipe]
    """The function whose keywords are the options for positions."""


def _spline_for_positions(subject: Subject, positions: Positions, **given: Any) -> Recipe:
    recipe = prepare_spline(subject, **given)
    if not positions.is_on_earth:
        return recipe
    frame = Geocentric(declares_from_zero(positions.first.attrs))
    return replace(recipe, method=Framed(recipe.method, frame))


METHODS = {
    "spline": TrackMethod(prepare_spline, _spline_for_positions, prepare_spline),
    "kriging": TrackMethod(prepare_kriging, kriging_for_positions, prepare_kriging),
}


def smooth_tracks(
    ds: xr.Dataset,
    *,
    method: str,
    names: Mapping[str, Any],
    time: Hashable | None,
    where: Mapping[str, Any],
    at: Any,
    max_speed: Any,
    common: Mapping[str, Any],
    own: Mapping[str, Any],
    also: Any,
    full: bool,
) -> xr.Dataset:
    """Smooth one Dataset. `own` holds the options that were given for the positions alone."""
    positions, sampling = find_tracks(ds, names, time, where)
    _check_keywords(METHODS[method].options, own, f"to method={method!r}")
    subject = Subject(sampling, positions.first, "m", is_track=True)
    recipe = METHODS[method].for_positions(subject, positions, **common, **own)
    if max_speed is not None:
        axis = sampling.layout.axis
        recipe = replace(recipe, method=edited(recipe.method, max_speed, axis, positions))
    others = _plan_others(sampling, positions, METHODS[method], common, also)

    sampling = sampling.at(at)
    found = _fit_positions(sampling, positions, recipe, full)
    for name, (plan, bounds) in others.items():
        found |= _series.fit_variable(replace(sampling, bounds=bounds), name, plan, full)
    result = assemble(sampling, found, [positions.first.name, positions.second.name, *others])
    return _as_trajectories(result, sampling)


def find_tracks(
    ds: xr.Dataset, names: Mapping[str, Any], time: Hashable | None, where: Mapping[str, Any]
) -> tuple[Positions, Sampling]:
    """The positions, and the series that they form along their time."""
    positions = find_positions(ds, **names)
    sampling = Sampling.of(ds, find_time(ds, positions, time), **where)
    axis = sampling.layout.axis
    if axis.units == "1":
        warn(
            f"{axis.name!r} holds plain numbers, which are taken as seconds; "
            'give it a units attribute such as "s" or "days"'
        )
    elif units.conversion(axis.units, "s") is None:
        raise ValueError(
            f"{axis.name!r} is in {axis.units}, which is no fixed unit of time; "
            "decode it, or name the time with time="
        )
    return positions, sampling


def fit_tracks(
    sampling: Sampling, positions: Positions, recipe: Recipe, wanted: Mapping[Any, Wanted]
) -> dict[Hashable, xr.Variable]:
    """Run a recipe on longitude and latitude, or on a plane's metres."""
    method = recipe.method
    if positions.crs is not None:
        method = OnMap(method, Unprojected(positions.crs))
    data = [positions.first, positions.second]
    if positions.scale != 1:
        data = [array.astype(float) * positions.scale for array in data]
    limits = GEOGRAPHIC if positions.is_geographic else (None, None)
    return _series.fit(sampling, recipe, method, data, limits, wanted)


def _check_keywords(function: Callable[..., Any], given: Mapping[str, Any], reason: str) -> None:
    known = [
        name
        for name, each in inspect.signature(function).parameters.items()
        if each.kind is each.KEYWORD_ONLY
    ]
    for name in given.keys() - known:
        raise ValueError(
            f"{name}= does not apply {reason}, whose options are {options.listed(known)}"
        )


def _plan_others(
    sampling: Sampling,
    positions: Positions,
    method: TrackMethod,
    common: Mapping[str, Any],
    also: Any,
) -> dict[Hashable, tuple[Plan, Bounds]]:
    if not isinstance(also, Mapping):
        also = {} if also is None else {name: {} for name in as_list(also)}
    plans, axis = {}, sampling.layout.axis
    for name, given in also.items():
        roles.lookup(sampling.ds, "also", name)
        choose_variables(sampling.ds, axis.variable.dims, [name])
        if name in (positions.first.name, positions.second.name, axis.name):
            raise ValueError(f"also names {name!r}, which is a position or the time; leave it out")
        given, bounds = dict(given or {}), sampling.bounds
        if "max_gap" in given:
            longest = given.pop("max_gap")
            bounds = bounds._replace(max_gap=longest and axis.length("max_gap", longest))
        bounds = bounds._replace(
            extrapolate=options.boolean("extrapolate", given.pop("extrapolate", bounds.extrapolate))
        )
        derivative = given.pop("derivative", 0)
        _check_keywords(method.for_variable, given, f"in also[{name!r}]")
        is_fixed = bool(given.keys() & {"smoothing", "cutoff"})
        is_fixed |= {"model", "noise"} <= given.keys() and not given.get("calibrate")
        inherited = {**common, "shared": False} if is_fixed else common
        prepare = partial(method.for_variable, **{**inherited, **given})
        plans[name] = _series.plan_variable(sampling, name, prepare, derivative), bounds
    return plans


def _fit_positions(
    sampling: Sampling, positions: Positions, recipe: Recipe, full: bool
) -> dict[Hashable, xr.Variable]:
    wanted = _wanted(sampling, positions, recipe, full)
    found = fit_tracks(sampling, positions, recipe, wanted)

    seconds = sampling.layout.axis.seconds
    for name, (output, _) in wanted.items():
        is_position = output.quantity == "values" and not output.derivative
        divisor = positions.scale if is_position else seconds**output.derivative
        if divisor != 1:
            found[name] = found[name].copy(data=found[name].data / divisor)
    return found


def _wanted(
    sampling: Sampling, positions: Positions, recipe: Recipe, full: bool
) -> dict[Hashable, Wanted]:
    """The variables of the result."""
    dtype = positions.first.dtype
    wanted: dict[Hashable, Wanted] = {}
    for column, (array, side) in enumerate(
        [(positions.first, "east"), (positions.second, "north")]
    ):
        output = partial(Output, extent="targets", dtype=dtype, column=column)
        attrs, velocity = array.attrs, described(f"{side}ward velocity", "m s-1")
        if full:
            attrs = results.with_ancillaries(attrs, [f"stderr_{side}", "smooth_status"])
            velocity = results.with_ancillaries(velocity, [f"v{side[0]}_stderr"])
        wanted[array.name] = Wanted(output("values", dtype=array.dtype), attrs)
        wanted[f"v{side[0]}"] = Wanted(output("values", derivative=1), velocity)
        if full:
            wanted |= {
                f"a{side[0]}": Wanted(
                    output("values", derivative=2), described(f"{side}ward acceleration", "m s-2")
                ),
                f"stderr_{side}": Wanted(
                    output("stderr"), described(f"standard error of the position, {side}ward", "m")
                ),
                f"v{side[0]}_stderr": Wanted(
                    output("stderr", derivative=1), results.stderr_attrs(velocity, "")
                ),
            }
    if not full:
        return {**wanted, **_series.status("smooth_")}
    gap = described("time between the fixes on either side", sampling.layout.axis.units)
    wanted["gap"] = Wanted(Output("gap", "targets"), gap)
    for name, verdict in _series.verdicts(sampling, "", dtype).items():
        wanted["smooth_weight" if name == "weight" else name] = verdict
    return {**wanted, **_series.diagnostics("smooth_", recipe)}


def _as_trajectories(ds: xr.Dataset, sampling: Sampling) -> xr.Dataset:
    """Mark a table that has become ragged as CF's trajectories."""
    layout = sampling.layout
    if layout.ids is None or not sampling.resamples:
        return ds
    name = layout.divider if layout.divider in ds.variables else layout.series_dim
    marked = ds.assign_attrs({"featureType": "trajectory"} | ds.attrs)
    marked.variables[name].attrs = ds.variables[name].attrs | {"cf_role": "trajectory_id"}
    return marked
