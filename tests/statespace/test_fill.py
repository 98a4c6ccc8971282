"""`fill` on series whose truth is known, and its options."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xsmooth as xs
from tests.helpers import assert_saves, computes
from tests.statespace.cases import dated, red_noise, rms
from xsmooth.structure import Cycle, Matern

MONTHS = np.arange(240)


@pytest.fixture(scope="module")
def truth():
    """Six cells with red noise and a season, and one with no season."""
    seasons = np.outer([3, 2, 2, 1.5, 4, 2, 0], np.sin(2 * np.pi * MONTHS / 12))
    return dated(285 + seasons + red_noise((7, 240), 0.7), "MS")


@pytest.fixture(scope="module")
def gappy(truth):
    return truth.where((MONTHS % 50 // 7 != 3) & (MONTHS % 11 != 5))


@pytest.fixture(scope="module")
def filled(gappy):
    return gappy.smooth.fill("time", full=True)


def test_observations_stay_and_the_errors_of_the_rest_hold(truth, gappy, filled):
    xr.testing.assert_equal(filled.v.where(gappy.notnull()), gappy)
    assert (filled.v_stderr.where(gappy.notnull(), 0) == 0).all()
    scores = ((filled.v - truth) / filled.v_stderr).values[gappy.isnull()]
    assert 0.9 < np.mean(abs(scores) < 1.96) < 0.99
    assert rms(filled.v - truth) < 0.55 * rms(gappy.interpolate_na("time") - truth)
    assert_allclose(filled.v_period[:, 0], [365.25] * 6 + [np.nan])
    xr.testing.assert_equal(gappy.smooth.fill("time"), filled.v)


def test_a_gap_in_red_noise_returns_to_the_mean():
    truth = dated(red_noise(3000, 0.95))
    data = truth.where(np.arange(3000) % 300 // 60 != 2)
    fit = data.smooth.fill(full=True)
    assert rms(fit.v - truth) < rms(data.interpolate_na("time") - truth)
    assert fit.v_stderr.max() < 1.1 * data.std()


@pytest.mark.parametrize(
    ("step", "period", "count"), [("1h", 24, 1440), ("10min", 74.52, 3000), ("1D", 41.3, 700)]
)
def test_a_gap_of_two_cycles_is_filled_with_the_cycle(step, period, count):
    phase = 2 * np.pi * np.arange(count) / period
    truth = np.sin(phase) + 0.6 * np.cos(2 * phase)
    data = dated(truth + np.random.default_rng(0).normal(0, 0.2, count), step)
    gap = slice(300, 300 + int(2 * period))
    data[gap] = np.nan
    fit = data.smooth.fill(full=True)
    assert rms((fit.v - truth)[gap]) < 0.08
    assert_allclose(fit.v_period[0], period * pd.Timedelta(step) / pd.Timedelta("1D"), rtol=1e-3)


def test_two_periods_are_found_on_uneven_and_repeated_times():
    rng = np.random.default_rng(1)
    days = np.sort(np.round(rng.uniform(0, 1100, 6000) * 24) / 24)
    truth = 2 * np.cos(2 * np.pi * days) + 8 * np.cos(2 * np.pi * days / 365.25)
    time = np.datetime64("2001") + np.rint(days * 24).astype("m8[h]")
    data = xr.DataArray(truth + rng.normal(0, 1, 6000), {"time": time}, name="v")
    fit = data.where(abs(days - 500) > 50).smooth.fill(full=True)
    assert sorted(fit.v_period.values) == pytest.approx([1, 365.25])
    assert rms((fit.v - truth)[abs(days - 500) < 50]) < 0.4


@pytest.mark.parametrize(("calendar", "days"), [("360_day", 360), ("noleap", 365)])
def test_the_year_is_that_of_the_calendar(truth, calendar, days):
    data = dated(truth.values[0], "MS", calendar=calendar, use_cftime=True)
    assert data.smooth.fill(full=True).v_period[0] == pytest.approx(days)


def test_the_model_passes_back_to_each_door(gappy, filled):
    xr.testing.assert_allclose(
        gappy.smooth.fill("time", model=filled, full=True), filled, atol=1e-7
    )
    kriged = gappy.smooth.kriging("time", model=filled)
    assert_allclose(kriged.where(gappy.isnull()), filled.v.where(gappy.isnull()))
    for cell in 0, 6:
        one = gappy[cell].smooth.fill(model=filled.isel(cell=cell))
        assert_allclose(one, filled.v[cell])


def test_units_order_and_layout_do_not_matter(gappy, filled):
    assert_allclose((1e-6 * gappy - 3).smooth.fill("time"), 1e-6 * filled.v - 3, atol=1e-11)
    order = np.random.default_rng(0).permutation(240)
    assert_allclose(gappy[:, order].T.smooth.fill("time"), filled.v[:, order].T)
    table = gappy.stack(row=["cell", "time"]).reset_index("row").to_dataset()
    ragged = table.smooth.fill("time", by="cell", full=True)
    for name in "v", "v_stderr":
        assert_allclose(ragged[name], filled[name].values.ravel())


@pytest.mark.parametrize("options", [{}, {"shared": True}, {"samples": 2, "seed": 3}])
def test_lazy_equals_eager(gappy, options, tmp_path):
    with computes(0):
        lazy = gappy.chunk(cell=3, time=100).smooth.fill("time", full=True, **options)
    xr.testing.assert_allclose(lazy, gappy.smooth.fill("time", full=True, **options), atol=1e-7)
    assert_saves(lazy, tmp_path)


def test_a_shared_model_is_one_and_knows_more():
    data = dated(red_noise((60, 240), 0.8) + 0.7 * np.sin(2 * np.pi * MONTHS / 12), "MS")
    fit = (data + 10 * np.arange(60)[:, None]).smooth.fill("time", shared=True, full=True)
    assert (fit.v_range == fit.v_range[0]).all()
    assert_allclose(fit.v_period, [[365.25, np.nan]] * 60)
    one = fit.isel(cell=0)
    assert_allclose(one.v_sill.sum() + one.v_noise**2, 1, rtol=0.12)
    assert_allclose(one.v_cycle_sill[0], 0.7**2 / 2, rtol=0.15)


def test_a_bad_or_empty_cell_stops_no_other(gappy, filled):
    odd = np.full((5, 240), np.nan)
    odd[1, 7], odd[2, [7, 17]], odd[3, ::2], odd[4] = 1, [1, 3], 5, 1e30 * (MONTHS % 2) ** 3
    cells = dated(np.vstack([odd[:4], gappy[:1]]), "MS")
    fit = cells.smooth.fill("time", full=True)
    assert fit.v_status.values.tolist() == [1, 2, 2, 0, 0]
    assert_allclose(fit.v[2, 7:18], np.linspace(1, 3, 11), atol=0.1)
    assert_allclose(fit.v[3, :-1], 5)
    assert_allclose(fit.v[4], filled.v[0])
    assert cells.smooth.decompose("time").v_slope.isnull().values.tolist() == [1, 1, 0, 0, 0]


def test_limits_hold_the_filled_values_and_leave_the_observed():
    flow = np.exp(1.5 * red_noise(900, 0.9)) - 0.1
    data = dated(np.maximum(flow, 0)).where(np.arange(900) % 70 // 7 != 2)
    free = data.smooth.fill(samples=9, seed=0)
    held = data.smooth.fill(samples=9, seed=0, valid_range=(0.05, 5))
    assert free.min() < 0
    xr.testing.assert_equal(held, free.clip(0.05, 5).where(data.isnull(), free))
    assert data.assign_attrs(valid_min=0).smooth.fill(samples=9, seed=0).min() == 0


def test_gaps_ends_and_masks_that_are_to_stay_empty(gappy):
    data = gappy[0].where(MONTHS > 2).astype("f4")
    assert data.smooth.fill().dtype == np.float32
    assert data.smooth.fill().isnull().sum() == 3
    assert data.smooth.fill(extrapolate=True).notnull().all()
    in_long_gap = (MONTHS % 50 // 7 == 3) | (MONTHS < 3)
    short = data.smooth.fill(max_gap="100D")
    assert short[in_long_gap].isnull().all()
    assert short[5] == data.smooth.fill()[5]
    inside = data.copy(data=MONTHS < 100)
    masked = data.smooth.fill(mask=inside)
    xr.testing.assert_equal(masked[100:], data[100:])
    xr.testing.assert_equal(masked[:100], data[:100].smooth.fill())


def test_an_undeclared_fill_is_filled_and_a_direction_goes_round(gappy, filled):
    with pytest.warns(xs.SmoothWarning, match="impossible"):
        assert_allclose(gappy.fillna(9.97e36).smooth.fill("time"), filled.v)
    heading = ((10 * (gappy[0] - 285)) % 360).assign_attrs(
        units="degree", long_name="wind direction"
    )
    assert_allclose((heading.smooth.fill() + 180) % 360 - 180, 10 * (filled.v[0] - 285), atol=1e-4)


def test_over_several_axes_it_is_kriging_with_the_noise():
    field = xs.synthetic.anomalies(months=1, step=15).anomaly
    options = {"model": Matern(1.0, "3000km", 1.5), "noise": 0.3}
    fit = field.smooth.fill(["lat", "lon"], full=True, samples=200, seed=0, **options)
    kriged, is_missing = field.smooth.kriging(["lat", "lon"], full=True, **options), field.isnull()
    assert_allclose(fit.anomaly, field.fillna(kriged.anomaly))
    assert_allclose(
        fit.anomaly_stderr, np.hypot(kriged.anomaly_stderr, 0.3) * is_missing, rtol=1e-6
    )
    ratio = fit.anomaly_samples.std("sample").where(is_missing) / fit.anomaly_stderr
    assert ratio.mean() == pytest.approx(1, abs=0.05)
    draws = field.chunk(lon=9).smooth.fill(["lat", "lon"], samples=200, seed=0, **options)
    assert_allclose(draws, fit.anomaly_samples, atol=1e-5)
    assert field.smooth.fill(["lat", "lon"], valid_range=(0, 0), **options).equals(field.fillna(0))


def test_validate_counts_the_noise_once():
    data = dated(np.random.default_rng(0).normal(size=4000) + 0.3 * red_noise(4000, 0.9))
    for options in {}, {"noise": 1.0}, {"noise": xr.ones_like(data)}:
        assert 0.93 < data.smooth.validate(method="fill", **options).coverage < 0.97


def test_a_long_series_is_fitted_on_stretches():
    hours = np.arange(120_000)
    truth = dated(red_noise(120_000, 0.9) + 3 * np.sin(2 * np.pi * hours / 24), "1h")
    data = truth.where(hours % 1000 // 30 != 7)
    assert rms((data.smooth.fill() - truth).values[data.isnull()]) < 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda v: v.smooth.fill(model=xs.structure.Power(1, 1)), "does not apply"),
        (lambda v: v.smooth.fill(model=Matern(1, 5, 2.5)), "0.5 or 1.5"),
        (lambda v: v.smooth.fill(model=xr.Dataset()), "full=True"),
        (lambda v: v.smooth.fill(valid_range=(2, 1)), "valid_range"),
        (lambda v: v.smooth.fill(noise="gps"), "Gaussian"),
        (lambda v: v.smooth.fill(model=Matern(1, 5), noise=1, shared=True), "shared"),
        (lambda v: v.assign_coords(cycle=1).smooth.fill(full=True), "rename"),
        (lambda v: v.smooth.kriging(model=Cycle(1, "1Y"), neighbors=3), "neighbors"),
        (lambda v: v.smooth.decompose(period=False, model=Matern(1, 5)), "conflict"),
        (lambda v: v.smooth.decompose(period=[1, 2, 3]), "one or two"),
        (lambda v: v.smooth.decompose(period="3km"), "cannot be measured"),
        (lambda v: Cycle(1, -1), "period"),
        (lambda v: Cycle(1, 1, harmonics=0), "harmonics"),
    ],
)
def test_what_cannot_apply_is_refused(gappy, call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(gappy[0])


@pytest.mark.parametrize(
    ("name", "length", "most"),
    [("tidal_current", 12, 0.3), ("sea_ice", 365, 0.15), ("nino3", 48, 1)],
)
def test_real_records_in_gaps_of_a_cycle(data, name, length, most):
    table = pd.read_csv(data / "records" / f"{name}.csv.xz", parse_dates=["time"])
    record = xr.DataArray(table["value"], {"time": table.time}, name="v").dropna("time")
    is_hidden = (np.arange(record.size) // length % 6 == 2) & (record.time < record.time[-length])
    seen = record.where(~is_hidden)
    fit = seen.smooth.fill(full=True)
    assert rms(fit.v - record) < most * rms(seen.interpolate_na("time") - record)
    assert (abs(fit.v - record) < 1.96 * fit.v_stderr)[is_hidden].mean() > 0.85


def test_a_track_keeps_another_variable_within_reach_across_gaps():
    rng = np.random.default_rng(2)
    t = (np.cumsum(rng.uniform(8e3, 16e3, 12))[:, None] + np.arange(0, 1500, 30.0)).ravel()
    depth = np.tile(70 - abs(np.arange(50) - 24.5) * 70 / 24.5, 12) + rng.normal(0, 0.2, 600)
    variables = {"x": 0.3 * t + rng.normal(0, 3, 600), "y": rng.normal(0, 3, 600), "depth": depth}
    ds = xr.Dataset({name: ("time", each) for name, each in variables.items()})
    ds = ds.assign_coords(time=("time", t, {"units": "s"}))
    fit = ds.smooth.track(x="x", y="y", at="2min", also="depth", full=True)
    assert -20 < fit.depth.min() < fit.depth.max() < 85
    assert 1 <= fit.depth_n_eff < 3
