"""Hide data, fit the rest with any method, and score the fit beside linear interpolation."""

import numbers
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xsmooth.cf import angles, checks, results, roles, units
from xsmooth.cf.aliases import Names
from xsmooth.cf.fields import Domain
from xsmooth.cf.grids import find_grid
from xsmooth.cf.positions import TrackNames
from xsmooth.cf.values import as_numbers
from xsmooth.core.series.chunk import Output
from xsmooth.core.series.reading import GEOGRAPHIC
from xsmooth.core.series.smoothing import Smoothing
from xsmooth.core.validation.fields import FieldHoldOut
from xsmooth.core.validation.series import SCORES, Distance, HoldOut, Scores, terms
from xsmooth.parallel.maps import MapOutput, Maps, Variables
from xsmooth.pipelines.noise import read_model, sigma_of_map
from xsmooth.pipelines.options import Placement
from xsmooth.pipelines.sampling import Sampling
from xsmooth.pipelines.series import SeriesInput, measurements
from xsmooth.pipelines.tracks import Tracks

_UNSCORED = "at", "full", "derivative", "samples", "upsample"


@dataclass(frozen=True)
class Validation:
    """One call of `xsmooth.validate`."""

    smooth: Callable[..., xr.Dataset]
    """Takes a Dataset and the options."""
    options: Mapping[str, Any]
    gap: Any
    seed: int

    def __post_init__(self) -> None:
        checks.integer("seed", self.seed, 0)
        reason = "to validate, which compares the fit with the hidden data themselves"
        checks.refuse(
            reason,
            **{name: self.options.get(name) or None for name in _UNSCORED[1:]},
            at=self.options.get("at"),
        )

    def of_tracks(self, ds: xr.Dataset, _: Names) -> xr.Dataset:
        names = TrackNames(*map(self.options.get, TrackNames._fields))
        tracks = Tracks.of(ds, names, Placement(self.options.get("by")), False)
        positions, sampling = tracks.positions, tracks.sampling
        is_angular = positions.is_geographic or bool(
            positions.projection and positions.projection.is_rotated
        )
        scales = [
            scale if is_angular else units.conversion(array.attrs.get("units"), "m") or scale
            for array, scale in zip(positions.arrays, positions.scales, strict=True)
        ]

        def places(arrays: Any) -> list[xr.Variable]:
            return [
                each.variable.astype(float) * scale
                for each, scale in zip(arrays, scales, strict=True)
            ]

        distance, truth = Distance(on_earth=is_angular), places(positions.arrays)
        lines = self._along_axis(
            sampling, truth, distance, GEOGRAPHIC if is_angular else (None, None)
        )
        fit = self._fitted(
            ds, dict.fromkeys((each.name for each in positions.arrays), lines), positions.arrays
        )
        errors = _distances(distance, places(fit[each.name] for each in positions.arrays), truth)
        variances = (fit["stderr_east"].variable ** 2 + fit["stderr_north"].variable ** 2) / 2
        data = SeriesInput(sampling, positions.first, positions)
        scores = self._scored(data, [errors, lines, variances], fit["smooth_noise"].variable, 2)
        return _labelled(sampling.ds, {positions.first.name: scores}, {positions.first.name: "m"})

    def of_series(self, dim: Any, ds: xr.Dataset, variables: Names) -> xr.Dataset:
        sampling = Sampling.of(ds, dim, Placement(self.options.get("by")), False)
        arrays = [
            as_numbers(ds[name]) for name in measurements(sampling, variables, self._companions())
        ]
        distances = {each.name: Distance(turn=_turn(ds, each)) for each in arrays}
        lines = {
            each.name: self._along_axis(
                sampling, [each.variable], distances[each.name], (angles.limit(ds, each.name),)
            )
            for each in arrays
        }
        fit, scores = self._fitted(ds, lines, arrays, variables=list(lines)), {}
        for array in arrays:
            name = array.name
            errors = _distances(distances[name], [fit[name].variable], [array.variable])
            columns = [errors, lines[name], fit[f"{name}_stderr"].variable ** 2]
            scores[name] = self._scored(
                SeriesInput(sampling, array), columns, fit[f"{name}_noise"].variable, 1
            )
        return _labelled(
            sampling.ds, scores, {each.name: each.attrs.get("units") for each in arrays}
        )

    def of_fields(self, dim: Names, ds: xr.Dataset, variables: Names) -> xr.Dataset:
        axes = (
            find_grid(ds, None, geometry=None, periodic=None).dims
            if dim is None
            else checks.as_list(dim)
        )
        domain = Domain.of(ds, list(axes))
        chosen = roles.choose_variables(
            ds, domain.dims, variables, [*domain.names, *self._companions()]
        )
        arrays = [as_numbers(ds[name]) for name in chosen]
        lines = {each.name: self._in_space(ds, domain, each) for each in arrays}
        fit, scores = self._fitted(ds, lines, arrays, variables=chosen), {}
        for array in arrays:
            name, noise = array.name, self.options.get("noise", 0)
            errors = _distances(
                Distance(turn=_turn(ds, array)), [fit[name].variable], [array.variable]
            )
            sigma = (
                fit[f"{name}_noise"].variable
                if np.ndim(noise) == 0 and not isinstance(noise, str)
                else sigma_of_map(ds, noise, array, or_zero=True)
            )
            is_scored = (errors + lines[name]).notnull()
            count = is_scored.sum(domain.dims)
            each = terms(
                errors, lines[name], fit[f"{name}_stderr"].variable ** 2 + sigma.fillna(0) ** 2, 1
            )
            means = [
                term.where(is_scored, 0).sum(domain.dims) / count.where(count > 0) for term in each
            ]
            found = dict(zip(SCORES, [*means, count], strict=True))
            scores[name] = found | {key: found[key] ** 0.5 for key in SCORES if "rms" in key}
        return _labelled(ds, scores, {each.name: each.attrs.get("units") for each in arrays})

    def _companions(self) -> list[Any]:
        """The options that may name variables, which are then no data."""
        given = (
            self.options.get(name)
            for name in ("noise", "weights", "mask", "velocity", "covariates")
        )
        return [
            one for each in given for one in (each if isinstance(each, list | tuple) else [each])
        ]

    @property
    def _count(self) -> int | None:
        return (
            checks.integer("gap", self.gap, 1) if isinstance(self.gap, numbers.Integral) else None
        )

    def _along_axis(
        self, sampling: Sampling, data: list[xr.Variable], distance: Distance, limits: Any
    ) -> xr.Variable:
        """The errors of straight lines at the samples that are to be hidden."""
        length = (
            None
            if self.gap is None or self._count
            else sampling.layout.axis.length("gap", self.gap)
        )
        method = HoldOut(distance, self.seed, self._count, length)
        return sampling.run(
            Smoothing(method, (Output("weight", "samples"),), "", limits, quiet=True), data
        )[0]

    def _in_space(self, ds: xr.Dataset, domain: Domain, array: xr.DataArray) -> xr.Variable:
        lengths = None if self.gap is None or self._count else domain.lengths("gap", self.gap)
        job = FieldHoldOut(
            domain.frame, domain.is_grid, self.seed, self._count, lengths, _turn(ds, array)
        )
        inputs = {"values": array.variable} | domain.inputs()
        if (mask := self.options.get("mask")) is not None:
            inputs["mask"] = domain.companion(ds, "mask", mask, array)
        outputs = {"linear": MapOutput({dim: array.sizes[dim] for dim in domain.dims}, float)}
        maps = Maps(inputs, dict.fromkeys(inputs, domain.dims), outputs).numbered()
        return maps.run(job.run, progress=False)["linear"]

    def _fitted(
        self, ds: xr.Dataset, lines: Mapping[Hashable, xr.Variable], arrays: Any, **more: Any
    ) -> xr.Dataset:
        shown = ds.copy()
        for array in arrays:
            hidden = lines[array.name].notnull().transpose(*array.dims)
            shown[array.name] = results.with_attrs(array.variable.where(~hidden), array.attrs)
        return self.smooth(shown, **{**self.options, **more, "full": True})

    def _scored(
        self, data: SeriesInput, columns: list[xr.Variable], noise: xr.Variable, dimensions: int
    ) -> Variables:
        """A stated noise counts for each sample as it was stated, and any other as it was found."""
        given, inputs = self.options.get("noise"), {"noise": noise}
        if given is not None and not isinstance(given, numbers.Real | tuple | list):
            model, scales = read_model(data, given)
            sigma: Any = scales.get("sigma", model.sigma)
            columns[2], inputs = columns[2] + sigma**2 / max(1 - 2 / model.shape.dof, 1 / 3), {}
        outputs = tuple(map(results.output, SCORES))
        columns = [each.transpose(*data.array.dims).astype(float) for each in columns]
        job = Smoothing(Scores(dimensions), outputs, "", (None,) * 3, quiet=True)
        return dict(zip(SCORES, data.sampling.run(job, columns, inputs), strict=True))


