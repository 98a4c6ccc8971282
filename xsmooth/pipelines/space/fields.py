"""Kriging over several axes: check the options, run each field, name the results."""

import math
import numbers
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xsmooth.cf import angles, checks, results, roles, units
from xsmooth.cf.aliases import Field, Names
from xsmooth.cf.fields import Domain
from xsmooth.cf.values import as_numbers
from xsmooth.core.numerics.arrays import Ints
from xsmooth.core.space.kriging.method import AT, FieldKriging
from xsmooth.parallel.fields import PARAMETER, Fields
from xsmooth.parallel.maps import MapOutput, Variables
from xsmooth.pipelines.noise import NoiseOption, sigma_of_map, sources
from xsmooth.pipelines.options import Draws, Placement, Request
from xsmooth.pipelines.space import field_models, map_angles
from xsmooth.pipelines.space.field_models import COLUMN
from xsmooth.pipelines.space.field_targets import Targets
from xsmooth.pipelines.space.field_tiles import tiles_of
from xsmooth.pipelines.space.map_outputs import outputs_of
from xsmooth.structure import TERM, Matern, Sum

Covariates = Hashable | xr.DataArray | Iterable[Hashable | xr.DataArray] | None
_MOST_NEIGHBOURS = 5000
_COVARIATE = "__covariate__"


@dataclass(frozen=True, kw_only=True)
class FieldJob:
    """One call of `xsmooth.kriging` over these axes."""

    dim: list[Hashable]
    where: Placement
    request: Request
    model: Any = None
    noise: NoiseOption = None
    neighbors: int | None = None
    calibrate: bool | None = None
    shared: bool = False
    robust: bool = False
    mask: Field | None = None
    covariates: Covariates = None
    draws: Draws | None = None

    def run(self, ds: xr.Dataset, variables: Names) -> xr.Dataset:
        domain, covariates = Domain.of(ds, self.dim), _by_name(self.covariates)
        if domain.is_grid and self.where.at is None:
            checks.refuse(
                "to a grid, all of whose cells are filled", extrapolate=self.where.extrapolate
            )
        if TERM in ds.dims and self.request.full and not any(str(k).endswith("_sill") for k in ds):
            raise ValueError(f"full=True adds the dimension {TERM!r}; rename the one there is")
        spent = [*domain.names, *sources(self.noise), *covariates.values()]
        mask = roles.variable_of(ds, self.mask)
        if mask is not None and not units.is_stated(ds[mask].attrs.get("units")):
            spent.append(mask)
        chosen = roles.choose_variables(ds, domain.dims, variables, spent)
        arrays = [as_numbers(ds[name]) for name in chosen]
        rest, targets = ds, None
        if self.where.at is not None:
            maps = max(each.size for each in arrays) // math.prod(ds.sizes[d] for d in domain.dims)
            maps *= self.draws.count if self.draws else 1
            targets = Targets.of(
                ds, domain, self.where.at, maps, all(each.chunks for each in arrays)
            )
            rest = targets.carried(ds, chosen)
        found: dict[Hashable, xr.Variable] = {}
        for array in arrays:
            found |= self._one(ds, domain, array, targets)
        return results.merged(rest, found, chosen)

    def _one(
        self, ds: xr.Dataset, domain: Domain, array: xr.DataArray, targets: Targets | None
    ) -> dict[Hashable, xr.Variable]:
        if array.name in domain.names:
            raise ValueError(f"{array.name!r} is a coordinate in dim; name another variable")
        if array.dtype.kind == "c":
            raise TypeError(f"{array.name!r} is complex; krige .real and .imag in turn")
        terms = field_models.terms_of(self.model, domain, array.name)
        inputs = self._inputs(ds, domain, array, terms)
        if targets:
            inputs |= targets.inputs(_by_name(self.covariates), self.mask)
        method, orders = self._method(domain, array, terms), domain.orders()
        outputs = self._outputs(domain, array, targets, len(terms))
        dims = targets.dims if targets else domain.dims
        core_dims = {name: dims if name.startswith(AT) else domain.dims for name in inputs}
        core_dims["fit"] = [PARAMETER]
        tiles = tiles_of(domain, _taken(inputs, orders), targets, method.reach)

        def krige(given: Variables, differentiate: bool = False) -> Variables:
            fields = Fields(_taken(given, orders), core_dims, outputs, method, tiles).numbered()
            found = fields.krige(shared=self.shared, progress=self.request.progress)
            return _taken(found, {dim: np.argsort(order) for dim, order in orders.items()})

        if angle := angles.read_for_smoothing(array.name, ds.variables[array.name]):
            checks.refuse(
                "to a direction, whose two components have a model each",
                model=self.model,
                covariates=self.covariates,
            )
            found = map_angles.as_vector(map_angles.by_parts(krige), inputs, angle, domain.dims, 0)
            found.pop("model", None)
        else:
            found = krige(inputs)
        return self._labelled(ds, domain, array, targets, found)

    def _inputs(
        self, ds: xr.Dataset, domain: Domain, array: xr.DataArray, terms: tuple[Matern, ...]
    ) -> Variables:
        inputs = {"values": array.variable} | domain.inputs()
        for k, each in enumerate(_by_name(self.covariates).values()):
            inputs[f"c{k}"] = domain.companion(ds, "covariates", each, array)
        if self.mask is not None:
            inputs["mask"] = domain.companion(ds, "mask", self.mask, array)
        like, variance = array.isel(dict.fromkeys(domain.dims, 0), drop=True), Sum(terms).noise
        if self.noise is not None:
            inputs["sigma"], variance = _sigma(ds, domain.named(self.noise, array), array), 1.0
        elif variance is not None:
            variance = variance**2
        inputs["fit"] = field_models.packed(ds, terms, variance, domain, like)
        if checks.boolean("shared", self.shared):
            if inputs["fit"].ndim > 1:
                raise ValueError(
                    "shared=True conflicts with a model that has parameters for each map; "
                    "give numbers in the model, or leave out shared="
                )
            if variance is not None and not any(term.is_open for term in terms):
                checks.refuse("when the model and the noise are given", shared=True)
        return inputs

    def _method(
        self, domain: Domain, array: xr.DataArray, terms: tuple[Matern, ...]
    ) -> FieldKriging:
        calibrate, neighbours = self.calibrate, self.neighbors
        if calibrate is None:
            is_reported = isinstance(self.model, xr.Dataset)
            calibrate = is_reported or any(term.sill is None for term in terms)
        if neighbours is not None:
            neighbours = checks.integer("neighbors", neighbours, 1, _MOST_NEIGHBOURS)
        return FieldKriging(
            frame=domain.frame,
            is_grid=domain.is_grid,
            covariates=len(_by_name(self.covariates)),
            neighbours=neighbours,
            calibrate=checks.boolean("calibrate", calibrate),
            robust=checks.boolean("robust", self.robust),
            extrapolate=self.where.extrapolate or (domain.is_grid and self.where.at is None),
            reach=_reach(domain, self.where.max_gap),
            draws=self.draws.count if self.draws else 0,
            seed=self.draws.seed if self.draws else 0,
            full=self.request.full,
            label=repr(array.name),
        )

    def _outputs(
        self, domain: Domain, array: xr.DataArray, targets: Targets | None, terms: int
    ) -> dict[str, MapOutput]:
        cells = {dim: array.sizes[dim] for dim in domain.dims}
        full, wanted = self.request.full, targets.sizes if targets else None
        outputs = outputs_of(array.dtype, cells, wanted, ["noise"], full=full, draws=self.draws)
        if full:
            outputs["model"] = MapOutput({TERM: terms, COLUMN: 3 + len(domain.axes)}, float)
        if full and (count := len(_by_name(self.covariates))):
            outputs["slopes"] = MapOutput({_COVARIATE: count}, float)
        return outputs

    def _labelled(
        self,
        ds: xr.Dataset,
        domain: Domain,
        array: xr.DataArray,
        targets: Targets | None,
        found: Variables,
    ) -> dict[Hashable, xr.Variable]:
        unit = array.attrs.get("units")
        reports = results.report(noise=unit) | {"samples": {"seed": self.draws and self.draws.seed}}
        table, slopes = found.pop("model", None), found.pop("slopes", None)
        if self.draws and not self.request.full:
            del found["values"]
        order = list(array.dims)
        if targets:
            found = {key: targets.named(each) for key, each in found.items()}
            order = targets.order(order)
        found = {key: found[key].transpose(..., *order, missing_dims="ignore") for key in found}

        if table is not None:
            for key, (parameter, attrs) in field_models.labelled(table, domain, unit).items():
                found[key], reports[key] = parameter, attrs
        if slopes is not None:
            for k, (name, covariate) in enumerate(_by_name(self.covariates).items()):
                found[f"slope_{name}"] = slopes.isel({_COVARIATE: k})
                reports[f"slope_{name}"] = _slope_attrs(ds, covariate, unit)
        attrs = results.fit_attrs(array.attrs, array.name, {})
        return results.labelled(array.name, attrs, found, reports)


