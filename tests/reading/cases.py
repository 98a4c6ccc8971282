"""Inputs, and a call of each method, that the tests of reading share."""

import numpy as np
import pandas as pd
import pyproj
import xarray as xr

import xsmooth as xs

COUNT = 96
TIME = pd.date_range("2020", periods=COUNT, freq="h")


def along(dim, cutoff):
    """Each method along one axis, with its parameters given."""
    model = xs.structure.Power(1.0, 1.0)
    return {
        "spline": lambda obj, **more: xs.spline(obj, dim, cutoff=cutoff, **more),
        "lowpass": lambda obj, **more: xs.lowpass(obj, dim, cutoff=cutoff, **more),
        "kriging": lambda obj, **more: xs.kriging(obj, dim, model=model, noise=2.0, **more),
        "dct": lambda obj, **more: xs.dct(obj, dim, cutoff=cutoff, **more),
    }


METHODS = list(along(None, None))


def hourly(values, name="y", **attrs):
    time = pd.date_range("2020", periods=len(values), freq="h")
    return xr.DataArray(values, {"time": time}, name=name, attrs=attrs)


def noisy(count=COUNT, seed=0):
    return np.random.default_rng(seed).normal(np.sin(np.arange(count) / 9), 0.2)


def degrees_off(angles, truth):
    return float(abs((angles - truth + 180) % 360 - 180).max())


def northward(crs, lon, lat, **attrs):
    """A drifter going due north at 0.5 m/s, in the coordinates of `crs`."""
    ones, metres = np.ones(COUNT), np.arange(COUNT) * 1800.0
    lon, lat, _ = pyproj.Geod(ellps="WGS84").fwd(lon * ones, lat * ones, 0 * ones, metres)
    x, y = pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform(lon, lat)
    return xr.Dataset({"x": ("time", x, attrs), "y": ("time", y, attrs)}, {"time": TIME})


def fleet(count=3, fixes=48, days_apart=0):
    """A table of drifters, a degree apart, which go east. Their numbers are in ``who``."""
    who, step = np.repeat(np.arange(count), fixes), np.tile(np.arange(fixes), count)
    time = TIME[0] + pd.to_timedelta(60 * step + who * (1 + 1440 * days_apart), "min")
    jitter = np.random.default_rng(0).normal(0, 1e-4, (2, len(who)))
    return pd.DataFrame(
        {"who": who, "time": time, "lon": who + step / 200 + jitter[0], "lat": 10 + jitter[1]}
    )
