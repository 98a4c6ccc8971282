"""Dense kriging from the textbook's equations, and fields with a known covariance."""

import math

import numpy as np
import xarray as xr
from scipy.spatial.distance import cdist
from scipy.special import kv

RADIUS = 6371.0088


def matern(distance, smoothness):
    x = math.sqrt(2 * smoothness) * np.maximum(distance, 1e-12)
    value = 2 ** (1 - smoothness) / math.gamma(smoothness) * x**smoothness * kv(smoothness, x)
    return np.where(distance > 0, value, 1.0)


def covariance(*terms):
    """Each term is a sill, a smoothness, and a matrix that turns places into ranges."""
    return lambda a, b: sum(sill * matern(cdist(a @ m, b @ m), order) for sill, order, m in terms)


def dense(cov, places, values, noise, targets, design=None, at_targets=None):
    """Universal kriging, by the bordered system: the mean and the standard error."""
    design = np.ones((len(places), 1)) if design is None else design
    at_targets = np.ones((len(targets), 1)) if at_targets is None else at_targets
    own = cov(places, places) + np.diag(np.broadcast_to(noise, len(places)) ** 2)
    system = np.block([[own, design], [design.T, np.zeros((design.shape[1],) * 2)]])
    sides = np.vstack([cov(places, targets), at_targets.T])
    weights = np.linalg.solve(system, sides)
    variance = cov(targets[:1], targets[:1]).item() - np.sum(weights * sides, axis=0)
    return values @ weights[: len(places)], np.sqrt(np.maximum(variance, 0))


def draw(cov, places, rng):
    return np.linalg.cholesky(cov(places, places) + 1e-9 * np.eye(len(places))) @ rng.normal(
        size=len(places)
    )


def geocentric(lon, lat):
    lon, lat = np.radians(lon), np.radians(lat)
    return RADIUS * np.column_stack(
        [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    )


def stations(places, values, names=("x", "y"), dim="station"):
    coords = {name: (dim, column) for name, column in zip(names, places.T, strict=True)}
    return xr.DataArray(values, coords, dim, name="v")


def at(places, names=("x", "y")):
    return stations(places, places[:, 0], names, "target").coords.to_dataset()


def weather(shape, seed=0, smoothing=2.0, memory=0.8):
    """Maps of variance 1 that are smooth in space, and AR(1) in time."""
    from scipy.ndimage import gaussian_filter

    maps = gaussian_filter(
        np.random.default_rng(seed).normal(size=shape), (0, smoothing, smoothing), mode="wrap"
    )
    for k in range(1, shape[0]):
        maps[k] = memory * maps[k - 1] + math.sqrt(1 - memory**2) * maps[k]
    coords = {
        "time": xr.date_range("2001", periods=shape[0], freq="D"),
        "lat": 30 + 0.5 * np.arange(shape[1]),
        "lon": 170 + 0.5 * np.arange(shape[2]),
    }
    return xr.DataArray(maps / maps.std(), coords, name="v", attrs={"units": "K"})


def clouded(truth, noise=0.05, seed=1):
    clouds = weather(truth.shape, seed, 3.0, 0.0).values > 0.6
    return (truth + np.random.default_rng(seed).normal(0, noise, truth.shape)).where(~clouds)


def rms(values):
    return float(np.sqrt(np.nanmean(np.square(np.asarray(values)))))
