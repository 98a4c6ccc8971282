"""Records whose roughness varies, and in which no sample is bad."""

import numpy as np
import pandas as pd
import xarray as xr

DEGREE = 111_000
SEEDS = range(10)


def series(values, t=None):
    """The last axis is `t`; a first one, of seeds, is `s`."""
    values = np.asarray(values, float)
    t = np.arange(values.shape[-1], dtype=float) if t is None else t
    return xr.DataArray(values, {"t": t}, ("s", "t")[-values.ndim :], name="y")


def seeded(draw):
    """A series for each seed."""
    return series([draw(np.random.default_rng(seed)) for seed in SEEDS])


def fleet(voyage):
    """A track for each seed, from seconds, true and measured metres as x + iy, and more columns."""
    tables = []
    for seed in SEEDS:
        seconds, true, fixes, more = voyage(np.random.default_rng(seed))
        time = pd.Timestamp("2020") + pd.to_timedelta(seconds, "s")
        columns = {"lon": fixes.real / DEGREE, "lat": fixes.imag / DEGREE, "true": true, **more}
        tables.append(pd.DataFrame({"id": seed, "time": time, **columns}))
    return pd.concat(tables, ignore_index=True).to_xarray()


def misses(fit, tracks):
    return abs((fit.lon + 1j * fit.lat) * DEGREE - tracks.true).values


def scattered(rng, true, sigma):
    return rng.normal(true.real, sigma) + 1j * rng.normal(true.imag, sigma)


def boat(rng):
    """At its mooring, but for one outing at 4 m/s."""
    speed = np.zeros(1000)
    speed[500:560] = 4 * np.hanning(60) ** 0.25
    true = np.cumsum(600 * speed * np.exp(1j * rng.normal(0, 0.3, 1000).cumsum()))
    return 600 * np.arange(1000), true, scattered(rng, true, 5), {}


def bird(rng):
    """On its nest, but for three trips, on which it flies or floats."""
    true = np.zeros(1000, complex)
    for start in 200, 500, 800:
        steps = 2400 * np.exp(1j * rng.normal(0, 0.6, 60).cumsum()) * (rng.random(60) < 0.5)
        true[start : start + 60] = np.cumsum(steps - steps.mean())
    return 240 * np.arange(1000), true, scattered(rng, true, 8.5), {}


def ship(rng):
    """It steams in, anchors, and steams on."""
    speed = np.repeat([4.5, 0, 4.5], [10, 40, 25]) * rng.normal(1, 0.1, 75)
    waits = rng.uniform(300, 1500, 75)
    true = np.cumsum(speed * waits * np.exp(1j * rng.normal(0, 0.15, 75).cumsum()))
    return waits.cumsum(), true, scattered(rng, true, 10), {}


def foraging_seal(rng):
    """Hauled out or on trips of 8 hours, with one GPS fix in four among poor Argos fixes."""
    hour = np.arange(1200)
    trips = scattered(rng, np.zeros(150, complex), 3000) * (rng.random(150) < 0.3)
    true, is_gps = np.repeat(trips, 8) * np.sin(np.pi * (hour % 8) / 8), hour % 4 == 0
    fixes = scattered(rng, true, np.where(is_gps, 50, 5000))
    return 3600 * hour, true, fixes, {"lc": np.where(is_gps, "G", "B")}


def resting_seal(rng):
    """Each pass of a satellite gives three fixes, minutes apart."""
    seconds = (7200 * np.arange(300)[:, None] + np.sort(rng.uniform(0, 1800, (300, 3)))).ravel()
    true, is_good = np.zeros(900, complex), rng.random(900) < 0.2
    fixes = scattered(rng, true, np.where(is_good, 150, 3000))
    return seconds, true, fixes, {"lc": np.where(is_good, "3", "B")}


def beached_drifter(rng):
    """Its fixes are rounded to 9.5 m."""
    velocity = np.convolve(scattered(rng, np.zeros(2000, complex), 0.08), np.hanning(36), "same")
    true = np.cumsum(600 * velocity * (np.arange(2000) < 800))
    return 600 * np.arange(2000), true, 9.5 * np.round(scattered(rng, true, 2.5) / 9.5), {}


def rain(rng, days=2000):
    return np.where(rng.random(days) < 0.2, rng.gamma(0.8, 8, days), 0)
