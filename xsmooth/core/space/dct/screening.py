"""Apply the rule for outliers to the cells of a map, before anything is chosen or fitted."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from xsmooth.core.numerics.arrays import Bools, Floats
from xsmooth.core.series.batch import Batch, Points
from xsmooth.core.series.distribution import OUTLIER_CHANCE, Student
from xsmooth.core.series.outliers import method
from xsmooth.core.space import outliers as space
from xsmooth.core.space.dct.problem import Cells
from xsmooth.core.space.domain import Domain
from xsmooth.core.space.grid import Grid
from xsmooth.core.space.neighbours import Neighbours, stencil_of

WEIGHT_FUNCTIONS: dict[str, Callable[[Floats], Floats]] = {
    "bisquare": lambda squares: np.square(np.maximum(1 - squares / 4.685**2, 0)),
    "cauchy": lambda squares: 1 / (1 + squares / 2.385**2),
    "talworth": lambda squares: (squares < 2.795**2).astype(float),
}
"""Of squared studentized residuals. Each is 95% efficient for Gaussian noise."""


class Screened(NamedTuple):
    """The cells to fit, which cells are outliers, and the robustness weights if there are any."""

    cells: Cells
    outliers: Bools
    factors: Floats | None = None


def screen(
    grid: Grid,
    cells: Cells,
    robust: str | bool | None,
    *,
    is_noise: bool,
    step: float | None = None,
) -> Screened:
    """Flag outliers. If `robust`, reject them, and if that names a function weigh the rest by it.

    The weights are inverse variances if `is_noise`. A part of a map is given the whole's `step`.
    """
    observed, outliers = cells.weights > 0, np.zeros(grid.shape, bool)
    if not observed.any():
        return Screened(cells, outliers)
    values = np.stack([component[observed] for component in cells.values], axis=1)
    sigma = cells.weights[observed] ** -0.5 if is_noise else None
    if observed.size == max(grid.shape):
        line = grid.axes[int(np.argmax(grid.shape))]
        verdict = _along_axis(line.centres[observed.ravel()], values, sigma)
    else:
        wide = Neighbours.on_grid(grid, observed, space.STRIDE) if values.shape[1] > 1 else None
        step = rounding_step(cells) if step is None else step
        verdict = space.screen(values, Neighbours.on_grid(grid, observed), sigma, step, wide)
    outliers[observed] = verdict.outliers
    if cells.inside is not None and outliers.any():  # The sea cannot outvote a pond.
        domain = Domain(grid, cells.inside)
        counts = np.broadcast_to(domain.basin_sums(domain.gather(observed)), domain.size)
        outliers &= domain.scatter(counts >= space.PATCH, outside=False)
    if robust and outliers.any():
        cells = replace(cells, weights=cells.weights * ~outliers)
    if not isinstance(robust, str):
        return Screened(cells, outliers)
    # A vector is judged by its length, shrunk so that the same rarity earns the same weight.
    shrink = Student().limit(OUTLIER_CHANCE, 1) / Student().limit(OUTLIER_CHANCE, values.shape[1])
    factors = np.ones(grid.shape)
    # What is kept may be signal, so it loses half its weight at most.
    factors[observed] = (1 + WEIGHT_FUNCTIONS[robust](verdict.squares * shrink)) / 2
    return Screened(cells, outliers, factors)


def rounding_step(cells: Cells) -> float:
    observed = cells.weights > 0
    return min(space.rounding_step(component[observed]) for component in cells.values)


def reaches(grid: Grid) -> list[int]:
    """Return how many cells away, along each axis, a value can still affect a verdict."""
    return ((space.STEPS + space.STRIDE) * abs(stencil_of(grid)).max(axis=0, initial=0)).tolist()


def _along_axis(x: Floats, values: np.ndarray, sigma: Floats | None) -> space.Verdict:
    series = Points(x, np.array([0, len(x)]))
    batch = Batch(series, values.astype(float), np.zeros(1), dimensions=values.shape[1])
    verdicts = method.screen(batch, sigma)
    return space.Verdict(verdicts.trust == 0, np.nan_to_num(verdicts.squares))
