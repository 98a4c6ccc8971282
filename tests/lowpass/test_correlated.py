"""The filter along one axis, with errors that are correlated."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import xsmooth as xs


def series(values, t=None):
    t = np.arange(values.shape[-1], dtype=float) if t is None else t
    return xr.DataArray(values, {"t": t}, ("k", "t")[-values.ndim :], name="v")


def test_the_fit_and_its_errors_are_those_of_generalised_least_squares():
    rng, t, (cutoff, time) = np.random.default_rng(0), np.arange(300.0), (20, 4)
    y, sigma = series(rng.normal(size=300)), series(rng.uniform(0.5, 2, 300))
    fit = y.smooth.lowpass("t", cutoff=cutoff, noise=xs.noise.Normal(sigma, time), full=True)
    precision = np.linalg.inv(np.outer(sigma, sigma) * np.exp(-abs(t[:, None] - t) / time))
    rho, omega = np.exp(-1 / time), 2 * np.pi / cutoff
    worth = (1 + rho**2 - 2 * rho * np.cos(omega)) / (1 - rho**2)
    bends = np.diff(np.eye(300), 2, axis=0) / omega**2
    covariance = np.linalg.inv(precision + worth * np.mean(sigma.values**-2) * bends.T @ bends)
    inner = slice(100, -100)  # The first sample counts in full, which stiffens that end a little.
    assert_allclose(fit.v[inner], (covariance @ precision @ y.values)[inner], atol=1e-6)
    assert_allclose(fit.v_stderr[inner], np.sqrt(np.diag(covariance))[inner], rtol=1e-6)


@pytest.mark.parametrize("time", [0.5, 5, 50])
def test_the_cutoff_holds_where_the_sampling_rate_changes(time):
    t = np.r_[0:1000:0.5, 1000:2000:2.0]
    wave = series(np.sin(2 * np.pi * t / 50), t)
    fit = wave.smooth.lowpass("t", cutoff=50, noise=xs.noise.Normal(1, time))
    for part in slice(300, 700), slice(1300, 1700):
        assert abs(fit - wave / 2).sel(t=part).max() < 0.01


@pytest.mark.parametrize("ends", ["free", "flat"])
def test_intervals_hold_in_red_noise_where_those_of_white_noise_do_not(ends):
    rho = np.exp(-1 / 5)
    shocks = np.random.default_rng(0).normal(size=(100, 700))
    noise = series(lfilter([np.sqrt(1 - rho**2)], [1, -rho], shocks)[:, 100:])
    noise[:, 300:320] = np.nan
    options = {"cutoff": 100, "ends": ends, "full": True}
    fit = noise.smooth.lowpass("t", noise=xs.noise.Normal(1, 5), samples=20, **options)
    assert 0.94 < (abs(fit.v) < 1.96 * fit.v_stderr).mean() < 0.995
    assert_allclose(((fit.v_samples - fit.v) / fit.v_stderr).std(), 1, atol=0.05)
    white = noise.smooth.lowpass("t", noise=1, **options)
    assert (abs(white.v) < 1.96 * white.v_stderr).mean() < 0.8


def test_a_vanishing_correlation_time_is_white_noise():
    rng = np.random.default_rng(0)
    y = series(rng.normal(size=(3, 100)), np.sort(rng.uniform(0, 100, 100)))
    brief = y.chunk(k=1).smooth.lowpass("t", cutoff=10, noise=xs.noise.Normal(1, 1e-9))
    assert_allclose(brief, y.smooth.lowpass("t", cutoff=10, noise=1), atol=1e-12)


def test_a_closed_axis_is_refused():
    with pytest.raises(ValueError, match="correlation_time"):
        series(np.arange(9.0)).smooth.lowpass(
            "t", cutoff=3, periodic=9, noise=xs.noise.Normal(1, 2)
        )
