"""The low-pass filter along one axis."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xsmooth as xs
from examples.stations import read_gnss
from tests.helpers import assert_saves, computes, rms


def series(t, y):
    return xr.DataArray(y, {"t": t}, ["t"], name="y")


def noisy(size=120, seed=0):
    rng = np.random.default_rng(seed)
    t = np.sort(rng.uniform(0, 10, size))
    return series(t, np.sin(t) + rng.normal(0, 0.2, size))


def gain(t, period, inside, **options):
    waves = xr.DataArray([f(2 * np.pi * t / period) for f in (np.sin, np.cos)], dims=["phase", "t"])
    filtered = xs.lowpass(waves.assign_coords(t=t), "t", **options)
    return float((filtered * waves).sum("phase")[inside].mean())


def dense(y, sigma, cutoff, order):
    """Eqs. 8, 16 and 17 at unit spacing."""
    precision, difference = sigma**-2.0, np.diff(np.eye(len(y)), order, axis=0)
    prior = precision[precision > 0].mean() * (cutoff / (2 * np.pi)) ** (2 * order)
    covariance = np.linalg.inv(np.diag(precision) + prior * difference.T @ difference)
    return covariance @ (precision * y), covariance


@pytest.mark.parametrize("order", [1, 2, 3])
def test_gain_follows_eq_15(order):
    t = np.arange(0, 40, 0.01)
    for period in 0.4, 0.7, 1, 1.5, 3:
        found = gain(t, period, abs(t - 20) < 10, cutoff=1, order=order)
        assert found == pytest.approx(1 / (1 + period ** (-2 * order)), abs=5e-4)


@pytest.mark.parametrize("order", [1, 2, 3])
def test_cutoff_stays_put_when_the_rate_changes_fourfold(order):
    t = np.r_[np.arange(0, 5, 0.05), np.arange(5, 10, 0.0125)]
    for middle in 2.5, 7.5:
        found = gain(t, 0.5, abs(t - middle) < 2, cutoff=0.5, order=order)
        assert found == pytest.approx(0.5, abs=0.03)


SAMPLINGS = {
    "random": np.sort(np.random.default_rng(0).uniform(0, 30, 1500)),
    "bursts": (np.arange(0, 30, 0.05)[:, None] + 1e-4 * np.arange(10)).ravel(),
    "tight bursts": (np.arange(0, 30, 0.05)[:, None] + 1e-11 * np.arange(10)).ravel(),
    "dense": np.arange(0, 8, 2e-4) + 11,
}


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize("sampling", SAMPLINGS)
def test_cutoff_holds_for_any_sampling(sampling, order):
    t = SAMPLINGS[sampling]
    inside = abs(t - 15) < np.ptp(t) / 8
    assert gain(t, 1, inside, cutoff=1, order=order) == pytest.approx(0.5, abs=0.02)


@pytest.mark.parametrize("order", [2, 3])
def test_reproduces_eilers(data, order):
    folder = data / "reference" / "whittaker_eilers"
    y = np.loadtxt(folder / "nmr_with_weights_and_x.csv", delimiter=",")[:, 1]
    cutoff = 2 * np.pi * 2e4 ** (1 / (2 * order))
    expected = np.loadtxt(folder / f"output_only_y_2e4_{order}.csv")
    np.testing.assert_allclose(
        xs.lowpass(xr.DataArray(y), cutoff=cutoff, order=order), expected, atol=1e-8
    )


@pytest.mark.parametrize("order", [1, 2, 3])
def test_posterior_matches_a_dense_inverse(order):
    rng = np.random.default_rng(order)
    y, sigma = rng.normal(size=80), rng.uniform(0.5, 3, 80)
    mean, covariance = dense(y, sigma, 12, order)
    fit = xs.lowpass(series(np.arange(80), y), cutoff=12, order=order, noise=sigma, full=True)
    np.testing.assert_allclose(fit.y, mean, atol=1e-10)
    np.testing.assert_allclose(fit.y_stderr, np.sqrt(np.diag(covariance)), rtol=1e-9)
    assert fit.y_noise == pytest.approx(np.mean(sigma**-2) ** -0.5)
    assert fit.y_n_eff == pytest.approx(80 / (np.diag(covariance) @ sigma**-2))


@pytest.mark.parametrize("order", [1, 2, 3])
def test_gaps_and_ends_are_close_to_rows_of_no_weight(order):
    t = np.arange(300)
    y, sigma = np.sin(t / 20), np.where((abs(t - 150) < 15) | (t > 285), np.inf, 1.0)
    mean, covariance = dense(y, sigma, 40, order)
    options = {"cutoff": 40, "order": order, "extrapolate": True, "full": True}
    fit = xs.lowpass(series(t, y), noise=sigma, **options)
    deviation = np.sqrt(np.diag(covariance))
    assert abs((fit.y - mean) / deviation).max() < 0.2
    np.testing.assert_allclose(fit.y_stderr, deviation, rtol=0.15 if order < 3 else 0.3)
    same = xs.lowpass(series(t, y).where(sigma == 1), noise=1, **options)
    np.testing.assert_allclose(same.y_stderr, fit.y_stderr)


@pytest.mark.parametrize(("order", "derivative"), [(1, 0), (2, 0), (2, 1), (3, 0)])
@pytest.mark.filterwarnings("ignore:.*OVERSHOOT")  # Far beyond the data, on purpose.
def test_draws_have_the_posterior_mean_and_spread(order, derivative):
    y = noisy(60)
    y, at = y[abs(y.t - 5) > 1.5], np.linspace(-2, 12, 29)
    options = {"cutoff": 3, "order": order, "at": at, "extrapolate": True, "derivative": derivative}
    fit = xs.lowpass(y, samples=1000, seed=1, full=True, **options)
    assert fit.y_samples.dims == ("sample", "t")
    scores = (fit.y_samples - fit.y) / fit.y_stderr
    assert abs(scores.mean("sample")).max() < 0.12
    np.testing.assert_allclose(scores.std("sample"), 1, atol=0.25)
    assert scores.std() == pytest.approx(1, abs=0.05)


def test_draws_have_the_dense_covariance_and_can_be_repeated():
    y = series(np.arange(20), np.sin(np.arange(20.0)))
    draws = xs.lowpass(y, cutoff=8, noise=1, samples=4000, seed=0)
    np.testing.assert_allclose(np.cov(draws.T), dense(y.values, np.ones(20), 8, 2)[1], atol=0.04)
    fresh = xs.lowpass(y, cutoff=8, samples=2)
    xr.testing.assert_identical(xs.lowpass(y, cutoff=8, samples=2, seed=fresh.seed), fresh)
    assert not fresh.equals(xs.lowpass(y, cutoff=8, samples=2, seed=fresh.seed + 1))


def test_derivatives_are_per_second_and_the_fit_ignores_at():
    days = np.sort(np.random.default_rng(0).uniform(0, 100, 900))
    time = np.datetime64("2020-01-01") + (days * 86400e3).astype("m8[ms]")
    y = series(time, np.sin(days / 5)).assign_attrs(units="m")
    slope = y.smooth.lowpass(cutoff="3D", derivative=1)
    assert slope.units == "m s-1"
    np.testing.assert_allclose(slope[50:-50] * 86400 * 5, np.cos(days / 5)[50:-50], atol=1e-2)
    some = y.smooth(method="lowpass", cutoff="3D", derivative=1, at=time[::7])
    np.testing.assert_allclose(some, slope[::7], rtol=1e-9)


@pytest.mark.filterwarnings("ignore:.*OVERSHOOT")  # Far beyond the data, on purpose.
@given(st.integers(0, 1000), st.integers(1, 3), st.floats(0.1, 100))
def test_free_polynomials_survive_in_any_order_of_rows(seed, order, cutoff):
    rng = np.random.default_rng(seed)
    t, at = rng.uniform(0, 10, 40).round(1), np.linspace(-3, 13, 9)
    polynomial = np.polynomial.Polynomial(rng.normal(size=order))
    options = {"cutoff": cutoff, "order": order, "at": at, "extrapolate": True}
    fit = xs.lowpass(series(t, polynomial(t)), noise=rng.uniform(1, 2, 40), **options)
    np.testing.assert_allclose(fit, polynomial(at), atol=1e-4)


def test_a_cutoff_far_beyond_the_record_leaves_a_polynomial():
    y = noisy()
    expected = np.polynomial.Polynomial.fit(y.t.values, y.values, 2)(y.t.values)
    np.testing.assert_allclose(xs.lowpass(y, cutoff=1e9, order=3), expected, atol=1e-3)


def test_repeats_all_count_and_leave_the_cutoff():
    t = np.arange(50.0)
    y = np.random.default_rng(0).normal(size=(3, 50))
    options = {"cutoff": 10, "at": t, "full": True}
    repeated = xs.lowpass(series(np.tile(t, 3), y.ravel()), noise=1, **options)
    averaged = xs.lowpass(series(t, y.mean(axis=0)), noise=3**-0.5, **options)
    xr.testing.assert_allclose(repeated[["y", "y_stderr"]], averaged[["y", "y_stderr"]])


def test_series_that_share_their_times_share_a_factorisation(monkeypatch):
    from xsmooth.core.numerics import banded

    t = noisy().t
    y = xr.DataArray(np.random.default_rng(0).normal(size=(40, 120)), {"t": t}, ["n", "t"])
    alone = xs.lowpass(y[7], cutoff=2, noise=1 + t)
    shapes, factorise = [], banded.factorise
    monkeypatch.setattr(
        banded, "factorise", lambda *given: shapes.append(given[1].shape) or factorise(*given)
    )
    np.testing.assert_allclose(xs.lowpass(y, "t", cutoff=2, noise=1 + t)[7], alone)
    assert shapes == [(120, 40)]


def test_robust_rejects_spikes():
    clean = noisy(400)
    y = clean.copy()
    y[[30, 200, 201]] += 8
    fit = xs.lowpass(y, cutoff=2, robust=True, full=True)
    assert fit.y_outlier[[30, 200, 201]].all()
    assert fit.y_n_outliers < 6
    assert rms(fit.y - xs.lowpass(clean, cutoff=2)) < 0.02


def test_short_series_get_the_best_answer_there_is():
    nan = np.nan
    values = [[nan, nan, nan], [nan, 2, nan], [1, nan, 3]]
    y = xr.DataArray(values, dims=["n", "t"], name="y")
    fit = xs.lowpass(y, "t", cutoff=5, extrapolate=True, full=True, samples=2)
    np.testing.assert_allclose(fit.y, [[nan] * 3, [2, 2, 2], [1, 2, 3]])
    assert fit.y_status.values.tolist() == [1, 2, 2]


def test_lazy_equals_eager_with_a_cutoff_for_each_series(tmp_path):
    rows = xr.concat([noisy(50, seed).rename(t="obs") for seed in range(3)], "obs")
    ds = xr.Dataset({"y": ("obs", rows.values), "t": ("obs", rows.obs.values)})
    ds["rowsize"] = ("traj", [50, 50, 50], {"sample_dimension": "obs"})
    options = {"cutoff": xr.DataArray([1.0, 2, 3], dims="traj"), "samples": 3, "seed": 4}
    eager = xs.lowpass(ds, "t", full=True, **options)
    with computes(0):
        lazy = xs.lowpass(ds.chunk(obs=35).assign(rowsize=ds.rowsize), "t", full=True, **options)
    xr.testing.assert_allclose(lazy.compute(), eager)
    np.testing.assert_allclose(eager.y[100:], xs.lowpass(noisy(50, 2), cutoff=3))
    again = xs.lowpass(ds, "t", cutoff=eager.y_cutoff, noise=eager.y_noise, full=True)
    xr.testing.assert_allclose(again.y_stderr, eager.y_stderr)
    assert_saves(lazy, tmp_path)


def test_error_band_widens_in_the_gaps_of_a_gnss_record(data):
    record = read_gnss(data / "series" / "gnss_daily_NEAH.csv")
    fit = xs.lowpass(record, "time", cutoff="30D", noise="sigma", at="1D", full=True)
    steps = record.time.diff("time", label="lower")
    for start in steps.time[steps > np.timedelta64(20, "D")].values:
        band = fit.east_stderr.sel(time=slice(start, start + steps.sel(time=start).values))
        assert band.max() > 1.3 * band[[0, -1]].mean()
        assert band.max() > 2 * fit.east_stderr.median()
    assert 0.3 < rms((fit.east - record.east) / record.sigma) < 1.5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cutoff": None}, "cutoff is required"),
        ({"cutoff": -1}, "cutoff=-1 must be positive"),
        ({"order": 0}, "order=0"),
        ({"derivative": 3}, "derivative=3"),
        ({"seed": 1}, "without samples"),
        ({"samples": 0}, "samples=0"),
        ({"noise": "gps"}, "as it does to spline and track"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        xs.lowpass(noisy(), **{"cutoff": 1} | options)
