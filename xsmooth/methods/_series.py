"""What `spline`, `kriging` and `lowpass` share: from options to the variables of the result.

A method supplies a *preparer*, which checks its options against one variable and gives a `Recipe`.
"""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xsmooth.core.series.block import Output
from xsmooth.core.series.method import Framed, Method
from xsmooth.core.series.smoothing import Smoothing
from xsmooth.core.values import LATITUDE_LIMIT, LONGITUDE_LIMIT
from xsmooth.labels import names, objects, options, results
from xsmooth.labels.angles import angle_frame
from xsmooth.labels.axes import Axis, plain
from xsmooth.labels.objects import Labelled, Names
from xsmooth.labels.results import Attrs
from xsmooth.labels.variables import as_numbers, choose_variables, companion, in_units
from xsmooth.methods._assemble import assemble, series_labels
from xsmooth.methods._sampling import Sampling


@dataclass(frozen=True)
class Subject:
    """What a method is about to fit: one variable, or the positions of tracks."""

    sampling: Sampling
    array: xr.DataArray
    """The variable; for tracks, their first coordinate."""
    units: str | None
    """Of the values and their noise; metres for tracks."""
    is_track: bool = False

    @property
    def axis(self) -> Axis:
        return self.sampling.layout.axis

    def per_sample(self, option: str, value: Any, units: str | None = None) -> xr.Variable:
        """Read an option that may vary between samples or series, converting it to `units`."""
        layout = self.sampling.layout
        if isinstance(value, str):
            value = names.lookup(self.sampling.ds, option, value)
        if isinstance(value, xr.DataArray) and layout.series_dim in value.dims:
            return self.per_series(option, value, units)
        return in_units(companion(self.sampling.ds, option, value, self.array), units).variable

    def per_series(self, option: str, value: Any, units: str | None = None) -> xr.Variable:
        """Read an option that may vary between series, but not along them."""
        ds, layout = self.sampling.ds, self.sampling.layout
        sizes = {dim: size for dim, size in self.array.sizes.items() if dim != layout.dim}
        if layout.series_dim is not None:
            sizes[layout.series_dim] = len(layout.counts)
        coords = {dim: ds[dim].variable for dim in sizes if dim in ds.xindexes}
        like = xr.DataArray(np.broadcast_to(0, tuple(sizes.values())), coords, list(sizes))
        return in_units(companion(ds, option, value, like), units).variable


@dataclass(frozen=True)
class Recipe:
    """A method with its options checked."""

    method: Method
    diagnostics: Mapping[str, Attrs]
    """What a full fit reports for each series, by name."""
    columns: Mapping[str, xr.Variable] = field(default_factory=dict)
    """Options for `Batch.columns`."""
    parameters: Mapping[str, xr.Variable] = field(default_factory=dict)
    """Options for `Batch.parameters`."""
    max_derivative: int | None = None
    draws: "Recipe | None" = None
    """Gives posterior draws, along the new dimension of its parameter ``"draw"``."""


Preparer = Callable[[Subject], Recipe]


class Wanted(NamedTuple):
    """A variable of the result: what the job must give, and how to describe it."""

    output: Output
    attrs: Attrs


def smooth_series(
    obj: Labelled,
    dim: Any,
    prepare: Preparer,
    *,
    variables: Names,
    exclude: list[Hashable],
    by: Any,
    at: Any,
    extrapolate: bool,
    max_gap: Any,
    derivative: int | Mapping[Hashable, int],
    full: bool,
    progress: bool,
) -> Any:
    """Fit each variable along one axis. `exclude` names the variables that are options."""
    options.boolean("full", full)

    def work(ds: xr.Dataset, chosen: Names) -> xr.Dataset:
        sampling = Sampling.of(
            ds, dim, by=by, extrapolate=extrapolate, max_gap=max_gap, progress=progress
        )
        layout = sampling.layout
        spent = [layout.axis.name, layout.divider, *exclude]
        targets = choose_variables(ds, layout.axis.variable.dims, chosen, spent)
        if layout.axis.name in targets:
            raise ValueError(f"{layout.axis.name!r} is the axis; name another variable to smooth")
        plans = {name: plan_variable(sampling, name, prepare, derivative) for name in targets}
        sampling = sampling.at(at)
        found: dict[Hashable, xr.Variable] = {}
        for name, plan in plans.items():
            found |= fit_variable(sampling, name, plan, full)
        result = assemble(sampling, found, targets)
        if isinstance(obj, xr.DataArray) and not full and (labels := series_labels(sampling)):
            return result.drop_dims([layout.series_dim]).assign_coords(labels)
        return result

    return objects.apply(obj, work, variables=variables, full=full, suits=objects.has_all(dim))


class Plan(NamedTuple):
    """One variable, with its options checked."""

    array: xr.DataArray
    recipe: Recipe
    derivative: int


