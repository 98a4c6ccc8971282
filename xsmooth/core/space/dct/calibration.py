"""The error of a fit in its gaps, as held-out cells show it.

Read as a prior, the penalty gives a field one roughness everywhere and at all scales, which real
fields do not have. So the variance of the error at a depth d in a gap is modelled by itself, as

    k · exp(β₀ + β₁ log d + β₂ log r + β₃ log⁺(d / D)),

where r is the squared slope of the fit at the observations around, and D is the depth that
widening the gaps reaches. β is fitted to the errors at held-out cells, and k is the local mean of
the ratio of their squares to that fit.
"""

from typing import NamedTuple

import numpy as np
import scipy

from xsmooth.core.numerics.arrays import Bools, Floats
from xsmooth.core.space.dct.penalty import Penalty
from xsmooth.core.space.dct.problem import GridProblem
from xsmooth.core.space.dct.scores import TOLERANCE
from xsmooth.core.space.dct.system import GridSystem
from xsmooth.core.space.domain import Domain
from xsmooth.core.validation import holdout

_PRIOR_MEAN = np.array([0.0, 1.0, 0.7, 0.0])
_PRIOR_STD = np.array([3.0, 0.5, 0.3, 0.5])
"""Of β, for a map with few cells: a linear variogram, and errors that mostly follow the slope."""
_CLUSTER = 30
"""Neighbours' errors are alike, so this many count as one against the prior."""
_CELLS_A_DOF = 4
"""A few errors may all be small by chance. Intervals then follow Student's t, with these dof."""
_GLOBAL_SHARE = 0.3
"""The least k. Where held-out cells happened to be filled well, the gap need not be."""
_SLOPE_SMOOTHING, _RATIO_SMOOTHING = 0.1, 1.0
"""Of the membranes that carry r and k into the gaps. One squared error is a noisy ratio."""
_FLATTEST = 0.01
"""This share of r's mean is added to it: dry cells all around do not prove that a gap is dry."""


class _Surroundings(NamedTuple):
    """What is known at each node of a fit without its value there."""

    depth: Floats
    roughness: Floats

    def take(self, nodes: Bools) -> "_Surroundings":
        return _Surroundings(self.depth[nodes], self.roughness[nodes])

    def predictors(self, knee: float, flattest: float) -> Floats:
        depth = np.log(self.depth)
        beyond = np.maximum(depth - np.log(knee), 0)
        return np.column_stack(
            [np.ones(depth.size), depth, np.log(self.roughness + flattest), beyond]
        )


class _Trial(NamedTuple):
    """The held-out nodes, and at each the squared error and the variance of its noise."""

    nodes: Bools
    surroundings: _Surroundings
    squares: Floats
    noise: Floats


def gap_variance(
    problem: GridProblem, penalty: Penalty, fit: Floats, noise: float
) -> Floats | None:
    """Return that of `fit`, or 0 outside gaps; None with no gaps, or too few data to hide any."""
    domain = problem.domain
    if not (problem.std and 0 < problem.count < domain.size):
        return None
    periodic = [axis.periodic for axis in domain.grid.axes]
    trials = [
        _trial(problem, penalty, fit, noise, hidden)
        for hidden in holdout.widened_gaps(*problem.coverage, periodic)
    ]
    if not trials or not trials[0].squares.any():
        return None
    rim, own = trials[0], _surroundings(problem, penalty, fit / problem.std)
    gaps, knee = ~problem.observed & np.isfinite(own.depth), rim.surroundings.depth.max()
    if own.depth[gaps].max(initial=0) > 2 * knee:
        copies = holdout.distant_copies(*problem.coverage)
        trials += [_trial(problem, penalty, fit, noise, hidden, knee) for hidden in copies]
    limits = knee, _FLATTEST * own.roughness[problem.observed].mean()
    slopes = _regression(trials, limits)
    expected = np.exp(rim.surroundings.predictors(*limits) @ slopes) + rim.noise
    ratio = spread(rim.squares / expected, rim.nodes, domain, penalty, _RATIO_SMOOTHING)[gaps]
    dof = max(rim.squares.size / _CELLS_A_DOF, 2)
    widening = (scipy.special.stdtrit(dof, 0.975) / scipy.special.ndtri(0.975)) ** 2
    variance = np.zeros(domain.size)
    variance[gaps] = np.exp(own.take(gaps).predictors(*limits) @ slopes) * problem.std**2
    variance[gaps] *= widening * (_GLOBAL_SHARE + (1 - _GLOBAL_SHARE) * ratio)
    return variance


