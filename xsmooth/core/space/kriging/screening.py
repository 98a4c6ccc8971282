"""Apply the rule for outliers to a field, one time after another."""

import numpy as np

from xsmooth.core.numerics.arrays import Bools, Floats, Ints
from xsmooth.core.space.geometry import Frame
from xsmooth.core.space.grid import Grid, GridAxis
from xsmooth.core.space.kriging.likelihood import Trend
from xsmooth.core.space.neighbours import Neighbours
from xsmooth.core.space.outliers import rounding_step, screen
from xsmooth.core.space.points import group
from xsmooth.core.space.samples import Cells

_MAP = 10
"""Observations at each time, on average, from which times are judged one by one."""
_USUAL = 5
"""Times from which a site's median is known."""


def outliers(frame: Frame, cells: Cells, is_grid: bool, is_noise: bool) -> Bools:
    """Covariates are allowed for. So is what a site always does, such as a summit's cold."""
    found, rows = np.zeros(len(cells.values), bool), np.flatnonzero(cells.usable)
    if len(rows) < _MAP:
        return found
    positions = frame.canonical(cells.positions[rows])
    if not is_grid:  # Settles which of two equally near comes first.
        order = np.lexsort([cells.sigma[rows], cells.values[rows], *positions.T])
        rows, positions = rows[order], positions[order]
    values, step = cells.values[rows], rounding_step(cells.values[rows])
    if cells.covariates.size:
        design = cells.design(rows)
        values = values - design[:, 1:] @ Trend.of(design, values.astype(float)).coefficients[1:]
    places, maps, anomalies = frame.places(positions), np.zeros(len(rows), int), values
    if frame.has_maps:
        times = np.unique(positions[:, -1], return_inverse=True)[1]
        if is_grid or len(rows) >= _MAP * (times.max() + 1):
            places, maps = frame.in_space(places), times
            anomalies = values - _medians(values, group(places)[1])
    order = np.argsort(maps, kind="stable")
    for own in np.split(order, np.flatnonzero(np.diff(maps[order])) + 1):
        if len(own) < _MAP:
            continue
        if is_grid:
            near = _on_grid(cells.shape[frame.has_maps :], rows[own])
        else:
            near = _among(frame, places[own])
        sigma = cells.sigma[rows[own]] if is_noise else None
        flagged = screen(values[own, None], near, sigma, step).outliers
        if flagged.any() and anomalies is not values:
            flagged &= screen(anomalies[own, None], near, sigma, step).outliers
        found[rows[own]] = flagged
    return found


def _on_grid(shape: tuple[int, ...], rows: Ints) -> Neighbours:
    observed = np.zeros(shape, bool)
    observed.flat[rows % observed.size] = True
    return Neighbours.on_grid(
        Grid(tuple(GridAxis.through(np.arange(float(n))) for n in shape)), observed
    )


def _among(frame: Frame, places: Floats) -> Neighbours:
    """Each axis is measured by the points' own extent along it, and the two of a plane alike."""
    variances = places.var(axis=0)
    if frame.is_plane:
        plane = [0, 1, -1] if frame.is_sphere else [0, 1]
        variances[plane] = variances[plane].sum() / 2
    return Neighbours.among(
        places / np.sqrt(np.where(variances > 0, variances, 1)), places.shape[1] - frame.is_sphere
    )


def _medians(values: np.ndarray, sites: Ints) -> np.ndarray:
    """At each value, that of its site; or of all, if the site has too few."""
    counts = np.bincount(sites)
    middles = values[np.lexsort([values, sites])][np.cumsum(counts) - counts // 2 - 1]
    return np.where(counts >= _USUAL, middles, np.median(values))[sites]
