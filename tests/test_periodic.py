"""Axes that close, for `spline` and `lowpass`."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import CubicSpline

import xsmooth as xs
from tests.helpers import computes, rms

DAYS = np.arange(1, 366)
SEASON = xr.DataArray(np.cos(2 * np.pi * (DAYS - 20) / 365), {"day": DAYS}, name="y")
METHODS = pytest.mark.parametrize("method", [xs.spline, xs.lowpass])


def series(t, y, **attrs):
    return xr.DataArray(y, {"t": t}, ["t"], name="y", attrs=attrs)


def uneven(seed=0, size=25):
    rng = np.random.default_rng(seed)
    t = np.sort(rng.choice(100, size, replace=False)) / 100
    return series(t, np.sin(2 * np.pi * t) + rng.normal(0, 0.2, size))


def prior(a, b, order, derivative=0):
    """The covariance round a unit circle when this derivative is white noise, as a Fourier sum."""
    omega = 2 * np.pi * np.arange(1, 1000)
    phase = omega * np.subtract.outer(a, b)[..., None] + derivative * np.pi / 2
    return 2 * np.cos(phase) @ omega ** (derivative - 2.0 * order)


@pytest.mark.parametrize("order", [1, 2, 4])
def test_lowpass_is_the_fourier_filter(order):
    y = np.random.default_rng(0).normal(size=48)
    gain = 1 / (1 + (12 / np.pi * np.sin(np.pi * np.fft.fftfreq(48))) ** (2 * order))
    options = {"cutoff": 12, "order": order, "periodic": True, "noise": 2, "full": True}
    fit = xs.lowpass(series(np.arange(48), y), **options)
    np.testing.assert_allclose(fit.y, np.fft.ifft(gain * np.fft.fft(y)).real, atol=1e-12)
    np.testing.assert_allclose(fit.y_stderr, 2 * np.sqrt(gain.mean()))


@pytest.mark.parametrize("derivative", [0, 1])
def test_the_spline_is_the_gaussian_process_round_a_circle(derivative):
    y, at, smoothing = uneven(), np.linspace(-1.03, 2, 23), 1e-4
    t = y.t.values
    # The constant is free, which a variance of 1e4 stands for.
    inverse = np.linalg.inv(prior(t, t, 2) / smoothing + 1e4 + np.eye(len(t)))
    cross = prior(at, t, 2, derivative) / smoothing + 1e4 * (not derivative)
    own = abs(prior(0, 0, 2, 2 * derivative)) / smoothing + 1e4 * (not derivative)
    deviation = np.sqrt(own - np.einsum("ij,jk,ik->i", cross, inverse, cross))
    options = {"periodic": 1, "noise": 1, "at": at, "derivative": derivative, "full": True}
    fit = xs.spline(y, smoothing=smoothing, **options)
    np.testing.assert_allclose(fit.y, cross @ inverse @ y.values, atol=1e-4)
    np.testing.assert_allclose(fit.y_stderr, deviation, rtol=5e-3)


def test_reml_finds_the_dense_optimum():
    y = uneven(1, 40)
    contrasts = np.linalg.svd(np.ones((1, 40)))[2][1:]
    values, vectors = np.linalg.eigh(contrasts @ prior(y.t.values, y.t.values, 2) @ contrasts.T)
    squares, trials = (vectors.T @ contrasts @ y.values) ** 2, np.logspace(-7, 0, 700)
    variances = 1 + values / trials[:, None]
    scores = 39 * np.log((squares / variances).sum(axis=1)) + np.log(variances).sum(axis=1)
    fit = xs.spline(y, periodic=1, select="reml", full=True)
    assert fit.y_smoothing == pytest.approx(trials[scores.argmin()], rel=0.08)


def test_interpolation_is_scipys():
    y, at = uneven(), np.linspace(-1, 2, 50)
    expected = CubicSpline(np.r_[y.t, y.t[0] + 1], np.r_[y, y[0]], bc_type="periodic")(at)
    np.testing.assert_allclose(xs.spline(y, periodic=1, smoothing=0, at=at), expected, atol=1e-8)
    np.testing.assert_allclose(xs.spline(y, periodic=1, smoothing=0, degree=2), y, atol=1e-8)


@METHODS
@pytest.mark.filterwarnings("ignore:.*OVERSHOOT")
@settings(max_examples=6)
@given(st.integers(0, 1000), st.integers(1, 30), st.integers(0, 99))
def test_it_does_not_matter_where_the_circle_is_cut(method, seed, size, shift):
    y, at = uneven(seed, size), np.arange(0.003, 1, 0.05)
    options = {"cutoff": 0.3, "periodic": 1, "noise": 5, "full": True}
    turned = y.assign_coords(t=(y.t + shift / 100).round(2) % 1)
    fit, other = method(y, at=at, **options), method(turned, at=at + shift / 100, **options)
    np.testing.assert_allclose(other.y, fit.y, atol=1e-7)
    np.testing.assert_allclose(other.y_stderr, fit.y_stderr, rtol=1e-5)


@METHODS
def test_a_climatology_closes_where_days_are_absent(method):
    assert abs(method(SEASON, cutoff=60, periodic=True) - SEASON).max() < 0.01
    holed = SEASON.where((DAYS > 15) & (DAYS < 350)).drop_sel(day=[60, 61, 200])
    assert abs(method(holed, cutoff=30, periodic=True) - SEASON).max() < 0.01
    assert abs(method(holed.dropna("day"), cutoff=30, periodic=365, at=DAYS) - SEASON).max() < 0.01
    limited = method(holed, cutoff=30, periodic=True, max_gap=20)
    assert limited.isnull().equals(holed.isnull())


@METHODS
@pytest.mark.parametrize("cutoff", [2, 60])
def test_the_errors_of_an_even_circle_are_all_alike(method, cutoff):
    """The link between the two sides fades to nothing here, and must not underflow into NaN."""
    stderr = method(SEASON, cutoff=cutoff, periodic=True, noise=1, full=True).y_stderr
    assert np.ptp(stderr.values) < 1e-9


@METHODS
def test_laps_are_fitted_together_and_a_closing_copy_counts_once(method):
    y = np.random.default_rng(0).normal(size=(3, 24))
    time = xr.date_range("2001-02-29", periods=72, freq="h", calendar="360_day", use_cftime=True)
    fit = method(series(time, y.ravel()), cutoff="8h", periodic="1D")
    mean = method(series(np.arange(24), y.mean(axis=0)), cutoff=8, periodic=True)
    np.testing.assert_allclose(fit, np.tile(mean, 3), atol=1e-10)
    ring = xr.DataArray(np.r_[y.mean(axis=0), y[:, 0].mean()], {"lon": np.arange(0.0, 361, 15)})
    np.testing.assert_allclose(method(ring, cutoff=120, periodic=True)[:-1], mean, atol=1e-10)


@METHODS
def test_spikes_on_the_seam_are_rejected(method):
    y = SEASON + np.random.default_rng(0).normal(0, 0.05, 365)
    y[[0, 1, 100]] += 3
    fit = method(y, cutoff=60, periodic=True, robust=True, full=True)
    assert np.flatnonzero(fit.y_outlier).tolist() == [0, 1, 100]
    assert rms(fit.y - SEASON) < 0.02


@METHODS
def test_a_direction_may_go_round_once_in_a_period(method):
    hour = np.arange(24)
    breeze = series(hour, (15.0 * hour + 100) % 360, units="degree", long_name="wind direction")
    np.testing.assert_allclose(method(breeze, cutoff=8, periodic=24), breeze, atol=1e-8)
    np.testing.assert_allclose(method(breeze, cutoff=8, periodic=24, derivative=1), 15)


@METHODS
def test_an_endless_cutoff_leaves_the_mean(method):
    y = uneven()
    fit = method(y, cutoff=1e9, periodic=1, noise=1 + y.t, full=True)
    np.testing.assert_allclose(fit.y, y.weighted((1 + y.t) ** -2).mean(), atol=1e-6)
    np.testing.assert_allclose(fit.y_stderr, ((1 + y.t) ** -2).sum() ** -0.5, rtol=1e-4)


@pytest.mark.parametrize(
    ("method", "options"),
    [(xs.spline, {}), (xs.spline, {"shared": True}), (xs.lowpass, {"cutoff": 60, "samples": 2})],
)
def test_lazy_equals_eager(method, options):
    noise = xr.DataArray(np.random.default_rng(0).normal(0, 0.2, (3, 365)), dims=["n", "day"])
    y = (SEASON + noise).where(noise < 0.2).rename("y")
    options = (
        options | {"periodic": True, "full": True} | ({"seed": 1} if "samples" in options else {})
    )
    with computes(0):
        lazy = method(y.chunk(n=2, day=200), "day", **options)
    eager = method(y, "day", **options)
    xr.testing.assert_allclose(lazy.compute(), eager)
    assert (eager.y_stderr > 0).all()


def test_on_a_grid_it_means_what_it_does_for_dct():
    y = xr.DataArray(np.random.default_rng(0).normal(size=(8, 12)), dims=["a", "b"])
    expected = xs.dct(y, ["a", "b"], cutoff=5, periodic="b", tension=0)
    xr.testing.assert_allclose(xs.lowpass(y, ["a", "b"], cutoff=5, periodic="b"), expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"periodic": True}, "needs even steps"),
        ({"periodic": -1}, "periodic=-1 must be positive"),
        ({"periodic": {"x": 1}}, "periodic names 'x'"),
        ({"extrapolate": True}, "leaves no ends"),
        ({"detrend": True}, "detrend=True does not apply with periodic"),
        ({"adaptive": True}, "adaptive=True does not apply with periodic"),
    ],
)
def test_what_cannot_close_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        xs.spline(series([0, 0.2, 0.5, 0.77], np.ones(4)), **{"periodic": 1} | options)
