"""Find the positions and the velocities that are outliers."""

from dataclasses import replace

import numpy as np

from xsmooth.core import ragged
from xsmooth.core.arrays import Bools, Floats
from xsmooth.core.distribution import Noise
from xsmooth.core.series.batch import Batch
from xsmooth.core.spline.screen import screen
from xsmooth.core.vspline.readings import Readings


def find_outliers(readings: Readings, noise: Noise) -> tuple[Bools, Bools]:
    batch = readings.batch
    positions = _suspects(batch, batch.y, readings.has_position, noise)
    velocities = _suspects(
        replace(batch, columns={}), readings.velocity, readings.has_velocity, Noise()
    )
    return positions, velocities


def _suspects(batch: Batch, values: Floats, known: Bools, noise: Noise) -> Bools:
    """The known values that the others of their kind make implausible."""
    suspects = np.zeros(len(known), dtype=bool)
    if known.any():
        own = replace(batch, y=values).take(known)
        filled = own.counts > 0
        points = own.points._replace(offsets=ragged.offsets_of(own.counts[filled]))
        own = replace(own, points=points, origin=own.origin[filled], parameters={})
        suspects[known] = screen(own, 2, noise).weights == 0
    return suspects
