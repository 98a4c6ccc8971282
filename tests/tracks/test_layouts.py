"""Every layout gives the same tracks, in memory and on Dask."""

import functools

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xsmooth as xs
from tests.helpers import assert_saves, computes
from tests.tracks.layouts import LAYOUTS, contiguous, padded, rows, table

TIMES = xr.date_range("2020-01-01T03:00", periods=9, freq="5h").values
TARGETS = {"samples": None, "step": "1h", "array": TIMES}


@functools.cache
def expected_rows(at):
    return rows(contiguous().smooth.track(at=TARGETS[at], also="sst", full=True))


@pytest.mark.parametrize("at", TARGETS)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts_agree(layout, at, tmp_path):
    ds, options = contiguous(), {"at": TARGETS[at], "also": "sst", "full": True}
    given = LAYOUTS[layout](ds)
    before = given.copy(deep=True)
    result = given.smooth.track(**options)
    xr.testing.assert_identical(given, before)
    pd.testing.assert_frame_equal(rows(result), expected_rows(at), rtol=1e-9)
    assert_saves(result, tmp_path)

    lazy = given.chunk({dim: 2 if dim == "traj" else 17 for dim in given.dims})
    lazy = lazy.assign(
        {name: given[name] for name in ("rowsize", "parent", "id") if name in given.data_vars}
    )
    with computes(at_most=int(at == "step")):
        deferred = lazy.smooth.track(**options)
    computed = deferred.compute()
    assert deferred.ve.chunks
    assert deferred.dtypes == computed.dtypes
    xr.testing.assert_identical(computed, result)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_scalar_is_smoothed_drifter_by_drifter(layout):
    ds = contiguous()
    result = rows(LAYOUTS[layout](ds).smooth.spline("time", cutoff="9h"), ["lon", "sst"])
    alone = ds.sst.isel(obs=slice(43, None)).smooth.spline("time", cutoff="9h")
    assert_allclose(result.sst[result.id == 3], alone)


def test_shapes_of_resampled_results():
    ds = contiguous()
    hourly = ds.smooth.track(at="1h")
    assert hourly.rowsize.values.tolist() == [19, 1, 0, 34]
    assert hourly.rowsize.sample_dimension == "obs"
    assert (hourly.time == hourly.time.dt.floor("1h")).all()
    assert padded(ds).smooth.track(at="1h").time.shape == (4, 34)
    assert table(ds).smooth.track(at="1h").sizes == {"traj": 3, "obs": 54}
    assert table(ds).smooth.spline("time").sizes == table(ds).sizes
    for layout in LAYOUTS.values():
        assert set(layout(ds).smooth.track(at=TIMES).lon.dims) == {"traj", "time"}


def test_shared_time():
    wide = padded(xs.synthetic.drifters(3, 50))[["lon", "lat", "time"]]
    shared = wide.assign_coords(time=wide.time[0].variable).swap_dims(obs="time")
    result = shared.smooth.track(at="2h")
    assert result.lon.dims == ("traj", "time")
    assert_array_equal(result.lon, wide.smooth.track(at="2h").lon)


@pytest.mark.parametrize("size", [13, 64, 253, 1000])
def test_chunks_may_cut_through_tracks(size):
    ds = contiguous((3, 250, 0, 40))
    xr.testing.assert_identical(ds.chunk(obs=size).smooth.track().compute(), ds.smooth.track())


def test_a_lazy_result_is_stored_as_it_is(tmp_path):
    result = contiguous((3, 250, 0, 40)).chunk(obs=64).smooth.track(at="20min", full=True)
    assert result.smooth_status.values.tolist()[2] == xs.Status.NO_DATA
    assert_saves(result, tmp_path)


def test_large_unsorted_ids_stay_apart():
    ds = contiguous((30, 40)).assign_coords(id=("traj", [300534061381210, 7]))
    result = table(ds, seed=1).smooth.track(at="1h")
    assert result.id.values.tolist() == [7, 300534061381210]
    pd.testing.assert_frame_equal(rows(result), rows(ds.smooth.track(at="1h")))


