"""The noise is judged rightly on rounded, repeated and sharp data, over ten seeds."""

import numpy as np
import pytest

import xsmooth as xs
from tests.robust import cases
from tests.robust.cases import SEEDS, fleet, seeded, series


@pytest.mark.parametrize("select", [None, "reml"])
def test_rounded_positions_give_a_steady_velocity(select):
    def voyage(rng):
        seconds = 60 * np.arange(1500)
        true = cases.scattered(rng, np.array(3e6j), 1e3) + (0.2 + 0.05j) * seconds
        return seconds, true, 111 * np.round(true / 111), {}

    tracks = fleet(voyage)
    fit = tracks.smooth.track(select=select, full=True)
    assert abs(fit.vn - 0.05).max() < 0.02
    assert (abs(fit.lat * cases.DEGREE - tracks.true.imag) < 2 * fit.stderr_north).mean() > 0.9


@pytest.mark.parametrize("method", ["spline", "kriging"])
@pytest.mark.parametrize("jitter", [0, 1e-3])
def test_near_copies_do_not_switch_smoothing_off(method, jitter):
    t = np.arange(0, 1095, 5.0)
    true = 0.5 + 0.3 * np.sin(t / 58)
    y = seeded(lambda rng: rng.normal(true, 0.03)).values
    twins = np.random.default_rng(0).normal(y[:, ::5], jitter)
    plain, twinned = (
        each.smooth("t", method, full=True).isel(t=slice(len(t)))
        for each in (series(y, t), series(np.hstack([y, twins]), np.append(t, t[::5] + 2e-4)))
    )
    assert ((twinned.y - true).std("t") < 1.5 * (plain.y - true).std("t")).all()
    np.testing.assert_allclose(twinned.y_noise, 0.03, rtol=0.25)


def test_bursts_show_the_noise_however_rough_the_path():
    t = (np.arange(100)[:, None] + 1e-4 * np.arange(5)).ravel()
    y = series(seeded(lambda rng: rng.normal(rng.normal(0, 100, 100).cumsum().repeat(5), 1)), t)
    assert (abs(xs.spline(y, "t", full=True).y_noise - 1) < 0.15).all()


@pytest.mark.parametrize("adaptive", [False, True])
def test_clipped_values_do_not_hide_the_noise(adaptive):
    y = seeded(lambda rng: rng.normal(2 * np.sin(np.arange(600) / 30), 0.1).clip(-1, 1))
    noise = xs.spline(y, "t", adaptive=adaptive, full=True).y_noise
    assert 0.045 < noise.min() < noise.max() < 0.12


@pytest.mark.parametrize("noise", [0, 0.005])
def test_a_thermocline_is_not_taken_for_noise(noise):
    z = np.r_[5, 10:51:10, 75:151:25, 200:301:50, 400, 500, 700, 1000, 1500, 2000.0]

    def profile(rng):
        layer = 7 * (1 - np.tanh((z - rng.uniform(60, 110)) / 15))
        return rng.normal(3 + 10 * np.exp(-z / 500) + layer, noise)

    y = series(seeded(profile), z)
    assert abs(xs.spline(y, "t") - y).max() < 0.1


def test_robust_lowpass_leaves_gaussian_noise_as_it_is():
    y = seeded(lambda rng: rng.normal(size=2000))
    robust, plain = (xs.lowpass(y, "t", cutoff=20, robust=r, full=True) for r in (True, False))
    np.testing.assert_allclose(robust.y_noise, plain.y_noise, rtol=0.01)
    assert abs(robust.y_noise.mean() - 1) < 0.03


@pytest.mark.parametrize("velocity_noise", [0.01, 0.1])
def test_the_intervals_of_measured_velocities_hold(velocity_noise):
    rng = np.random.default_rng(0)
    forcing = rng.multivariate_normal([0, 0], np.array([[2, 3], [3, 6]]) / 2400, (100, 200))
    v = forcing[..., 1].cumsum(1)
    x = (v - forcing[..., 1] + forcing[..., 0]).cumsum(1)
    y, measured = series(rng.normal(x, 0.3)), series(rng.normal(v, velocity_noise))
    fit = xs.spline(y, "t", velocity=measured, derivative=1, full=True)
    held = (abs(fit.y - v) < 1.96 * fit.y_stderr).values.reshape(len(SEEDS), -1).mean(1)
    assert 0.88 < held.min() < held.max() < 0.998


def test_the_v_spline_uses_a_known_noise():
    t = np.arange(100)
    y = seeded(lambda rng: rng.normal(np.sin(t / 8), 0.1))
    v = seeded(lambda rng: rng.normal(np.cos(t / 8) / 8, 0.02, (2, 100))[1])
    low, high = (xs.spline(y, "t", velocity=v, noise=s, full=True).y_smoothing for s in (0.1, 1))
    assert (high > 10 * low).all()


@pytest.mark.parametrize("correlation_time", [0.3, 3, 30])
@pytest.mark.parametrize("order", [1, 2, 3])
def test_a_cutoff_halves_its_wave_with_correlated_noise(correlation_time, order):
    wave, noise = (
        np.sin(np.pi * np.arange(2000) / 20),
        xs.noise.Normal(1, correlation_time=correlation_time),
    )
    fit = xs.spline(series(wave), cutoff=40, order=order, noise=noise, full=True)
    assert 2 * (fit.y * wave)[400:1600].mean() == pytest.approx(0.5, abs=0.02)
    assert fit.y_cutoff == pytest.approx(40, rel=1e-3)


@pytest.mark.parametrize("method", ["spline", "kriging", "lowpass", "dct"])
@pytest.mark.parametrize("count", [1, 2])
def test_no_standard_error_is_zero_for_want_of_data(method, count):
    y = series([1.0, np.nan, np.nan, 4.0 if count == 2 else np.nan])
    options = {"cutoff": 3} if method == "lowpass" else {}
    assert not (y.smooth("t", method, full=True, **options).y_stderr == 0).any()
