"""The work of `lowpass` on scattered points: check the options, run each map, name the results."""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xsmooth.core.lowpass.scattered import Scattered
from xsmooth.labels import options, results
from xsmooth.labels.axes import METRES_PER_DEGREE
from xsmooth.labels.objects import Names
from xsmooth.labels.results import Attrs, described
from xsmooth.labels.scatter import Scatter
from xsmooth.labels.variables import as_numbers, choose_variables, companion, in_units
from xsmooth.methods._noise import gaussian_scale, noise_variables, plain_scale
from xsmooth.parallel.scattered import filter_maps


@dataclass(frozen=True)
class ScatteredJob:
    """The options of `xsmooth.lowpass`, as they were given."""

    dim: list[Hashable]
    cutoff: Any
    order: int
    noise: Any
    robust: bool
    samples: int | None
    seed: int | None
    at: Any
    extrapolate: bool
    max_gap: Any
    derivative: Any
    full: bool
    progress: bool

    def run(self, ds: xr.Dataset, variables: Names) -> xr.Dataset:
        scatter = Scatter.of(ds, self.dim)
        spent = [*self.dim, *noise_variables(self.noise)]
        chosen = choose_variables(ds, scatter.dims, variables, spent)
        arrays = [as_numbers(ds[name]) for name in chosen]
        plans = [(array, self._method(scatter, array), self._sigma(ds, array)) for array in arrays]
        rest, targets = ds, None
        if self.at is not None:
            maps = max(
                a.size // max(math.prod(a.sizes[d] for d in scatter.dims), 1) for a in arrays
            )
            lazy = all(array.chunks for array in arrays)
            coords, targets = scatter.targets(self.at, maps * (self.samples or 1), lazy)
            rest = ds.drop_dims(scatter.dims).drop_vars(self.dim, errors="ignore")
            rest = rest.assign_coords(coords)
        found: dict[Hashable, xr.Variable] = {}
        for array, method, sigma in plans:
            run = partial(
                filter_maps, method, scatter.coordinates(), targets, array.variable, sigma
            )
            found |= self._labelled(scatter, array, method, run)
        return results.merged(rest, found, chosen)

    def _method(self, scatter: Scatter, array: xr.DataArray) -> Scattered:
        if array.name in self.dim:
            raise ValueError(f"{array.name!r} is a coordinate in dim; name another variable")
        if array.dtype.kind == "c":
            raise TypeError(f"{array.name!r} is complex; filter .real and .imag in turn")
        if options.integer("order", self.order, 1) not in (2, 4):
            raise ValueError(f"order={self.order!r} must be even on scattered points; use 2 or 4")
        options.boolean("progress", self.progress)
        return Scattered(
            cutoffs=scatter.cutoffs(self.cutoff),
            is_sphere=scatter.is_sphere,
            order=self.order,
            robust=self.robust,
            directions=scatter.directions(self.derivative, self.order),
            extrapolate=options.boolean("extrapolate", self.extrapolate),
            reach=None if self.max_gap is None else scatter.length("max_gap", 0, self.max_gap) / 2,
            samples=self.samples or 0,
            seed=self.seed or 0,
            full=options.boolean("full", self.full),
            label=repr(array.name),
        )

    def _sigma(self, ds: xr.Dataset, array: xr.DataArray) -> xr.Variable | None:
        if self.noise is None:
            return None
        unit = array.attrs.get("units")
        scale = plain_scale(ds, gaussian_scale(ds, self.noise), unit)
        sigma = in_units(companion(ds, "noise", scale, array), unit)
        options.positive_field(
            "noise", sigma if sigma.ndim else sigma.values, or_zero=sigma.ndim > 0
        )
        return sigma.variable

    def _labelled(
        self, scatter: Scatter, array: xr.DataArray, method: Scattered, run: Any
    ) -> dict[Hashable, xr.Variable]:
        name, per = array.name, [scatter.units(number) for number in method.directions]
        arcs = sum(scatter.is_arc(number) for number in method.directions)
        per[:arcs] = ["m"] * arcs
        attrs = results.derivative_attrs(array.attrs, name, {unit: per.count(unit) for unit in per})
        wanted = self._wanted(array, attrs)
        found = run(list(wanted), self.progress)
        for key in found.keys() & {"values", "stderr", "samples"} if arcs else ():
            found[key] = found[key] / math.degrees(METRES_PER_DEGREE) ** arcs
        found = {key: xr.Variable(each.dims, each.data, wanted[key]) for key, each in found.items()}
        main = found.pop(next(iter(wanted)))
        if self.full:
            found |= _cutoffs(scatter, method, found["noise"])
            main.attrs = results.with_ancillaries(attrs, [f"{name}_{key}" for key in found])
        return {name: main, **{f"{name}_{key}": each for key, each in found.items()}}

    def _wanted(self, array: xr.DataArray, attrs: Attrs) -> dict[str, Attrs]:
        """The attributes of each result, starting with the one that takes the variable's name."""
        draws = {"samples": attrs | {"seed": self.seed}} if self.samples else {}
        if not self.full:
            return draws or {"values": attrs}
        wanted = {"values": attrs, "stderr": results.stderr_attrs(attrs, array.name), **draws}
        if self.at is None:
            wanted["outlier"] = results.outlier_attrs()
            wanted["weight"] = described("factor on the sample's weight after reweighting")
        unit = array.attrs.get("units")
        return wanted | {
            "n_eff": described("effective sample size"),
            "noise": described("characteristic standard deviation of the noise", unit),
            "n_outliers": described("number of outliers"),
            "status": results.status_attrs(),
        }


def _cutoffs(scatter: Scatter, method: Scattered, like: xr.Variable) -> dict[str, xr.Variable]:
    """For each map, the cutoff along the first axis; and if they differ, along each."""
    lengths = [(length, scatter.units(number)) for number, length in enumerate(method.cutoffs)]
    named = {"cutoff": lengths[0]}
    if len(set(lengths)) > 1:
        named |= {f"cutoff_{name}": each for name, each in zip(scatter.names, lengths, strict=True)}
    return {
        key: xr.Variable(
            like.dims,
            np.full(like.shape, length),
            described("wavelength whose amplitude is halved", unit) | {"order": method.order},
        )
        for key, (length, unit) in named.items()
    }
