"""Which targets get a value: those within the hull of the observations, or within reach of one."""

import numpy as np

from xsmooth.core.numerics.arrays import Bools, Floats
from xsmooth.core.space.geometry import Frame
from xsmooth.core.space.lowpass.space import Space
from xsmooth.core.space.nearest import among
from xsmooth.core.space.points import group
from xsmooth.core.space.samples import Cells


def is_covered(
    frame: Frame, data: Cells, wanted: Cells, extrapolate: bool, reach: tuple[float, ...] | None
) -> Bools:
    """For each of the `wanted` cells. None that is not `inside` is."""
    covered, known = wanted.inside.copy(), data.positions[data.usable]
    if not len(known) or not covered.any():
        return covered & extrapolate & (reach is None)
    if not extrapolate:
        covered[covered] = _surrounds(frame, known, wanted.positions[covered])
    if reach is not None and covered.any():
        covered[covered] = _reaches(frame, known, wanted.positions[covered], reach)
    return covered


def _surrounds(frame: Frame, known: Floats, wanted: Floats) -> Bools:
    """The hull is that of the sites, from the first time to the last."""
    inside = np.ones(len(wanted), bool)
    if frame.has_time:
        inside = (wanted[:, -1] >= known[:, -1].min()) & (wanted[:, -1] <= known[:, -1].max())
        known, wanted = known[:, :-1], wanted[:, :-1]
    known, (firsts, sites) = known[group(known)[0]], group(wanted)
    units = np.where(np.arange(known.shape[1]) < 2 * frame.is_sphere, np.pi / 180, 1.0)
    extents = np.ptp(known * units, axis=0)
    space = Space(known * units, np.where(extents > 0, extents, 1.0), frame.is_sphere, 2)
    return inside & space.surrounds(wanted[firsts] * units)[sites]


def _reaches(frame: Frame, known: Floats, wanted: Floats, reach: tuple[float, ...]) -> Bools:
    """Whether an observation lies within the ellipsoid that has these half-axes."""
    lengths = np.array(reach)
    if frame.is_sphere:  # From arcs to chords.
        lengths[:2] = np.degrees(2 * np.sin(np.radians(np.minimum(lengths[:2], 180)) / 2))
    places, others = (
        frame.places(each) / frame.for_coordinates(lengths) for each in (known, wanted)
    )
    return among(places, others, 1)[1][:, 0] <= 1 + 1e-9
