"""The low-pass filter on scattered points and on grids."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.interpolate import NearestNDInterpolator
from scipy.spatial import Delaunay

import xsmooth as xs
from examples.stations import read_temperatures
from tests.helpers import assert_saves, computes, rms
from xsmooth.core.numerics.takahashi import Probes
from xsmooth.core.space.lowpass.band import Band
from xsmooth.core.status import SmoothWarning

XY, LONLAT = ["x", "y"], ["lon", "lat"]
RADIUS = 6_371_008.8


def points(values, **coords):
    return xr.DataArray(values, {name: ("p", x) for name, x in coords.items()}, "p", name="u")


def field(size=300, seed=0):
    rng = np.random.default_rng(seed)
    x, y = rng.uniform(size=(2, size))
    return points(np.sin(3 * x) + y + rng.normal(0, 0.1, size), x=x, y=y)


def globe(size):
    lon, sine = np.random.default_rng(0).uniform([[-180], [-1]], [[180], [1]], (2, size))
    return lon, np.degrees(np.arcsin(sine))


def towards(lon, lat, centre):
    """The cosine of the arc to a centre."""
    lon, lat, (lon0, lat0) = np.radians(lon), np.radians(lat), np.radians(centre)
    return np.sin(lat) * np.sin(lat0) + np.cos(lat) * np.cos(lat0) * np.cos(lon - lon0)


def gain(wave, inside, **options):
    filtered = xs.lowpass(wave, list(wave.coords), **options)
    return float((filtered * wave)[inside].sum() / (wave**2)[inside].sum())


@pytest.mark.parametrize("order", [2, 4])
@pytest.mark.parametrize("wavenumbers", [(1, 0), (0.6, 0.8), (0.5, 0), (1.3, 0.5)])
def test_gain_follows_eq_22(order, wavenumbers):
    x, y = np.random.default_rng(0).uniform(-2.5, 2.5, (2, 4000))
    wave = points(np.sin(2 * np.pi * (wavenumbers[0] * x + wavenumbers[1] * y)), x=x, y=y)
    found = gain(wave, np.maximum(abs(x), abs(y)) < 1.5, cutoff=1, order=order)
    assert found == pytest.approx(1 / (1 + np.power(wavenumbers, order).sum() ** 2), abs=0.03)


def test_cutoff_holds_where_points_are_ten_times_denser():
    rng = np.random.default_rng(0)
    x, y = np.r_[rng.uniform(-5, 0, 1500), rng.uniform(0, 5, 15000)], rng.uniform(-2, 2, 16500)
    wave = points(np.sin(2 * np.pi * y), x=x, y=y)
    for middle in -2.5, 2.5:
        assert gain(wave, np.hypot(x - middle, y) < 1.2, cutoff=1) == pytest.approx(0.5, abs=0.04)


def test_gain_in_three_dimensions_with_a_cutoff_for_each():
    x, y, z = np.random.default_rng(0).uniform(-1.5, 1.5, (3, 5000))
    wave = points(np.sin(2 * np.pi * (x + 2 * y + 2 * z) / 3), x=x, y=y, z=100 * z)
    found = gain(wave, np.abs([x, y, z]).max(axis=0) < 0.8, cutoff={"x": 1, "y": 1, "z": 100})
    assert found == pytest.approx(0.5, abs=0.03)


@pytest.mark.parametrize("centre", [(0, 90), (180, 0), (40, -50)])
@pytest.mark.parametrize(("radius", "order"), [(180, 2), (65, 2), (65, 4)])
def test_gain_on_the_sphere_is_the_same_at_a_pole_and_the_dateline(centre, radius, order):
    lon, lat = globe(8000)
    kept = towards(lon, lat, centre) >= np.cos(np.radians(radius))
    cosine = towards(lon[kept], lat[kept], centre)
    wave = points(np.polynomial.Legendre.basis(12)(cosine), lon=lon[kept], lat=lat[kept])
    cutoff = f"{2 * np.pi * RADIUS / np.sqrt(12 * 13)}m"
    assert gain(wave, cosine > 0.85, cutoff=cutoff, order=order) == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize("radius", [180, 50])
def test_derivatives_on_the_sphere_point_east_and_north(radius):
    lon, lat = globe(3000)
    kept = towards(lon, lat, (170, 70)) >= np.cos(np.radians(radius))
    u = points(towards(lon, lat, (0, 0)), lon=lon, lat=lat)[kept].assign_attrs(units="K")
    at = {"lat": [50.0, 80, 90], "lon": [150.0, -170, 200]}
    east, north = (xs.lowpass(u, LONLAT, cutoff=25, at=at, derivative={d: 1}) for d in LONLAT)
    assert east.units == "K m-1"
    lon, lat = np.radians(east.lon), np.radians(east.lat)
    assert abs(east * RADIUS + np.sin(lon)).max() < 0.02
    assert abs(north * RADIUS + np.sin(lat) * np.cos(lon)).max() < 0.02


def test_band_matches_dense_algebra():
    rng = np.random.default_rng(0)
    columns = rng.integers(0, 290, (2000, 1)) + rng.integers(0, 11, (2000, 4))
    probes, design = Probes(columns, rng.normal(size=columns.shape)), np.zeros((2000, 300))
    np.add.at(design, (np.arange(2000)[:, None], columns), probes.values)
    band, inverse = Band(300, 10), np.linalg.inv(design.T @ design)
    band.add_squares(probes, np.ones(2000))
    assert band.factorise()
    np.testing.assert_allclose(band.variances(probes), np.diag(design @ inverse @ design.T))
    root = band.colour(np.eye(300))
    np.testing.assert_allclose(root @ root.T, inverse, atol=1e-12)


@pytest.mark.parametrize(("size", "width"), [(1, 1), (3, 8), (50, 2), (201, 64), (400, 150)])
def test_variances_match_the_dense_inverse_for_any_band(size, width):
    rng = np.random.default_rng(0)
    start = rng.integers(size, size=(4 * size, 1))
    columns = np.minimum(start + rng.integers(width + 1, size=(4 * size, 3)), size - 1)
    probes, design = Probes(columns, rng.normal(size=columns.shape)), np.zeros((4 * size, size))
    np.add.at(design, (np.arange(4 * size)[:, None], columns), probes.values)
    band = Band(size, width)
    band.add_squares(probes, np.ones(4 * size))
    band.add_squares(Probes(np.arange(size)[:, None], np.ones((size, 1))), np.ones(size))
    assert band.factorise()
    inverse = np.linalg.inv(design.T @ design + np.eye(size))
    np.testing.assert_allclose(band.variances(probes), np.diag(design @ inverse @ design.T))


def test_errors_are_at_most_the_noise_when_points_leave_a_corner_empty():
    x, y, values = np.random.default_rng(0).random((3, 3000))
    fit = points(values, x=x, y=x * y).smooth.lowpass(["x", "y"], cutoff=0.03, noise=1, full=True)
    assert fit.u_stderr.notnull().all()
    assert fit.u_stderr.max() <= 1.001


@pytest.mark.parametrize(("layout", "order"), [("corner", 2), ("ring", 2), ("clusters", 4)])
def test_errors_match_the_filter_when_points_leave_much_of_their_box_empty(layout, order):
    """A variance for a noise of 1 is the diagonal of the matrix that filters the samples."""
    u, v = np.random.default_rng(0).random((2, 40))
    x, y = {
        "corner": (u, u * v),
        "ring": (np.cos(7 * u) / 2, np.sin(7 * u) / 2),
        "clusters": (u / 20 + (u > 0.5), v / 20 + (u > 0.5)),
    }[layout]
    impulses = xr.DataArray(np.eye(40), {"x": ("p", x), "y": ("p", y)}, ("k", "p"), name="u")
    fit = impulses.smooth.lowpass(["x", "y"], cutoff=0.04, order=order, noise=1, full=True)
    np.testing.assert_allclose(fit.u_stderr[0] ** 2, np.diag(fit.u), rtol=1e-4)


def test_posterior_agrees_with_the_filter_of_unit_vectors_and_with_draws():
    u = field(60)
    sigma = 0.1 + u.x
    hat = xs.lowpass(xr.DataArray(np.eye(60), u.coords, ["n", "p"]), XY, cutoff=0.7, noise=sigma)
    fit = xs.lowpass(u, XY, cutoff=0.7, noise=sigma, samples=1500, seed=0, full=True)
    np.testing.assert_allclose(fit.u_stderr, np.sqrt(np.diag(hat)) * sigma, rtol=1e-7)
    assert fit.u_n_eff == pytest.approx(60 / np.trace(hat))
    np.testing.assert_allclose(fit.u_samples.std("sample"), fit.u_stderr, rtol=0.08)


@pytest.mark.filterwarnings("ignore:.*OVERSHOOT")  # Far beyond the data, on purpose.
def test_planes_survive_and_the_hull_bounds_the_grid():
    u = field(40)
    plane, at = 3 + 2 * u.x - u.y, {"y": np.linspace(-1, 2, 31), "x": np.linspace(-1, 2, 41)}
    grid = xs.lowpass(plane, XY, cutoff=0.5, at=at, extrapolate=True)
    assert grid.dims == ("y", "x")
    assert abs(grid - (3 + 2 * grid.x - grid.y)).max() < 1e-6
    inside = Delaunay(np.c_[u.x, u.y]).find_simplex(np.dstack(np.meshgrid(at["x"], at["y"]))) >= 0
    np.testing.assert_array_equal(xs.lowpass(plane, XY, cutoff=0.5, at=at).notnull(), inside)
    near = xs.lowpass(plane, XY, cutoff=0.5, at=at, extrapolate=True, max_gap=0.4)
    distance = np.hypot(at["y"][:, None, None] - u.y.values, at["x"][:, None] - u.x.values)
    np.testing.assert_array_equal(near.notnull(), distance.min(axis=2) <= 0.2)
    slope = xs.lowpass(plane, XY, cutoff=0.5, derivative={"x": 1})
    np.testing.assert_allclose(slope, 2, rtol=1e-6)


def test_hull_on_the_sphere_crosses_the_dateline_and_holds_a_pole():
    u = points([1.0, 2, 3, 4], lon=[170, -170, 60, -60], lat=[60, 60, 70, 70])
    at = xr.Dataset({"lon": ("q", [180, 0, 180, 0]), "lat": ("q", [65, 90, 55, -80])})
    assert xs.lowpass(u, LONLAT, cutoff=20, at=at).notnull().values.tolist() == [1, 1, 0, 0]


def test_copies_count_once_and_missing_positions_are_skipped():
    u = field()
    lost = points([5.0, 5.0], x=[np.nan, 0.5], y=[0.5, np.inf])
    messy = xs.lowpass(xr.concat([u, u[:50], lost], "p"), XY, cutoff=0.5)
    np.testing.assert_allclose(messy[:300], xs.lowpass(u, XY, cutoff=0.5))
    assert messy[-2:].isnull().all()
    twice = xs.lowpass(xr.concat([u - 1, u + 1], "p"), XY, cutoff=0.5)
    np.testing.assert_allclose(twice[:300], messy[:300], atol=1e-8)


def test_few_points_and_impossible_values_give_a_status():
    nan, fill = np.nan, 9.969209968386869e36
    maps = [[nan, nan, nan], [nan, 2, nan], [1, fill, 3]]
    u = xr.DataArray(maps, {"x": ("p", [0, 1, 2]), "y": ("p", [0, 1, 2])}, ["n", "p"], name="u")
    with pytest.warns(SmoothWarning, match="1 sample of 'u'"):
        fit = xs.lowpass(u, XY, cutoff=3, robust=True, full=True)
    np.testing.assert_allclose(fit.u, [[nan] * 3, [nan, 2, nan], [1, 2, 3]], atol=1e-4)
    assert fit.u_status.values.tolist() == [1, 2, 18]


def test_robust_rejects_bad_stations():
    clean = field()
    u = clean.copy()
    u[:5] += [3, -3, 5, 1e6, 2]
    fit = xs.lowpass(u, XY, cutoff=0.5, robust=True, full=True)
    assert fit.u_outlier[:5].all()
    assert fit.u_n_outliers < 8
    assert rms(fit.u - xs.lowpass(clean, XY, cutoff=0.5)) < 0.01
    assert fit.u_noise == pytest.approx(0.1, rel=0.15)


@pytest.mark.parametrize("at", [None, {"y": 0.25, "x": [0.3, 0.6]}])
def test_lazy_equals_eager(at, tmp_path):
    u = field(80)
    stack = (u * xr.DataArray([1, 2, 3, 4], dims="time")).astype("float32")
    stack[:9, 2] = np.nan
    ds = xr.Dataset({"u": stack, "height": u.x.astype(int)})
    options = {"cutoff": 0.6, "at": at, "samples": 2, "seed": 3, "full": True}
    with computes(2 * bool(at)):
        lazy = ds.chunk(p=30, time=3).smooth.lowpass(XY, **options)
    eager = ds.smooth.lowpass(XY, **options)
    xr.testing.assert_allclose(lazy.compute(), eager)
    again = xs.lowpass(ds, XY, cutoff=eager.u_cutoff, noise=eager.u_noise, at=at, full=True)
    xr.testing.assert_allclose(again.u_stderr, eager.u_stderr)
    assert eager.u.dims == (("y", "x", "time") if at else ("p", "time"))
    assert eager.u.dtype == lazy.u.dtype == np.float32
    assert_saves(lazy, tmp_path)


def test_a_lazy_request_past_the_limit_is_refused_at_the_call():
    u = field()
    with computes(0), pytest.raises(ValueError, match="too short for the extent"):
        xs.lowpass(u.copy(data=u.chunk().data), XY, cutoff=1e-4)


def test_time_can_be_a_third_axis_beside_the_sphere():
    lon, lat = np.random.default_rng(0).uniform(0, 10, (2, 30))
    time = pd.date_range("2020-01-01", periods=40)
    values = np.sin(2 * np.pi * np.arange(40) / 10)[:, None] + 0 * lon
    u = xr.DataArray(values, {"time": time, "lon": ("p", lon), "lat": ("p", lat)}, ["time", "p"])
    fit = xs.lowpass(u, ["time", *LONLAT], cutoff={"time": "10D", "lat": "900km"})
    assert float(fit[10:30].std() / u[10:30].std()) == pytest.approx(0.5, abs=0.1)


def test_a_grid_goes_to_the_grid_solver():
    x = np.arange(64) + 0.5
    u = xr.DataArray(np.cos(2 * np.pi * x / 16) * np.ones((8, 1)), {"y": x[:8], "x": x})
    np.testing.assert_allclose(xs.lowpass(u, ["y", "x"], cutoff=16), u / 2, atol=1e-6)
    with pytest.raises(ValueError, match="does not apply to a grid"):
        xs.lowpass(u, ["y", "x"], cutoff=16, max_gap=3)


def test_beats_the_nearest_station_on_swiss_rainfall(data):
    table = pd.read_csv(data / "stations" / "sic97_rainfall.csv").to_xarray().set_coords(XY)
    shown, hidden = (table.rainfall[table.in_sic_obs == flag] for flag in (1, 0))
    filtered = xs.lowpass(shown, XY, cutoff=50e3, at=hidden, extrapolate=True)
    nearest = NearestNDInterpolator((shown.x, shown.y), shown.values)(hidden.x, hidden.y)
    assert filtered.notnull().all()
    assert rms(filtered - hidden) < 0.75 * rms(nearest - hidden)


def test_draws_the_european_heat_wave(data):
    stations = read_temperatures(data / "stations" / "crutem3_stations_2003-08.csv")
    at = {"lat": np.arange(35, 61), "lon": np.arange(-10, 41)}
    europe = xs.lowpass(stations, LONLAT, cutoff="2000km", at=at)
    peak = europe.isel(europe.argmax(...))
    assert 4.5 < peak < 6
    assert np.hypot(peak.lon - 6, peak.lat - 46) < 3
    assert europe.sel(lon=38, lat=55) < 1.5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"order": 3}, "must be even"),
        ({"cutoff": {"x": 1}}, "one for each"),
        ({"cutoff": 1e-4}, "too short for the extent"),
        ({"derivative": 1}, "needs a coordinate"),
        ({"at": [1, 2]}, "at must map"),
        ({"at": {"x": 1e-6, "y": 1e-6}}, "the limit is"),
        ({"by": "x"}, "by='x' does not apply"),
        ({"noise": -1}, "must be positive"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        xs.lowpass(field(), XY, **{"cutoff": 1} | options)
