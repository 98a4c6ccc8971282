"""Longitudes: on narrow grids, across the dateline, and in other units."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xsmooth as xs
from tests.reading.cases import METHODS, along, noisy
from tests.tracks.layouts import contiguous

METRES = 111_195.08


def in_radians(obj, names=("lon", "lat")):
    for name in names:
        obj = obj.assign_coords({name: np.radians(obj[name]).assign_attrs(units="radian")})
    return obj


@pytest.mark.parametrize("step", [1 / 24, 1e-3, 1e-5])
@pytest.mark.parametrize("west", [10.0, 180 - 2e-4, -1e-4])
@pytest.mark.parametrize("method", ["dct", "lowpass"])
def test_a_narrow_grid_halves_a_wave_at_the_cutoff(step, west, method):
    lon, lat = west + step * np.arange(48), step * np.arange(-2, 3)
    wave = np.tile(np.cos(2 * np.pi * (np.arange(48) + 0.5) / 24), (5, 1))
    field = xr.DataArray(wave, {"lat": lat, "lon": (lon + 180) % 360 - 180})
    fit = field.smooth(["lat", "lon"], method, cutoff=f"{24 * step * METRES}m")
    assert_allclose(fit, wave / 2, atol=1e-3)


def test_a_narrow_grid_keeps_its_mask_even_in_float32():
    lon = (100 + 5e-6 * np.arange(40)).astype("f4")  # Neighbours round to one number.
    field = xr.DataArray(
        np.tile(np.arange(40) // 20, (4, 1)) * 1.0, {"lat": np.arange(4) * 5e-6, "lon": lon}
    )
    sea = np.tile(np.arange(40) != 20, (4, 1))
    assert_allclose(field.smooth.dct(smoothing=100, mask=sea), field.where(sea), atol=1e-6)


def test_stations_metres_apart_are_filtered_as_on_a_plane():
    east, north = np.random.default_rng(0).uniform(0, 100, (2, 300))
    values = np.sin(east / 15) + north / 50
    flat = xr.DataArray(values, {"e": ("s", east), "n": ("s", north)}, "s")
    globe = flat.assign_coords(lon=("s", 20 + east / METRES), lat=("s", north / METRES))
    found = globe.smooth.lowpass(["lon", "lat"], cutoff="50m")
    assert_allclose(found, flat.smooth.lowpass(["e", "n"], cutoff=50), atol=0.01)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("west", "start"), [(160, -180), (-20, 0)])
def test_an_axis_across_its_seam(method, west, start):
    plain = xr.DataArray(noisy(41), {"lon": west + np.arange(41.0)})
    cut = plain.assign_coords(lon=(plain.lon - start) % 360 + start)
    smooth = along("lon", 15)[method]
    assert_allclose(smooth(cut), smooth(plain), atol=1e-9)
    assert_allclose(smooth(cut.sortby("lon")).sel(lon=cut.lon), smooth(plain), atol=1e-9)
    if method != "dct":
        fine, wanted = smooth(cut, at=0.5), [cut.lon[30].item() + 0.1, west + 1.3]
        assert_allclose(fine, smooth(plain, at=0.5), atol=1e-9)
        assert_array_equal(fine.lon[::2], cut.lon)
        assert_allclose(smooth(cut, at=wanted), smooth(plain, at=[west + 30.1, west + 1.3]))
        assert smooth(cut, at=wanted).lon.values.tolist() == wanted


def test_lags_and_spikes_along_an_axis_across_the_dateline():
    plain = xr.DataArray(np.arange(41) / 5, {"lon": 160 + np.arange(41.0)})
    cut = plain.assign_coords(lon=(plain.lon + 180) % 360 - 180)
    assert_allclose(xs.structure_function(cut), xs.structure_function(plain))
    assert not xs.flag_spikes(cut, threshold=1).any()


@pytest.mark.parametrize("options", [{}, {"derivative": {"lon": 1}}, {"upsample": 2}], ids=str)
def test_a_grid_in_radians(options):
    field = xs.synthetic.anomalies(1, step=20).anomaly
    found = in_radians(field).smooth.dct(cutoff="6000km", **options)
    expected = field.smooth.dct(cutoff="6000km", **options)
    assert_allclose(found, expected, rtol=1e-6, atol=1e-9 * float(abs(expected).max()))
    assert_allclose(np.degrees(found.lat), expected.lat, atol=1e-9)


def test_points_in_radians():
    rng = np.random.default_rng(0)
    lon, lat = rng.uniform(-40, 40, (2, 300))
    values = xr.DataArray(np.cos(lat / 20), {"lon": ("cell", lon), "lat": ("cell", lat)}, "cell")
    found = in_radians(values).smooth.lowpass(["lon", "lat"], cutoff="2000km")
    assert_allclose(found, values.smooth.lowpass(["lon", "lat"], cutoff="2000km"), atol=1e-8)


@pytest.mark.parametrize(("unit", "factor"), [("radians", np.pi / 180), ("degrees_west", -1)])
def test_a_track_in_other_units(unit, factor):
    ds = contiguous((40,), release=(179.99, 30))
    other = ds.assign(lon=(ds.lon * factor).assign_attrs(units=unit))
    found, expected = other.smooth.track(cutoff="6h"), ds.smooth.track(cutoff="6h")
    assert_allclose(found.ve, expected.ve, atol=1e-9)
    assert_allclose(found.lon / factor, expected.lon, atol=1e-9)
    assert_array_equal(other.smooth.flag_positions(0.5), ds.smooth.flag_positions(0.5))
    alone = other.lon.smooth.spline("time", cutoff="6h") / factor
    assert_allclose(alone, ds.lon.smooth.spline("time", cutoff="6h"), atol=1e-9)


def test_a_longitude_in_metres_is_no_angle():
    values = xr.DataArray(500 * np.arange(20.0), dims="t", name="long", attrs={"units": "m"})
    assert_allclose(values.smooth.spline(cutoff=5), values, atol=1e-6)
    ds = contiguous((20,))
    with pytest.raises(ValueError, match="x= and y="):
        ds.assign(lon=ds.lon.assign_attrs(units="km")).smooth.track()


@pytest.mark.parametrize("last", [350, 360])
def test_positions_on_a_global_axis_in_either_convention(last):
    lon = np.arange(0.0, last + 1, 10)
    fit = xr.DataArray(lon / 10, {"lon": lon}).smooth.spline(cutoff=30, at=[-90, 270, last])
    assert_allclose(fit, [27, 27, last / 10])
    assert fit.lon.values.tolist() == [-90, 270, last]


@pytest.mark.parametrize("step", ["2deg", "200km", 2])
def test_a_step_among_points_in_radians(step):
    lon, lat = np.random.default_rng(0).uniform(1, 9, (2, 40))
    values = xr.DataArray(lon + lat, {"lon": ("cell", lon), "lat": ("cell", lat)}, "cell")
    found, expected = (
        each.smooth.lowpass(["lon", "lat"], cutoff=8, at={"lon": step, "lat": step})
        for each in (in_radians(values), values)
    )
    assert_allclose(found, expected, atol=1e-6)
    assert_allclose(np.degrees(found.lon), expected.lon)


def test_a_finer_grid_keeps_its_convention_and_no_stale_steps():
    crs = xr.Variable((), 0, {"GeoTransform": "357.5 1 0 -0.5 0 1"})
    coords = {"lat": [0.0, 1], "lon": [358.0, 359, 0, 1], "crs": crs}
    field = xr.DataArray(np.ones((2, 4)), coords, ("lat", "lon"))
    fine = field.smooth.dct(smoothing=1, upsample=2)
    assert_allclose(fine.lon, (357.75 + np.arange(8) / 2) % 360)
    assert not fine.crs.attrs
    assert field.smooth.dct(smoothing=1).crs.attrs == field.crs.attrs != {}
    track = contiguous((20,)).assign_attrs(time_coverage_resolution="PT1H")
    assert "time_coverage_resolution" not in track.smooth.track(cutoff="6h", at="3h").attrs
    assert "time_coverage_resolution" in track.attrs
