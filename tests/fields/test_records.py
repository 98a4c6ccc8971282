"""What the sites of a stack keep: their cycles, and their identity when their positions waver."""

import numpy as np
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter

from tests.fields.reference import rms
from xsmooth.structure import Matern


def cycling(step, count, period):
    """A stack in which each cell has a cycle of its own size, and a copy of it under clouds."""
    rng = np.random.default_rng(0)
    sizes = gaussian_filter(rng.normal(0, 6, (12, 12)), 1)
    cycle = np.cos(2 * np.pi * np.arange(count) / period)[:, None, None] * sizes
    coords = {
        "time": xr.date_range("2000", periods=count, freq=step),
        "y": range(12),
        "x": range(12),
    }
    truth = xr.DataArray(cycle + rng.normal(0, 0.2, cycle.shape), coords, name="v")
    return truth, truth.where(gaussian_filter(rng.normal(size=truth.shape), 2) < 0.035)


@pytest.mark.parametrize(("step", "period", "phase"), [("MS", 12, "month"), ("3h", 8, "hour")])
def test_kriging_is_no_worse_than_a_climatology(step, period, phase):
    truth, seen = cycling(step, 6 * period, period)
    means = seen.groupby(f"time.{phase}").mean().sel({phase: seen[f"time.{phase}"]})
    fit, hidden = seen.smooth.kriging(seen.dims, full=True), seen.isnull()
    assert rms((fit.v - truth).where(hidden)) < rms((means - truth).where(hidden))
    is_held = abs(fit.v - truth) < 1.96 * np.hypot(fit.v_stderr, fit.v_noise)
    assert 0.9 < is_held.where(hidden).mean() < 0.99
    np.testing.assert_allclose(seen.smooth.kriging(seen.dims, model=fit), fit.v, atol=1e-6)


def test_a_site_without_a_record_takes_the_cycle_of_its_neighbours():
    truth, seen = cycling("MS", 60, 12)
    seen[:, 5, 5] = np.nan
    seen[np.arange(60) % 12 < 8, 8, 3] = np.nan
    errors = seen.smooth.kriging(seen.dims) - truth
    assert max(rms(errors[:, 5, 5]), rms(errors[:, 8, 3])) < 0.35


def test_a_model_with_given_numbers_has_no_cycle():
    """Its answer then depends on the distances in time, and not on what a year is."""
    seen = cycling("30D", 40, 12.175)[1]
    slower = seen.assign_coords(time=xr.date_range("2000", periods=40, freq="7D"))
    fits = [
        each.smooth.kriging(
            each.dims,
            model=Matern(1, {"x": 2, "y": 2, "time": memory})
            + Matern(1, {"x": 2, "y": 2, "time": np.inf}),
            noise=0.2,
        ).values
        for each, memory in ((seen, "60D"), (slower, "14D"))
    ]
    assert rms(fits[0] - fits[1]) < 0.02


@pytest.mark.parametrize("is_simultaneous", [True, False])
def test_stations_whose_positions_waver_by_metres_are_still_stations(is_simultaneous):
    rng = np.random.default_rng(0)
    day, station = np.indices((150, 12))
    lon, lat, offset = rng.uniform([[-10], [51], [-4]], [[-6], [55], [4]], (3, 12))[:, station]
    truth = (offset + rng.normal(0, 4, (150, 1)) + rng.normal(0, 1, day.shape)).ravel()
    hidden = ((day // 15 + 3 * station) % 7 == 0).ravel()
    time = np.datetime64("2000-01-01T00:00") + 1440 * day + station * (not is_simultaneous)
    errors = []
    for waver in 0, 1e-4:
        coords = {"lon": rng.normal(lon, waver), "lat": rng.normal(lat, waver), "time": time}
        table = xr.DataArray(truth, {k: ("p", v.ravel()) for k, v in coords.items()}, "p")
        fit = table.where(~hidden).smooth.kriging(list(coords), extrapolate=True)
        errors.append(rms((fit - truth)[hidden]))
    assert errors[1] < 1.05 * errors[0]
