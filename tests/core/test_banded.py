"""The banded solver where the normal equations fail, against high-precision arithmetic."""

import mpmath
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xsmooth  # noqa: F401
from xsmooth.core.numerics import banded


def exact_quintic(times, values, smoothing):
    """The fit and leverages of the order-3 natural spline, from its kernel |t|⁵."""
    with mpmath.workdps(80):
        t, n = [mpmath.mpf(each) for each in times], len(times)
        system = mpmath.zeros(n + 3)
        for i in range(n):
            for j in range(n):
                system[i, j] = -(abs(t[i] - t[j]) ** 5) / 240 + mpmath.mpf(smoothing) * (i == j)
            for k in range(3):
                system[i, n + k] = system[n + k, i] = t[i] ** k
        hat = mpmath.eye(n) - smoothing * mpmath.inverse(system)[:n, :n]
        fit = hat * mpmath.matrix(values.tolist())
        return [float(each) for each in fit], [float(hat[i, i]) for i in range(n)]


@pytest.mark.parametrize("smoothing", [1e-2, 1e5, 1e12])
def test_bursts_of_fixes(smoothing):
    times = (21600 * np.arange(4)[:, None] + np.arange(10.0)).ravel()
    values = 1000 * np.sin(times / 20000) + np.random.default_rng(0).normal(0, 10, 40)
    fit, leverages = exact_quintic(times, values, smoothing)
    y = xr.DataArray(values, {"t": times}, name="y")
    found = y.smooth.spline(smoothing=smoothing, order=3, degree=5, noise=1.0, full=True)
    assert_allclose(found.y, fit, atol=3e-3, rtol=0)
    assert_allclose(found.y_stderr**2, leverages, atol=1e-7, rtol=0)


@pytest.mark.parametrize("sides", [1, 20])
def test_random_rows_match_dense_algebra(sides):
    rng = np.random.default_rng(0)

    def rows(count):
        first, values = np.sort(rng.integers(0, 9, count)), rng.normal(size=(count, 4))
        dense = np.zeros((count, 12))
        np.put_along_axis(dense, first[:, None] + np.arange(4), values, 1)
        return banded.Rows(first, values, np.array([0, count])), dense

    (data, design), (penalty, root) = rows(40), rows(15)
    targets, weights = rng.normal(size=(40, sides)), rng.random(40)
    system = banded.System(data, penalty, np.array([0, 12]))
    factor = banded.factorise(system, targets, weights, np.array([0.3]))

    normal = design.T * weights @ design + 0.3 * root.T @ root
    solution = np.linalg.solve(normal, design.T * weights @ targets)
    assert_allclose(banded.coefficients(factor), solution)
    assert_allclose(
        banded.variances(factor, penalty), np.diag(root @ np.linalg.solve(normal, root.T))
    )
    assert_allclose(factor.log_determinant, np.linalg.slogdet(normal)[1])
    assert_allclose(factor.minimum, np.sum(targets.T * weights * (targets - design @ solution).T))
