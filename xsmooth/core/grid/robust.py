"""Down-weight outliers by iterating on their leave-one-out residuals.

A cell's residual grows when its weight falls, so judging raw residuals would never readmit a cell
once rejected. Its distance from what the other cells predict does not depend on its own weight.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy

from xsmooth.core.arrays import Bools, Floats
from xsmooth.core.distribution import OUTLIER_CHANCE
from xsmooth.core.grid.blocks import dot
from xsmooth.core.grid.geometry import Grid
from xsmooth.core.grid.penalty import Penalty
from xsmooth.core.grid.problem import GridProblem, typical_weight
from xsmooth.core.grid.system import GridSystem
from xsmooth.core.reweight import reweight

WEIGHT_FUNCTIONS: dict[str, Callable[[Floats], Floats]] = {
    "bisquare": lambda squares: np.square(np.maximum(1 - squares / 4.685**2, 0)),
    "cauchy": lambda squares: 1 / (1 + squares / 2.385**2),
    "talworth": lambda squares: (squares < 2.795**2).astype(float),
}
"""Of squared standard residuals. Each is 95% efficient for Gaussian noise."""

_LEAST_WEIGHT = 1e-12
"""So that a basin whose cells are all rejected still has a solution."""
_FREE_STEPS = 20
"""After these, weights may only fall. That ends the cycles of neighbours that reject each other."""
_MAX_STEPS = 100


@dataclass(frozen=True)
class GridFit:
    """The last fit of a problem, the system that made it, and which nodes are outliers."""

    fit: Floats
    system: GridSystem
    outliers: Bools
    converged: bool


def fit_robustly(
    problem: GridProblem,
    penalty: Penalty,
    function: str,
    *,
    scale: float,
    weight: float,
    tol: float,
) -> GridFit:
    """Reweight until the weights settle, given the `scale` of the noise and the usual `weight`."""
    judge = _Judge(problem, penalty, weight, tol)
    converged = _settle([judge], function, scale, tol)[1]
    outliers = judge.squares > scale**2 * scipy.special.chdtri(len(problem.values), OUTLIER_CHANCE)
    return GridFit(judge.fit, judge.system, outliers, converged and judge.system.converged)


def screen(
    problems: Sequence[GridProblem], penalty: Penalty, function: str
) -> tuple[float, list[GridProblem]]:
    """Return the scale of the noise in `problems`, and each of them without its outliers."""
    judges = [_Judge(problem, penalty, typical_weight(problems), 1e-3) for problem in problems]
    scale = _settle(judges, function, None, 1e-2)[0]
    limit = scale**2 * scipy.special.chdtri(len(problems[0].values), OUTLIER_CHANCE)
    return scale, [judge.without(judge.squares > limit) for judge in judges]


class _Judge:
    """Fits one problem again and again, and measures how surprising each observation is."""

    def __init__(self, problem: GridProblem, penalty: Penalty, weight: float, tol: float) -> None:
        self.problem, self._penalty, self._weight, self._tol = problem, penalty, weight, tol
        self.fit = np.zeros(problem.values.shape)
        self._energy = np.einsum("ij,ij->j", problem.values, problem.values)

    def refit(self, trust: Floats) -> None:
        """Fit with the weights multiplied by `trust`, and set the squared standard residuals."""
        problem = self.problem
        weights = problem.weights * trust
        std = np.sqrt(dot(weights, self._energy) / weights.sum() / len(problem.values))
        self.std = max(std, 1e-6 * problem.std)
        self.system = GridSystem(problem.domain, weights, self._penalty)
        self.fit = self.system.smooth(problem.values, self._tol * self.std, self.fit)
        misses = problem.values - self.fit
        misses *= 1 + weights * self._uncertainty
        self.squares = np.einsum("ij,ij,j->j", misses, misses, self._precision)

    def without(self, outliers: Bools) -> GridProblem:
        """Return the problem without its `outliers`.

        In a large, complete grid a few take the fit's values, so that transforms still solve it.
        """
        problem = self.problem
        if problem.is_diagonal and outliers.size > 10_000 and outliers.mean() < 0.1:
            return replace(problem, values=np.where(outliers, self.fit, problem.values))
        return problem.keeping(~outliers)

    @cached_property
    def _uncertainty(self) -> Floats:
        """The variance of what the other cells predict, in units of the noise's."""
        problem, weight = self.problem, self._weight
        leverage = typical_leverage(problem.domain.grid, self._penalty, weight)
        odds = leverage / (1 - leverage) / weight
        return odds.ravel() if odds.size == 1 else problem.domain.gather(odds)

    @cached_property
    def _precision(self) -> Floats:
        return self.problem.weights / (1 + self.problem.weights * self._uncertainty)


