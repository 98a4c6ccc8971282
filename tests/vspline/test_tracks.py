"""Tracks with measured velocities."""

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr

import xsmooth as xs
from tests.helpers import computes, rms
from xsmooth.core.status import SmoothWarning

GEOD = pyproj.Geod(ellps="WGS84")
KNOT = 1852 / 3600
PLANE = {"x": "x", "y": "y", "velocity": ("u", "v")}


def read(path):
    return pd.read_csv(path, parse_dates=["time"]).set_index("time").to_xarray()


def metres(first, second):
    return GEOD.inv(first.lon.values, first.lat.values, second.lon.values, second.lat.values)[2]


def voyage(lon, lat, course, size=120):
    """A fix a minute along a geodesic at 10 m/s, with 30 m of noise; and the truth."""
    rng, seconds = np.random.default_rng(0), 60 * np.arange(size)
    lon, lat, back = GEOD.fwd(*np.tile([[lon], [lat], [course]], size), 10.0 * seconds)
    time = {"time": np.datetime64("2020-01-01") + seconds.astype("m8[s]")}
    truth = xr.Dataset({"lon": ("time", lon), "lat": ("time", lat)}, time)
    lon, lat, _ = GEOD.fwd(lon, lat, rng.uniform(0, 360, size), rng.rayleigh(30, size))
    columns = {"lon": lon, "lat": lat, "sog": rng.normal(10, 0.01, size), "cog": back + 180}
    return xr.Dataset({name: ("time", each) for name, each in columns.items()}, time), truth


def stop_and_go():
    """Drive, stand from 200 to 400 s, and drive on."""
    rng, t = np.random.default_rng(0), np.arange(600.0)
    speed, heading = 3 * np.clip((abs(t - 300) - 100) / 10, 0, 1), 2 * np.sin(t / 30)
    velocity = speed * np.array([np.sin(heading), np.cos(heading)])
    position = velocity.cumsum(axis=1) - velocity / 2
    columns = [*rng.normal(position, 2), *rng.normal(velocity, 0.1)]
    ds = xr.Dataset({name: ("time", x) for name, x in zip("xyuv", columns, strict=True)})
    return ds.assign_coords(time=("time", t, {"units": "s"})), position[:, 300]


def read_flight(data):
    return read(data / "tracks" / "uav_speed_heading.csv").rename(longitude="lon", latitude="lat")


def flight_error(ds, first, **options):
    """Keep every fifth fix, and give the RMS error at the others."""
    is_shown = np.arange(ds.time.size) % 5 == first
    shown, hidden = ds.isel(time=is_shown), ds.isel(time=~is_shown)
    return rms(metres(xs.track(shown, at=hidden.time, **options), hidden))


def roughest_step(ship):
    """The most that a northward step of 2 s differs from the log's, in metres."""
    logged = 2 * KNOT * ship.speed_knots * np.cos(np.radians(ship.course))
    return float(abs(111_200 * ship.lat.diff("time") - logged).max())


def test_velocities_fill_the_gaps_of_a_flight(data):
    ds = read_flight(data)
    error = flight_error(ds, 0, speed="speed", course="heading")
    assert error < 0.75 * flight_error(ds, 0, robust=False)


def test_a_staircase_goes_and_unmarked_knots_are_noticed(data):
    ds = read(data / "tracks" / "ship_speed_course.csv")
    with pytest.warns(SmoothWarning, match="0.51. times as fast"):
        xs.track(ds, speed="speed_knots", course="course")
    ds.speed_knots.attrs["units"] = "knots"
    fit = xs.track(ds, speed="speed_knots", course="course")
    assert roughest_step(ds) > 18
    assert roughest_step(fit) < 0.5
    assert rms(metres(fit, ds)) < 9


@pytest.mark.parametrize("start", [(179.7, 10, 80), (20, 89.7, 5)])
def test_the_dateline_and_a_pole_are_crossed_without_their_positions(start):
    ds, truth = voyage(*start)
    ds.lon[40:70], ds.sog[[5, 90]] = np.nan, np.nan
    fit = xs.track(ds, speed="sog", course="cog", full=True)
    assert rms(metres(fit, truth)) < 15
    np.testing.assert_allclose(np.hypot(fit.ve, fit.vn), 10, atol=0.1)
    assert fit.smooth_noise == pytest.approx(30, rel=0.2)


