"""High orders on samples that come in bursts, which are as good as their means."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xsmooth as xs
from xsmooth.core.status import SmoothWarning


def bursts(seconds):
    """Six samples so many seconds apart, every six hours."""
    hours = (21600 * np.arange(20)[:, None] + seconds * np.arange(6.0)).ravel() / 3600
    noise = np.random.default_rng(0).normal(0, 0.3, 120)
    return xr.DataArray(np.sin(hours / 8) + noise, {"t": hours}, name="v")


@pytest.mark.parametrize("seconds", [1, 0.01])
@pytest.mark.parametrize("order", [4, 5])
def test_a_fit_to_bursts_is_the_fit_to_their_means(seconds, order):
    y, options = bursts(seconds), {"order": order, "degree": 2 * order - 1, "full": True}
    fit = y.smooth.spline(smoothing=600.0, noise=0.3, **options)
    means = y.coarsen(t=6).mean()
    expected = means.smooth.spline(smoothing=100.0, noise=0.3 / np.sqrt(6), **options)
    assert fit.v_status == 0
    for name in "v", "v_stderr":
        assert_allclose(fit[name].coarsen(t=6).mean(), expected[name], atol=2e-4)


def test_bursts_round_a_circle():
    y, options = bursts(0.1), {"order": 4, "degree": 7, "periodic": 120}
    expected = y.coarsen(t=6).mean().smooth.spline(smoothing=100.0, **options)
    fit = y.smooth.spline(smoothing=600.0, **options)
    assert_allclose(fit.coarsen(t=6).mean(), expected, atol=1e-4)


def test_the_choice_on_bursts_finds_the_signal_and_passes_back():
    y = bursts(0.1)
    fit = y.smooth.spline(order=5, full=True)
    assert abs(fit.v - np.sin(y.t / 8)).max() < 0.25
    assert_allclose(y.smooth.spline(order=5, smoothing=fit.v_smoothing), fit.v, atol=1e-10)


def test_bursts_keep_their_knots_when_the_smoothing_resolves_them():
    y = bursts(1)
    assert_allclose(y.smooth.spline(order=4, degree=7, cutoff=1e-5), y, atol=1e-3)


def test_an_adaptive_spline_says_when_it_has_lost_its_digits():
    y = bursts(0.1)
    with pytest.warns(SmoothWarning):
        fit = y.smooth.spline(order=4, smoothing=100.0, adaptive=xr.ones_like(y), full=True)
    assert fit.v_status & xs.Status.NOT_CONVERGED
