"""Directions are found from their attributes, and smoothed around their circle."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xsmooth as xs
from tests.helpers import computes
from tests.reading.cases import METHODS, along, degrees_off, hourly

NORTHERLY = np.random.default_rng(1).normal(0, 5, 200) % 360


@pytest.mark.parametrize(
    ("name", "attrs"),
    [
        ("MWD", {"units": "degT"}),
        ("winddir", {"units": "degrees"}),
        ("wind_direction", {"units": "degrees from north"}),
        ("WDIR", {"units": "Degree true"}),
        ("COG", {"units": "°"}),
        ("shipHeading", {"units": "deg"}),
        ("wd10", {"units": "degrees clockwise from true north"}),
        ("v7", {"units": "degree", "long_name": "Mean wave direction"}),
        ("wdir", {"units": "degree", "long_name": "wind direction at 10 m elevation"}),
        ("wdir", {"units": "degree", "long_name": "Wind direction, sampling rate 1 Hz"}),
        ("wdir", {"units": "degree", "long_name": "Wind direction (std height 10m)"}),
        ("wdir", {"units": "degrees N"}),
        ("v4", {"standard_name": "wind_from_direction", "units": "degrees_north"}),
        ("v5", {"standard_name": "wind_from_direction", "units": "meteorological degrees"}),
        ("v6", {"standard_name": "wind_from_direction", "units": "0-360"}),
        ("v8", {"standard_name": "wind_from_direction"}),
        ("v9", {"standard_name": "direction_of_sea_water_velocity", "units": "degrees"}),
    ],
)
def test_a_direction_is_found(name, attrs):
    assert degrees_off(hourly(NORTHERLY, name, **attrs).smooth.spline(cutoff="12h"), 0) < 10


@pytest.mark.parametrize(
    ("name", "attrs"),
    [
        ("watercourse_flow", {}),
        ("heading", {}),
        ("direction", {"units": "m"}),
        ("wind_direction_std", {"units": "degree"}),
        ("heading_rate", {"units": "degree s-1"}),
        ("bearing_temperature", {"units": "degrees C"}),
        ("wdir", {"units": "degree", "long_name": "Wind direction at 10 m (standard deviation)"}),
        ("angle", {"units": "degree"}),
        ("dspr", {"standard_name": "sea_surface_wave_directional_spread", "units": "degree"}),
    ],
)
def test_other_variables_are_plain_numbers(name, attrs):
    values = np.random.default_rng(0).normal(500 + 300 * np.sin(np.arange(96) / 15), 100)
    expected = hourly(values).smooth.spline(cutoff="12h")
    assert_allclose(hourly(values, name, **attrs).smooth.spline(cutoff="12h"), expected)


def test_what_only_looks_like_a_direction_gets_a_warning_and_no_invented_value():
    with pytest.warns(xs.SmoothWarning, match='units attribute to "degree"'):
        hourly(NORTHERLY, "heading").smooth.spline(cutoff="12h")
    ds = xr.Dataset({"heading": hourly(NORTHERLY), "y": hourly(NORTHERLY * 0)})
    assert degrees_off(ds.smooth.spline(variables="y", smoothing=1, at="20min").heading, 0) < 20


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("scatter", "limit"), [(45, 75), (60, 110)])
def test_scatter_does_not_send_the_curve_round(method, scatter, limit):
    values = np.random.default_rng(0).normal(90, scatter, (40, 500)) % 360
    wind = xr.DataArray(values, dims=("site", "t"), name="wind_dir", attrs={"units": "degree"})
    options = (
        {"model": xs.structure.Power(1, 1), "noise": 45} if method == "kriging" else {"cutoff": 48}
    )
    assert degrees_off(wind.smooth("t", method, **options), 90) < limit


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("rate", [0, 12])
def test_one_reversed_reading(method, rate):
    truth = 90 + 10 * np.sin(np.arange(300) / 20) + rate * np.arange(300)
    values = truth.copy()
    values[98:101] += -5, 180, 5
    wind = hourly(values % 360, "wind_direction", units="degree")
    far = abs(np.arange(300) - 99) > 3
    fit = along("time", "24h")[method](wind)
    assert degrees_off(fit[far][20:-20], truth[far][20:-20]) < 25
    assert np.flatnonzero(wind.smooth.flag_spikes(threshold=100)).tolist() == [99]


@pytest.mark.parametrize("rate", [30, 100, 150])
def test_a_steady_rotation_is_followed(rate):
    truth = rate * np.arange(100.0)
    current = hourly(np.radians(truth) % (2 * np.pi), "current_direction", units="rad")
    assert degrees_off(np.degrees(current.smooth.spline(cutoff="2D")), truth) < 1e-6


def test_spikes_and_lags_of_a_northerly():
    wind = hourly(NORTHERLY, "wind_direction", units="degree")
    assert not wind.smooth.flag_spikes(threshold=40).any()
    assert_allclose(wind.smooth.structure_function(bins=3), 25, rtol=0.2)


def test_the_range_is_that_of_the_data():
    east = hourly(np.repeat([0.0, 20], 20), "heading", units="degree").smooth.spline(cutoff="9h")
    assert east.min() >= 0
    assert east.max() > 359
    signed = hourly(np.repeat([-179.0, 170], 20), "heading", units="degree")
    assert abs(signed.smooth.spline(cutoff="9h")).max() <= 180


def vortex():
    y, x = np.indices((30, 30)) - 14.5
    truth = np.degrees(np.arctan2(y, x))
    values = np.random.default_rng(0).normal(truth, 8) % 360
    coords = {"y": y[:, 0], "x": x[0]}
    return (
        xr.DataArray(values, coords, name="dir", attrs={"units": "degree"}),
        truth,
        np.hypot(x, y),
    )


@pytest.mark.parametrize("way", ["dct", "lazy", "grid", "points"])
def test_a_map_of_directions_may_turn_around_a_point(way):
    field, truth, radius = vortex()
    field[5, 5] = np.nan

    def smooth(**options):
        options |= {"cutoff": 8}
        if way == "points":
            points = field.stack(p=["y", "x"]).reset_index("p")
            return xs.lowpass(points, ["y", "x"], **options).set_index(p=["y", "x"]).unstack()
        method = xs.lowpass if way == "grid" else xs.dct
        return method(field.chunk(9) if way == "lazy" else field, ["y", "x"], **options).compute()

    fit, ring = smooth(full=True), (radius > 6) & (radius < 12)
    errors = ((fit.dir - truth + 180) % 360 - 180).values[ring]
    assert abs(errors).max() < 10
    assert 0.6 < np.std(errors / fit.dir_stderr.values[ring]) < 1.2
    assert fit.dir_noise == pytest.approx(8, rel=0.25)
    slope = np.degrees(-field.y.values[:, None] / radius**2)
    assert np.std((smooth(derivative={"x": 1}).values - slope)[ring]) < 0.3 * np.std(slope[ring])


@pytest.mark.parametrize("chunk", [None, 20])
@pytest.mark.parametrize(("name", "attrs"), [("heading", {}), ("phase", {"units": "degree"})])
def test_a_jump_in_plain_numbers_gets_a_warning(name, attrs, chunk):
    given = hourly((340.0 + np.arange(48)) % 360, name, **attrs)
    given = given.chunk(chunk) if chunk else given
    with pytest.warns(xs.SmoothWarning, match="jumps as a direction"), computes(bool(chunk)):
        given.smooth.spline(cutoff="6h").compute()


def test_a_direction_in_an_unknown_unit_gets_a_warning():
    given = hourly(NORTHERLY / 11.25, standard_name="wind_from_direction", units="points")
    with pytest.warns(xs.SmoothWarning, match="no known unit of angle"):
        given.smooth.spline(cutoff="6h")


@pytest.mark.parametrize("lazy", [False, True])
def test_whole_turns_around_a_periodic_axis(lazy):
    lon = np.arange(24) * 15.0
    truth = np.outer([1, 0, -2], lon) + 100
    given = xr.DataArray(truth % 360, {"lon": lon}, ("z", "lon"), "wdir", {"units": "degree"})
    given[:, 0] = np.nan
    given = given.chunk(z=2, lon=10) if lazy else given
    assert degrees_off(given.smooth.dct("lon", cutoff=60), truth) < 0.1
    slopes = given.smooth.dct("lon", cutoff=60, derivative=1)
    assert_allclose(slopes, np.outer([1, 0, -2], np.ones(24)), atol=0.01)
    fine = given.smooth.dct("lon", cutoff=60, upsample=2)
    assert degrees_off(fine, np.outer([1, 0, -2], fine.lon) + 100) < 0.1


@pytest.mark.parametrize(("edges", "rtol"), [([1, 5, 30], 1e-9), ([1, 600], 0.01)])
def test_lags_of_a_wandering_direction(edges, rtol):
    values = np.random.default_rng(0).normal(0, 30, 600).cumsum() % 360
    first, second = np.triu_indices(600, 1)
    halves = ((values[second] - values[first] + 180) % 360 - 180) ** 2 / 2
    bins = np.digitize(second - first, edges)
    expected = [halves[bins == number].mean() for number in range(1, len(edges))]
    wind = xr.DataArray(values, dims="t", name="wdir", attrs={"units": "degree"})
    assert_allclose(wind.smooth.structure_function(bins=edges), expected, rtol=rtol)