def plan_variable(sampling: Sampling, name: Hashable, prepare: Preparer, derivative: Any) -> Plan:
    """Check the options for one variable, before any work."""
    array, layout = as_numbers(sampling.ds[name]), sampling.layout
    if array.dtype.kind == "c":
        raise TypeError(
            f"{name!r} is complex; along one axis smooth .real and .imag in turn, or use dct"
        )
    recipe = prepare(Subject(sampling, array, array.attrs.get("units")))
    if isinstance(derivative, Mapping):
        if unknown := derivative.keys() - {layout.axis.name, layout.dim}:
            raise ValueError(
                f"derivative names {options.listed(unknown)}, but the axis is {layout.axis.name!r}"
            )
        derivative = sum(derivative.values())
    return Plan(array, recipe, options.integer("derivative", derivative, 0, recipe.max_derivative))


def fit_variable(
    sampling: Sampling, name: Hashable, plan: Plan, full: bool
) -> dict[Hashable, xr.Variable]:
    """The smoothed variable, and with `full` its companions."""
    array, recipe, derivative = plan
    attrs = results.derivative_attrs(array.attrs, name, {sampling.layout.axis.units: derivative})
    wanted: dict[Hashable, Wanted] = {
        name: Wanted(Output("values", "targets", array.dtype, derivative), attrs)
    }
    if full:
        stderr = Output("stderr", "targets", array.dtype, derivative)
        extra: dict[Hashable, Wanted] = {
            f"{name}_stderr": Wanted(stderr, results.stderr_attrs(attrs, name))
        }
        extra |= verdicts(sampling, f"{name}_", array.dtype) | diagnostics(f"{name}_", recipe)
        wanted[name] = wanted[name]._replace(
            attrs=results.with_ancillaries(attrs, list(map(str, extra)))
        )
        wanted.update(extra)

    method, limit = recipe.method, None
    if frame := angle_frame(sampling.ds, name):
        method = Framed(method, frame)
    if names.plays(sampling.ds, name, names.LONGITUDE):
        limit = LONGITUDE_LIMIT
    elif names.plays(sampling.ds, name, names.LATITUDE):
        limit = LATITUDE_LIMIT
    if recipe.draws is None:
        return fit(sampling, recipe, method, [array], (limit,), wanted)
    found = fit(sampling, recipe, method, [array], (limit,), wanted) if full else {}
    method = Framed(recipe.draws.method, frame) if frame else recipe.draws.method
    drawn = Wanted(wanted[name].output, attrs | recipe.draws.parameters["draw"].attrs)
    key = f"{name}_samples" if full else name
    return found | fit(sampling, recipe.draws, method, [array], (limit,), {key: drawn})


def verdicts(sampling: Sampling, prefix: str, dtype: Any) -> dict[Hashable, Wanted]:
    """The flags and weights of the input samples, which a resampled result no longer has."""
    if sampling.resamples:
        return {}
    weight = results.described("factor on the sample's weight after reweighting")
    return {
        f"{prefix}outlier": Wanted(Output("outlier", "samples", bool), results.outlier_attrs()),
        f"{prefix}weight": Wanted(Output("weight", "samples", dtype), weight),
    }


def diagnostics(prefix: str, recipe: Recipe) -> dict[Hashable, Wanted]:
    """What a full result says about each series."""
    described = {**recipe.diagnostics, "n_outliers": results.described("number of outliers")}
    types = {"n_outliers": np.int64}
    wanted: dict[Hashable, Wanted] = {
        f"{prefix}{name}": Wanted(Output(name, "series", types.get(name, np.float64)), attrs)
        for name, attrs in described.items()
    }
    return wanted | status(prefix)


def status(prefix: str) -> dict[Hashable, Wanted]:
    output = Output("status", "series", results.STATUS_DTYPE)
    return {f"{prefix}status": Wanted(output, results.status_attrs())}


def fit(
    sampling: Sampling,
    recipe: Recipe,
    method: Method,
    data: list[xr.DataArray],
    limits: tuple[float | None, ...],
    wanted: Mapping[Any, Wanted],
) -> dict[Hashable, xr.Variable]:
    """Run a recipe, with its `method` in the right frame, on columns of data."""
    layout = sampling.layout
    job = Smoothing(
        method,
        tuple(each.output for each in wanted.values()),
        " and ".join(repr(array.name) for array in data),
        limits,
        sampling.bounds,
        undivided=layout.is_undivided,
    )
    inputs = {
        name if layout.dim in column.dims else f"*{name}": column
        for name, column in recipe.columns.items()
    }
    if layout.is_undivided and layout.axis.name not in sampling.ds.variables:
        inputs |= _row_times(sampling)
    found = sampling.run(job, [array.variable for array in data], {**inputs, **recipe.parameters})
    return {
        name: xr.Variable(variable.dims, variable.data, each.attrs)
        for (name, each), variable in zip(wanted.items(), found, strict=True)
    }


def _row_times(sampling: Sampling) -> dict[str, xr.Variable]:
    """Dates along a bare dimension, which show whether it holds more than one series."""
    along = (each for each in sampling.ds.variables.values() if each.dims == (sampling.layout.dim,))
    dates = [each for each in along if each.dtype.kind == "M"]
    return {"time": plain(dates[0])} if len(dates) == 1 else {}


def named_variables(*values: Any) -> list[Hashable]:
    """The variables that options name, or are."""
    return [
        value.name if isinstance(value, xr.DataArray) else value
        for value in values
        if isinstance(value, str | xr.DataArray)
    ]
