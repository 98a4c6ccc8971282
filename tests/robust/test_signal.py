"""`robust` keeps real signal, in every method, and over ten seeds."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import xsmooth as xs
from tests.robust import cases
from tests.robust.cases import SEEDS, fleet, misses, seeded, series

METHODS = {"spline": {}, "kriging": {}, "lowpass": {"cutoff": 30}, "dct": {}}


@pytest.mark.parametrize("options", [{}, {"noise": "gps"}, {"noise": "gps", "robust": False}])
def test_a_boat_leaves_its_mooring(options):
    tracks = fleet(cases.boat)
    assert misses(tracks.smooth.track(**options), tracks).max() < 50


@pytest.mark.parametrize("select", [None, "emse", "reml"])
def test_a_bird_keeps_its_flights(select):
    tracks = fleet(cases.bird)
    fit = tracks.smooth.track(noise="gps", select=select, full=True)
    assert not fit.outlier[tracks.true != 0].any()
    assert misses(fit, tracks).max() < 100


def test_heavy_tails_do_not_discard_what_a_cutoff_smooths_away():
    tracks = fleet(cases.bird)
    heavy, plain = (tracks.smooth.track(cutoff="1h", noise=noise) for noise in ("gps", 8.5))
    assert misses(heavy, tracks).mean() < 1.5 * misses(plain, tracks).mean()


def test_kriging_keeps_a_voyage():
    tracks = fleet(cases.ship)
    assert misses(tracks.smooth.track("kriging"), tracks).max() < 500


def test_poor_fixes_cannot_outvote_a_good_one():
    tracks = fleet(cases.foraging_seal)
    flags = tracks.smooth.track(noise=xs.noise.argos("lc"), full=True).outlier
    assert flags[(tracks.lc == "G") & (abs(tracks.true) > 500)].mean() < 0.02


def test_max_speed_allows_for_the_noise():
    tracks = fleet(cases.resting_seal)
    tracks["lat"] = tracks.lat + (tracks.index == 100)
    flags = tracks.smooth.track(noise=xs.noise.argos("lc"), max_speed=2.5, robust=False, full=True)
    assert flags.smooth_weight[100] == 0
    assert (flags.smooth_weight[tracks.lc == "3"] == 0).mean() < 0.002


def test_good_fixes_have_small_errors():
    assert fleet(cases.beached_drifter).smooth.track(full=True).stderr_east.max() < 200


@pytest.mark.parametrize("method", ["spline", "kriging"])
def test_a_run_at_null_island_is_missing(method):
    def voyage(rng):
        hour = np.arange(300)
        true = cases.DEGREE * (15 + 0.005 * hour + 1j * (75 + 0.02 * np.sin(hour / 20)))
        is_lost = (hour >= 100) & (hour < 100 + rng.integers(1, 40))
        return 3600 * hour, true, cases.scattered(rng, true, 20) * ~is_lost, {}

    tracks = fleet(voyage)
    with pytest.warns(xs.SmoothWarning, match="impossible value"):
        fit = tracks.smooth.track(method)
    assert fit.lat.min() > 74.9
    assert (fit.smooth_status & xs.Status.INVALID_VALUES).all()
    with pytest.warns(xs.SmoothWarning, match="impossible value"):
        assert_array_equal(tracks.smooth.flag_positions(3), tracks.lat == 0)


def test_a_track_through_null_island_keeps_it():
    degrees = np.arange(-10, 11) / 10
    time = xr.date_range("2020", periods=21, freq="h")
    track = xr.Dataset({"lon": ("time", degrees), "lat": ("time", degrees)}, {"time": time})
    assert track.smooth.track(full=True).smooth_weight[10] > 0


@pytest.mark.parametrize("method", ["spline", "kriging", "dct"])
def test_a_bloom_keeps_its_peak(method):
    true = 10 ** (2.8 * np.exp(-(((np.arange(400) - 150) / 12) ** 2)) - 1.3)
    bloom = seeded(lambda rng: true * rng.lognormal(0, 0.2, 400))
    assert bloom.smooth("t", method, robust=True).max("t").min() > 20


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("days", "least"), [(400, 0.5), (2000, 0.7)])
def test_rain_keeps_its_mean(method, days, least):
    rain = seeded(lambda rng: cases.rain(rng, days))
    options = {} if method == "kriging" else {"cutoff": 30}
    share = rain.smooth("t", method, robust=True, **options).mean("t") / rain.mean("t")
    assert share.min() > least


@pytest.mark.parametrize("method", METHODS)
def test_rounded_values_are_no_outliers(method):
    slow = 20 + 0.5 * np.sin(np.arange(1000) / 100)
    y = seeded(lambda rng: rng.normal(slow, 0.02).round(1))
    assert not y.smooth("t", method, robust=True, full=True, **METHODS[method]).y_outlier.any()


@pytest.mark.parametrize("noise", [None, 0.1])
def test_every_method_gives_the_same_flags_with_and_without_robust(noise):
    t = np.arange(100)
    y = seeded(lambda rng: rng.normal(np.sin(t / 8), 0.1) + 5 * (t == 50))
    calls = [*METHODS.items(), ("spline", {"cutoff": 4}), ("spline", {"cutoff": 90, "order": 3})]
    first, *others = (
        y.smooth("t", method, noise=noise, robust=robust, full=True, **options).y_outlier
        for method, options in calls
        for robust in (False, True)
    )
    assert first[:, 50].all()
    assert first.sum() <= len(SEEDS) + 1
    for flags in others:
        assert_array_equal(flags, first)


def test_a_flag_alone_changes_no_value():
    y = series(np.sin(np.arange(100) / 8) + 5 * (np.arange(100) == 50))
    for method, options in METHODS.items():
        full, plain = (y.smooth("t", method, full=full, **options) for full in (True, False))
        np.testing.assert_allclose(full.y, plain, atol=1e-6)
