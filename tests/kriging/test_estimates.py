"""Estimates and their errors, for a given model."""

import tracemalloc

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import xsmooth as xs
from tests.kriging.reference import dense, dense_weights, on_dates, simulate
from xsmooth.structure import Exponential, Power, Taylor

MODEL = Power(0.5, 1.6)
SERIES = simulate(MODEL, 0.05, 60)
T, Y = SERIES.t.values, SERIES.values
AT = np.sort(np.concatenate([np.linspace(T[0] - 0.5, T[-1] + 0.5, 70), T[::7]]))


@pytest.mark.parametrize(
    ("model", "formula"),
    [
        (MODEL, lambda lag: 0.5 * lag**1.6),
        (Power(0.5, 1.999), lambda lag: 0.5 * lag**1.999),
        (
            Power(2, 0.3, 0.2, 1.5),
            lambda lag: 2 * lag**0.3 + 0.2 * (1 - np.cos(lag * np.pi / 0.75)),
        ),
        (Taylor(2, 0.7), lambda lag: 2 * lag**2 / (lag + 1.4)),
        (Exponential(3, 2), lambda lag: 3 * (1 - np.exp(-lag / 2))),
    ],
)
@pytest.mark.parametrize("sigma", [0.0, 0.05, np.linspace(0, 0.2, 60)])
def test_matches_a_dense_solve(model, formula, sigma):
    fit = SERIES.smooth.kriging(at=AT, model=model, noise=sigma, extrapolate=True, full=True)
    estimates, variances = dense(T, Y, AT, formula, sigma)
    assert_allclose(fit.y, estimates, rtol=0, atol=1e-8)
    assert_allclose(fit.y_stderr**2, variances, rtol=1e-8, atol=1e-12)


@pytest.mark.parametrize("neighbors", [1, 8, 100])
def test_other_numbers_of_neighbors(neighbors):
    options = {"model": MODEL, "noise": 0.05, "neighbors": neighbors, "extrapolate": True}
    fit = SERIES.smooth(method="kriging", at=AT, **options)
    assert_allclose(fit, dense(T, Y, AT, MODEL, 0.05, neighbors)[0], rtol=0, atol=1e-8)


def test_matches_pykrige_whose_variance_includes_the_noise():
    from pykrige.ok import OrdinaryKriging

    at = np.linspace(T[24], T[25], 6)[1:-1]
    parameters = {"scale": 0.5, "exponent": 1.6, "nugget": 0.05**2}
    peer = OrdinaryKriging(
        T[20:30], 0 * T[20:30], Y[20:30], "power", parameters, exact_values=False
    )
    estimates, variances = peer.execute("points", at, 0 * at)
    fit = SERIES.smooth.kriging(at=at, model=MODEL, noise=0.05, full=True)
    assert_allclose(fit.y, estimates, rtol=0, atol=1e-8)
    assert_allclose(fit.y_stderr**2 + 0.05**2, variances, rtol=1e-8)


@pytest.mark.parametrize(("derivative", "stencil"), [(1, [-0.5, 0, 0.5]), (2, [1, -2, 1])])
@pytest.mark.parametrize("step", [0.05, 2.0])
def test_differences_and_their_errors(derivative, stencil, step):
    model, at = Power(0.5, 1.6, 0.1), np.linspace(T[0] + 2.1, T[-1] - 2.1, 9)
    options = {"derivative": derivative, "difference_step": step, "full": True}
    fit = SERIES.smooth.kriging(at=at, model=model, noise=0.05, **options)
    stencil = np.array(stencil) / step**derivative
    for target, value, stderr in zip(at, fit.y.values, fit.y_stderr.values, strict=True):
        nodes = target + step * np.array([-1, 0, 1])
        weights = stencil @ [dense_weights(T, node, model, 0.05)[0] for node in nodes]
        places, shares = np.append(T, nodes), np.append(weights, -stencil)
        variance = 0.05**2 * weights @ weights - shares @ model(places[:, None] - places) @ shares
        assert_allclose([value, stderr**2], [weights @ Y, variance], rtol=1e-7)


