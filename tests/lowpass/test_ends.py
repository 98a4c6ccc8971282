"""Ends and gaps: what leaks in, and the other ways to end."""

import numpy as np
import pytest
import xarray as xr

import xsmooth as xs
from tests.helpers import computes, rms
from tests.lowpass.end_figures import coverage, errors, read_tide

HOURS = np.arange(0.0, 24 * 30)


def series(y, t=HOURS):
    return xr.DataArray(y, {"time": t}, ["time"], name="y")


def tide(t=HOURS):
    return series(2 * np.cos(2 * np.pi * t / 12.42) + 1.5 * np.cos(2 * np.pi * t / 23.93), t)


def test_the_swing_at_an_end_is_within_its_error():
    fit = xs.lowpass(tide(np.arange(0, 480, 0.1)), cutoff=40, order=4, full=True)
    assert 1 < abs(fit.y[0]) < 3 * fit.y_stderr[0]


@pytest.mark.parametrize("gap", [None, 96])
def test_intervals_on_the_tide_gauge_hold_the_uncut_filter(data, gap):
    error, stderr = errors(read_tide(data)[::5], 240, gap, cuts=40, cutoff="40h", order=4)
    assert coverage(error, stderr) >= 0.88
    assert rms(stderr) < 1.3 * rms(error)


@pytest.mark.parametrize(
    ("options", "gap"),
    [({}, 30), ({"derivative": 1}, None), ({"noise": 0.1}, 30), ({"ends": "flat"}, None)],
)
def test_errors_are_as_large_as_they_say_at_uneven_times(options, gap):
    rng = np.random.default_rng(0)
    t = np.sort(rng.uniform(0, 720, 1000))
    y = tide(t) + rng.normal(0, 0.1, t.size) + np.sin(t / 30)
    error, stderr = errors(y, 150, gap, cuts=30, cutoff=40, **options)
    assert 0.75 < rms(stderr) / rms(error) < 1.7


def test_white_noise_and_the_interior_keep_the_posterior():
    white = np.random.default_rng(0).normal(size=(20, HOURS.size))
    y = xr.DataArray([0 * HOURS, tide(), *white], {"time": HOURS}, ["n", "time"], name="y")
    stderr = xs.lowpass(y, "time", cutoff=40, noise=1, full=True).y_stderr
    np.testing.assert_allclose(stderr[2:] / stderr[0], 1)
    np.testing.assert_allclose(stderr[1, 60:-60], stderr[0, 60:-60])
    assert stderr[1, 0] > 2 * stderr[0, 0]


def test_flat_ends_are_mirrors():
    y = series(np.random.default_rng(0).normal(size=30), np.arange(30.0))
    circle = np.eye(30)[np.r_[0:30, 28:0:-1]]
    bends = np.diff(np.vstack([circle, circle[:2]]), 2, axis=0)
    covariance = np.linalg.inv(np.eye(30) + (12 / (2 * np.pi)) ** 4 * bends.T @ bends / 2)
    fit = xs.lowpass(y, cutoff=12, ends="flat", noise=2, full=True)
    np.testing.assert_allclose(fit.y, covariance @ y.values, atol=1e-12)
    np.testing.assert_allclose(fit.y_stderr, 2 * np.sqrt(np.diag(covariance)))
    beyond = {"cutoff": 12, "ends": "flat", "at": [-5, 0, 29, 40], "extrapolate": True}
    np.testing.assert_allclose(xs.lowpass(y, **beyond), fit.y[[0, 0, -1, -1]])
    np.testing.assert_allclose(xs.lowpass(y, derivative=1, **beyond), 0, atol=1e-12)


@pytest.mark.parametrize("order", [2, 4])
def test_trimming_leaves_only_what_the_whole_record_would_give(order):
    whole, options = tide(), {"cutoff": 40, "order": order}
    y = whole[100:-100].where((abs(whole.time - 400) > 12) & (whole.time != 250))
    trimmed = xs.lowpass(y, ends="trim", **options)
    assert trimmed.sel(time=[100, 380, 400, 420, 619]).isnull().all()
    assert trimmed.sel(time=slice(155, 330)).notnull().all()
    error = abs(trimmed - xs.lowpass(whole, **options))
    assert error.where(abs(error.time - 250) > 20).max() < 0.05 * 3.5
    assert abs(trimmed - xs.lowpass(y, **options)).max() == 0


@pytest.mark.parametrize(
    "t",
    [
        np.sort(np.random.default_rng(0).uniform(0, 30, 900)),
        (np.arange(0, 30, 0.2)[:, None] + 1e-3 * np.arange(30)).ravel(),
        np.r_[np.arange(0, 10, 0.2), np.arange(10, 30, 0.02)],
    ],
    ids=["random", "bursts", "two rates"],
)
def test_uneven_sampling_is_no_gap(t):
    trimmed = xs.lowpass(series(np.sin(t), t), cutoff=1, ends="trim")
    assert trimmed.sel(time=slice(1, 29)).notnull().mean() > 0.95


def test_a_record_that_is_trimmed_away_says_so():
    fit = xs.lowpass(tide()[:30], cutoff=40, ends="trim", full=True)
    assert fit.y.isnull().all()
    assert fit.y_status == xs.Status.TOO_FEW_POINTS


@pytest.mark.parametrize("ends", ["flat", "trim"])
def test_lazy_equals_eager(ends):
    rows = [tide(), tide().where(HOURS % 200 > 30), 0 * tide(), tide().where(HOURS == 5)]
    y, options = xr.concat(rows, "n"), {"cutoff": 40, "ends": ends, "full": True}
    with computes(0):
        lazy = xs.lowpass(y.chunk(n=1), "time", **options)
    xr.testing.assert_allclose(lazy.compute(), xs.lowpass(y, "time", **options))


@pytest.mark.parametrize(
    ("dim", "options", "message"),
    [
        ("x", {"ends": "mirror"}, "ends='mirror' is unknown"),
        ("x", {"ends": "trim", "extrapolate": True}, "extrapolate=True does not apply"),
        ("x", {"ends": "flat", "periodic": True}, "leaves no ends"),
        (["x", "y"], {"ends": "trim"}, "does not apply in several dimensions"),
    ],
)
def test_ends_are_refused_where_they_cannot_apply(dim, options, message):
    with pytest.raises(ValueError, match=message):
        xs.lowpass(xr.DataArray(np.ones((5, 5)), dims=["x", "y"]), dim, cutoff=3, **options)
