"""Labels, real files, awkward input and refusals."""

import contextlib

import numpy as np
import pytest
import xarray as xr

import xsmooth as xs
from tests.grids.fields import ripples, sheet
from tests.helpers import assert_saves, rms
from xsmooth.core.status import SmoothWarning

FILES = {
    "a1b_tas_360day.nc": {"time": [0, 1]},
    "alboran_avhrr_sst_clouds.nc": {"time": [0], "lat": slice(60, 140), "lon": slice(100)},
    "atlantic_profiles_wrapped_lon.nc": {"depth": [0, -1]},
    "cru_absolute_clim_5deg_int16.nc": {"time": [0]},
    "eraint_uvz_int16_desc_lat.nc": {"month": [0], "level": [0]},
    "esacci_sst_anom_5deg_march_1982-2022.nc": {"time": [0]},
    "hadcrut4_anom_1877-09_1893-08.nc": {"time": [0]},
    "hadcrut5_sigma_2014-03.nc": {},
    "hadsst4_anom_2014-03.nc": {},
    "landsea_mask_1deg.nc": {},
    "ocean_section_uneven_depth.nc": {},
    "orca2_curvilinear.nc": {},
    "ostia_equatorial_monthly.nc": {"time": [0]},
    "str_sst_clim_cyclic_column.nc": {"time": [0]},
}


@pytest.mark.filterwarnings("ignore::xarray.SerializationWarning")
@pytest.mark.parametrize("name", FILES)
def test_real_files_are_smoothed_as_they_come_and_saved(name, data, tmp_path):
    ds = xr.open_dataset(data / "grids" / name).isel(FILES[name]).load()
    has_fills = pytest.warns(SmoothWarning, match="impossible value")
    with has_fills if name.startswith("esacci") else contextlib.nullcontext():
        result = xs.dct(ds, variables="LSMASK" if "LSMASK" in ds else None)
    changed = [key for key in ds.data_vars if not result[key].equals(ds[key])]
    assert changed
    for key in changed:
        measured = ds[key].where(abs(ds[key]) < 1e30).astype(float)
        assert result[key].notnull().all()
        assert rms(result[key] - measured) < 0.8 * measured.std()
        assert "bnds" not in key
    assert_saves(result, tmp_path)


def test_piv_vectors_are_cleaned_as_one(data):
    x, y, u, v = np.loadtxt(data / "grids" / "piv_challenge_A_tip_vortex.txt").T[:4]
    shape = np.unique(y).size, np.unique(x).size
    ds = xr.Dataset({"u": sheet(u.reshape(shape)), "v": sheet(v.reshape(shape))})
    fit = xs.dct(ds, components=["u", "v"], robust=True, full=True)
    np.testing.assert_array_equal(fit.u_weight, fit.v_weight)
    assert 100 < fit.u_n_outliers < 500
    assert rms(fit.u.diff("x")) < rms(ds.u.diff("x")) / 3


def test_components_may_be_variables_a_dimension_or_complex_parts():
    u, v = (sheet(ripples((20, 25), 0.1, seed=seed)) for seed in (1, 2))
    u[4, 4], v[4, 4] = 30, 0
    ds = xr.Dataset({"u": u, "v": v})
    by_name = xs.dct(ds, components=["u", "v"], robust=True, full=True)
    by_dim = xs.dct(ds.to_dataarray("part"), components="part", robust=True)
    assert by_name.v_outlier[4, 4]
    np.testing.assert_allclose(by_dim, by_name[["u", "v"]].to_dataarray())
    np.testing.assert_allclose(xs.dct(u + 1j * v, robust=True), by_name.u + 1j * by_name.v)