def _by_name(given: Any) -> dict[Hashable, Any]:
    """One that has no name takes its number."""
    if given is None or isinstance(given, Mapping):
        return dict(given or {})
    listed: list[Any] = (
        [given] if isinstance(given, xr.DataArray | np.ndarray) else checks.as_list(given)
    )
    names = [
        each if isinstance(each, str) else getattr(each, "name", None) or k
        for k, each in enumerate(listed)
    ]
    if len(set(names)) < len(names):
        raise ValueError(f"covariates has {checks.listed(names)}; give each a name of its own")
    return dict(zip(names, listed, strict=True))


def _taken(variables: Variables, orders: Mapping[Hashable, Ints]) -> Variables:
    return {name: each.isel(orders, missing_dims="ignore") for name, each in variables.items()}


def _slope_attrs(ds: xr.Dataset, covariate: Any, unit: str | None) -> results.Attrs:
    source = ds[covariate] if isinstance(covariate, str) else covariate
    per = source.attrs.get("units") if isinstance(source, xr.DataArray) else None
    return results.describe("slope", units.product(unit, {per or "1": -1}))


def _sigma(ds: xr.Dataset, noise: Any, like: xr.DataArray) -> xr.Variable:
    if isinstance(noise, numbers.Real) and noise == 0:
        return xr.Variable((), 0.0)
    return sigma_of_map(ds, noise, like, or_zero=True)


def _reach(domain: Domain, max_gap: Any) -> tuple[float, ...] | None:
    if max_gap is None:
        return None
    return tuple(each / 2 for each in domain.lengths("max_gap", max_gap))