def test_a_slope_holds_to_the_ends_and_is_per_second():
    line = on_dates(SERIES.copy(data=3 * T)).assign_attrs(units="K")
    slope = line.smooth.kriging(model=Power(1, 1), noise=0, derivative=1)
    assert_allclose(slope, 3 / 86400, rtol=1e-8)
    assert slope.units == "K s-1"


def test_lags_on_dates_are_days():
    for model in Power(0.5, 1.2, 0.3, "12h"), Taylor(1, "36h"):
        fit = on_dates(SERIES).smooth.kriging(model=model, noise=0.05)
        assert_allclose(fit, dense(T, Y, T, model, 0.05)[0], atol=1e-8)


@pytest.mark.parametrize("sigma", [0, 0.1])
def test_coincident_samples_act_as_their_mean(sigma):
    twins = xr.concat([SERIES + 0.1, SERIES - 0.1], "t")
    fit = twins.smooth.kriging(at=AT, model=MODEL, noise=sigma, extrapolate=True, full=True)
    estimates, variances = dense(T, Y, AT, MODEL, sigma / np.sqrt(2))
    assert_allclose([fit.y, fit.y_stderr**2], [estimates, variances], atol=1e-8)


def test_exact_bursts_with_beta_near_two_stay_on_their_line():
    t = (np.arange(6)[:, None] * 10 + np.arange(8) * 1e-8).ravel()
    fit = xr.DataArray(2 * t, {"t": t}).smooth.kriging(at=1.0, model=Power(1, 1.99999), noise=0)
    assert_allclose(fit, 2 * fit.t, atol=0.01)


@pytest.mark.parametrize("options", [{}, {"model": MODEL}, {"noise": 0}, {"noise": 0.1}])
@pytest.mark.parametrize("robust", [False, True])
def test_degenerate_series_get_the_best_answer_there_is(options, robust):
    rows = np.full((4, 9), np.nan)
    rows[1, 4], rows[2, [0, 8]], rows[3] = 5, [0, 8], 7
    table = xr.DataArray(rows, dims=("case", "t"), name="y")
    fit = table.smooth.kriging("t", robust=robust, full=True, **options)
    assert_allclose(fit.y[:, 4], [np.nan, 5, 4, 7])
    assert_allclose(fit.y[3], 7)
    assert fit.y_status.values.tolist() == [1, 2, 2, 0]
    assert not fit.y_outlier.any()


@given(st.floats(0.1, 1.99), st.floats(-1e6, 1e6), st.floats(1e-3, 1e3), st.randoms())
def test_offset_scale_and_order_change_nothing(beta, offset, scale, random):
    order = random.sample(range(len(T)), len(T))
    plain = SERIES.smooth.kriging(model=Power(0.5, beta), noise=0.05)
    changed = (SERIES * scale + offset)[order].smooth.kriging(
        model=Power(0.5 * scale**2, beta), noise=0.05 * scale
    )
    assert_allclose((changed - offset) / scale, plain[order], atol=1e-6)


def test_memory_grows_with_the_length():
    def peak(count):
        time = np.datetime64("2000", "s") + np.arange(count) * 600
        degrees = np.sin(np.arange(count) / 500)
        ds = xr.Dataset({"lon": ("time", degrees), "lat": ("time", degrees)}, {"time": time})
        tracemalloc.start()
        ds.smooth.track("kriging", at="6h", model=MODEL, noise=100, robust=False, max_speed=5)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size / count

    peak(100)
    assert peak(1_000_000) < min(1.1 * peak(100_000), 400)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "power"}, "no structure function"),
        ({"model": (MODEL, MODEL)}, "no structure function"),
        ({"neighbors": 0}, "neighbors=0"),
        ({"noise": -1}, "noise=-1"),
        ({"noise": "gps"}, "as it does to spline and track"),
        ({"derivative": 3}, "derivative=3"),
        ({"difference_step": 0}, "difference_step=0"),
        ({"calibrate": "yes"}, "calibrate='yes'"),
        ({"model": Power(1, 1, 1, "inertial")}, "only to tracks"),
        ({"model": Power(xr.DataArray(1.0), 1), "shared": True}, "shared=True conflicts"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        xs.kriging(SERIES, **options)
