"""Series with cycles and memory, and a dense Gaussian process to judge their fits by."""

import numpy as np
import xarray as xr
from scipy.signal import lfilter


def dated(values, step="1D", **options):
    time = xr.date_range("2001", periods=values.shape[-1], freq=step, **options)
    dims = ("cell", "time")[-values.ndim :]
    return xr.DataArray(values, {"time": time}, dims, name="v", attrs={"units": "K"})


def red_noise(shape, phi, seed=0):
    """A stationary autoregression with a variance of 1."""
    shocks = np.random.default_rng(seed).normal(size=shape)
    shocks[..., 1:] *= np.sqrt(1 - phi**2)
    return lfilter([1], [1, -phi], shocks)


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def matern(lags, sill, length, smoothness):
    scaled = np.sqrt(2 * smoothness) * abs(lags) / length
    return sill * np.exp(-scaled) * (1 + scaled * (smoothness == 1.5))


def cycle(lags, sill, period, timescale, harmonics, falloff):
    k = np.arange(1.0, harmonics + 1)
    waves = np.cos(2 * np.pi * k * lags[..., None] / period) @ k**-falloff / np.sum(k**-falloff)
    return sill * np.exp(-abs(lags) / timescale) * waves


def posterior(covariance, x, y, noise, at, degree=0):
    """The mean and covariance at `at`, with flat priors on a polynomial; and the same for that."""
    inverse = np.linalg.inv(covariance(x - x[:, None]) + np.diag(noise**2 + 0 * x))
    design, wanted = (np.vander(each, degree + 1, increasing=True) for each in (x, at))
    spread = np.linalg.inv(design.T @ inverse @ design)
    coefficients, cross = spread @ design.T @ inverse @ y, covariance(x - at[:, None])
    rest = wanted - cross @ inverse @ design
    joint = covariance(at - at[:, None]) - cross @ inverse @ cross.T + rest @ spread @ rest.T
    return cross @ inverse @ y + rest @ coefficients, joint, coefficients, spread