def test_labels_and_type_are_kept_and_the_input_is_untouched(tmp_path):
    maps = xs.synthetic.anomalies(2, step=20).anomaly.astype("f4").transpose("lon", "time", "lat")
    before = maps.copy(deep=True)
    result = xs.dct(maps)
    xr.testing.assert_identical(maps, before)
    xr.testing.assert_identical(result.copy(data=maps.values), maps)
    assert result.dtype == np.float32
    full = xs.dct(maps, full=True)
    assert full.anomaly_smoothing.dims == ("time",)
    assert (full.anomaly_smoothing.dtype, full.anomaly_stderr.dtype) == ("f8", "f4")
    assert set(full.anomaly.ancillary_variables.split()) <= set(full)
    assert_saves(full, tmp_path)


def test_a_dataset_carries_what_it_does_not_smooth():
    ds = xs.synthetic.anomalies(1, step=20)
    ds = ds.assign(land_mask=ds.anomaly_true[0] > -1, zonal=ds.anomaly_true.mean("lon"))
    result = xs.dct(ds, variables="anomaly", mask="land_mask")
    xr.testing.assert_identical(result.drop_vars("anomaly"), ds.drop_vars("anomaly"))
    finer = xs.dct(ds, variables="anomaly", upsample=2)
    np.testing.assert_array_equal(finer.zonal[:, ::2], ds.zonal)
    tree = xs.dct(xr.DataTree.from_dict({"maps": ds}), ["lat", "lon"])
    xr.testing.assert_allclose(tree["maps"].anomaly, xs.dct(ds.anomaly))


def test_an_empty_map_among_good_ones():
    maps = xs.synthetic.anomalies(3, step=20).anomaly
    maps[1] = np.nan
    for options in {}, {"shared": True}, {"robust": True}:
        fit = xs.dct(maps, full=True, **options)
        assert fit.anomaly.notnull().mean(["lat", "lon"]).values.tolist() == [1, 0, 1]
        assert (fit.anomaly_status & xs.Status.NO_DATA).values.tolist() == [0, 1, 0]


@pytest.mark.parametrize("value", [0.0, 0.1, 273.15])
def test_a_constant_survives_robust_weights_even_with_a_spike(value):
    values = np.where(np.isnan(ripples((15, 20), 0.2)), np.nan, value)
    np.testing.assert_allclose(xs.dct(sheet(values), robust=True), value, atol=1e-12)
    values[7, 7] = value + 100
    np.testing.assert_allclose(xs.dct(sheet(values), robust=True), value, atol=1e-4)


@pytest.mark.parametrize("shape", [(1,), (2,), (1, 1), (1, 2), (2, 2), (1, 30), (30, 2), (2, 1, 9)])
@pytest.mark.parametrize("robust", [False, True])
def test_axes_of_length_one_or_two(shape, robust):
    values = ripples(shape)
    fit = xs.dct(sheet(values), robust=robust, full=True)
    assert values.min() - 0.1 <= fit.f.min() <= fit.f.max() <= values.max() + 0.1
    np.testing.assert_allclose(
        fit.f.squeeze(),
        xs.dct(sheet(values).squeeze() if values.size > 1 else fit.f, robust=robust).squeeze(),
    )
    if len(shape) == 2:
        coords = {"lat": np.arange(shape[0]) + 40.0, "lon": np.arange(shape[1]) + 5.0}
        assert xs.dct(xr.DataArray(values, coords), robust=robust).notnull().all()


def test_one_observation_fills_the_map():
    values = np.full((6, 7), np.nan)
    values[2, 3] = 4.0
    fit = xs.dct(sheet(values), full=True)
    np.testing.assert_array_equal(fit.f, 4.0)
    assert fit.f_status == xs.Status.TOO_FEW_POINTS


def test_infinities_are_gaps_and_fills_are_reported():
    clean = ripples((12, 15), 0.2)
    expected = xs.dct(sheet(clean))
    xr.testing.assert_equal(xs.dct(sheet(np.nan_to_num(clean, nan=-np.inf))), expected)
    with pytest.warns(SmoothWarning, match=f"{np.isnan(clean).sum()} samples of 'f'"):
        fit = xs.dct(sheet(np.nan_to_num(clean, nan=9.96921e36)), full=True)
    xr.testing.assert_equal(fit.f, expected)
    assert fit.f_status == xs.Status.INVALID_VALUES


