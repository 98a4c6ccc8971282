"""A spline with a given smoothing, against independent answers."""

import math

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import interpolate, optimize

import xsmooth as xs
from tests.spline.dense import Dense, wave


@pytest.mark.parametrize("smoothing", [1e-4, 0.3, 100.0])
@pytest.mark.parametrize("derivative", [0, 1, 2])
def test_equals_scipy(smoothing, derivative):
    y, at = wave(200), np.linspace(0.2, 9, 77)
    expected = interpolate.make_smoothing_spline(y.x, y, lam=smoothing)(at, derivative)
    fit = y.smooth.spline(smoothing=smoothing, at=at, derivative=derivative)
    assert_allclose(fit, expected, atol=1e-7)


def test_sigmas_are_weights_that_average_one():
    y = wave()
    sigma = y.copy(data=np.random.default_rng(1).uniform(1, 9, y.size))
    weights = sigma.values**-2 / np.mean(sigma.values**-2)
    expected = interpolate.make_smoothing_spline(y.x, y, weights, lam=0.2)(y.x)
    assert_allclose(y.smooth.spline(smoothing=0.2, noise=sigma), expected, atol=1e-7)
    ds = y.to_dataset().assign(sigma=sigma).smooth.spline(smoothing=0.2, noise="sigma")
    assert_allclose(ds.y, expected, atol=1e-7)
    assert_allclose(ds.sigma, sigma)


