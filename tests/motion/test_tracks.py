"""The fitted motion on tracks whose truth is known."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xsmooth as xs
from tests.robust import cases
from tests.robust.cases import DEGREE, fleet, misses, scattered
from xsmooth.core.numerics import geodesy


def with_gaps(**options):
    """Drifters that lose a day in four, the truth, and which fixes are hidden."""
    truth = xs.synthetic.drifters(12, 700, step="1h", **options)
    hidden = np.arange(truth.sizes["obs"]) % 700 % 96 // 24 == 2
    return truth[["lon", "lat", "rowsize"]].assign(lon=truth.lon.where(~hidden)), truth, hidden


def rms(errors):
    return float(np.sqrt(np.mean(np.square(errors))))


@pytest.mark.parametrize("release", [(179, 35), (0, -20), (40, 60)])
def test_inertial_oscillations_are_recovered_and_the_intervals_hold(release):
    ds, truth, hidden = with_gaps(inertial=0.15, release=release)
    fit, plain = ds.smooth.track(full=True), ds.smooth.track(motion=False)
    assert fit.smooth_inertial.mean() == pytest.approx(0.15, rel=0.15)
    error = DEGREE * (fit.lat - truth.lat_true)
    assert 0.9 < (abs(error) < 1.96 * fit.stderr_north)[hidden].mean() < 0.98
    assert 0.9 < (abs(fit.vn - truth.vn_true) < 1.96 * fit.vn_stderr).mean() < 0.98
    assert rms(error[hidden]) < 0.7 * rms(DEGREE * (plain.lat - truth.lat_true)[hidden])


@pytest.mark.parametrize("options", [{}, {"slope": 2}, {"noise": 10, "dof": 4.5, "outliers": 0}])
def test_with_no_oscillation_none_is_found_and_nothing_is_lost(options):
    ds, truth, hidden = with_gaps(**options)
    fit, plain = ds.smooth.track(full=True), ds.smooth.track(motion=False)
    assert (fit.smooth_inertial + fit.smooth_tidal > 0).sum() <= 1
    for name, part in ("lat", hidden), ("lat", ~hidden), ("vn", ~hidden):
        ours, theirs = (rms((each[name] - truth[f"{name}_true"])[part]) for each in (fit, plain))
        assert ours < 1.05 * theirs
    assert 0.9 < (abs(fit.vn - truth.vn_true) < 1.96 * fit.vn_stderr).mean() < 0.98
    assert fit.smooth_speed.median() == pytest.approx(0.2 * 2**0.5, rel=0.2)


def test_the_frequency_follows_a_track_across_the_equator():
    seconds = 3600.0 * np.arange(2400)
    latitude = np.linspace(-30, 30, 2400)
    phase = np.cumsum(2 * 7.292115e-5 * np.sin(np.radians(latitude)) * 3600)
    velocity = 0.2 * np.exp(-1j * phase)
    loops = np.cumsum(velocity) * 3600 / DEGREE
    lon, lat = loops.real / np.cos(np.radians(latitude)), latitude + loops.imag
    hidden = (np.arange(2400) % 100 > 75) & (abs(latitude) > 12) & (seconds < seconds[-99])
    noisy = np.random.default_rng(0).normal([lon, lat], 3e-4)
    ds = xr.Dataset(
        {"lon": ("time", np.where(hidden, np.nan, noisy[0])), "lat": ("time", noisy[1])},
        {"time": ("time", seconds, {"units": "s"})},
    )
    ours, theirs = ((ds.smooth.track(motion=m).lat - lat).values for m in (None, False))
    for side in -1, 1:
        chosen = hidden & (side * latitude > 0)
        assert rms(ours[chosen]) < 0.35 * rms(theirs[chosen])


def test_a_tide_is_not_taken_for_noise():
    velocities = []

    def buoy(rng):
        seconds = np.cumsum(rng.choice([1, 2], 250, p=[0.8, 0.2]) * rng.normal(11200, 200, 250))
        fine = np.arange(0, seconds[-1] + 600, 600)
        drift = np.convolve(scattered(rng, 0j * fine, 0.018), np.hanning(288), "same")
        tide = 0.25 * np.exp(-1j * geodesy.M2 * seconds)
        velocities.append(np.interp(seconds, fine, drift) - 1j * tide)
        true = np.interp(seconds, fine, 600 * drift.cumsum()) + tide / geodesy.M2
        return seconds, true, scattered(rng, true, 8.5), {}

    fit = fleet(buoy).smooth.track(full=True)
    errors = abs(fit.ve + 1j * fit.vn - np.concatenate(velocities)).values.reshape(10, -1)
    assert max(map(rms, errors)) < 0.03
    assert (fit.smooth_tidal_rotation < -0.9).all()
    assert_allclose(fit.smooth_tidal, 0.25, rtol=0.2)


def test_stop_and_go_is_no_worse_than_straight_lines():
    def mammal(rng):
        steps = np.repeat(rng.random(100) < 0.4, 10) * rng.exponential(300, 1000)
        fixes = scattered(rng, np.cumsum(steps * np.exp(1j * rng.normal(0, 1, 1000).cumsum())), 8.5)
        return 900 * np.arange(1000), fixes, fixes, {}

    tracks = fleet(mammal)
    hidden = tracks.index.values % 5 == 2
    ours = misses(tracks.assign(lon=tracks.lon.where(~hidden)).smooth.track(), tracks)[hidden]
    true = tracks.true.values
    lines = abs((np.roll(true, 1) + np.roll(true, -1)) / 2 - true)[hidden]
    assert all(
        rms(a) < 1.05 * rms(b) for a, b in zip(*np.reshape([ours, lines], (2, 10, -1)), strict=True)
    )


def test_a_phone_that_is_off_does_not_wander():
    def walk(rng):
        true = np.cumsum(2.8 * np.exp(1j * rng.normal(0, 0.1, 600).cumsum()))
        true -= true[299]
        return np.r_[0:600:2, 18600:19200:2], true, scattered(rng, true, 1), {}

    fit = fleet(walk).smooth.track(at=pd.date_range("2020-01-01 00:10", periods=300, freq="min"))
    # The walk keeps its heading for 400 s, so even its true model carries on for 560 m.
    assert DEGREE * np.hypot(fit.lon, fit.lat).max() < 1.4 * 400


def test_bursts_lose_no_digits():
    def bursts(rng):
        seconds = (6 * 3600 * np.arange(60)[:, None] + np.arange(6)).ravel()
        true = 5e4 * np.exp(1j * seconds / 2e5) + 1e4 * np.sin(seconds / 3e4)
        return seconds, true, scattered(rng, true, 0.01), {}

    tracks = fleet(bursts)
    fit = tracks.smooth.track(full=True)
    assert rms(misses(fit, tracks)) < 0.012
    assert 0.002 < fit.stderr_east.min() < fit.stderr_east.max() < 0.02


def test_true_ellipses_beat_circles_and_gps_fixes_go_by_their_class():
    def seal(rng):
        seconds, angle = 1200 * np.arange(300), rng.uniform(0, 180, 300)
        true = np.cumsum(np.convolve(scattered(rng, 0j * angle, 30), np.hanning(20), "same"))
        is_gps = np.arange(300) % 30 == 0
        errors = (
            (rng.normal(0, 3000, 300) + 1j * rng.normal(0, 100, 300))
            * 1j
            * np.exp(-1j * np.radians(angle))
        )
        axes = {"smaj": 3000 * 2**0.5, "smin": 100 * 2**0.5, "angle": angle}
        more = {name: np.where(is_gps, np.nan, each) for name, each in axes.items()}
        return seconds, true, true + errors * ~is_gps, more | {"lc": np.where(is_gps, "G", "B")}

    tracks = fleet(seal)
    ellipses, circles = (
        tracks.smooth.track(
            noise=xs.noise.argos_ellipse("smaj", "smin", angle, classes="lc"), full=True
        )
        for angle in ("angle", None)
    )
    assert rms(misses(ellipses, tracks)) < 0.4 * rms(misses(circles, tracks))
    assert circles.stderr_east[tracks.lc == "G"].max() < 100


def test_a_circle_has_the_mean_square_error_of_its_ellipse():
    model = xs.noise.argos_ellipse([800.0], [200.0])
    assert_allclose(2 * model.scale**2 * model.dof / (model.dof - 2), (800**2 + 200**2) / 2)


@pytest.mark.parametrize("blank", ["", " ", None, np.nan])
def test_blank_classes_may_be_gps(blank):
    with pytest.warns(xs.SmoothWarning, match='1 fixes.*"G"'):
        xs.noise.argos(np.array(["3", blank], dtype=object))
    with pytest.warns(xs.SmoothWarning, match='"G"'):
        xs.noise.argos_ellipse(
            [9, np.nan], [9, np.nan], classes=np.array(["3", blank], dtype=object)
        )


def test_a_drifter_rests_for_its_share_of_the_time():
    ds = xs.synthetic.drifters(20, 1000, rests=0.3, tidal=0.1, noise=0, outliers=0)
    assert (ds.ve_true == 0).mean() == pytest.approx(0.3, abs=0.08)
    steps = ds.lat_true.diff("obs").values[:999] * DEGREE / 1800
    assert np.corrcoef(steps, ds.vn_true[1:1000])[0, 1] > 0.97


def test_a_boat_is_smoothed_at_rest_and_followed_at_sea():
    tracks = fleet(cases.boat)
    error = misses(tracks.smooth.track(), tracks)
    assert np.median(error) < 2.5
    assert error.max() < 30


HOUR = 3600.0


def looping(t):
    return 0.2 * t + 3000 * np.exp(1j * t / 4e4)


def errors_of(t, path, sigma, **options):
    """Of the positions and of the velocities on a plane, with the fit."""
    z = path(t) + sigma * (np.random.default_rng(0).normal(size=(len(t), 2)) @ [1, 1j])
    ds = xr.Dataset(
        {"x": ("time", z.real), "y": ("time", z.imag)}, {"time": ("time", t, {"units": "s"})}
    )
    fit = xs.track(ds, x="x", y="y", full=True, **options)
    positions, velocities = fit.x + 1j * fit.y, fit.ve + 1j * fit.vn
    return (
        abs(positions.values - path(t)),
        abs(velocities.values - path(t + 0.5) + path(t - 0.5)),
        fit,
    )


@pytest.mark.parametrize(
    ("burst", "step", "every", "noise"), [(10, 1, 1, 5), (30, 1, 6, 5), (8, 60, 24, 300)]
)
def test_bursts_show_the_motion_between_them(burst, step, every, noise):
    t = (np.arange(40)[:, None] * every * HOUR + step * np.arange(burst)).ravel()
    positions, velocities, fit = errors_of(t, looping, noise)
    assert positions.mean() < 0.6 * noise
    assert velocities.mean() < 0.03
    assert abs(fit.smooth_noise / noise - 1) < 0.1


@pytest.mark.parametrize("start", [250, 1300, 3700])
def test_one_trip_in_a_long_rest_is_kept(start):
    def trip(t):
        return np.interp(t / HOUR, start + np.array([0, 10, 20]), [0, 2e4, 0]) + 0j

    positions, _, fit = errors_of(np.arange(5000) * HOUR, trip, 5)
    assert positions.max() < 25
    assert abs(fit.smooth_noise / 5 - 1) < 0.25


@pytest.mark.parametrize(("before", "after"), [(5, 500), (100, 500), (5, 50)])
def test_a_noise_that_grows_is_no_motion(before, after):
    t = np.arange(600) * 600.0
    positions, velocities, fit = errors_of(t, looping, np.where(t < t[300], before, after))
    assert positions[300:].mean() < 0.4 * after
    assert velocities.max() < 0.1
    assert fit.smooth_noise_variability > 0


@pytest.mark.parametrize("has_ellipses", [False, True])
def test_elephant_seals_swim_no_faster_than_they_can(data, has_ellipses):
    table = pd.read_csv(data / "tracks" / "argos_elephant_seals.csv")
    noise = xs.noise.argos_ellipse("smaj", "smin", "eor") if has_ellipses else None
    fit = xs.track(table, noise=noise)
    assert np.hypot(fit.ve, fit.vn).max() < 4.5


def test_real_ellipses_are_too_thin(data):
    table = pd.read_csv(data / "tracks" / "argos_elephant_seals.csv", nrows=1500)
    noise = xs.noise.argos_ellipse("smaj", "smin", "eor")
    fit = xs.track(table, noise=noise, full=True)
    assert np.hypot(fit.ve, fit.vn).max() < 4.5
    assert 0.005 < fit.smooth_roundness < 0.2
    held = xs.track(table, noise=noise, motion=xs.structure.Motion(roundness=0))
    assert np.hypot(held.ve, held.vn).quantile(0.99) > 2 * np.hypot(fit.ve, fit.vn).quantile(0.99)


@pytest.mark.parametrize("fill", [-999, 0])
def test_an_impossible_axis_is_a_missing_ellipse(fill):
    def fitted(value):
        major = np.where(np.arange(60) % 9, 3000.0, value)
        angle = xr.DataArray(np.linspace(0, 3, 60), dims="time", attrs={"units": "radians"})
        noise = xs.noise.argos_ellipse(xr.DataArray(major, dims="time"), 100, angle)
        return errors_of(np.arange(60) * HOUR, looping, 100, noise=noise)[2]

    xr.testing.assert_allclose(fitted(fill), fitted(np.nan))


@pytest.mark.parametrize("jitter", [0, 0.4])
def test_a_receiver_that_holds_its_fix_at_rest_keeps_its_noise_under_way(jitter):
    random, is_moving = np.random.default_rng(3), np.arange(400) >= 240
    way = np.cumsum(is_moving)
    truth = np.array([5e3 * np.sin(way / 30) + 50 * way, 5e3 * np.cos(way / 23)])
    x, y = truth + random.normal(0, 20, (2, 401))[:, way] + random.normal(0, jitter, (2, 400))
    time = pd.date_range("2000", periods=400, freq="10min")
    ds = xr.Dataset({"x": ("time", x), "y": ("time", y)}, {"time": time})
    fit = ds.smooth.track(x="x", y="y", full=True)
    errors = (fit.x.values - truth[0])[is_moving]
    assert_allclose(fit.smooth_noise, 20 * is_moving.mean() ** 0.5, rtol=0.2)
    assert np.sqrt(np.mean(errors**2)) < 12
    assert np.mean(abs(errors) < 1.96 * fit.stderr_east.values[is_moving]) > 0.88
    assert np.hypot(fit.ve, fit.vn)[~is_moving].median() < 0.005

    others = xr.concat([ds + random.normal(0, 90, 400), ds, ds.roll(time=70)], "traj")
    together = others.smooth.track(x="x", y="y").isel(traj=1)
    np.testing.assert_allclose(together.x, fit.x, atol=1e-6)