def test_a_thousand_ids_interleaved_by_time():
    ds = contiguous([12] * 1000, outliers=0)
    result = table(ds).sortby("time").smooth.track()
    pd.testing.assert_frame_equal(rows(result), rows(ds.smooth.track()))


@pytest.mark.parametrize("kind", ["counts", "plain counts", "ids"])
def test_by_separates_a_variable_taken_out_of_its_dataset(kind):
    ds = contiguous()
    by = {
        "counts": ds.rowsize,
        "plain counts": [40, 3, 0, 70],
        "ids": np.repeat(ds.id.values, ds.rowsize),
    }
    assert_array_equal(ds.sst.smooth.spline("time", by=by[kind]), ds.smooth.spline("time").sst)
    hourly = ds.sst.smooth.spline("time", by=by[kind], at="1h")
    assert_array_equal(hourly, ds.smooth.spline("time", at="1h").sst)
    assert_array_equal(hourly.traj, np.repeat([0, 1, 3], [19, 1, 34]))


def test_tracks_that_run_together_get_a_warning_and_a_status():
    ds = contiguous((60, 60, 60))
    with pytest.warns(UserWarning, match="by="):
        assert ds.lat.smooth.spline("time", full=True).lat_status & xs.Status.MIXED_SERIES
    with pytest.warns(UserWarning, match="by="):
        result = table(ds).sortby("time").rename(id="who").smooth.track()
    assert result.smooth_status & xs.Status.MIXED_SERIES


def test_rows_without_an_id_belong_to_no_track():
    flat = table(contiguous((30, 30)))
    result = flat.assign(id=flat.id.where(flat.index != 4)).smooth.track()
    assert np.flatnonzero(result.lon.isnull()).tolist() == [4]


def test_options_for_each_track_and_further_dimensions():
    ds = contiguous()
    fit = ds.smooth.track(full=True)
    assert_allclose(ds.smooth.track(smoothing=fit.smooth_smoothing).lon, fit.lon, atol=1e-11)
    sigma = xr.DataArray([50.0, 60, 70, 80], dims="traj")
    assert_allclose(ds.smooth.track(noise=sigma, full=True).smooth_noise, [50, 60, np.nan, 80])
    deep = ds.assign(sst=ds.sst * xr.DataArray([1, 2], dims="depth")).smooth.spline("time", at="1h")
    assert deep.sst.dims == ("obs", "depth")
    assert_allclose(deep.sst[:, 1], 2 * deep.sst[:, 0])


def test_other_variables_are_carried_along(tmp_path):
    time = xr.date_range("2020-01-01", periods=4, freq="2h")
    ds = xr.Dataset(
        {
            "lon": ("time", [0.0, 0.01, 0.02, 0.03]),
            "lat": ("time", [0.0, 0, 0, 0]),
            "ve": ("time", [1.0, 2, 3, 4]),
            "heading": ("time", [350.0, 20, 20, 20], {"units": "degrees"}),
            "note": ("time", list("abcd")),
            "drogued": ("time", [True, True, False, False]),
            "quality": ("time", [1.0, 4, 1, 1], {"flag_values": [1, 4]}),
            "received": ("time", time.values + np.timedelta64(1, "D")),
            "hull": "SVP",
        },
        {"time": time},
    )
    result = ds.smooth.track(at="40min")
    assert_allclose(result.ve_input[:4], [1, 4 / 3, 5 / 3, 2])
    assert_allclose(result.heading[:4], [350, 0, 10, 20], atol=1e-9)
    assert "".join(result.note.values) == "aabbbcccdd"
    assert result.drogued.dtype == bool
    assert result.quality.values.tolist()[:3] == [1, 1, 4]
    assert result.received[2] == ds.received[1]
    assert_saves(result, tmp_path)
    kept = ["note", "drogued", "quality", "received", "hull"]
    xr.testing.assert_identical(ds.smooth.spline("time")[kept], ds[kept])
