"""The default: a model fitted by likelihood, on fields with a known truth and on real ones."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from pykrige import OrdinaryKriging
from scipy.interpolate import griddata

from tests.fields.reference import clouded, covariance, draw, rms, stations, weather
from xsmooth.structure import Matern

XY, MAP, STACK = ["x", "y"], ["lat", "lon"], ["time", "lat", "lon"]


@pytest.fixture(scope="module")
def stack():
    truth = weather((12, 20, 24))
    truth += 2 * weather((1, 20, 24), 5, 0.7).values
    data = clouded(truth)
    return truth, data, data.smooth.kriging(STACK, full=True)


def covered(fit, truth, hidden):
    return float((abs(fit.v - truth) < 1.96 * fit.v_stderr).values[hidden.values].mean())


def test_it_recovers_a_turned_model():
    rng = np.random.default_rng(0)
    cos, sin = np.cos(np.radians(30)), np.sin(np.radians(30))
    cov = covariance((4.0, 1.5, np.array([[cos, -sin], [sin, cos]]) / [12, 4]))
    places = rng.uniform(0, 100, (900, 2))
    data = stations(places, draw(cov, places, rng) + rng.normal(0, 0.3, 900))
    fit = data.smooth.kriging(XY, model=Matern(None, None, None), full=True).squeeze()
    assert fit.v_smoothness == 1.5
    assert_allclose(
        [fit.v_sill, fit.v_range_x, fit.v_range_y, fit.v_angle, fit.v_noise],
        [4, 12, 4, 30, 0.3],
        rtol=0.2,
    )
    held = data.smooth.kriging(
        XY, model=Matern(None, {"x": 12, "y": None}, 1.5, angle=30), full=True
    )
    assert_allclose([held.v_range_x, held.v_range_y], [[12], [4]], rtol=0.15)


def test_a_stack_learns_from_other_times_and_from_what_cells_keep(stack):
    truth, data, fit = stack
    hidden = data.isnull()
    alone = data[::4].smooth.kriging(MAP)
    assert rms((fit.v - truth).where(hidden)[::4]) < 0.4 * rms((alone - truth).where(hidden))
    assert 0.9 < covered(fit, truth, hidden) < 0.99
    assert np.isinf(fit.v_range_time).values.tolist() == [False, False, True, True]
    assert fit.v_status == 0


def test_the_fitted_model_passes_back(stack, tmp_path):
    _, data, fit = stack
    fit.to_zarr(tmp_path / "fit.zarr", consolidated=False)
    again = data.smooth.kriging(
        STACK, model=xr.open_zarr(tmp_path / "fit.zarr", consolidated=False), full=True
    )
    xr.testing.assert_allclose(again, fit, atol=1e-6)
    ranges = {name: fit[f"v_range_{name}"] for name in STACK}
    model = Matern(fit.v_sill, ranges, fit.v_smoothness, angle=fit.v_angle)
    assert_allclose(data.smooth.kriging(STACK, model=model, noise=fit.v_noise), fit.v, atol=1e-6)


def test_order_units_and_longitudes_do_not_matter(stack):
    _, data, fit = stack
    other = (data * 1000 + 273).transpose("lon", "time", "lat").isel(lat=slice(None, None, -1))
    other = (
        other.assign_coords(lon=(other.lon + 180) % 360 - 180)
        .sortby("lon")
        .isel(time=[*range(1, 12), 0])
    )
    found = (other.smooth.kriging(["lon", "lat", "time"]) - 273) / 1000
    assert found.dims == other.dims
    found = found.assign_coords(lon=found.lon % 360).reindex_like(data).transpose(*STACK)
    assert rms(found - fit.v) < 1e-4


def test_a_mesh_and_a_curvilinear_grid_are_the_same_points():
    data = clouded(weather((1, 24, 30)))[0].drop_vars("time")
    fit = data.smooth.kriging(MAP)
    lat, lon = (each.values for each in xr.broadcast(data.lat, data.lon))
    curved = xr.DataArray(
        data.values, {"lat": (("j", "i"), lat), "lon": (("j", "i"), lon)}, ("j", "i")
    )
    for names in MAP, ["j", "i"]:
        assert_allclose(curved.smooth.kriging(names), fit, atol=1e-9)
    order = np.random.default_rng(0).permutation(data.size)
    mesh = stations(
        np.column_stack([lon.ravel(), lat.ravel()])[order], data.values.ravel()[order], MAP[::-1]
    )
    assert_allclose(
        mesh.smooth.kriging(MAP, extrapolate=True), fit.values.ravel()[order], atol=1e-9
    )


def test_elevation_as_a_covariate():
    rng = np.random.default_rng(0)
    places, height = rng.uniform(0, 100, (150, 2)), rng.gamma(2, 400, 150)
    cov = covariance((1.0, 1.5, np.eye(2) / 30))
    truth = np.array([15 - 0.0065 * height + draw(cov, places, rng) for _ in range(8)])
    coords = {
        "time": xr.date_range("2000", periods=8),
        "x": ("station", places[:, 0]),
        "y": ("station", places[:, 1]),
    }
    ds = xr.Dataset(
        {
            "v": (("time", "station"), truth + rng.normal(0, 0.1, truth.shape), {"units": "K"}),
            "z": ("station", height, {"units": "m"}),
        },
        coords,
    )
    known, wanted = (
        ds.isel(station=slice(110)),
        ds.isel(station=slice(110, None), time=0, drop=True),
    )
    for dims in XY, ["time", *XY]:
        options = {"at": wanted.drop_vars("v"), "extrapolate": True}
        fit = known.smooth.kriging(dims, covariates="z", full=True, **options)
        assert_allclose(fit.v_slope_z, -0.0065, rtol=0.05)
        assert fit.v_slope_z.units == "K m-1"
        assert rms(fit.v - truth[:, 110:]) < 0.15 * rms(
            known.v.smooth.kriging(dims, **options) - truth[:, 110:]
        )


def test_outliers_are_left_out_but_a_summit_is_not():
    truth = weather((8, 16, 16))
    truth[:, 4, 4] -= 8
    data = truth + np.random.default_rng(0).normal(0, 0.05, truth.shape)
    data[3, 10, 10] += 8
    fit = data.smooth.kriging(STACK, robust=True, full=True)
    assert np.argwhere(fit.v_outlier.values).tolist() == [[3, 10, 10]]
    assert abs(fit.v - truth).max() < 0.5


def test_repeated_positions_show_the_noise():
    rng = np.random.default_rng(0)
    places = np.repeat(rng.uniform(0, 10, (30, 2)), 60, axis=0)
    truth = np.sin(places[:, 0] / 2) * np.cos(places[:, 1] / 2)
    fit = stations(places, truth + rng.normal(0, 0.5, 1800)).smooth.kriging(XY, full=True)
    assert_allclose(fit.v_noise, 0.5, rtol=0.05)
    assert rms(fit.v - truth) < 0.08


def test_swiss_rain(data):
    table = pd.read_csv(data / "stations" / "sic97_rainfall.csv")
    known, test = table[table.in_sic_obs == 1], table[table.in_sic_obs == 0]
    rain = stations(table[XY].values, table.rainfall.where(table.in_sic_obs == 1))
    ours = rain.smooth.kriging(XY, extrapolate=True).values[test.index] - test.rainfall
    peer = OrdinaryKriging(known.x, known.y, known.rainfall, "spherical").execute(
        "points", test.x, test.y
    )[0]
    line = griddata(known[XY], known.rainfall, test[XY]) - test.rainfall
    assert rms(ours) <= rms(peer - test.rainfall)
    assert rms(ours[line.notna()]) <= rms(line)


@pytest.mark.parametrize("dims", [MAP, STACK])
def test_hidden_us_stations(dims, data):
    """Every station is hidden once, in five folds."""
    truth = xr.load_dataset(data / "stations" / "us_stations_1993-07.nc").tmax[:12]
    truth = truth if dims == STACK else truth[::2]
    places, (ours, peers, lines) = (
        np.column_stack([truth.lon, truth.lat]),
        np.zeros((3, *truth.shape)),
    )
    for hidden in np.arange(len(places)) % 5 == np.arange(5)[:, None]:
        ours[:, hidden] = truth.where(~hidden).smooth.kriging(dims, extrapolate=True)[:, hidden]
        for k, day in enumerate(truth.values):
            known = ~hidden & np.isfinite(day)
            peer = OrdinaryKriging(
                *places[known].T, day[known], "exponential", coordinates_type="geographic"
            )
            peers[k, hidden] = peer.execute("points", *places[hidden].T)[0]
            lines[k, hidden] = griddata(places[known], day[known], places[hidden])
    assert rms(ours - truth) <= rms(peers - truth)
    assert rms((ours - truth).where(np.isfinite(lines))) <= rms(lines - truth)


def test_real_gaps_in_a_real_stack(data):
    ds = xr.load_dataset(data / "trials" / "oahu_chlorophyll.nc")
    truth = np.log10(ds.truth).rename("v")
    fit = truth.where(~ds.hidden).smooth.kriging(truth.dims, full=True)
    assert rms((fit.v - truth).where(ds.hidden)) < 0.21
    assert (
        0.88
        < covered(fit.assign(v_stderr=np.hypot(fit.v_stderr, fit.v_noise)), truth, ds.hidden)
        < 0.98
    )


def hills(x, y):
    return np.sin(5 * x) * np.cos(4 * y) + x


def mapped(places, values):
    grid = xr.DataArray(np.linspace(0.05, 0.95, 20))
    fit = stations(places, values).smooth.kriging(
        XY, at={"x": grid.values, "y": grid.values}, full=True
    )
    return fit, fit.v - hills(fit.x, fit.y)


@pytest.mark.parametrize("sigma", [1, 2])
def test_strong_noise_is_not_a_short_scale(sigma):
    y, x = np.mgrid[:40, :40]
    truth = np.sin(x / 5) + np.cos(y / 6)
    data = xr.DataArray(
        truth + np.random.default_rng(0).normal(0, sigma, x.shape), dims=XY[::-1], name="v"
    )
    fit = data.smooth.kriging(XY, full=True)
    assert_allclose(fit.v_noise, sigma, rtol=0.07)
    assert rms(fit.v - truth) < 0.17 * sigma


@pytest.mark.parametrize("jitter", [1e-8, 1e-5, 1e-3])
def test_positions_that_nearly_repeat(jitter):
    rng = np.random.default_rng(0)
    places = (rng.random((60, 1, 2)) + rng.normal(0, jitter, (60, 12, 2))).reshape(-1, 2)
    fit, errors = mapped(places, hills(*places.T))
    assert rms(errors) < 0.02
    assert (abs(errors) < 1.96 * fit.v_stderr).sum() > 0.85 * errors.count()


def test_dense_ship_lines():
    places = np.column_stack(
        [np.tile(np.linspace(0, 1, 600), 8), np.repeat(np.linspace(0, 1, 8), 600)]
    )
    assert (
        rms(mapped(places, hills(*places.T) + np.random.default_rng(0).normal(0, 0.05, 4800))[1])
        < 0.02
    )


@pytest.mark.parametrize(
    "common", [np.zeros(24), np.arange(24.0), 10 * np.sin(np.arange(24) * np.pi / 6)]
)
def test_a_trend_or_a_season_does_not_bias_sites_seen_in_part(common):
    truth = weather((24, 10, 12)).copy(data=common[:, None, None] + 3 * weather((1, 10, 12)).values)
    data = truth + np.random.default_rng(0).normal(0, 0.1, truth.shape)
    data[np.arange(24) % 12 > 4, 5:] = np.nan
    fit = data.smooth.kriging(STACK, full=True)
    assert_allclose(fit.v_noise, 0.1, rtol=0.1)
    assert rms((fit.v - truth).where(data.isnull())) < 0.07
