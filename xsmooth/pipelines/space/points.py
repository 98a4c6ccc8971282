"""The low-pass filter on scattered points: check the options, run each map, name the results."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import xarray as xr

from xsmooth.cf import angles, checks, per_axis, results, roles
from xsmooth.cf.aliases import Names
from xsmooth.cf.points import Scatter
from xsmooth.cf.values import as_numbers
from xsmooth.core.numerics.geodesy import MEAN_RADIUS
from xsmooth.core.space.lowpass.scattered import Scattered
from xsmooth.parallel.maps import Maps, Variables
from xsmooth.pipelines.noise import sigma_of_map
from xsmooth.pipelines.options import Placement, Request
from xsmooth.pipelines.series.lowpass import LowpassOptions
from xsmooth.pipelines.space import map_angles
from xsmooth.pipelines.space.map_outputs import outputs_of


@dataclass(frozen=True)
class PointsJob:
    """One call of `xsmooth.lowpass` on points with these coordinates."""

    dim: list[Hashable]
    options: LowpassOptions
    where: Placement
    request: Request

    def run(self, ds: xr.Dataset, variables: Names) -> xr.Dataset:
        scatter, draws = Scatter.of(ds, self.dim), self.options.draws
        spent = [*self.dim, *self.options.companions()]
        chosen = roles.choose_variables(ds, scatter.dims, variables, spent)
        arrays = [as_numbers(ds[name]) for name in chosen]
        rest, targets = ds, None
        if self.where.at is not None:
            points = max(math.prod(ds.sizes[dim] for dim in scatter.dims), 1)
            maps = max(array.size for array in arrays) // points * (draws.count if draws else 1)
            coords, targets = scatter.targets(self.where.at, maps, all(a.chunks for a in arrays))
            rest = ds.drop_dims(scatter.dims).drop_vars(self.dim, errors="ignore")
            rest = rest.assign_coords(coords)
        found: dict[Hashable, xr.Variable] = {}
        for array in arrays:
            method = self._method(scatter, array)
            outputs = self._filter(ds, scatter, array, method, targets)
            found |= self._labelled(scatter, array, method, outputs)
        return results.merged(rest, found, chosen)

    def _method(self, scatter: Scatter, array: xr.DataArray) -> Scattered:
        options, max_gap = self.options, self.where.max_gap
        if array.name in self.dim:
            raise ValueError(f"{array.name!r} is a coordinate in dim; name another variable")
        if array.dtype.kind == "c":
            raise TypeError(f"{array.name!r} is complex; filter .real and .imag in turn")
        if checks.integer("order", options.order, 1) not in (2, 4):
            raise ValueError(
                f"order={options.order!r} must be even on scattered points; use 2 or 4"
            )
        orders = list(per_axis.derivatives(self.request.derivative, scatter.axes, None).values())
        if sum(orders) > options.order:
            raise ValueError(f"the derivative is above order={options.order}; raise the order")
        widest = None if max_gap is None else scatter.axes[0].length("max_gap", max_gap)
        return Scattered(
            cutoffs=scatter.cutoffs(options.cutoff),
            is_sphere=scatter.is_sphere,
            order=options.order,
            robust=options.robust,
            directions=tuple(np.repeat(range(len(orders)), orders).tolist()),
            extrapolate=self.where.extrapolate,
            max_distance=widest and widest / 2,
            samples=options.draws.count if options.draws else 0,
            seed=options.draws.seed if options.draws else 0,
            full=self.request.full,
            label=repr(array.name),
        )

    def _filter(
        self,
        ds: xr.Dataset,
        scatter: Scatter,
        array: xr.DataArray,
        method: Scattered,
        targets: list[xr.Variable] | None,
    ) -> Variables:
        """Targets take the place of the points among the data's dimensions."""
        points = {dim: size for dim, size in array.sizes.items() if dim in scatter.dims}
        new = points if targets is None else dict(targets[0].sizes)
        places, rows = scatter.inputs(), _rows(targets) if targets else None
        inputs = {"values": array.variable} | places
        if self.options.noise is not None:
            inputs["sigma"] = sigma_of_map(ds, self.options.noise, array, or_zero=True)
        if array.chunks and not any(each.chunks for each in places.values()):
            method.check(_rows([each.set_dims(points) for each in places.values()]))
        outputs = outputs_of(
            array.dtype,
            points,
            None if targets is None else new,
            ["n_eff", "noise"],
            full=method.full,
            draws=self.options.draws,
        )

        def smooth(inputs: Variables, differentiate: bool) -> Variables:
            own = method if differentiate else replace(method, directions=())
            maps = Maps(inputs, dict.fromkeys(inputs, tuple(points)), outputs)
            return maps.run(partial(own.run, rows), self.request.progress)

        if angle := angles.read_for_smoothing(array.name, ds.variables[array.name]):
            # One part of a unit vector may hardly vary, while the other does.
            method = replace(method, least_range=1.0)
            in_parts, count = map_angles.by_parts(smooth), len(method.directions)
            found = map_angles.as_vector(in_parts, inputs, angle, list(points), count)
        else:
            found = smooth(inputs, True)
        if method.samples and not method.full:
            del found["values"]
        order = dict.fromkeys(d for dim in array.dims for d in (new if dim in points else [dim]))
        return {key: found[key].transpose(..., *order, missing_dims="ignore") for key in found}

    def _labelled(
        self, scatter: Scatter, array: xr.DataArray, method: Scattered, found: Variables
    ) -> dict[Hashable, xr.Variable]:
        axes = scatter.axes
        if arcs := sum(axes[number].on_sphere for number in method.directions):
            for key in found.keys() & {"values", "stderr", "samples"}:
                found[key] = found[key] / MEAN_RADIUS**arcs
        reports = results.report(noise=array.attrs.get("units")) | {
            "samples": {"seed": method.seed}
        }
        lengths = [(length, axis.units) for length, axis in zip(method.cutoffs, axes, strict=True)]
        cutoffs = {"cutoff": lengths[0]}
        if len(set(lengths)) > 1:
            cutoffs |= {f"cutoff_{axis.name}": lengths[k] for k, axis in enumerate(axes)}
        for key, (length, unit) in cutoffs.items() if method.full else ():
            found[key] = xr.Variable(found["noise"].dims, np.full(found["noise"].shape, length))
            reports[key] = results.describe("cutoff", unit, order=method.order)
        if method.full:
            reports["cutoff"] |= per_axis.recorded(
                dict(zip(scatter.names, method.cutoffs, strict=True))
            )
        per = per_axis.divisors(per_axis.derivatives(self.request.derivative, axes, None), axes)
        return results.labelled(
            array.name, results.fit_attrs(array.attrs, array.name, per), found, reports
        )


def _rows(coordinates: list[xr.Variable]) -> np.ndarray:
    return np.stack([each.values.ravel() for each in coordinates], axis=1)
