"""Label the results of smoothing a grid."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xsmooth.core.grid import geometry
from xsmooth.core.grid.finish import Finish, subdivide
from xsmooth.labels import results
from xsmooth.labels.grid_scales import Scale, Scales
from xsmooth.labels.grids import Line
from xsmooth.labels.names import LATITUDE
from xsmooth.labels.variables import bounds_names


@dataclass(frozen=True)
class Labeller:
    """Turns the bare outputs of the solver into described variables, stored as the input was."""

    scales: Scales
    finish: Finish
    full: bool
    order: int

    def variables(
        self, like: xr.DataArray, outputs: Mapping[str, xr.Variable]
    ) -> dict[Hashable, xr.Variable]:
        """Return the smoothed `like` and, if they are wanted, its diagnostics."""
        name = like.name
        attrs = results.derivative_attrs(like.attrs, name, self._derivative_units())
        found: dict[str, xr.Variable] = {}
        if self.full:
            found = self._diagnostics(like, outputs, attrs)
            linked = [f"{name}_{key}" for key in ("stderr", "outlier", "status") if key in found]
            attrs = results.with_ancillaries(attrs, linked)
        smoothed = outputs["values"] if self.full else outputs.get("samples", outputs["values"])
        labelled = {name: _described(smoothed, attrs)}
        labelled |= {f"{name}_{key}": variable for key, variable in found.items()}
        return {key: self._stored_as(like, variable) for key, variable in labelled.items()}

    def carried(self, ds: xr.Dataset) -> xr.Dataset:
        """Return what goes along with the results. On a finer grid, it takes the nearest cell."""
        for line, scale, factor in self._lines():
            if factor > 1:
                stale = [
                    name for name in bounds_names(ds) if name in ds and line.dim in ds[name].dims
                ]
                stored = np.unique(line.ranks, return_index=True)[1][-line.positions.size :]
                order = slice(None, None, -1 if line.descends else 1)
                nearest = {line.dim: stored.repeat(factor)[order]}
                ds = ds.drop_vars(stale).isel(nearest, missing_dims="ignore")
                if line.axis.name in ds.variables:
                    ds[line.axis.name] = _finer_coordinate(line, scale, factor)[order]
        return ds

    def _lines(self) -> list[tuple[Line, Scale, int]]:
        return list(
            zip(self.scales.layout.lines, self.scales.each, self.finish.factors, strict=True)
        )

    def _stored_as(self, like: xr.DataArray, variable: xr.Variable) -> xr.Variable:
        for line, _, factor in self._lines():
            if factor == 1:
                variable = line.restore(variable)
            elif line.descends:
                variable = variable.isel({line.dim: slice(None, None, -1)}, missing_dims="ignore")
        return variable.transpose(..., *like.dims, missing_dims="ignore")

    def _derivative_units(self) -> dict[str, int]:
        per: dict[str, int] = {}
        for scale, order in zip(self.scales.each, self.finish.derivatives, strict=True):
            unit = "m" if scale.on_sphere else scale.units
            per[unit] = per.get(unit, 0) + order
        return per

    def _diagnostics(
        self, like: xr.DataArray, outputs: Mapping[str, xr.Variable], attrs: results.Attrs
    ) -> dict[str, xr.Variable]:
        described = results.described
        attributes = {
            "stderr": results.stderr_attrs(attrs, like.name),
            "samples": attrs,
            "outlier": results.outlier_attrs(),
            "weight": described("weight of the cell in the fit"),
            "smoothing": described("smoothing parameter, with lengths in cells"),
            "tension": described("share of the penalty that is on the slope"),
            "n_eff": described("observations for each degree of freedom of the fit"),
            "noise": described("standard deviation of the noise", like.attrs.get("units")),
            "n_outliers": described("number of outliers"),
            "status": results.status_attrs(),
        }
        found = {
            key: _described(outputs[key], attributes[key]) for key in attributes if key in outputs
        }
        found["cutoff"] = _cutoff(self.scales.reference, outputs["halved"], self.order)
        if not self.scales.is_isotropic:
            for scale in self.scales.each:
                found[f"cutoff_{scale.line.dim}"] = _cutoff(scale, outputs["halved"], self.order)
        return found


def _described(variable: xr.Variable, attrs: results.Attrs) -> xr.Variable:
    return xr.Variable(variable.dims, variable.data, attrs)


def _cutoff(scale: Scale, halved: xr.Variable, order: int) -> xr.Variable:
    along = "a great circle" if scale.on_sphere else scale.line.dim
    attrs = results.described(f"wavelength along {along} whose amplitude is halved", scale.units)
    length = xr.apply_ufunc(scale.wavelength, halved, dask="parallelized", output_dtypes=[float])
    return _described(length, attrs | {"order": order})


def _finer_coordinate(line: Line, scale: Scale, factor: int) -> xr.Variable:
    if scale.on_sphere and line.role is LATITUDE:
        cells = geometry.meridian(line.positions, 180 / np.pi)
    else:
        cells = geometry.Axis.through(line.positions, line.period)
    centres = subdivide(cells.faces, factor)
    if line.axis.is_time:
        zero = np.zeros((), f"{line.axis.variable.dtype.kind}8[us]")
        centres = zero + np.rint(centres * 1e6).astype("timedelta64[us]")
    return line.axis.coordinate(xr.Variable(line.dim, centres))
