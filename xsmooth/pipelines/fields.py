"""Kriging over several axes: check the options, run each field, name the results."""

import math
import numbers
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xsmooth.cf import angles, checks, results, roles, units
from xsmooth.cf.aliases import Field, Names
from xsmooth.cf.fields import Domain
from xsmooth.cf.values import as_numbers
from xsmooth.core.field import windows
from xsmooth.core.field.method import AT, Kriging
from xsmooth.core.field.windows import Windows
from xsmooth.parallel.fields import PARAMETER, Fields
from xsmooth.parallel.maps import SAMPLE, MapOutput, Variables
from xsmooth.pipelines import field_models, map_angles
from xsmooth.pipelines.field_models import COLUMN
from xsmooth.pipelines.field_targets import Targets
from xsmooth.pipelines.noise import NoiseOption, sigma_of_map, sources
from xsmooth.pipelines.options import Draws, Placement, Request
from xsmooth.structure import TERM, Matern, Sum

Covariates = Hashable | xr.DataArray | Iterable[Hashable | xr.DataArray] | None
_MOST_NEIGHBOURS, _LARGEST = 5000, 2**24
"""The most cells in a field that cannot be cut into tiles."""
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
        domain, covariates = Domain.of(ds, self.dim), self._covariates()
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

    def _covariates(self) -> dict[Hashable, Any]:
        """By name."""
        given: Any = self.covariates
        if isinstance(given, Mapping):
            return dict(given)
        listed: list[Any] = (
            []
            if given is None
            else [given]
            if isinstance(given, xr.DataArray | np.ndarray)
            else checks.as_list(given)
        )
        names = [
            each if isinstance(each, str) else getattr(each, "name", None) or k
            for k, each in enumerate(listed)
        ]
        if len(set(names)) < len(names):
            raise ValueError(f"covariates has {checks.listed(names)}; give each a name of its own")
        return dict(zip(names, listed, strict=True))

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
            inputs |= targets.inputs(self._covariates(), self.mask)
        method, orders = self._method(domain, array, terms), domain.orders()
        outputs = self._outputs(domain, array, targets, len(terms))
        dims = targets.dims if targets else domain.dims
        core_dims = {name: dims if name.startswith(AT) else domain.dims for name in inputs}
        core_dims |= {"fit": [PARAMETER], "number": []}
        tiles = self._tiles(domain, inputs, targets, method)

        def krige(given: Variables, differentiate: bool = False) -> Variables:
            given = {name: each.isel(orders, missing_dims="ignore") for name, each in given.items()}
            stack = {dim: n for dim, n in given["values"].sizes.items() if dim not in domain.dims}
            given["number"] = xr.Variable(
                list(stack), np.arange(math.prod(stack.values())).reshape(tuple(stack.values()))
            )
            fields = Fields(given, core_dims, outputs, method, tiles)
            found = fields.krige(shared=self.shared, progress=self.request.progress)
            back = {dim: np.argsort(order) for dim, order in orders.items()}
            return {key: each.isel(back, missing_dims="ignore") for key, each in found.items()}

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
        positions = domain.in_lags(domain.coordinates())
        inputs = {"values": array.variable} | {f"x{k}": each for k, each in enumerate(positions)}
        for k, each in enumerate(self._covariates().values()):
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

    def _method(self, domain: Domain, array: xr.DataArray, terms: tuple[Matern, ...]) -> Kriging:
        calibrate = self.calibrate
        if calibrate is None:
            calibrate = isinstance(self.model, xr.Dataset) or any(
                each.sill is None for each in terms
            )
        return Kriging(
            domain.frame,
            domain.is_grid,
            len(self._covariates()),
            None
            if self.neighbors is None
            else checks.integer("neighbors", self.neighbors, 1, _MOST_NEIGHBOURS),
            checks.boolean("calibrate", calibrate),
            checks.boolean("robust", self.robust),
            self.where.extrapolate or (domain.is_grid and self.where.at is None),
            _reach(domain, self.where.max_gap),
            self.draws.count if self.draws else 0,
            self.draws.seed if self.draws else 0,
            self.request.full,
            repr(array.name),
        )

    def _outputs(
        self, domain: Domain, array: xr.DataArray, targets: Targets | None, terms: int
    ) -> dict[str, MapOutput]:
        cells = {dim: array.sizes[dim] for dim in domain.dims}
        sizes = {"targets": targets.sizes if targets else cells, "samples": cells, "series": {}}
        full, outputs = self.request.full, {}
        keys = ["values", *["stderr"] * full, *["samples"] * bool(self.draws)]
        for key in keys + results.diagnostics(["noise"], resampled=bool(targets)) * full:
            each = results.output(key, array.dtype)
            draws: dict[Hashable, int] = (
                {SAMPLE: self.draws.count} if self.draws and key == "samples" else {}
            )
            outputs[key] = MapOutput(draws | sizes[each.extent], each.dtype)
        if full:
            outputs["model"] = MapOutput({TERM: terms, COLUMN: 3 + len(domain.axes)}, float)
        if full and (count := len(self._covariates())):
            outputs["slopes"] = MapOutput({_COVARIATE: count}, float)
        return outputs

    def _tiles(
        self, domain: Domain, inputs: Variables, targets: Targets | None, method: Kriging
    ) -> dict[Hashable, Windows]:
        """Along the dimensions that run in order through space or time, and that targets share."""
        sizes = {dim: inputs["values"].sizes[dim] for dim in domain.dims}
        free = [dim for dim in domain.dims if domain.is_grid or dim in domain.lines]
        free = [dim for dim in free if not targets or dim in targets.kept]
        fixed = sum(
            math.prod(n for dim, n in each.items() if dim not in free)
            for each in (sizes, targets.sizes if targets else {})
        )
        fixed = max(fixed - (not targets), 1)
        is_time = [domain.has_time and dim in domain.axes[-1].variable.dims for dim in free]
        found = dict(
            zip(free, windows.plan([sizes[dim] for dim in free], is_time, fixed), strict=True)
        )
        if (held := fixed * math.prod(len(each.cells(0)) for each in found.values())) > _LARGEST:
            raise ValueError(
                f"one task would hold {held:,} points, and the limit is {_LARGEST:,}; krige "
                "smaller regions or times in turn"
            )
        return {
            dim: _widened(each, dim, domain, inputs, method)
            for dim, each in found.items()
            if each.count > 1
        }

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
        more = field_models.labelled(found.pop("model"), domain, unit) if "model" in found else {}
        for k, (name, each) in enumerate(self._covariates().items() if "slopes" in found else ()):
            per = (
                (ds[each] if isinstance(each, str) else each).attrs.get("units")
                if isinstance(each, str | xr.DataArray)
                else None
            )
            attrs = results.describe("slope", units.product(unit, {per or "1": -1}))
            more[f"slope_{name}"] = found["slopes"].isel({_COVARIATE: k}), attrs
        found = {
            key: each
            for key, each in found.items()
            if key != "slopes" and (self.request.full or key != "values" or not self.draws)
        }
        order = list(array.dims)
        if targets:
            found, order = (
                {key: targets.named(each) for key, each in found.items()},
                targets.order(order),
            )
        found = {
            key: each.transpose(..., *order, missing_dims="ignore") for key, each in found.items()
        }
        found |= {key: each for key, (each, _) in more.items()}
        reports |= {key: attrs for key, (_, attrs) in more.items()}
        return results.labelled(
            array.name, results.fit_attrs(array.attrs, array.name, {}), found, reports
        )