@pytest.mark.parametrize(
    ("degree", "order"), [(1, 1), (2, 2), (3, 1), (3, 3), (4, 2), (5, 3), (5, 5)]
)
def test_any_degree_and_order(degree, order):
    y = wave(30)
    x = y.x.values
    if degree == 2 * order - 1:
        interior = x[1:-1]
    elif degree % 2:
        interior = x[(degree + 1) // 2 : -(degree + 1) // 2]
    else:
        interior = ((x[1:] + x[:-1]) / 2)[degree // 2 : -degree // 2]
    hat = Dense(x, degree, order, interior).hat(0.05)
    fit = y.smooth.spline(smoothing=0.05, degree=degree, order=order, noise=2.0, full=True)
    assert_allclose(fit.y, hat @ y.values, atol=1e-7)
    assert_allclose(fit.y_stderr, 2 * np.sqrt(np.diag(hat)), rtol=1e-6)
    assert_allclose(fit.y_n_eff, len(x) / np.trace(hat), rtol=1e-6)
    assert_allclose(fit.y_nyquist, 1 / (2 * fit.y_n_eff * np.diff(x).mean()))


@pytest.mark.parametrize("degree", range(6))
def test_interpolates_on_the_canonical_knots(degree):
    y, at = wave(20), np.linspace(1, 9, 50)
    if degree:
        expected = interpolate.make_interp_spline(y.x, y, degree)(at)
    else:
        expected = y.sel(x=at, method="nearest")
    assert_allclose(y.smooth.spline(smoothing=0, degree=degree, at=at), expected, atol=1e-8)


def test_interpolation_averages_repeats_and_ignores_the_order():
    y = xr.DataArray([0.0, 1, 3, 2, 0], {"x": [0, 1, 1, 2, 3]})
    assert_allclose(y.smooth.spline(smoothing=0, order=3), [0, 2, 2, 2, 0], atol=1e-12)


def test_given_knots():
    y, knots = wave(), [2.0, 4.5, 7.0]
    expected = Dense(y.x.values, interior=knots).hat(0.1) @ y.values
    assert_allclose(y.smooth.spline(smoothing=0.1, knots=[-5, *knots, 99]), expected, atol=1e-9)
    least_squares = Dense(y.x.values, interior=knots).hat(0) @ y.values
    assert_allclose(y.smooth.spline(smoothing=0, knots=knots), least_squares, atol=1e-7)


def test_reduced_knots_barely_change_the_curve():
    y = wave(600)
    change = abs(y.smooth.spline(knots="reduced") - y.smooth.spline()).max()
    assert 1e-4 < change < 0.03


@pytest.mark.parametrize("smoothing", [1e20, 1e300])
def test_huge_smoothing_gives_the_least_squares_line(smoothing):
    y = wave(500)
    line = np.polyval(np.polyfit(y.x, y, 1), y.x)
    assert_allclose(y.smooth.spline(smoothing=smoothing), line, atol=1e-9)


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize("derivative", [0, 1])
@pytest.mark.filterwarnings("ignore:.*OVERSHOOT")  # Far beyond the data, on purpose.
def test_errors_are_those_of_the_gaussian_process(order, derivative):
    """Between samples, in a gap and beyond the ends: integrated white noise with a vague start."""
    if derivative >= order:
        order += 1
    y = wave(25).where(lambda y: abs(y.x - 5) > 1.5, drop=True)
    x, at, smoothing, sigma = y.x.values, np.linspace(-0.5, 11, 40), 0.5, 0.3
    nodes, weights = np.polynomial.legendre.leggauss(order)

    def covariance(s, t, ds=0, dt=0):
        s, t = s[:, None, None] + 1, t[None, :, None] + 1
        u, a, b = np.minimum(s, t) * (nodes + 1) / 2, order - 1 - ds, order - 1 - dt
        terms = weights * np.minimum(s, t) / 2 * (s - u) ** a * (t - u) ** b
        return terms.sum(-1) / math.factorial(a) / math.factorial(b) / smoothing

    def powers(t, d=0):
        return np.array([np.polynomial.Polynomial.basis(k).deriv(d)(t) for k in range(order)])

    system = np.block(
        [[covariance(x, x) + np.eye(len(x)), powers(x).T], [powers(x), np.zeros((order, order))]]
    )
    cross = np.vstack([covariance(x, at, 0, derivative), powers(at, derivative)])
    solved = np.linalg.solve(system, cross)
    variance = np.diag(covariance(at, at, derivative, derivative)) - (cross * solved).sum(0)
    options = {"order": order, "degree": 2 * order - 1, "derivative": derivative, "full": True}
    fit = y.smooth.spline(smoothing=smoothing, noise=sigma, at=at, extrapolate=True, **options)
    assert_allclose(fit.y, y.values @ solved[: len(x)], atol=1e-7)
    assert_allclose(fit.y_stderr, sigma * np.sqrt(variance), rtol=1e-6)


def test_detrend_is_the_combined_smoother():
    y = wave()
    powers = np.vander(y.x.values - 5, 4)
    mean, spline = powers @ np.linalg.pinv(powers), Dense(y.x.values).hat(30.0)
    combined = mean + spline - spline @ mean
    fit = y.smooth.spline(smoothing=30.0, detrend=True, noise=1.0, full=True)
    assert_allclose(fit.y, combined @ y.values, atol=1e-9)
    assert_allclose(fit.y_n_eff, y.size / np.trace(combined))
    assert_allclose(fit.y_stderr, np.sqrt(np.diag(combined)), rtol=0.1)


def test_mean_derivative_is_equation_a3():
    y, dense = wave(), Dense(wave().x.values)
    pull = 5.0 * 0.7 * dense.root.T @ dense.root_weights
    expected = (
        dense.design @ dense.inverse(5.0, np.eye(y.size)) @ (dense.design.T @ y.values + pull)
    )
    assert_allclose(y.smooth.spline(smoothing=5.0, mean_derivative=0.7), expected, atol=1e-8)


def test_correlated_errors_are_generalised_least_squares():
    y, dense = wave(), Dense(wave().x.values)
    precision = np.linalg.inv(np.exp(-abs(y.x.values[:, None] - y.x.values) / 0.4))
    noise = xs.noise.Normal(0.2, correlation_time=0.4)
    fit = y.smooth.spline(smoothing=0.3, noise=noise, full=True)
    assert_allclose(fit.y, dense.hat(0.3, precision) @ y.values, atol=1e-8)
    covariance = dense.design @ dense.inverse(0.3, precision) @ dense.design.T
    assert_allclose(fit.y_stderr, 0.2 * np.sqrt(np.diag(covariance)), rtol=1e-6)


@pytest.mark.parametrize("fraction", [0.0, 0.1])
def test_heavy_tails_maximise_their_likelihood(fraction):
    y, dense = wave(25), Dense(wave(25).x.values)
    y[7] += 1.5

    def cost(coefficients):
        error = y.values - dense.design @ coefficients
        ordinary = 3 / 8 / 0.2 * (1 + (error / 0.2) ** 2 / 4) ** -2.5
        wild = np.exp(-(error**2) / 8) / np.sqrt(8 * np.pi)
        roughness = 0.5 / 0.2**2 * coefficients @ dense.penalty @ coefficients / 2
        return roughness - np.log((1 - fraction) * ordinary + fraction * wild).sum()

    start = dense.inverse(0.5, np.eye(25)) @ dense.design.T @ y.values
    expected = dense.design @ optimize.minimize(cost, start, method="BFGS").x
    noise = xs.noise.StudentT(0.2, 4)
    noise = xs.noise.Mixture(noise, xs.noise.Normal(2.0), fraction) if fraction else noise
    assert_allclose(y.smooth.spline(smoothing=0.5, noise=noise), expected, atol=1e-3)


@pytest.mark.parametrize("order", [1, 2, 3])
def test_cutoff_halves_its_period(order):
    time = xr.date_range("2000-01-01", periods=2000, freq="6h")
    y = xr.DataArray(np.cos(2 * np.pi * np.arange(2000) / 120), {"time": time}, name="y")
    fit = y.smooth.spline(cutoff="30D", order=order, full=True)
    assert_allclose(fit.y[600:1400], y[600:1400] / 2, atol=2e-3)
    assert_allclose(fit.y_cutoff, 30 * 86400)
    assert_allclose(y.smooth.spline(cutoff=fit.y_cutoff, order=order), fit.y, atol=1e-9)


def test_series_that_share_a_factorisation_equal_those_fitted_alone():
    values = np.random.default_rng(0).normal(size=(40, 60))
    values[:, 5], values[3, 9], values[4] = np.nan, np.nan, np.nan
    many = xr.DataArray(values, {"x": wave().x.values[::-1]}, ("series", "x"))
    for at in None, np.linspace(-1, 9, 13):
        alone = many.smooth.spline("x", smoothing=xr.full_like(many.series, 2), at=at)
        assert_allclose(many.smooth.spline("x", smoothing=2, at=at), alone, atol=1e-12)
