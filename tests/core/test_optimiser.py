"""The optimiser beside SciPy's, and the random walk beside a dense solve."""

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import least_squares

from xsmooth.core.numerics.optimiser import Quadratic, minimise
from xsmooth.core.numerics.walk import INFORMATION, Walk

TIMES = np.linspace(0, 5, 200)


class Decays:
    """Fit exp(a − exp(b)·t) + c to each row of the data, whose noise is 0.01."""

    def __init__(self, data):
        self.data = data

    def residuals(self, points):
        a, b, c = points.T[..., None]
        return (np.exp(a - np.exp(b) * TIMES) + c - self.data) / 0.01

    def value(self, points, active):
        return np.sum(self.residuals(points) ** 2, axis=1)

    def expand(self, points, active):
        residuals = self.residuals(points)
        slopes = (
            np.stack([self.residuals(points + 1e-7 * e) - residuals for e in np.eye(3)], 1) / 1e-7
        )
        gradient = 2 * np.einsum("sjn,sn->sj", slopes, residuals)
        return Quadratic(self.value(points, active), gradient, 2 * slopes @ slopes.mT)


def solved(data, lower, upper):
    start = np.zeros((len(data), 3))
    return minimise(Decays(data), start, lower + start, upper + start, start[:, 0] == 0, 50)[0]


def test_each_problem_reaches_scipys_minimum_within_its_bounds_whatever_the_others_do():
    rng = np.random.default_rng(0)
    a, b, c = rng.uniform(-1, 1, (3, 8, 1))
    data = np.exp(a - np.exp(b) * TIMES) + c + rng.normal(0, 0.01, (8, 200))
    lower, upper = np.array([-9, -0.5, -9]), np.array([0.5, 9, 9])
    found = solved(data, lower, upper)
    for row, points in zip(data[:, None], found[:, None], strict=True):
        problem = Decays(row)
        best = least_squares(
            lambda x, p=problem: p.residuals(x[None])[0], [0, 0, 0], bounds=(lower, upper)
        )
        assert problem.value(points, None) < 2 * best.cost + 0.5
        assert_array_equal(solved(row, lower, upper), points)
    assert ((lower <= found) & (found <= upper)).all()


def test_the_walk_is_the_dense_posterior():
    rng, kappa, due = np.random.default_rng(1), np.array([3.0]), np.array([True])
    g, (energy, freedom) = rng.normal(size=40), rng.uniform(0.1, 2, (2, 40))
    walk, steps = Walk(np.array([0, 40])), np.diff(np.eye(40), axis=0)
    prior, curvature = kappa * steps.T @ steps, (energy + freedom) / 4
    newton = np.linalg.solve(prior + np.diag(curvature), (energy - freedom) / 2 - prior @ g)
    assert_allclose(walk.step(g, energy, freedom, kappa, due), g + newton)
    precision = prior + np.diag(INFORMATION * freedom)
    assert_allclose(walk.variances(freedom, kappa, due), np.diag(np.linalg.inv(precision)))
    evidence = g @ prior @ g + np.linalg.slogdet(precision)[1] - 39 * np.log(kappa)
    assert_allclose(walk.evidence(g, freedom, kappa, due)[0], evidence)

    moves, scores = steps @ (g + energy / freedom - 1), []
    for size in 0.0, 0.3, 2.0:
        spread = steps @ np.diag(2 / freedom) @ steps.T + size**2 * np.eye(39)
        scores.append(moves @ np.linalg.solve(spread, moves) + np.linalg.slogdet(spread)[1])
    found = walk.deviances(g, energy, freedom, (0.0, 0.3, 2.0), due)[0]
    assert_allclose(np.diff(found), np.diff(scores))
