"""Times and values in any form give the result of the clean form."""

import numpy as np
import pandas as pd
import pint
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import xsmooth as xs
from tests.helpers import assert_saves, computes
from tests.spline.dense import wave

SECONDS = np.cumsum(np.random.default_rng(0).integers(3000, 90000, 60))
DATES = pd.Timestamp("2020-01-01") + pd.to_timedelta(SECONDS, "s")
FORMS = {
    **{unit: (DATES.as_unit(unit), {}) for unit in ("s", "ms", "ns")},
    "time zone": (DATES.tz_localize("UTC").tz_convert("Asia/Tokyo"), {}),
    "timedelta": (pd.to_timedelta(SECONDS, "s"), {}),
    "seconds": (SECONDS, {"units": "s"}),
    "undecoded": (SECONDS / 3600, {"units": "hours since 2020-01-01"}),
    "undecoded noleap": (SECONDS, {"units": "seconds since 2020-01-01", "calendar": "noleap"}),
    "iso": (DATES.strftime("%Y-%m-%dT%H:%M:%SZ").to_numpy(object), {}),
    "iso bytes": (DATES.strftime("%Y-%m-%d %H:%M:%S").to_numpy("S"), {}),
    "day first": (DATES.strftime("%d/%m/%Y %H:%M:%S").to_numpy(str), {}),
    "compact": (DATES.strftime("%Y%m%d%H%M%S").to_numpy(str), {}),
    "numbers as text": (SECONDS.astype(str), {"units": "s"}),
    "objects": (DATES.to_pydatetime().astype(object), {}),
    "cftime": (
        xr.date_range("2020-01-01", periods=1, use_cftime=True)[0]
        + pd.to_timedelta(SECONDS, "s").to_pytimedelta(),
        {},
    ),
}


def on_axis(values, attrs):
    return xr.DataArray(
        wave().values, {"time": ("time", values, attrs)}, name="y", attrs={"units": "K"}
    )


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("at", [None, "6h"])
def test_every_form_of_time(form, at, tmp_path):
    options = {"at": at, "cutoff": "5D", "derivative": 1, "max_gap": "23h"}
    result = on_axis(*FORMS[form]).smooth.spline("time", **options)
    assert_allclose(result, on_axis(DATES, {}).smooth.spline("time", **options), rtol=1e-9)
    assert result.units == "K s-1"
    assert_saves(result, tmp_path)


@given(
    st.integers(0, 1000), st.floats(-6, 9), st.floats(-6, 6), st.floats(-1e3, 1e3), st.booleans()
)
def test_results_ignore_row_order_scale_and_offset(seed, axis_power, value_power, offset, robust):
    y, scale = wave(80, seed), 10**value_power
    y[30] += 3
    order = np.random.default_rng(seed).permutation(80)
    changed = ((y + offset) * scale).assign_coords(x=y.x * 10**axis_power).isel(x=order)
    result = changed.smooth.spline(robust=robust).values / scale - offset
    assert_allclose(result, y.smooth.spline(robust=robust).values[order], atol=1e-6)


def test_missing_samples_copies_and_repeats():
    y = on_axis(DATES, {})
    junk = xr.DataArray(
        [5.0, np.nan, np.inf], {"time": pd.DatetimeIndex([pd.NaT, DATES[3], DATES[4]])}
    )
    result = xr.concat([y, y[:9], junk], "time").smooth.spline()
    assert_array_equal(result[:60], y.smooth.spline())
    assert np.flatnonzero(result.isnull()).tolist() == [69]
    doubled = xr.concat([y + 0.1, y - 0.1], "time").smooth.spline(smoothing=2e14)
    assert_allclose(doubled[:60], y.smooth.spline(smoothing=1e14), atol=1e-9)


def test_a_thousand_years_of_360_days():
    time = xr.date_range("0001-01-01", periods=1000, freq="YS", calendar="360_day")
    y = xr.DataArray(np.arange(1000.0), {"time": time})
    rate = y.smooth.spline(derivative=1, at="3600D")
    assert_allclose(rate, 1 / (360 * 86400))
    assert rate.time.dt.calendar == "360_day"
    assert_allclose(y.smooth.spline(at=["0500-07-01"]), 499.5)


def test_dates_beyond_the_reach_of_nanoseconds():
    time = np.arange("2295", "2305", dtype="M8[Y]").astype("M8[s]")
    y = xr.DataArray(time.astype(float) / 86400, {"time": time})
    assert_allclose(y.smooth.spline(at="1D").diff("time"), 1, rtol=1e-6)


