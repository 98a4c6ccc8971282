"""What is done on parts of a long series ends where the whole would."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from tests.kriging.reference import simulate, variance_ratio
from xsmooth.structure import Power

LONG = simulate(Power(0.5, 1.6), 0.05, count=23 * 48 + 1)


def test_the_fit_is_the_likeliest_for_all_blocks():
    blocks = 23 * np.arange(48)[:, None] + np.arange(24)
    t, steps = LONG.t.values[blocks], np.diff(LONG.values[blocks])[..., None]

    def deviance(logs):
        alpha, beta, sigma = np.exp(logs)
        table = alpha * abs(t[:, None] - t[..., None]) ** beta - sigma**2 * np.eye(24)
        covariance = -np.diff(np.diff(table, axis=1), axis=2)
        misfit = np.sum(steps * np.linalg.solve(covariance, steps))
        return np.linalg.slogdet(covariance)[1].sum() + misfit

    fit = LONG.smooth.kriging(calibrate=False, full=True)
    found = np.log([fit.y_alpha, fit.y_beta, fit.y_noise])
    best = optimize.minimize(deviance, found, method="Nelder-Mead", tol=0.01)
    assert deviance(found) - best.fun < 0.2


def test_calibration_matches_the_errors_of_all_samples():
    fit = LONG.smooth.kriging(model=Power(1, 1.2), noise=0.04, calibrate=True, full=True)
    ratio = variance_ratio(LONG.t.values, LONG.values, Power(fit.y_alpha.item(), 1.2), 0.04)
    assert ratio == pytest.approx(1, abs=0.02)


def test_slopes_on_an_even_axis_are_differences_of_the_estimates():
    y = LONG[:50].assign_coords(t=np.arange(50.0)).drop_isel(t=[7, 20, 21])
    options = {"model": Power(0.5, 1.6), "noise": 0.05}
    everywhere = y.smooth.kriging(at=np.arange(50.0), **options)
    assert_allclose(
        y.smooth.kriging(derivative=1, **options), everywhere.differentiate("t").sel(t=y.t)
    )
