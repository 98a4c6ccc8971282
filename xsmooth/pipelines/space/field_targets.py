"""The ``at`` option of kriging over several axes."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import xarray as xr

from xsmooth.cf import checks
from xsmooth.cf.fields import Domain
from xsmooth.cf.points import by_number
from xsmooth.cf.values import companion
from xsmooth.core.space.kriging.method import AT
from xsmooth.parallel.maps import Variables


@dataclass(frozen=True)
class Targets:
    """Their dimensions have other names while the data's are in use, unless they are `kept`."""

    domain: Domain
    coords: xr.Coordinates
    positions: list[xr.Variable]
    kept: list[Hashable]
    """The lines that `at` leaves out, such as the times of stations."""
    beside: xr.Dataset
    """What else `at` holds."""

    @classmethod
    def of(cls, ds: xr.Dataset, domain: Domain, at: Any, maps: int, lazy: bool) -> "Targets":
        if isinstance(at, xr.DataArray):
            at = at.coords.to_dataset()
        if not isinstance(at, Mapping):
            raise TypeError(
                f"at must map each of {checks.listed(domain.names)} to positions or a step"
            )
        known = at.variables if isinstance(at, xr.Dataset) else at
        given = {name: at[name] for name in known if name in domain.names}
        kept = {dim: axis.name for dim, axis in domain.lines.items() if axis.name not in given}
        others = {name: at[name] for name in known if name not in given}
        stray = [name for name, each in others.items() if not isinstance(each, xr.DataArray)]
        if stray or not given:
            raise ValueError(
                f"at names {checks.listed(stray if given else known)}, but must map "
                f"{checks.listed(domain.names)} to positions or a step, and covariates to arrays"
            )
        coords, positions = domain.targets(
            {name: ds[name] for name in kept.values()} | given, maps, lazy
        )
        beside = at if isinstance(at, xr.Dataset) else xr.Dataset(others)
        return cls(domain, coords, domain.in_lags(positions), list(kept), beside)

    @property
    def sizes(self) -> dict[Hashable, int]:
        return {self._inner(dim): size for dim, size in self.positions[0].sizes.items()}

    @property
    def dims(self) -> list[Hashable]:
        return list(self.sizes)

    def inputs(self, covariates: Mapping[Hashable, Any], mask: Any) -> Variables:
        """The positions; and from `at`, the covariates and any mask of the same names."""
        found = by_number(self.positions)
        like = xr.DataArray(self.positions[0], self.coords)
        if missing := [name for name in covariates if name not in self.beside.variables]:
            raise ValueError(
                f"at lacks the covariates {checks.listed(missing)}; "
                "give a Dataset that has them at the targets"
            )
        names = {f"c{k}": name for k, name in enumerate(covariates)}
        name = mask if isinstance(mask, str) else getattr(mask, "name", None)
        names |= {"mask": name} if name in self.beside.variables else {}
        for key, name in names.items():
            found[key] = companion(self.beside, "at", self.beside[name], like).variable
        return {
            AT + key: xr.Variable([*map(self._inner, each.dims)], each.data)
            for key, each in found.items()
        }

    def named(self, variable: xr.Variable) -> xr.Variable:
        names = {self._inner(dim): dim for dim in self.positions[0].dims}
        return xr.Variable([names.get(dim, dim) for dim in variable.dims], variable.data)

    def order(self, dims: list[Hashable]) -> list[Hashable]:
        """Of the result, for data with these dimensions."""
        new = [dim for dim in self.positions[0].dims if dim not in dims]
        spent = [dim for dim in self.domain.dims if dim not in self.positions[0].dims]
        replaced = [each for dim in dims for each in (new if dim in spent else [dim])]
        return list(dict.fromkeys(replaced + new))

    def carried(self, ds: xr.Dataset, kriged: list[Hashable]) -> xr.Dataset:
        """What goes along with the results."""
        spent = [dim for dim in self.domain.dims if dim not in self.kept]
        rest = ds.drop_dims(spent).drop_vars([*self.domain.names, *kriged], errors="ignore")
        kept = {self.domain.lines[dim].name for dim in self.kept} & ds.variables.keys()
        return rest.assign_coords(self.coords).assign_coords(
            {name: ds.variables[name] for name in kept}
        )

    def _inner(self, dim: Hashable) -> Hashable:
        return dim if dim in self.kept else f"__at_{dim}__"