def test_at_extrapolate_and_max_gap():
    y = xr.DataArray([np.nan, 1, 2, np.nan, np.nan, 5], {"x": np.arange(6) / 10})
    assert_allclose(y.smooth.spline(), [np.nan, 1, 2, 3, 4, 5])
    assert_allclose(y.smooth.spline(extrapolate=True), range(6), atol=1e-9)
    assert_allclose(y.smooth.spline(at=0.1, max_gap=0.25), [np.nan, 1, 2, np.nan, np.nan, 5])
    assert_allclose(y.smooth.spline(at=[0.45, np.nan, 0.15, 9]), [4.5, np.nan, 1.5, np.nan])
    assert y.smooth.spline(at=[]).size == 0


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"robust": True},
        {"order": 3},
        {"smoothing": 0},
        {"detrend": True},
        {"noise": "gps"},
        {"shared": True},
        {"knots": "reduced"},
        {"cutoff": 3},
    ],
    ids=str,
)
def test_short_series_get_the_best_answer_there_is(options):
    nan = np.nan
    values = [[nan] * 5, [nan, 3, nan, nan, nan], [nan, 1, nan, 3, nan], [7.0] * 5]
    y = xr.DataArray(values, dims=("series", "x"), name="y")
    fit = y.smooth.spline("x", extrapolate=True, full=True, **options)
    assert_allclose(fit.y, [[nan] * 5, [3] * 5, range(5), [7] * 5], atol=1e-9)
    assert fit.y_status.values.tolist()[:3] == [xs.Status.NO_DATA, *[xs.Status.TOO_FEW_POINTS] * 2]


@pytest.mark.parametrize("shape", [(0, 5), (3, 0)])
def test_empty_arrays(shape):
    y = xr.DataArray(np.zeros(shape), dims=("series", "x"))
    assert y.smooth.spline("x").shape == y.chunk().smooth.spline("x").compute().shape == shape


def test_a_result_keeps_the_labels_and_type_of_its_input():
    y = (
        xr.concat([wave(), wave()], "depth")
        .T.astype("float32")
        .assign_attrs(standard_name="depth", units="m")
    )
    y = y.assign_coords(depth=[1, 2], station="A")
    result = y.smooth.spline("x")
    xr.testing.assert_identical(result.copy(data=y.values), y)
    assert result.dtype == np.float32
    assert (100 * y).astype(int).smooth.spline("x").dtype == np.float64
    assert y.rename(None).smooth.spline("x").name is None

    full = y.rename(None).smooth.spline("x", full=True)
    assert set(full.smoothed.ancillary_variables.split()) == set(full) - {"smoothed"}
    assert full.smoothed_stderr.standard_name == "depth standard_error"
    assert full.smoothed_smoothing.dtype == np.float64
    assert "smoothed_outlier" not in y.rename(None).smooth.spline("x", at=1, full=True)


@pytest.mark.parametrize("decode", [True, False])
def test_a_packed_step_overshoots_without_wrapping(decode, tmp_path):
    step = xr.DataArray(
        np.repeat([-3.2, 3.2], 20), dims="x", name="y", attrs={"valid_range": [-32000, 32000]}
    )
    packing = {"dtype": "int16", "scale_factor": 1e-4, "_FillValue": -32768}
    step.to_netcdf(tmp_path / "packed.nc", encoding={"y": packing})
    result = xr.load_dataset(tmp_path / "packed.nc", mask_and_scale=decode).smooth.spline(
        smoothing=3
    )
    assert result.y.max() > 3.3
    assert "valid_range" not in result.y.attrs
    assert_saves(result, tmp_path)


def test_text_values_and_fills():
    y = wave()
    text = y.astype(str).astype(object).where(y.x != y.x[0], "metres")
    with pytest.warns(UserWarning, match="1 sample"):
        assert_allclose(text.smooth.spline()[1:], y[1:].smooth.spline())
    filled = y.where(y.x != y.x[5], 9.96921e36).chunk(20)
    with computes(at_most=0):
        result = filled.smooth.spline(full=True)
    with pytest.warns(UserWarning, match="1 sample"):
        assert result.compute().y_status == xs.Status.INVALID_VALUES


def test_quantities_keep_their_units():
    units, plain = pint.UnitRegistry(force_ndarray_like=True), on_axis(DATES, {}).drop_attrs()
    y = plain.copy(data=units.Quantity(plain.values, "degC"))
    fit = y.smooth.spline(
        noise=units.Quantity(200, "mK"), cutoff=units.Quantity(5, "day"), full=True
    )
    assert fit.y.data.units == units.degC
    assert fit.y_stderr.data.units == units.delta_degC
    assert_allclose(
        fit.y_stderr.data.magnitude, plain.smooth.spline(noise=0.2, cutoff="5D", full=True).y_stderr
    )
    assert y.smooth.spline(derivative=1).data.units == units.delta_degC / units.s


def test_children_of_a_tree_may_be_resampled():
    y = on_axis(DATES, {}).to_dataset()
    tree = xr.DataTree.from_dict({"/": y.drop_vars("y"), "a": y, "b": 2 * y})
    assert_allclose(tree.smooth.spline("time", at="1D")["b"].y, 2 * y.y.smooth.spline(at="1D"))


def test_progress_draws_a_bar(capsys):
    wave().smooth.spline(progress=True)
    assert "100%" in capsys.readouterr().err
