"""Turn a fitted field into what was asked for: its derivatives, on a finer grid."""

from dataclasses import dataclass

import numpy as np
import scipy

from xsmooth.core.numerics.arrays import Bools, Floats
from xsmooth.core.numerics.geodesy import MEAN_RADIUS, unit_vectors
from xsmooth.core.space.grid import Grid, GridAxis


@dataclass(frozen=True)
class Postprocessing:
    """For each axis: which derivative to take, per what length, and how much to refine it."""

    derivatives: tuple[int, ...]
    units: tuple[float, ...]
    """The grid's unit of length, in the units that a derivative is wanted per."""
    factors: tuple[int, ...]
    is_vector: bool = False
    is_masked: bool = False
    reaches: tuple[float, ...] = ()
    """How far from an observation a cell may lie and have a value; empty for any distance."""
    pole: tuple[float, ...] | None = None
    """The North Pole's vector among the `points`, unless the last two axes run north and east."""

    def points(self, grid: Grid) -> Floats:
        """Return the cells of a sphere as unit vectors, along the first axis."""
        if grid.mesh:
            return grid.mesh.points
        lat, lon = (grid.axes[k].centres * abs(self.units[k]) / MEAN_RADIUS for k in (-2, -1))
        angles = np.stack(np.meshgrid(lon, lat), axis=-1).reshape(-1, 2)
        return unit_vectors(angles).T.reshape(3, lat.size, lon.size)

    def differentiate(self, grid: Grid, fields: Floats) -> Floats:
        """Take the derivatives of `fields`, whose last axes are the grid's."""
        if not self.is_vector:
            for row in grid.poles():
                fields[..., row, :] = _ring_mean(fields[..., row, :])
        if grid.mesh:
            fields = grid.mesh.with_copies(fields)
        for k, order in enumerate(self.derivatives):
            if self.pole and k >= grid.ndim - 2:
                for _ in range(order):
                    fields = self._true_gradient(grid, fields, self.pole)[k - grid.ndim]
                continue
            for step in [2] * (order // 2) + [1] * (order % 2):
                fields = _derivative(grid, k, fields, step) / self.units[k] ** step
        return fields

    def _true_gradient(self, grid: Grid, fields: Floats, pole: tuple[float, ...]) -> Floats:
        """Return the slopes towards north and east, per metre, by the chain rule.

        Positions are differenced just as the field is. Across a channel one cell wide, it is level.
        """
        points, sheet = self.points(grid), Grid(grid.axes)
        east = np.cross(pole, points, axisb=0, axisc=0)
        with np.errstate(invalid="ignore"):  # A pole has no east.
            east /= np.where((size := np.linalg.norm(east, axis=0)) > 1e-6, size, np.nan)
        compass = np.array([np.cross(points, east, axis=0), east])
        located = np.where(np.isnan(fields)[..., None, :, :], np.nan, points)
        normal, right = np.zeros((2, 2, *fields.shape)), np.zeros((2, *fields.shape))
        for k in grid.ndim - 2, grid.ndim - 1:
            step = np.einsum("cvji,...vji->c...ji", compass, _derivative(sheet, k, located, 1))
            length = np.maximum(np.hypot(*step), 1e-12)
            normal += step[:, None] * step / length**2
            right += step * _derivative(sheet, k, fields, 1) / length**2
        (a, b), (_, d) = normal
        a, d = a + 1e-9, d + 1e-9  # This picks the least slope, where one direction is unknown.
        slopes = np.array([d * right[0] - b * right[1], a * right[1] - b * right[0]])
        slopes /= (a * d - b * b) * MEAN_RADIUS
        return grid.mesh.with_copies(slopes) if grid.mesh else slopes

    def refine(self, grid: Grid, fields: np.ndarray, *, locally: bool = False) -> np.ndarray:
        """Interpolate to the centres of the finer cells.

        Padding the spectrum is the paper's way, but it would carry values across a mask.
        """
        if max(self.factors) == 1:
            return fields
        locally = locally or self.is_masked or bool(np.isnan(fields).any())
        for k, (axis, factor) in enumerate(zip(grid.axes, self.factors, strict=True)):
            if factor > 1:
                lines = np.moveaxis(fields, k - grid.ndim, -1)
                is_spectral = axis.is_even and not locally
                finer = (_pad_spectrum if is_spectral else _interpolate)(axis, lines, factor)
                fields = np.moveaxis(finer, -1, k - grid.ndim)
        return fields

    def blank(self, fields: np.ndarray, cells: Bools) -> np.ndarray:
        """Put NaN in the finer cells that make up these `cells`."""
        for k, factor in enumerate(self.factors):
            cells = cells.repeat(factor, k)
        return np.where(cells, np.nan, fields)


def subdivide(faces: Floats, factor: int) -> Floats:
    """Return the centres of the equal parts of each cell."""
    return (faces[:-1, None] + np.diff(faces)[:, None] * (np.arange(factor) + 0.5) / factor).ravel()


def _ring_mean(ring: Floats) -> Floats:
    """A row on a pole is one point, and so takes one value unless a mask parts it."""
    mean = ring.mean(axis=-1, keepdims=True)
    return np.where(np.isnan(mean), ring, mean)


def _neighbour(axis: GridAxis, lines: np.ndarray, offset: int) -> np.ndarray:
    """Return the value `offset` cells further along the last axis, or NaN beyond its ends."""
    shifted = np.roll(lines, -offset, -1)
    if not axis.periodic:
        shifted[..., -1 if offset > 0 else 0] = np.nan
    return shifted


def _derivative(grid: Grid, k: int, fields: Floats, order: int) -> Floats:
    """Differentiate the parabola through three cells, which shift inwards at an edge or a coast."""
    axis, lines = grid.axes[k], np.moveaxis(fields, k - grid.ndim, -1)
    ahead, behind = axis.gaps, np.roll(axis.gaps, 1)
    forward = (_neighbour(axis, lines, 1) - lines) / ahead
    backward = _neighbour(axis, forward, -1)
    bend = 2 * (forward - backward) / (ahead + behind)
    inward = np.where(np.isnan(forward), _neighbour(axis, bend, -1), _neighbour(axis, bend, 1))
    bend = np.nan_to_num(np.where(np.isnan(bend), inward, bend))
    result = bend
    if order == 1:
        with np.errstate(invalid="ignore"):
            slopes = backward + bend * behind / 2, forward - bend * ahead / 2
        result = np.nan_to_num(np.where(np.isnan(forward), *slopes))
    result = np.moveaxis(np.where(np.isnan(lines), np.nan, result), -1, k - grid.ndim)
    if grid.radius is None or k != grid.ndim - 1:
        return result
    cosines = np.cos(grid.axes[-2].centres / grid.radius)
    cosines[grid.poles()] = np.nan  # A pole has no east.
    return result / cosines[:, None] ** order


def _pad_spectrum(axis: GridAxis, lines: Floats, factor: int) -> Floats:
    size = axis.size * factor
    if not axis.periodic:
        return scipy.fft.idct(scipy.fft.dct(lines, workers=1), n=size, workers=1) * factor
    waves = scipy.fft.rfft(lines, workers=1)
    if axis.size % 2 == 0:
        waves[..., -1] /= 2  # The shortest wave gains a twin.
    waves *= np.exp(-1j * np.pi * np.arange(waves.shape[-1]) * (factor - 1) / size)
    return scipy.fft.irfft(waves, size, workers=1) * factor


def _interpolate(axis: GridAxis, lines: Floats, factor: int) -> Floats:
    """Interpolate linearly, and level off towards an edge or a coast."""
    offsets = subdivide(axis.faces, factor).reshape(-1, factor) - axis.centres[:, None]
    forward = (_neighbour(axis, lines, 1) - lines) / axis.gaps
    backward = _neighbour(axis, forward, -1)
    slopes = np.nan_to_num(np.where(offsets > 0, forward[..., None], backward[..., None]))
    return (lines[..., None] + slopes * offsets).reshape(*lines.shape[:-1], -1)
