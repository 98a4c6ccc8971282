"""Roll a track out onto a plane, as a ball prints its path, and back.

Lengths and turns are kept, so any equation of motion holds there; and there is no seam and no pole.
Positions and vectors on the plane are complex numbers.
"""

from dataclasses import dataclass

import numpy as np

from xsmooth.core import geodesy, ragged
from xsmooth.core.arrays import Complexes, Floats, Ints
from xsmooth.core.geodesy import MEAN_RADIUS, Surface


@dataclass(frozen=True)
class Plane:
    """Fixes in metres from the first of their track."""

    fixes: Complexes
    east: Complexes
    """The direction of true east at each."""
    origins: Floats
    """Where each fix really is: geocentric, unless the track was on a plane already."""
    frames: Complexes | None = None

    @classmethod
    def flat(cls, y: Floats, offsets: Ints) -> "Plane":
        moved = y - ragged.repeat(y[offsets[:-1]], offsets)
        return cls(as_complex(moved), np.ones(len(y), complex), y)

    @classmethod
    def rolled(cls, degrees: Floats, offsets: Ints) -> "Plane":
        xyz = geodesy.geocentric(*degrees.T)
        before = np.arange(len(xyz)) - (ragged.ranks(offsets) > 0)
        frames, chords = _frames(xyz), xyz - xyz[before]
        steps = np.einsum("ij,ij->i", frames[before], chords)
        arcs = np.arcsin(np.minimum(np.linalg.norm(chords, axis=1) / (2 * MEAN_RADIUS), 1))
        steps *= 2 * MEAN_RADIUS * arcs / np.maximum(abs(steps), 1e-300)
        east = np.exp(1j * ragged.running_sums(np.angle(_turn(frames[before], frames)), offsets))
        return cls(ragged.running_sums(east[before] * steps, offsets), east, xyz, frames)

    def reversed(self) -> "Plane":
        frames = None if self.frames is None else self.frames[::-1]
        return Plane(self.fixes[::-1], self.east[::-1], self.origins[::-1], frames)

    def placed(self, positions: Complexes, near: Ints) -> tuple[Floats, Complexes]:
        """The true positions of points `near` some fixes, and the direction of east there."""
        origins, offsets = self.origins[near], (positions - self.fixes[near]) / self.east[near]
        if self.frames is None:
            return origins + as_pairs(offsets), self.east[near]
        frames, angles = self.frames.take(near, axis=0), abs(offsets) / MEAN_RADIUS
        along = (frames.conj() * (offsets * np.sinc(angles / np.pi))[:, None]).real
        drop = np.cross(frames.real, frames.imag) * (MEAN_RADIUS * (1 - np.cos(angles)))[:, None]
        xyz = origins + along - drop
        return np.column_stack(Surface(xyz).degrees()), self.east[near] * _turn(
            frames, _frames(xyz)
        )


def as_complex(pairs: Floats) -> Complexes:
    return np.asarray(pairs[:, 0] + 1j * pairs[:, 1], dtype=complex)


def as_pairs(numbers: Complexes) -> Floats:
    return np.ascontiguousarray(numbers).view(float).reshape(-1, 2)


def _frames(xyz: Floats) -> Complexes:
    """The vector towards east, plus i times that towards north."""
    surface, ones = Surface(xyz), np.ones(len(xyz))
    east, north = surface.geocentric(ones, 0 * ones), surface.geocentric(0 * ones, ones)
    return np.asarray(east + 1j * north, dtype=complex)


def _turn(start: Complexes, stop: Complexes) -> Complexes:
    """East at `stop`, as a direction at `start`, when it is carried there without twisting."""
    product = np.einsum("ij,ij->i", start, stop.conj())
    return np.asarray(np.exp(1j * np.angle(product)), dtype=complex)