def _turn(ds: xr.Dataset, array: xr.DataArray) -> float | None:
    if array.dtype.kind == "c":
        raise TypeError(f"{array.name!r} is complex; validate .real and .imag in turn")
    angle = angles.read(array.name, ds.variables[array.name])
    return angle.period if angle else None


def _distances(
    distance: Distance, first: list[xr.Variable], second: list[xr.Variable]
) -> xr.Variable:
    def between(*columns: np.ndarray) -> np.ndarray:
        table = np.stack(np.broadcast_arrays(*columns), axis=-1).astype(float)
        return distance(*np.split(table, 2, axis=-1))

    return xr.apply_ufunc(
        between, *first, *second, dask="parallelized", output_dtypes=[float], keep_attrs=False
    )


def _labelled(
    ds: xr.Dataset, scores: Mapping[Hashable, Variables], unit_of: Mapping[Hashable, Any]
) -> xr.Dataset:
    """With several variables, each score follows the name of its own."""
    found = {
        f"{name}_{key}" if len(scores) > 1 else key: results.with_attrs(
            each, results.describe(key, unit_of[name] if "error" in key else "1")
        )
        for name, own in scores.items()
        for key, each in own.items()
    }
    dims = {dim for each in found.values() for dim in each.dims}
    return xr.Dataset(
        found, {name: each.variable for name, each in ds.coords.items() if set(each.dims) <= dims}
    )