def _trial(
    problem: GridProblem,
    penalty: Penalty,
    start: Floats,
    noise: float,
    hidden: Bools,
    beyond: float = 0.0,
) -> _Trial:
    """Fill the `hidden` cells, and keep those `beyond` a depth. The unit is the data's variance."""
    nodes = problem.domain.gather(hidden)
    rest = problem.keeping(~nodes)
    system = GridSystem(rest.domain, rest.weights, penalty, rough=True)
    fit = system.smooth(rest.values, TOLERANCE * problem.std, start)
    surroundings = _surroundings(rest, penalty, fit / problem.std)
    nodes = nodes & (surroundings.depth > beyond) & np.isfinite(surroundings.depth)
    squares = np.mean(((fit - problem.values)[:, nodes] / problem.std) ** 2, axis=0)
    variances = (np.nan_to_num(noise) / problem.std) ** 2 / problem.weights[nodes]
    return _Trial(nodes, surroundings.take(nodes), squares, variances)


def _surroundings(problem: GridProblem, penalty: Penalty, fit: Floats) -> _Surroundings:
    graph, observed = problem.domain.stretched(penalty.spacing).graph, problem.observed
    squares = np.mean([graph.squared_slopes(part) for part in fit], axis=0)[observed]
    squares = np.maximum(squares, TOLERANCE**4)
    roughness = spread(squares, observed, problem.domain, penalty, _SLOPE_SMOOTHING)
    return _Surroundings(graph.distances(observed), roughness)


def spread(values: Floats, known: Bools, domain: Domain, like: Penalty, smoothing: float) -> Floats:
    """Carry positive values from the `known` nodes to all by a membrane, which keeps them so."""
    mean, excess = values.mean(), np.zeros((1, domain.size))
    excess[0, known] = values / mean - 1
    membrane = Penalty(smoothing, order=1, spacing=like.spacing)
    system = GridSystem(domain, known.astype(float), membrane, rough=True)
    return mean * np.maximum(1 + system.smooth(excess, 10 * TOLERANCE)[0], TOLERANCE)


def _regression(trials: list[_Trial], limits: tuple[float, float]) -> Floats:
    """Return the most probable β, by Fisher scoring, for errors that are normal."""
    predictors = np.concatenate([trial.surroundings.predictors(*limits) for trial in trials])
    squares = np.concatenate([trial.squares for trial in trials])
    noise = np.concatenate([trial.noise for trial in trials])
    centre = predictors[: trials[0].squares.size].mean(axis=0) * [0, 1, 1, 0]
    predictors -= centre
    prior, precision = _PRIOR_MEAN.copy(), np.diag(2 * _CLUSTER / _PRIOR_STD**2)
    prior[0] = np.log(np.mean(squares / np.exp(predictors @ prior)))
    slopes = prior.copy()
    for _ in range(30):
        own = np.exp(predictors @ slopes)
        gradients = predictors * (own / (own + noise))[:, None]
        score = gradients.T @ (squares / (own + noise) - 1) - precision @ (slopes - prior)
        step = np.linalg.solve(gradients.T @ gradients + precision, score)
        slopes += 0.7 * step / max(1, 2 * abs(step).max())  # Heavy tails make full steps swing.
        if abs(step).max() < 1e-3:
            break
    slopes[0] -= centre @ slopes
    return slopes
