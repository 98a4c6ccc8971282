"""The V-spline of one variable, against dense algebra and brute force."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import CubicHermiteSpline, make_smoothing_spline

import xsmooth as xs
from examples.tractor_table import simulate, true_mse
from tests.helpers import assert_saves, computes, rms
from xsmooth.core.series.batch import Batch, Points
from xsmooth.core.series.vspline.problem import VSplineProblem as Problem
from xsmooth.core.series.vspline.readings import Readings
from xsmooth.core.status import SmoothWarning


def readings(t, y, v):
    return xr.Dataset({"y": ("t", y), "v": ("t", v)}, {"t": t})


def noisy(size=40, seed=0):
    rng = np.random.default_rng(seed)
    t = np.cumsum(rng.uniform(0.1, 0.5, size))
    return readings(t, np.sin(t) + rng.normal(0, 0.3, size), np.cos(t) + rng.normal(0, 0.2, size))


def fitted(ds, **options):
    return xs.spline(ds, "t", velocity="v", **options)


def dense(ds, smoothing, gamma, precision=1.0):
    """Eq. 1.19: the coefficients, and the inverse of its matrix."""
    weights = np.c_[precision * ds.y.notnull(), gamma * ds.v.notnull()].ravel()
    matrix = np.diag(weights)
    for i, (h, factor) in enumerate(np.broadcast(np.diff(ds.t), smoothing)):
        beam = np.array([[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]])
        matrix[2 * i : 2 * i + 4, 2 * i : 2 * i + 4] += (
            factor / h**3 * beam * np.outer(*[[1, h, 1, h]] * 2)
        )
    inverse = np.linalg.inv(matrix)
    return inverse @ (weights * np.nan_to_num(np.c_[ds.y, ds.v]).ravel()), inverse


def brute_force(ds, smoothing, gamma):
    """The error at each position when both readings there are left out."""
    return np.array(
        [
            ds.y.values[i] - dense(ds.where(ds.t != t), smoothing, gamma)[0][2 * i]
            for i, t in enumerate(ds.t.values)
        ]
    )


@pytest.mark.parametrize("adaptive", [False, "displacement", "array"])
def test_matches_a_dense_solve_of_eq_1_19(adaptive):
    ds = noisy()
    own = np.random.default_rng(1).uniform(0.1, 10, 39)
    factors = {False: 1, "displacement": np.diff(ds.t) ** 3 / np.diff(ds.y) ** 2, "array": own}
    theta, _ = dense(ds, 0.3 * factors[adaptive], 2.0)
    expected, at = CubicHermiteSpline(ds.t, theta[::2], theta[1::2]), np.linspace(1, 10, 50)
    options = {"adaptive": own if adaptive == "array" else adaptive, "at": at}
    for derivative in range(4):
        fit = fitted(ds, smoothing=0.3, velocity_weight=2, derivative=derivative, **options)
        np.testing.assert_allclose(fit.y, expected(at, derivative), atol=1e-8)


def test_a_missing_reading_drops_only_itself():
    ds = noisy()
    ds.y[[0, 7, 8, 20]], ds.v[[3, 8, 39]] = np.nan, np.nan
    sigma = (0.2 + ds.t / 20).where(ds.y.notnull())
    sigma_bar = float((sigma**-2).mean() ** -0.5)
    theta, inverse = dense(ds, 0.3, 2.0, (sigma_bar / sigma).fillna(0) ** 2)
    fit = fitted(ds, smoothing=0.3, velocity_weight=2, noise=sigma, full=True)
    np.testing.assert_allclose(fit.y, theta[::2], atol=1e-10)
    np.testing.assert_allclose(fit.y_stderr, sigma_bar * np.sqrt(np.diag(inverse)[::2]))


def test_is_the_gaussian_process_of_section_1_11():
    t, y = np.linspace(0, 1, 10), np.array([1.0, 3, 4, 7, 10, 18, 25, 39, 48, 59])
    v, smoothing, gamma = np.append(np.diff(y) / np.diff(t), 0), 10 * 0.01, 0.1
    at = np.linspace(0, 1.5, 46)

    def covariance(a, b):
        """Of the process at `a` with itself and with its slope at `b`, and of the two slopes."""
        a, low = a[:, None], np.minimum(a[:, None], b)
        return low**2 * (3 * np.maximum(a, b) - low) / 6, a * low - low**2 / 2, low

    q, p, slopes = covariance(t, t)
    noise = np.repeat([smoothing, smoothing / gamma], 10)
    lines = np.c_[np.repeat([1, 0], 10), np.r_[t, np.ones(10)]]
    system = np.block(
        [[np.block([[q, p], [p.T, slopes]]) + np.diag(noise), lines], [lines.T, np.zeros((2, 2))]]
    )
    cross = np.c_[*covariance(at, t)[:2], np.ones(46), at]
    weights = np.linalg.solve(system, cross.T).T
    variance = (at**3 / 3 - (weights * cross).sum(axis=1)) / smoothing

    options = {"smoothing": smoothing, "velocity_weight": gamma, "adaptive": False, "noise": 1}
    fit = fitted(readings(t, y, v), at=at, extrapolate=True, full=True, **options)
    np.testing.assert_allclose(fit.y, weights[:, :20] @ np.r_[y, v], atol=1e-9)
    np.testing.assert_allclose(fit.y_stderr, np.sqrt(variance), rtol=1e-9)


def test_eq_1_34_is_brute_force_leave_one_out():
    ds = noisy(15)
    ds.v[4] = np.nan
    points = Points(ds.t.values, np.array([0, 15]))
    batch = Batch(points, ds.y.values[:, None], np.zeros(1), {"velocity": ds.v.values})
    problem = Problem.of(Readings.of(batch), np.ones(15), np.ones(14))
    solution = problem.solve(0.3 / problem.smoothing_unit, 2.0 / problem.scaling.unit**2)
    np.testing.assert_allclose(
        solution.deleted_residuals()[:, 0], brute_force(ds, 0.3, 2), atol=1e-10
    )


def test_the_choice_minimises_that_score():
    ds = noisy(30, seed=3)
    fit = fitted(ds, adaptive=False, select="loo", full=True)
    smoothing, gamma = fit.y_smoothing.item(), fit.y_velocity_weight.item()
    best = rms(brute_force(ds, smoothing, gamma))
    for a, b in (2, 1), (0.5, 1), (1, 2), (1, 0.5), (3, 3), (0.3, 0.3):
        assert best <= rms(brute_force(ds, a * smoothing, b * gamma)) * (1 + 1e-3)


def test_without_velocities_it_is_the_smoothing_spline():
    ds = noisy()
    expected = make_smoothing_spline(ds.t.values, ds.y.values, lam=0.3)(ds.t)
    fit = fitted(ds, smoothing=0.3, velocity_weight=0, adaptive=False)
    np.testing.assert_allclose(fit.y, expected, atol=1e-10)
    np.testing.assert_allclose(fitted(ds.assign(v=ds.v * np.nan), smoothing=0.3).y, expected)


@pytest.mark.parametrize("name", ["Blocks", "Bumps", "HeaviSine", "Doppler"])
def test_velocities_cut_the_true_error(name):
    ds = simulate(name, snr=7, draws=6)
    assert true_mse(ds) > 2.5 * true_mse(ds, velocity=ds.v)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"adaptive": "speed"},
        {"select": "reml"},
        {"noise": xs.noise.StudentT(0.3, 4), "robust": True},
    ],
)
def test_every_choice_can_be_passed_back(options):
    ds = xr.concat([noisy(), 3 * noisy()], "n")
    fit = fitted(ds, full=True, **options)
    options = {"velocity_weight": fit.y_velocity_weight, **options, "select": None}
    np.testing.assert_allclose(fitted(ds, smoothing=fit.y_smoothing, **options).y, fit.y, atol=1e-8)
    np.testing.assert_allclose(fitted(ds, cutoff=fit.y_cutoff, **options).y, fit.y, atol=1e-8)


def test_cutoff_halves_a_wave_and_no_smoothing_interpolates():
    t = np.arange(0, 300, 0.2)
    ds = readings(t, np.sin(t), np.cos(t))
    fit = fitted(ds, cutoff=2 * np.pi, velocity_weight=3)
    np.testing.assert_allclose(fit.y[500:1000], ds.y[500:1000] / 2, atol=1e-3)
    ds = noisy()
    np.testing.assert_allclose(fitted(ds, smoothing=0).y, ds.y, atol=1e-9)
    np.testing.assert_allclose(fitted(ds, smoothing=0, derivative=1).y, ds.v, atol=1e-9)


@given(st.integers(0, 1000), st.sampled_from([None, False, "speed", "displacement"]))
def test_lines_survive_bursts_repeats_and_any_order_of_rows(seed, adaptive):
    rng = np.random.default_rng(seed)
    t, slope = 1e4 * rng.integers(0, 6, 30) + rng.integers(0, 4, 30) * 0.1, rng.integers(-2, 3)
    fit = fitted(
        readings(t, 5.0 + slope * t, np.full(30, slope * 1.0)), adaptive=adaptive, full=True
    )
    np.testing.assert_allclose(fit.y, 5 + slope * t, atol=1e-5)


def test_robust_rejects_each_kind_of_reading_by_itself():
    t, rng = np.arange(400) / 20, np.random.default_rng(0)
    clean = readings(t, np.sin(t) + rng.normal(0, 0.1, 400), np.cos(t) + rng.normal(0, 0.05, 400))
    ds = clean.copy(deep=True)
    ds.y[[0, 50, 51, 300]] += 3
    ds.v[[120, 250, 399]] -= 4
    fit = fitted(ds, robust=True, full=True)
    assert np.flatnonzero(fit.y_outlier).tolist() == [0, 50, 51, 120, 250, 300, 399]
    assert np.flatnonzero(fit.y_weight == 0).tolist() == [0, 50, 51, 300]
    assert rms(fit.y - np.sin(t)) < 1.3 * rms(fitted(clean).y - np.sin(t))


def test_short_series_get_the_best_answer_there_is():
    nan = np.nan
    y = [[nan, nan, nan], [nan, 2, nan], [nan, 2, nan], [1, nan, 3], [nan, nan, nan]]
    v = [[nan, nan, nan], [nan, nan, nan], [nan, 1, nan], [1, 1, 1], [1, 1, 1]]
    ds = xr.Dataset({"y": (("n", "t"), y), "v": (("n", "t"), v)})
    fit = fitted(ds, extrapolate=True, robust=True, full=True)
    np.testing.assert_allclose(fit.y, [[nan] * 3, [2, 2, 2], [1, 2, 3], [1, 2, 3], [nan] * 3])
    assert fit.y_status.values.tolist() == [1, 2, 2, 2, 1]


@pytest.mark.parametrize("shared", [False, True])
def test_lazy_equals_eager(shared, tmp_path):
    ds = xr.concat([noisy(seed=seed).assign_coords(t=noisy().t) for seed in range(4)], "n")
    with computes(0):
        lazy = fitted(ds.chunk(n=3, t=15), shared=shared, full=True)
    eager = fitted(ds, shared=shared, full=True)
    xr.testing.assert_allclose(lazy.compute(), eager)
    assert (
        np.ptp(eager.y_smoothing.values) + np.ptp(eager.y_velocity_weight.values) < 1e-9
    ) == shared
    assert_saves(eager, tmp_path)


def test_a_shared_choice_finds_the_parameters_of_the_process():
    rng = np.random.default_rng(0)
    v = rng.normal(0, 0.1 / 20**0.5, (6, 4000)).cumsum(axis=1)
    y = (v.cumsum(axis=1) - v / 2) / 20
    columns = {"y": rng.normal(y[:, ::20], 0.6), "v": rng.normal(v[:, ::20], 0.2)}
    ds = xr.Dataset({name: (("n", "t"), values) for name, values in columns.items()})
    fit = fitted(ds, shared=True, full=True)
    assert fit.y_velocity_weight[0] == pytest.approx((0.6 / 0.2) ** 2, rel=0.25)
    assert fit.y_smoothing[0] == pytest.approx((0.6 / 0.1) ** 2, rel=0.25)
    assert (abs(fit.y - y[:, ::20]) < 1.96 * fit.y_stderr).mean() == pytest.approx(0.95, abs=0.03)


def test_units_are_honoured_and_a_steady_factor_is_reported():
    days = np.arange(200)
    time = np.datetime64("2020-01-01") + days.astype("m8[D]")
    ds = readings(time, 50 * np.sin(days / 30), 5 / 3 * np.cos(days / 30) * 365.25)
    ds.y.attrs["units"], ds.v.attrs["units"] = "mm", "mm yr-1"
    assert rms(fitted(ds, cutoff="5D", velocity_weight=1e12).y - ds.y) < 0.01
    with pytest.warns(SmoothWarning, match="0.1 times as fast"):
        fitted(ds.assign(v=ds.v.assign_attrs(units="cm/yr")))


def test_a_longitude_is_unwrapped_across_a_missing_position():
    t = np.arange(20.0)
    lon = np.where(t == 10, np.nan, (170.5 + t + 180) % 360 - 180)
    ds = readings(t, lon, np.ones(20)).rename(y="lon")
    assert fitted(ds, smoothing=1, velocity_weight=1).lon[10] == pytest.approx(-179.5)


def test_each_variable_needs_its_own_velocity():
    ds = noisy()
    ds = ds.assign(z=2 * ds.y, w=2 * ds.v)
    both = xs.spline(ds, velocity={"y": "v", "z": "w"}, smoothing=1, velocity_weight=1)
    np.testing.assert_allclose(both.z, 2 * both.y)
    with pytest.raises(ValueError, match="one velocity cannot serve"):
        fitted(ds)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"order": 3}, "order=3 does not apply with velocities"),
        ({"knots": "reduced"}, "knots='reduced' does not apply"),
        ({"select": "gcv"}, "use 'loo' or 'reml'"),
        ({"adaptive": "fast"}, "adaptive='fast' is unknown"),
        ({"adaptive": -np.ones(40)}, "must be positive"),
        ({"velocity_weight": -1}, "velocity_weight=-1"),
        ({"noise": xs.noise.Normal(1, correlation_time=2)}, "correlation_time"),
        ({"smoothing": 1, "velocity_weight": 1, "shared": True}, "shared=True does not apply"),
        ({"velocity": None, "velocity_weight": 1}, "without velocities"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        xs.spline(noisy(), "t", **{"velocity": "v"} | options)
