"""Which variable is the position or the id, and which map the positions are on."""

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xsmooth as xs

T = np.arange(60)
OPTIONS = {"smoothing": 1.0, "robust": False}


def turning():
    """A vehicle that turns right by three degrees a second, from north-east."""
    course = 45.0 + 3 * T
    place = 1e-4 * np.cumsum(np.exp(1j * np.radians(course)))
    columns = {"time": pd.to_datetime(T, unit="s"), "lat": place.real, "lon": place.imag}
    return pd.DataFrame(columns | {"track": course})


def test_a_standard_name_outranks_a_larger_array():
    ds = turning().drop(columns="track").to_xarray().rename(lon="a", lat="b")
    ds.a.attrs["standard_name"], ds.b.attrs["standard_name"] = "longitude", "latitude"
    chart = ds.assign(lon=("node", np.zeros(99)), lat=("node", np.zeros(99)))
    assert_allclose(xs.track(chart, **OPTIONS).ve, xs.track(ds, **OPTIONS).ve)


def test_the_place_of_a_deployment_is_not_the_track():
    ds = xs.synthetic.drifters(2, 30)
    bare = ds.assign(lon=ds.lon.drop_attrs(), start=("traj", [1.0, 2], ds.lon.attrs))
    assert_allclose(xs.track(bare, **OPTIONS).ve, xs.track(ds, **OPTIONS).ve)


@pytest.mark.parametrize("rounding", [0.7, 15])
def test_a_course_called_track_divides_nothing(rounding):
    table = turning()
    table["track"] = rounding * np.round(table.track / rounding)
    assert xs.track(table, **OPTIONS).smooth_status.size == 1


def test_aircraft_are_told_apart_unless_their_flights_are():
    table = pd.concat([turning().assign(icao24=name) for name in ("4b1803", "a0f1bb")])
    assert xs.track(table, **OPTIONS).traj.values.tolist() == ["4b1803", "a0f1bb"]
    later = table.assign(time=table.time + pd.Timedelta("1D"))
    flights = pd.concat([table, later]).assign(flight_id=np.repeat(range(4), len(T)))
    assert xs.track(flights, **OPTIONS).sizes["traj"] == 4


def test_ids_with_other_spaces_inside_stay_apart_with_a_warning():
    table = pd.concat([turning().assign(id=name) for name in ("AB 1", "AB1")])
    with pytest.warns(xs.SmoothWarning, match="white space.*two series"):
        assert xs.track(table, **OPTIONS).sizes["traj"] == 2


def on_map(mapping):
    xy = {"x": ("t", 4e5 + 3.0 * T, {"units": "m"}), "y": ("t", -9e5 + 0.0 * T, {"units": "m"})}
    ds = xr.Dataset(xy, {"t": pd.to_datetime(T, unit="s"), "crs": ((), 0, mapping)})
    return xs.track(ds, x="x", y="y", **OPTIONS)


@pytest.mark.parametrize("epsg", [3413, 32631])
def test_the_parameters_of_a_projection_go_by_their_general_names(epsg):
    mapping = pyproj.CRS(epsg).to_cf()
    general = {
        "straight_vertical_longitude_from_pole": "longitude_of_projection_origin",
        "longitude_of_central_meridian": "longitude_of_projection_origin",
        "scale_factor_at_central_meridian": "scale_factor_at_projection_origin",
    }
    renamed = {general.get(key, key): mapping[key] for key in mapping if key != "crs_wkt"}
    assert_allclose(on_map(renamed).ve, on_map(mapping).ve, rtol=1e-7)


def test_a_local_system_is_a_plane():
    wkt = 'LOCAL_CS["tank",LOCAL_DATUM["corner",0],UNIT["metre",1],AXIS["X",EAST],AXIS["Y",NORTH]]'
    assert_allclose(on_map({"crs_wkt": wkt}).ve, 3, rtol=1e-6)
