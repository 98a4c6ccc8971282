"""Smoothing splines the slow way, from SciPy's B-splines and dense algebra."""

import numpy as np
import xarray as xr
from scipy.interpolate import BSpline


def wave(points=60, seed=0, noise=0.2):
    rng = np.random.default_rng(seed)
    x = np.cumsum(rng.uniform(0.3, 1.7, points)) * 10 / points
    return xr.DataArray(np.sin(x) + rng.normal(0, noise, points), {"x": x}, name="y")


class Dense:
    def __init__(self, x, degree=3, order=2, interior=None):
        interior = x[1:-1] if interior is None else interior
        knots = np.r_[[x[0]] * (degree + 1), interior, [x[-1]] * (degree + 1)]
        self.basis = BSpline(knots, np.eye(len(knots) - degree - 1), degree)
        self.design = self.basis(x)
        nodes, weights = np.polynomial.legendre.leggauss(degree + 1)
        edges = np.unique(knots)
        half = np.diff(edges)[:, None] / 2
        self.root_weights = np.sqrt(half * weights).ravel()
        self.root = self.root_weights[:, None] * self.basis(
            (edges[:-1, None] + half * (1 + nodes)).ravel(), order
        )
        self.penalty = self.root.T @ self.root

    def inverse(self, smoothing, precision):
        return np.linalg.inv(self.design.T @ precision @ self.design + smoothing * self.penalty)

    def hat(self, smoothing, precision=None):
        precision = np.eye(len(self.design)) if precision is None else precision
        return self.design @ self.inverse(smoothing, precision) @ self.design.T @ precision
