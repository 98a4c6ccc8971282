"""Values that stand for intervals, and fills among packed values."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xsmooth as xs


def ten_day_means(calendar="standard", methods="area: time: mean"):
    """The day's number, as means and as snapshots, both stamped at the end of each interval."""
    end = 10.0 * np.arange(1, 13)
    attrs = {"units": "days since 2001-01-01", "calendar": calendar, "bounds": "edges"}
    variables = {
        "mean": ("t", end - 5, {"cell_methods": methods}),
        "snapshot": ("t", end, {"cell_methods": "t: point"}),
        "edges": (("t", "side"), np.c_[end - 10, end]),
    }
    return xr.Dataset(variables, {"t": ("t", end, attrs)})


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
@pytest.mark.parametrize(
    "form", [xr.Dataset.copy, xr.decode_cf, lambda ds: xr.decode_cf(ds).chunk(5)]
)
def test_each_variable_lies_where_its_cell_method_says(calendar, form):
    ds = form(ten_day_means(calendar))
    for variables in None, ["snapshot"]:
        fit = ds.smooth.spline("t", smoothing=1.0, at=["2001-01-21"], variables=variables)
        assert_allclose([fit["mean"], fit.snapshot], 20)
    daily = ds.drop_vars("snapshot").smooth.lowpass("t", cutoff="40D", at="1D")
    assert_allclose(daily["mean"], np.arange(5, 116))
    assert_allclose(ds.smooth.spline("t", smoothing=1.0)["mean"], ds["mean"])


def test_bounds_that_were_left_behind_are_missed():
    with pytest.warns(xs.SmoothWarning, match="'edges' are not at hand"):
        ten_day_means()["mean"].smooth.spline(smoothing=1.0, at="1D")


@pytest.mark.parametrize(
    ("methods", "left"),
    [
        ("time: sum (interval: 1 day)", None),
        ("area: mean where land t: maximum", "area: mean where land"),
        ("depth: time: sum", "depth: sum"),
        ("time: mean depth: sum", "time: mean depth: sum"),
    ],
)
def test_a_resampled_sum_is_no_longer_called_one(methods, left):
    ds = xr.decode_cf(ten_day_means(methods=methods))
    for fit in (
        ds.smooth.spline("t", smoothing=1.0, at="2D"),
        ds.smooth.dct("t", smoothing=1.0, upsample=2),
    ):
        assert fit["mean"].attrs.get("cell_methods") == left
    assert (
        ds.smooth.spline("t", smoothing=1.0)["mean"].cell_methods
        == methods
        == ds["mean"].cell_methods
    )


@pytest.mark.parametrize(
    ("stored", "attrs"),
    [
        (
            np.float32([3, 1, -999.9, 4]),
            {"scale_factor": 0.1, "add_offset": 99.99, "missing_value": -999.9},
        ),
        (np.int8([3, 1, -1, 4]), {"_Unsigned": "true", "_FillValue": 255}),
        (np.uint16([3, 1, 65535, 4]), {"_Unsigned": "false", "_FillValue": -1}),
        (
            np.int32([3, 1, 0, 4]),
            {"scale_factor": np.float32(1e-6), "add_offset": np.float32(300), "_FillValue": 0},
        ),
    ],
)
def test_only_the_stored_fill_is_missing(stored, attrs):
    for given in xr.DataArray(stored, attrs=attrs), xr.DataArray(stored, attrs=attrs).chunk(2):
        weight = given.rename("v").smooth.spline(smoothing=1.0, full=True).v_weight
        assert (weight > 0).values.tolist() == [True, True, False, True]
