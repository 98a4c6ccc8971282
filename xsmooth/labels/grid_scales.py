"""Relate the lengths that users give to the cells in which a grid's roughness is measured."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xsmooth.core.grid import geometry
from xsmooth.core.grid.finish import Finish
from xsmooth.core.grid.penalty import eigenvalue_of, wavelength_of
from xsmooth.labels import options, units
from xsmooth.labels.axes import METRES_PER_DEGREE, Axis
from xsmooth.labels.grids import Layout, Line


@dataclass(frozen=True)
class Scale:
    """How one line is measured."""

    line: Line
    step: float
    """The length of one cell, in the units of `axis`. On the sphere, that of latitude."""
    axis: Axis
    on_sphere: bool = False
    cell: float = 1.0
    """The length of one cell, to the penalty."""
    cutoff: float | None = None

    @property
    def units(self) -> str:
        return "degrees" if self.on_sphere else self.axis.units

    def length(self, option: str, value: Any) -> float:
        """Read a length along the line; on the sphere, as degrees of a great circle."""
        if self.on_sphere:
            return self.axis.arc(option, value)
        return self.axis.length(option, value, bare_seconds=isinstance(value, xr.DataArray))

    def eigenvalue(self, wavelength: Any) -> Any:
        """Return the eigenvalue of L for a wave along this line."""
        return eigenvalue_of(wavelength / self.step) / self.cell**2

    def wavelength(self, eigenvalue: Any) -> Any:
        with np.errstate(divide="ignore"):
            return self.step * wavelength_of(eigenvalue * self.cell**2)

    def cells(self, is_latitude: bool) -> geometry.Axis:
        line = self.line
        ratio = self.cell / (self.step if self.on_sphere else line.step)
        if is_latitude:
            return geometry.meridian(line.positions * ratio, np.degrees(ratio))
        period = None if line.period is None else line.period * ratio
        return geometry.Axis.through((line.positions - line.positions[0]) * ratio, period)


@dataclass(frozen=True)
class Scales:
    """The scales of all lines. The reference is the one whose cell is the unit of length."""

    layout: Layout
    each: tuple[Scale, ...]

    @classmethod
    def of(cls, layout: Layout, spacing: Any) -> "Scales":
        each = [Scale(line, line.step, line.axis) for line in layout.lines]
        if layout.is_sphere:
            latitude, longitude = layout.lines[-2:]
            step = latitude.step if latitude.positions.size > 1 else longitude.step
            each[-2:] = [replace(scale, step=step, on_sphere=True) for scale in each[-2:]]
        if spacing is not None:
            each = _spaced(each, layout.by_dimension("spacing", spacing))
        return cls(layout, tuple(each))

    @property
    def reference(self) -> Scale:
        if self.layout.is_sphere:
            return self.each[-2]
        return max(reversed(self.each), key=lambda scale: scale.line.positions.size > 1)

    @property
    def is_isotropic(self) -> bool:
        """Whether a wave is halved at one length, whichever line it runs along."""
        first = self.reference
        return all(
            scale.units == first.units and _agree(scale, first)
            for scale in self.each
            if scale.line.positions.size > 1
        )

    def grid(self) -> geometry.Grid:
        latitude = self.reference if self.layout.is_sphere else None
        axes = tuple(scale.cells(scale is latitude) for scale in self.each)
        radius = float(np.degrees(latitude.cell / latitude.step)) if latitude else None
        return geometry.Grid(axes, radius)

    def with_cutoff(self, cutoff: Any) -> tuple["Scales", float]:
        """Stretch the lines so that all cutoffs have one eigenvalue, and return that too."""
        lengths = self._lengths(cutoff)
        first = self.reference
        halved = float(eigenvalue_of(lengths[first.line.dim] / first.step))
        each = []
        for scale in self.each:
            length = lengths[scale.line.dim]
            cell = float(np.sqrt(eigenvalue_of(length / scale.step) / halved))
            each.append(replace(scale, cell=cell, cutoff=length))
        return replace(self, each=tuple(each)), halved

    def finish(self, derivative: Any, upsample: Any, **flags: bool) -> Finish:
        """Read the derivatives to take and the factors to refine by."""
        if len(self.each) > 1 and not isinstance(derivative, Mapping) and np.any(derivative):
            example = {self.layout.named[0]: derivative}
            raise ValueError(f"derivative={derivative!r} needs a dimension, as in {example}")
        orders = self.layout.by_dimension("derivative", 0 if derivative is None else derivative)
        factors = self.layout.by_dimension("upsample", 1 if upsample is None else upsample)
        dims = self.layout.dims
        return Finish(
            tuple(options.integer("derivative", orders.get(dim, 0), 0, 4) for dim in dims),
            tuple(s.step / s.cell * (METRES_PER_DEGREE if s.on_sphere else 1) for s in self.each),
            tuple(options.integer("upsample", factors.get(dim, 1), 1) for dim in dims),
            **flags,
        )

    def _lengths(self, cutoff: Any) -> dict[Hashable, float]:
        given = self.layout.by_dimension("cutoff", cutoff)
        dims = self.layout.dims
        if self.layout.is_sphere:  # One cutoff serves both directions.
            for dim, other in (dims[-2:], dims[:-3:-1]):
                if other in given:
                    given.setdefault(dim, given[other])
        if missing := [dim for dim in dims if dim not in given]:
            raise ValueError(
                f"cutoff={cutoff!r} lacks {options.listed(missing)}; give one for each"
            )
        kinds = {"degrees" if s.line.role else s.units for s in self.each}
        is_bare = not isinstance(cutoff, Mapping | list | tuple) and units.amount(cutoff) is None
        measures = {
            "m" if s.on_sphere else (units.unit(s.units) or (1, s.units))[1] for s in self.each
        }
        is_single = not isinstance(cutoff, Mapping | list | tuple)
        if (is_bare and len(kinds) > 1 and not isinstance(cutoff, str)) or (
            is_single and {"m", "s"} <= measures
        ):
            raise ValueError(
                f"cutoff={cutoff!r} is ambiguous, since {options.listed(dims)} differ in units; "
                "give a mapping with a cutoff for each"
            )
        return {s.line.dim: s.length("cutoff", given[s.line.dim]) for s in self.each}


def _agree(first: Scale, second: Scale) -> bool:
    if first.cutoff is not None:
        return bool(np.isclose(first.cutoff, second.cutoff or 0, rtol=1e-9, atol=0))
    return bool(np.allclose([first.step, first.cell], [second.step, second.cell], 1e-6, 0))


def _spaced(each: list[Scale], spacing: dict[Hashable, Any]) -> list[Scale]:
    """Put even steps in place of coordinates. If all lines have one, the longest is the unit."""
    spaced = [_evenly(s, spacing[s.line.dim]) if s.line.dim in spacing else s for s in each]
    longest = max(scale.cell for scale in spaced) if len(spacing) == len(each) else 1.0
    return [replace(scale, cell=scale.cell / longest) for scale in spaced]


def _evenly(scale: Scale, step: Any) -> Scale:
    line = scale.line
    if scale.on_sphere:
        raise ValueError(
            f"spacing for {line.dim!r} does not apply on the sphere, where the coordinates give "
            "it; leave it out, or pass geometry='flat'"
        )
    size = units.amount(step)
    length = options.positive("spacing", size.value if size else step)
    unit = size.base if size else "1" if line.axis.is_time else line.axis.units
    index = np.arange(line.positions.size, dtype=float)
    even = replace(line, positions=index, period=line.period and float(index.size))
    axis = Axis(line.axis.name, xr.Variable(line.dim, index * length, {"units": unit}))
    return Scale(even, length, axis, cell=length)
