"""Projected tracks move towards true north, and results keep their grid mapping."""

import netCDF4
import numpy as np
import pyproj
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xsmooth as xs
from tests.reading.cases import COUNT, northward

POLAR = pyproj.CRS(3413).to_cf()
POLE = {
    "grid_mapping_name": "rotated_latitude_longitude",
    "grid_north_pole_latitude": 39.25,
    "grid_north_pole_longitude": -162.0,
}


def assert_goes_north(ds, **options):
    fit = ds.smooth.track(cutoff="6h", **options)
    assert_allclose([fit.ve[30], fit.vn[30]], [0, 0.5], atol=2e-3)
    assert_allclose(fit.x, ds.x, atol=1e-3 * np.ptp(ds.y.values))
    return fit


@pytest.mark.parametrize("place", ["x", "data", "encoding", "extended", "global", "alone"])
def test_a_grid_mapping_wherever_it_is_named(place):
    ds = northward(3413, 45, 80, units="m").set_coords(["x", "y"])
    ds = ds.assign(crs=((), 0, POLAR), sst=("time", np.ones(COUNT)))
    if place != "alone":
        ds["datum"] = ((), 0, pyproj.CRS(3031).to_cf())
    holder = {"x": ds.x.attrs, "encoding": ds.sst.encoding, "global": ds.attrs, "alone": {}}
    link = "datum: lat lon crs: x y" if place == "extended" else "crs"
    holder.get(place, ds.sst.attrs)["grid_mapping"] = link
    fit = assert_goes_north(ds, x="x", y="y")
    assert fit.sst.attrs == ds.sst.attrs
    assert fit.sst.encoding == ds.sst.encoding
    assert_goes_north(ds)


def test_a_mapping_that_is_absent_or_in_doubt():
    ds = northward(3413, 45, 80, units="m", grid_mapping="crs")
    with pytest.warns(xs.SmoothWarning, match="'crs' is not in the Dataset"):
        ds.smooth.track(x="x", y="y")
    ds = northward(3413, 45, 80).assign(a=((), 0, POLAR), b=((), 0, pyproj.CRS(3031).to_cf()))
    with pytest.raises(ValueError, match="give crs="):
        ds.smooth.track(x="x", y="y")


@pytest.mark.parametrize("from_zero", [False, True])
def test_a_rotated_pole(from_zero):
    crs = pyproj.CRS.from_cf(POLE)
    ds = northward(crs, -20, 65, units="degrees")
    ds["x"] = ds.x + 360 * from_zero
    assert_goes_north(ds, x="x", y="y", crs=crs)
    ds.x.attrs |= {"standard_name": "grid_longitude", "grid_mapping": "pole"}
    ds.y.attrs["standard_name"] = "grid_latitude"
    assert_goes_north(ds.assign(pole=((), 0, POLE)))
    assert_goes_north(ds.assign(pole=((), 0, POLE)), lon="x", lat="y")


def test_offsets_are_in_the_unit_of_the_coordinates():
    mapping = pyproj.CRS(32733).to_cf()
    kilometres = {key: mapping[key] / 1000 for key in ("false_easting", "false_northing")}
    ds = northward(32733, 17.9, -70) / 1000
    ds.x.attrs["units"] = ds.y.attrs["units"] = "km"
    assert_goes_north(ds.assign(crs=((), 0, mapping | kilometres)), x="x", y="y")
    del mapping["crs_wkt"], mapping["projected_crs_name"]
    assert_goes_north(ds.assign(crs=((), 0, mapping | kilometres)), x="x", y="y")


@pytest.mark.parametrize("crs", [27572, 4807, 2263, "EPSG:27700+5701"])
def test_datums_in_grads_and_maps_in_feet(crs):
    lon, lat = (-74, 40) if crs == 2263 else (1, 50)
    assert_goes_north(northward(crs, lon, lat), x="x", y="y", crs=crs)


@pytest.mark.parametrize("decode_coords", [True, "all"])
@pytest.mark.parametrize(
    "call",
    [
        lambda ds: ds.smooth.dct(["y", "x"], smoothing=1, full=True, upsample=2),
        lambda ds: ds.smooth.spline("x", smoothing=1, full=True, at=0.5),
        lambda ds: ds.smooth.lowpass(["y", "x"], cutoff=4, full=True),
        lambda ds: ds.smooth.flag_spikes("x", threshold=2),
    ],
)
def test_a_result_keeps_its_grid_mapping(call, decode_coords, tmp_path):
    field = (("y", "x"), np.eye(8), {"grid_mapping": "crs"})
    xr.Dataset({"a": field, "crs": ((), 0, POLAR)}).to_netcdf(tmp_path / "in.nc")
    call(xr.load_dataset(tmp_path / "in.nc", decode_coords=decode_coords)).to_netcdf(
        tmp_path / "out.nc"
    )
    with netCDF4.Dataset(tmp_path / "out.nc") as file:
        assert {each.grid_mapping for each in file.variables.values() if each.ndim == 2} == {"crs"}
        assert file["crs"].grid_mapping_name == "polar_stereographic"


@pytest.mark.parametrize("crs", [pyproj.CRS.from_cf(POLE), pyproj.CRS(4807)], ids=["pole", "grads"])
def test_a_mapping_of_what_is_only_called_a_longitude(crs):
    ds = northward(crs, -5, 48).assign(crs=((), 0, crs.to_cf()))
    ds["sst"] = ("time", np.ones(COUNT), {"grid_mapping": "crs"})
    with pytest.warns(xs.SmoothWarning, match="taken as a true longitude"):
        ds.rename(x="lon", y="lat").smooth.track(cutoff="6h")
    fits = [ds.rename(x="rlon", y="rlat").smooth.track(cutoff="6h", lon="rlon", lat="rlat")]
    ds.x.attrs["grid_mapping"] = "crs"
    fits.append(ds.rename(x="lon", y="lat").smooth.track(cutoff="6h"))
    assert_allclose([[fit.ve[30], fit.vn[30]] for fit in fits], [[0, 0.5]] * 2, atol=2e-3)


def test_a_geographic_crs_finds_longitude_and_latitude():
    fit = northward(4326, 5, 48).rename(x="lon", y="lat").smooth.track(cutoff="6h", crs=4326)
    assert fit.vn[30] == pytest.approx(0.5, abs=2e-3)


@pytest.mark.parametrize(
    ("unit", "feet"),
    [("US survey foot", 1), ("0.3048006096012192 metre", 1), ("100 km", 1e5 * 3937 / 1200)],
)
def test_lengths_as_files_spell_them(unit, feet):
    ds = northward(2263, -74, 40) / feet
    ds.x.attrs["units"] = ds.y.attrs["units"] = unit
    assert_goes_north(ds, x="x", y="y", crs=2263)


@pytest.mark.parametrize(
    ("names", "options", "message"),
    [
        (("lon_rad", "lat"), {}, "not converted from rad"),
        (("Longitude (W)", "lat"), {}, "not converted from degrees_W"),
        (("x (km)", "y"), {"x": "x (km)", "y": "y"}, "not converted from km"),
        (("lon", "lat"), {"x": "lon", "y": "lat"}, "taken for a length"),
    ],
)
def test_a_name_that_suggests_other_units_gets_a_warning(names, options, message):
    ds = northward(4326, 1, 1).rename(x=names[0], y=names[1])
    with pytest.warns(xs.SmoothWarning, match=message):
        ds.smooth.track(cutoff="6h", **options)
