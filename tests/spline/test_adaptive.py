"""A smoothing that varies along the series."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xsmooth as xs
from examples.adaptive_table import SIGNALS, scores
from tests.robust import cases
from tests.robust.cases import series


def stepped(count=3):
    t = np.arange(300)
    return series(np.random.default_rng(0).normal(30.0 * (t > 150), 1, (count, 300)))


@pytest.mark.parametrize("name", SIGNALS)
def test_it_gains_where_the_roughness_varies_and_loses_nothing_elsewhere(name):
    ratio, coverage = scores(name, 4)
    assert ratio <= (0.7 if name in ("Blocks", "Bumps", "Doppler") else 1.05)
    assert coverage > 0.9


def test_a_given_roughness_is_a_gaussian_process_with_that_intensity():
    rng, fine = np.random.default_rng(0), (np.arange(40_000) + 0.5) / 4000
    t, at = np.r_[0, np.sort(rng.integers(1, 1000, 13)) / 100, 10], np.linspace(0.05, 9.95, 23)
    y, roughness = rng.normal(size=15), rng.lognormal(0, 2, 15)
    given = {"smoothing": 0.3, "noise": 0.5, "adaptive": roughness}
    fit = xs.spline(series(y, t), at=at, full=True, **given)

    x = np.append(t, at)
    ramps = np.maximum(x[:, None] - fine, 0)
    intensity = 0.25 / 0.3 * roughness[np.searchsorted(t, fine) - 1]
    prior = (ramps * intensity / 4000) @ ramps.T + 1e7 * (1 + np.outer(x, x))
    weights = np.linalg.solve(prior[:15, :15] + 0.25 * np.eye(15), prior[:15, 15:])
    assert_allclose(fit.y, y @ weights, atol=1e-4)
    variance = np.diag(prior[15:, 15:] - prior[15:, :15] @ weights)
    assert_allclose(fit.y_stderr, np.sqrt(variance), rtol=1e-3)


@pytest.mark.parametrize("options", [{}, {"order": 1}, {"order": 3}, {"robust": True}])
def test_the_roughness_passes_back(options):
    y = stepped()
    y[0, 40], y[1, 90] = np.nan, 50 * options.get("robust", 0)
    fit = xs.spline(y, "t", adaptive=True, full=True, **options)
    again = xs.spline(y, "t", adaptive=fit.y_roughness, smoothing=fit.y_smoothing, **options)
    assert_allclose(again, fit.y, atol=1e-7)
    assert fit.y_roughness[2, 150] > 100 * fit.y_roughness[2, 20]
    assert fit.y_stderr[2, 150] > 2 * fit.y_stderr[2, 60]


def test_even_roughness_gives_the_plain_spline():
    y = series(np.random.default_rng(0).normal(np.sin(np.arange(300) / 9), 0.2))
    fit = xs.spline(y, adaptive=True, full=True)
    assert (fit.y_roughness == 1).all()
    assert_allclose(fit.y, xs.spline(y), atol=1e-6)


def test_short_series_chunks_and_sharing():
    y = stepped(7)
    for row in range(4):
        y[row, row:] = np.nan
    fit = xs.spline(y, "t", adaptive=True)
    assert_allclose(fit[:3], xs.spline(y[:3], "t"), atol=1e-9)
    assert_allclose(fit[5], xs.spline(y[5], adaptive=True), atol=1e-9)
    assert_allclose(xs.spline(y.chunk(s=2), "t", adaptive=True), fit, atol=1e-9)
    shared = xs.spline(y[4:], "t", adaptive=True, shared=True, full=True)
    assert np.ptp(shared.y_smoothing.values) == 0
    assert (shared.y - 30 * (y.t > 150)).std() < 0.3


@pytest.mark.parametrize("options", [{}, {"noise": "gps", "max_speed": 20}])
def test_a_boat_is_smoothed_hard_at_rest_and_followed_at_sea(options):
    tracks = cases.fleet(cases.boat).isel(index=slice(2000))
    fit = tracks.smooth.track(adaptive=True, full=True, **options)
    error = cases.misses(fit, tracks)
    assert error.max() < 40
    assert np.median(error) < 1.5
    again = tracks.smooth.track(
        adaptive=fit.smooth_roughness, smoothing=fit.smooth_smoothing, **options
    )
    assert_allclose(again.lat, fit.lat, atol=1e-9)
    assert "smooth_roughness" not in tracks.smooth.track(adaptive=True, at="1h", full=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"adaptive": "speed"}, "needs velocities"),
        ({"adaptive": True, "degree": 4}, "degree"),
        ({"adaptive": True, "knots": "reduced"}, "knots"),
        ({"adaptive": True, "smoothing": 0}, "smoothing=0"),
        ({"adaptive": xr.DataArray(-np.ones(300), dims="t")}, "adaptive"),
    ],
)
def test_what_cannot_apply_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        xs.spline(stepped(), "t", **options)