def _settle(
    judges: list[_Judge], function: str, scale: float | None, tolerance: float
) -> tuple[float, bool]:
    """Return the scale, which is estimated if None, and whether the weights settled."""
    sizes = [judge.problem.domain.size for judge in judges]
    components = len(judges[0].problem.values)
    # A vector is judged by its length, shrunk so that the same rarity earns the same weight.
    shrink = scipy.special.chdtri(1, OUTLIER_CHANCE) / scipy.special.chdtri(
        components, OUTLIER_CHANCE
    )
    scales = []

    def update(trust: Floats, name: str) -> Floats:
        for judge, own in zip(judges, np.split(trust, np.cumsum(sizes)[:-1]), strict=True):
            judge.refit(own)
        scales.append(scale or _median_scale(judges, components))
        squares = np.concatenate([judge.squares for judge in judges])
        squares *= shrink / scales[-1] ** 2
        earned = np.maximum(WEIGHT_FUNCTIONS[name](squares), _LEAST_WEIGHT)
        return earned if len(scales) <= _FREE_STEPS else np.minimum(earned, trust)

    def iterate(trust: Floats, name: str, tolerance: float, steps: int) -> tuple[Floats, Bools]:
        offsets = np.array([0, trust.size])
        step = lambda weights, _: update(weights, name)  # noqa: E731
        return reweight(step, trust, offsets, tolerance=tolerance, max_steps=steps)

    # A gross outlier drags its neighbours with it, and Cauchy's weights tell them apart.
    trust, _ = iterate(np.ones(sum(sizes)), "cauchy", 0.1, 3)
    _, settled = iterate(trust, function, tolerance, _MAX_STEPS)
    return scales[-1], bool(settled[0])


def _median_scale(judges: list[_Judge], components: int) -> float:
    squares = np.concatenate([judge.squares[judge.problem.observed] for judge in judges])
    floor = max(1e-3 * judge.std * np.sqrt(judge._precision.max()) for judge in judges)
    return float(max(np.sqrt(np.median(squares) / scipy.special.chdtri(components, 0.5)), floor))


def typical_leverage(grid: Grid, penalty: Penalty, weight: float) -> Floats:
    """Return the leverage in a complete grid, far from its edges, ready to broadcast.

    It is the mean gain over wavenumbers, by a quadrature that crowds towards the long waves.
    """
    points = int(np.clip(2000 ** (1 / grid.steps.size), 3, 400 if grid.radius is None else 24))
    ticks = (np.arange(points) + 0.5) / points
    shares, eigenvalues = np.ones(1), np.zeros((1,) * (grid.ndim + 1))
    for k, axis in enumerate(grid.axes):
        if axis.size > 1:
            waves = (2 * np.sin(np.pi / 2 * ticks**2) / axis.step) ** 2
            more = waves / grid.shrinkage(k)[..., None, None] ** 2
            eigenvalues = eigenvalues[..., None] + more
            eigenvalues = eigenvalues.reshape(*eigenvalues.shape[:-2], -1)
            shares = np.outer(shares, ticks / ticks.sum()).ravel()
    gains = weight / (weight + penalty.cost(eigenvalues))
    return np.minimum(np.sum(gains * shares, axis=-1), 1 - 1e-9)
