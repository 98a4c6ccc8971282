"""Choosing the smoothing on an axis whose cells differ fiftyfold in width."""

import numpy as np
import pytest
import xarray as xr

import xsmooth  # noqa: F401

DEPTHS = np.r_[0:40:10, 50:151:25, 200:301:50, 400:1501:100, 1750, 2000:4001:500].astype(float)
DEPTH = xr.DataArray(DEPTHS, {"depth": DEPTHS})
PROFILE = 2 + 12 * np.exp(-DEPTH / 600) + 6 * (1 - np.tanh((DEPTH - 60) / 20))


def noisy(truth, sigma):
    return truth + np.random.default_rng(0).normal(0, sigma, truth.shape)


@pytest.mark.parametrize("sigma", [0.005, 0.1])
@pytest.mark.parametrize("missing", [[], [12, 20, 21]])
@pytest.mark.parametrize("way", [1, -1])
def test_a_thermocline_on_standard_depths_is_kept(sigma, missing, way):
    cast = noisy(PROFILE, sigma)
    cast[missing] = np.nan
    error = (cast[::way].smooth.dct() - PROFILE).where(cast.notnull())
    assert abs(error).max() < 4 * sigma


def test_noise_on_standard_depths_is_still_smoothed():
    section = PROFILE + xr.DataArray(np.sin(np.arange(60) / 8), dims="x")
    assert (noisy(section, 0.3).smooth.dct(section.dims) - section).std() < 0.12
    casts = noisy(xr.zeros_like(section), 0.3)
    assert casts.smooth.dct("depth").std() < 0.2
