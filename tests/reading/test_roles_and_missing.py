"""Which variables are data, and which of their values are missing."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xsmooth as xs
from tests.helpers import computes
from tests.reading.cases import METHODS, TIME, along, degrees_off, hourly, noisy
from tests.tracks.layouts import contiguous


@pytest.mark.parametrize("method", METHODS)
def test_a_name_does_not_hide_data(method):
    named = {name: hourly(noisy()) for name in ("ndvi", "leaf_area_index", "nao_index")}
    named |= {name: hourly(noisy(), units="K") for name in ("sst_after_qc", "buoy", "float")}
    labels = {"qc_flag": hourly(noisy().round()), "area": hourly(noisy(), units="m2")}
    ds = xr.Dataset(named | labels)
    ds.ndvi.attrs["cell_measures"] = "area: area"
    fit = along("time", "12h")[method](ds)
    assert not fit.ndvi.equals(ds.ndvi)
    assert all(fit[name].equals(fit.ndvi) for name in named)
    assert all(fit[name].equals(ds[name]) for name in labels)


@pytest.mark.parametrize("lazy", [False, True])
def test_a_variable_from_which_an_option_was_made_is_still_data(lazy):
    values = np.random.default_rng(0).normal(5, 1, (12, 12))
    ds = xr.Dataset({name: (("y", "x"), values, {"units": "K"}) for name in ("tos", "sos")})
    ds = ds.assign(sigma=ds.tos * 0 + 1)
    ds = ds.chunk(6) if lazy else ds
    for options in {"mask": ds.tos.notnull()}, {"mask": ds.tos}, {"noise": ds.tos / 9}:
        fit = ds.smooth.dct(cutoff=8, **options)
        assert_allclose(fit.tos, fit.sos)
        assert fit.tos.std() < 0.5
    fit = ds.smooth.spline("x", cutoff=8, noise=ds.tos / 9)
    assert_allclose(fit.tos, fit.sos)
    assert "sigma_stderr" not in ds.smooth.dct(cutoff=8, noise=ds.sigma, full=True)


def test_time_beside_projected_axes_gets_a_warning():
    cube = xr.DataArray(noisy(60).reshape(3, 4, 5), {"time": TIME[:3]}, ("time", "y", "x"))
    with pytest.warns(xs.SmoothWarning, match=r"dim=\['y', 'x'\]"):
        found = cube.smooth.dct(smoothing=1)
    assert_allclose(found, cube.smooth.dct(cube.dims, smoothing=1))


DECLARED = {
    "float32 fill": (-3.4e38, {"_FillValue": -3.4e38}),
    "fill of few digits": (np.finfo("f4").min, {"nodata": -3.4e38}),
    "nodata": (-9999, {"nodata": -9999}),
    "nodata as text": (-99.9, {"nodata": "-99.9"}),
    "two fills": (-1, {"_FillValue": -9999, "missing_value": [-2, -1]}),
    "range": (-9999, {"valid_range": [0, 100]}),
    "least": (-1, {"valid_min": 0}),
    "greatest": (999, {"valid_max": np.float32(20)}),
}


@pytest.mark.parametrize("kind", DECLARED)
def test_declared_missing_values_are_gaps_in_every_method(kind):
    fill, attrs = DECLARED[kind]
    clean = hourly((5 + noisy()).astype("f4"))
    clean[[0, 40]] = np.nan
    given = clean.fillna(np.float32(fill)).assign_attrs(attrs)
    place = {"x": ("time", np.arange(96) % 10), "z": ("time", np.arange(96) // 10)}
    for smooth in (
        *along("time", "12h").values(),
        xs.flag_spikes,
        xs.structure_function,
        lambda obj: xs.lowpass(obj.assign_coords(place), ["x", "z"], cutoff=6),
    ):
        xr.testing.assert_identical(smooth(given), smooth(clean))
    with computes(0):
        lazy = xs.spline(given.chunk(30), cutoff="12h")
    xr.testing.assert_identical(lazy.compute(), xs.spline(clean, cutoff="12h"))


def test_declared_missing_positions_and_noise():
    ds = contiguous((40,)).assign(sigma=("obs", np.full(40, 100.0)))
    clean = ds.assign(lat=ds.lat.where(ds.obs != 5), sigma=ds.sigma.where(ds.obs != 9))
    given = clean.assign(
        lat=clean.lat.fillna(-88).assign_attrs(nodata=-88),
        sigma=clean.sigma.fillna(1e-3).assign_attrs(valid_min=1),
        lon=clean.lon.assign_attrs(valid_range=[400 / 3, 360]),  # The other convention.
    )
    found, expected = (each.smooth.track(noise="sigma", cutoff="6h") for each in (given, clean))
    assert_allclose(found.vn, expected.vn)


@pytest.mark.parametrize("decode", [True, False])
@pytest.mark.parametrize(
    ("limits", "scale"),
    [
        (np.array([-500, 500], "i2"), 0.01),
        (np.array([-500, 500], "i2"), -0.01),
        (np.array([-500, 500], "f4"), 0.01),
        (np.array([275, 285], "f4"), 0.01),  # Unpacked, against the conventions.
    ],
)
def test_the_range_of_a_packed_file(limits, scale, decode, tmp_path):
    values = (280 + noisy()).round(2)
    values[[10, 20, 30]] = 285, 285.01, 270
    packing = {"dtype": "i2", "scale_factor": scale, "add_offset": 280.0, "_FillValue": -32768}
    hourly(values, valid_range=limits).to_netcdf(tmp_path / "in.nc", encoding={"y": packing})
    given = xr.load_dataarray(tmp_path / "in.nc", mask_and_scale=decode)
    values[[20, 30]] = np.nan
    assert_allclose(given.smooth.spline(cutoff="9h"), hourly(values).smooth.spline(cutoff="9h"))


@pytest.mark.parametrize("lazy", [False, True])
def test_a_range_that_would_remove_most_of_the_data_is_ignored(lazy):
    kelvin = hourly(280 + noisy(), valid_range=[-2, 40])
    with pytest.warns(xs.SmoothWarning, match="100% of 'y' .* ignored"):
        found = (kelvin.chunk(20) if lazy else kelvin).smooth.spline(cutoff="9h").compute()
    assert_allclose(found, kelvin.drop_attrs().smooth.spline(cutoff="9h"))
    with pytest.warns(xs.SmoothWarning, match="counted as missing"):
        hourly(noisy(), valid_min=0).smooth.spline(cutoff="9h")


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("start", [340.0, 10.0])
def test_a_stand_in_is_no_direction(start, lazy):
    truth = (start + np.arange(48)) % 360
    given = hourly(truth.copy(), "wdir", units="degree", valid_range=[0, 360])
    given[[5, 30]] = -99
    with computes(0):
        found = (given.chunk(10) if lazy else given).smooth.spline(cutoff="6h")
    assert degrees_off(found, truth) < 1e-6


@pytest.mark.parametrize(("start", "limits"), [(-9, [0, 360]), (140, [-180, 180])])
def test_angles_in_the_other_convention_are_kept(start, limits):
    plain = hourly(start + np.arange(48) + noisy(48), "wdir", units="degree")
    found = plain.assign_attrs(valid_range=limits).smooth.spline(cutoff="6h")
    assert degrees_off(found, plain.smooth.spline(cutoff="6h")) < 1e-9


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("limits", [[-3000, 3000], [-100, 21]])
def test_a_range_whose_packing_is_lost(limits, lazy):
    given = hourly(20 + noisy(), valid_range=np.array(limits, "i2"))
    with pytest.warns(xs.SmoothWarning, match="packed numbers"):
        (given.chunk(40) if lazy else given).smooth.spline(cutoff="9h").compute()
    given.copy(data=given.values.round()).smooth.spline(cutoff="9h")


def test_data_with_codes_among_them_or_only_an_offset():
    clean = hourly(50 + 10 * noisy()).round()
    ice = {"standard_name": "sea_ice_area_fraction", "units": "%", "flag_values": [251, 254]}
    ds = xr.Dataset({"depth": (clean - 40).astype("i2").assign_attrs(add_offset=40.0)})
    ds["ice"] = clean.where(clean.time != TIME[9], 254).assign_attrs(ice)
    fit = ds.smooth.spline(cutoff="9h")
    assert_allclose(fit.depth, clean.smooth.spline(cutoff="9h"), rtol=1e-6)
    assert_allclose(fit.ice, clean.where(ds.ice < 254).smooth.spline(cutoff="9h"))
