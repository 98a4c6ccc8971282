"""Kriging of tracks."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xsmooth as xs
from examples import gdp_kriging
from examples.gdp_kriging import GEOD, TABLE_1, metres
from tests.helpers import assert_saves, computes, rms
from tests.kriging.reference import dense
from xsmooth.structure import Power

HOURS = np.arange(240)


def one_track(lon, lat):
    time = np.datetime64("2020", "h") + HOURS
    return xr.Dataset({"lon": ("time", lon), "lat": ("time", lat)}, {"time": time})


def test_each_coordinate_has_its_model_and_noise_in_metres():
    rng = np.random.default_rng(0)
    lon, lat = 179.5 + HOURS / 200 + rng.normal(0, 0.002, 240), 60 + rng.normal(0, 0.001, 240)
    ds = one_track((lon + 180) % 360 - 180, lat)
    fit = ds.smooth.track("kriging", model=TABLE_1, noise=110, robust=False, full=True)
    degree = {"lon": GEOD.inv(0, 60, 1e-3, 60)[2] * 1e3, "lat": GEOD.inv(0, 59.5, 0, 60.5)[2]}
    for (name, side), y, model in zip(gdp_kriging.SIDES.items(), (lon, lat), TABLE_1, strict=True):
        estimates, variances = dense(HOURS / 24, y, HOURS / 24, model, 110 / degree[name])
        assert_allclose(fit[name] % 360, estimates, atol=1e-7)
        assert_allclose(fit[f"stderr_{side}"], np.sqrt(variances) * degree[name], rtol=1e-3)
    assert fit.lon.min() < -179


@pytest.mark.parametrize(
    ("start", "azimuth", "speed"),
    [((10, 88.5), 0.1, 0.4), ((170, -89), 170, 0.3), ((175, 70), 80, 5), ((0, 85), 180, 22)],
)
def test_a_geodesic_has_its_speed_and_no_acceleration(start, azimuth, speed):
    lon, lat, back = GEOD.fwd(*np.outer([*start, azimuth], np.ones(240)), speed * 3600 * HOURS)
    truth = one_track(lon, lat)
    hidden = gdp_kriging.hiding(truth, HOURS % 4 == 1)
    fit = hidden.smooth.track("kriging", model=Power(1, 1.999), noise=0, robust=False, full=True)
    assert metres(fit, truth).max() < 0.01 * speed * 3600
    heading, inner = np.radians(back), slice(1, -1)
    assert_allclose(fit.ve[inner], -speed * np.sin(heading[inner]), atol=0.01 * speed)
    assert_allclose(fit.vn[inner], -speed * np.cos(heading[inner]), atol=0.01 * speed)
    assert np.median(np.hypot(fit.ae, fit.an)) < 1e-8 * speed**2 + 1e-7


def test_the_inertial_term_bridges_gaps():
    phase = 2 * np.pi * HOURS / (23.934 / 2 / np.sin(np.radians(45)))
    truth = one_track(0.03 * np.cos(phase) + HOURS / 2000, 45 - 0.02 * np.sin(phase))
    sparse = gdp_kriging.hiding(truth, HOURS % 24 // 8 == 1)
    plain, inertial = (
        rms(metres(truth, sparse.smooth.track("kriging", model=model, noise=10, robust=False)))
        for model in (None, Power(None, None, None, "inertial"))
    )
    assert inertial < 0.1 * plain


def test_outliers_are_found_and_errors_are_honest():
    ds = xs.synthetic.drifters(3, 300, outliers=0.15)
    fit = ds.smooth.track("kriging", full=True)
    error = rms(metres(fit, {"lon": ds.lon_true, "lat": ds.lat_true}))
    assert fit.outlier[ds.outlier_true].mean() > 0.95
    assert fit.outlier[~ds.outlier_true].mean() < 0.005
    assert error < 100
    assert error == pytest.approx(rms(np.hypot(fit.stderr_east, fit.stderr_north)), rel=0.25)
    assert rms(fit.ve - ds.ve_true) < 0.02


@pytest.mark.parametrize("shared", [False, True])
def test_the_whole_processing_is_lazy(shared, tmp_path):
    ds = gdp_kriging.distinct(xs.synthetic.drifters(4, [70, 1, 0, 90]))
    ds["sst"] = 20 + ds.lat - ds.lat.mean()
    options = {"at": "6h", "max_speed": 2.57, "max_gap": "30D", "also": ["sst"], "full": True}
    with computes(1):
        lazy = ds.chunk(obs=50).assign(rowsize=ds.rowsize, id=ds.id.variable)
        lazy = lazy.smooth(method="kriging", shared=shared, **options)
    lazy = lazy.compute()
    xr.testing.assert_allclose(lazy, ds.smooth.track("kriging", shared=shared, **options))
    assert lazy.smooth_status.values[1:3].tolist() == [xs.Status.TOO_FEW_POINTS, xs.Status.NO_DATA]
    if shared:
        assert_saves(lazy, tmp_path)


def test_options_of_the_other_method_are_refused():
    ds = xs.synthetic.drifters(1, 5)
    with pytest.raises(ValueError, match="cutoff= does not apply"):
        ds.smooth.track("kriging", cutoff="1D")
    with pytest.raises(ValueError, match="neighbors= does not apply"):
        ds.smooth.track(neighbors=3)


@pytest.fixture(scope="module")
def fixes(data):
    return xr.load_dataset(data / "tracks/gdp_2008_argos_fixes.nc")


def test_noaas_product_is_reproduced(data, fixes):
    theirs = xr.load_dataset(data / "tracks/gdp_2008_6hourly.nc")
    found = gdp_kriging.differences(gdp_kriging.product(fixes), theirs)
    assert found.count().min() > 15_000
    assert (found.median() < [100, 0.5, 0.02]).all()


def some_tracks(fixes, start, stop):
    rows = slice(*(int(fixes.rowsize[:end].sum()) for end in (start, stop)))
    return gdp_kriging.distinct(fixes.isel(traj=slice(start, stop), obs=rows))


def test_a_fitted_model_beats_straight_lines(fixes):
    """One of these ends in a lone fix after a turn, which must not be taken for an outlier."""
    assert gdp_kriging.gap_error(some_tracks(fixes, 32, 48)) <= 0.88


def test_calibration_on_real_fixes(fixes):
    first = some_tracks(fixes, 0, 4)
    fit = first.smooth.track("kriging", full=True)
    ratios = gdp_kriging.variance_ratios(first, fit, gdp_kriging.single_fixes(first))
    assert_allclose(ratios.loc["all"], 1, atol=0.1)
