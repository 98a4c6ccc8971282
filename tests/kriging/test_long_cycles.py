"""Cycles that are longer than a block of successive samples."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xsmooth as xs

DAILY = xs.structure.Power(None, None, None, period="1D")


def record(per_day, days, amplitude, seed=0, series=1):
    """A daily wave, a random walk that gains a variance of 1 a day, and a noise of 0.5."""
    rng, t = np.random.default_rng(seed), np.arange(per_day * days) / per_day
    walk, noise = rng.normal(size=(2, series, len(t)))
    values = amplitude * np.sin(2 * np.pi * t) + walk.cumsum(1) / np.sqrt(per_day) + noise / 2
    time = np.datetime64("2000-01-01") + np.rint(t * 86400).astype("m8[s]")
    return xr.DataArray(values, {"time": time}, ("series", "time"), name="v")


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize(("per_day", "days"), [(48, 60), (144, 20), (1440, 10)])
def test_the_cycle_is_found_at_any_sampling_rate(per_day, days, shared):
    fit = record(per_day, days, 5, series=3).smooth.kriging(
        "time", model=DAILY, shared=shared, full=True
    )
    assert_allclose(fit.v_gamma, 12.5, rtol=0.35)
    assert_allclose(fit.v_noise, 0.5, rtol=0.1)


def test_no_cycle_is_found_where_there_is_none_and_the_fit_is_the_plain_one():
    data = record(144, 20, 0, series=20)
    fit = data.smooth.kriging("time", model=DAILY, full=True)
    assert (fit.v_gamma == 0).all()
    assert_allclose(fit.v, data.smooth.kriging("time", model=xs.structure.Power(None, None)))


def test_a_series_with_gaps_is_fitted_as_it_would_be_alone():
    data = record(144, 20, 5, series=3)
    data[1, 500:900] = data[2, 30:] = np.nan
    fit = data.smooth.kriging("time", model=DAILY, full=True)
    assert_allclose(fit.v_gamma[1], data[1].smooth.kriging(model=DAILY, full=True).v_gamma)
    assert fit.v_gamma[1] > 8
    assert fit.v_gamma[2] == 0