def _sigma(ds: xr.Dataset, noise: Any, like: xr.DataArray) -> xr.Variable:
    if isinstance(noise, numbers.Real) and noise == 0:
        return xr.Variable((), 0.0)
    return sigma_of_map(ds, noise, like, or_zero=True)


def _reach(domain: Domain, max_gap: Any) -> tuple[float, ...] | None:
    return (
        None if max_gap is None else tuple(each / 2 for each in domain.lengths("max_gap", max_gap))
    )


def _widened(
    own: Windows, dim: Hashable, domain: Domain, inputs: Variables, method: Kriging
) -> Windows:
    """Round the globe if the longitude goes on there, and far enough to judge `max_gap`."""
    lon = domain.axes[0]
    closes = domain.is_sphere and dim in lon.variable.dims and domain.is_grid
    if closes and dim in domain.lines:
        closes = angles.western_edge(lon.numbers(), lon.period) is None
    if method.reach is None:
        return replace(own, closes=closes)
    steps = sum(
        (
            np.diff(inputs[f"x{k}"], axis=inputs[f"x{k}"].get_axis_num(dim))
            / reach
            / (1 + 2 * (k == 0 and domain.is_sphere))
        )
        ** 2
        for k, reach in enumerate(method.reach)
        if dim in inputs[f"x{k}"].dims
    )
    cells = 1 / max(float(np.nanmedian(np.sqrt(steps))), 1 / own.size)
    return replace(own, closes=closes, margin=max(math.ceil(cells) - own.halo // 2, 0))