@pytest.mark.parametrize("scale", [1e-20, 1e20])
def test_the_size_of_the_numbers_does_not_matter(scale):
    values = sheet(ripples((120, 120), 0.1))
    found = xs.dct(values * scale, smoothing=50, robust=True) / scale
    np.testing.assert_allclose(found, xs.dct(values, smoothing=50, robust=True), atol=1e-3)


def test_times_in_any_order_calendar_or_state():
    values = ripples((40,))
    expected = xs.dct(
        xr.DataArray(values, {"time": xr.date_range("2001", periods=40)}), cutoff="9D"
    )
    order = np.random.default_rng(0).permutation(40)
    dates = xr.date_range("2001", periods=40, calendar="360_day", use_cftime=True)
    shuffled = xs.dct(xr.DataArray(values, {"time": dates})[order], cutoff="9D")
    np.testing.assert_allclose(shuffled, expected[order])
    extra = np.append(expected.time.values, [expected.time.values[3], np.datetime64("NaT")])
    messy = xs.dct(xr.DataArray(np.append(values, [values[3], 9]), {"time": extra}), cutoff="9D")
    np.testing.assert_allclose(messy, np.append(expected, [expected[3], np.nan]))


def test_a_longitude_is_unwrapped():
    east = np.linspace(170, 190, 50) + np.random.default_rng(0).normal(0, 0.3, 50)
    east[20] = np.nan
    found = xs.dct(xr.Dataset({"lon": ("obs", (east + 180) % 360 - 180)})).lon
    np.testing.assert_allclose(found, (xs.dct(sheet(east)) + 180) % 360 - 180)


def test_progress_is_drawn(capsys):
    xs.dct(xs.synthetic.anomalies(2, step=30).anomaly, progress=True)
    assert "100%" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dim": "depth"}, "dim='depth' is not a dimension"),
        ({"dim": ["lat", "lat"]}, "twice"),
        ({"smoothing": 1, "cutoff": 5}, "conflict"),
        ({"smoothing": -1}, "smoothing=-1"),
        ({"smoothing": 1, "shared": True}, "shared=True does not apply"),
        ({"smoothing": 0, "robust": True}, "robust=True does not apply"),
        ({"select": "reml"}, "select='reml' is unknown"),
        ({"order": 4}, "from 1 to 3"),
        ({"order": 1, "tension": 0.5}, "tension=0.5 does not apply"),
        ({"tension": 1.5}, "between 0 and 1"),
        ({"robust": "huber"}, "'bisquare'"),
        ({"geometry": "torus"}, "geometry='torus'"),
        ({"dim": "lat", "geometry": "sphere"}, "needs a 1-D latitude and longitude"),
        ({"periodic": "lat"}, "names latitude"),
        ({"periodic": "time"}, "not smoothed"),
        ({"spacing": 2}, "does not apply on the sphere"),
        ({"cutoff": "30D"}, "no length on the globe"),
        ({"cutoff": "-5km"}, "positive"),
        ({"dim": ["time", "lat", "lon"], "cutoff": 5}, "ambiguous"),
        ({"dim": ["time", "lat", "lon"], "cutoff": {"lat": 5}}, "lacks 'time'"),
        ({"derivative": 1}, "needs a dimension"),
        ({"upsample": 0}, "upsample=0"),
        ({"upsample": 10_000}, "the limit is"),
        ({"tiles": 0}, "tiles=0"),
        ({"tol": 0}, "tol=0"),
        ({"noise": 0}, "positive"),
        ({"noise": "gps"}, "does not apply here"),
        ({"weights": -np.ones((6, 12))}, "weights"),
        ({"mask": np.ones((3, 3))}, "mask has shape"),
        ({"components": "lat", "dim": ["lat", "lon"]}, "also in dim"),
    ],
)
def test_impossible_requests_are_refused_at_the_call(options, message):
    with pytest.raises(ValueError, match=message):
        xs.dct(xs.synthetic.anomalies(2, step=30, chunks=1).anomaly, **options)
