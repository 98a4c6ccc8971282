"""Kriging as the paper prints it, and series whose structure function is known."""

import numpy as np
import xarray as xr


def dense_weights(t, target, model, sigma, neighbors=5):
    """The weights of eq. 3.8 for all samples, and the variance of eq. 3.9."""
    after = np.searchsorted(t, target, side="right")
    near = np.arange(max(after - neighbors, 0), min(after + neighbors, len(t)))
    matrix = np.ones((len(near) + 1, len(near) + 1))
    matrix[-1, -1] = 0
    matrix[:-1, :-1] = model(abs(t[near, None] - t[near]))
    matrix[:-1, :-1] -= np.diag(np.broadcast_to(sigma, t.shape)[near] ** 2)
    towards = np.append(model(abs(t[near] - target)), 1)
    solution = np.linalg.solve(matrix, towards)
    weights = np.zeros(len(t))
    weights[near] = solution[:-1]
    return weights, solution @ towards


def dense(t, y, at, model, sigma, neighbors=5):
    """Estimates and variances."""
    solved = [dense_weights(t, target, model, sigma, neighbors) for target in at]
    return np.array([w @ y for w, _ in solved]), np.array([variance for _, variance in solved])


def variance_ratio(t, y, model, sigma):
    """The mean kriging variance over the mean squared cross-validation error less the noise's."""
    inner = range(1, len(t) - 1)
    found = [dense(np.delete(t, i), np.delete(y, i), t[[i]], model, sigma) for i in inner]
    estimates, variances = np.array(found)[..., 0].T
    return variances.mean() / (np.mean((estimates - y[1:-1]) ** 2) - sigma**2)


def simulate(model, sigma, count=300, series=None, seed=0):
    """A Gaussian process with this structure function and noise, at uneven times."""
    rng = np.random.default_rng(seed)
    t = np.cumsum(0.01 + rng.exponential(0.15, count))
    covariance = model(t)[:, None] + model(t) - model(abs(t[:, None] - t))
    y = rng.standard_normal((series or 1, count)) @ np.linalg.cholesky(covariance).T
    y = xr.DataArray(y + rng.normal(0, sigma, y.shape), {"t": t}, ("series", "t"), name="y")
    return y if series else y[0]


def on_dates(series):
    """With ``t``, taken as days, replaced by ``time``."""
    dates = np.datetime64("2020-01-01", "ns") + (series.t.values * 86400e9).astype("m8[ns]")
    return series.rename(t="time").assign_coords(time=dates)