def test_components_units_and_map_coordinates_agree():
    ds, _ = voyage(-70, 40, 30)
    fixed = {"smoothing": 1e9, "velocity_weight": 1e6}
    expected = xs.track(ds, speed="sog", course="cog", **fixed)
    pair = [
        (3.6 * ds.sog * f(np.radians(ds.cog))).assign_attrs(units="km/h") for f in (np.sin, np.cos)
    ]
    assert metres(xs.track(ds, velocity=pair, **fixed), expected).max() < 1e-6
    x, y = pyproj.Proj("EPSG:32618")(ds.lon, ds.lat)
    mapped = ds.assign(x=("time", x), y=("time", y))
    fit = xs.track(mapped, x="x", y="y", crs="EPSG:32618", velocity=pair, **fixed)
    np.testing.assert_allclose(fit.ve, expected.ve, atol=1e-6)


def test_a_course_that_is_not_available_drops_only_the_velocity():
    ds, truth = voyage(0, 0, 45)
    ds.cog[7] = 511
    with pytest.warns(SmoothWarning, match="1 sample"):
        fit = xs.track(ds, speed="sog", course="cog", max_speed=30, full=True)
    assert fit.smooth_weight[7] == 1
    assert rms(metres(fit, truth)) < 10


@pytest.mark.parametrize("adaptive", [None, "speed"])
@pytest.mark.parametrize("logs_at_rest", [True, False])
def test_standing_still_gives_a_still_track(adaptive, logs_at_rest):
    ds, place = stop_and_go()
    logged = ds if logs_at_rest else ds.isel(time=abs(ds.time - 300) > 108)
    fit = xs.track(logged, at=np.arange(200.0, 401), adaptive=adaptive, **PLANE)
    travelled = np.hypot(fit.x.diff("time"), fit.y.diff("time")).sum()
    chord = np.hypot(fit.x[-1] - fit.x[0], fit.y[-1] - fit.y[0])
    assert travelled < (20 if logs_at_rest else 1.05 * chord)
    assert np.hypot(fit.x - place[0], fit.y - place[1]).max() < (1.5 if logs_at_rest else 15)


def test_the_axes_of_a_track_share_their_stiffness():
    ds, _ = stop_and_go()
    turned = ds.assign(x=0.6 * ds.x + 0.8 * ds.y, y=0.6 * ds.y - 0.8 * ds.x)
    turned = turned.assign(u=0.6 * ds.u + 0.8 * ds.v, v=0.6 * ds.v - 0.8 * ds.u)
    options = {"adaptive": "displacement", "smoothing": 10, "velocity_weight": 100, "robust": False}
    first, second = (xs.track(each, **options, **PLANE) for each in (ds, turned))
    np.testing.assert_allclose(second.x, 0.6 * first.x + 0.8 * first.y, atol=1e-8)


def test_a_lazy_table_of_tracks_equals_each_alone():
    tracks = [voyage(10 * k, 20, 90, size=50)[0] for k in range(3)]
    table = xr.concat(tracks, "time").rename_dims(time="obs").reset_index("time")
    ids = xr.DataArray(np.repeat([0, 1, 2], 50), dims="obs")
    with computes(0):
        lazy = xs.track(table.chunk(obs=40).assign(id=ids), speed="sog", course="cog")
    alone = xs.track(tracks[2], speed="sog", course="cog")
    assert metres(lazy.isel(obs=slice(100, None)), alone).max() < 1e-4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"speed": "sog"}, "go together"),
        ({"velocity": "sog"}, "must be a pair"),
        ({"velocity": ("sog", "sog"), "speed": "sog"}, "conflict"),
        ({"speed": xr.DataArray(1.0, attrs={"units": "K"}), "course": "cog"}, "no known speed"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        xs.track(voyage(0, 0, 0)[0], **options)
