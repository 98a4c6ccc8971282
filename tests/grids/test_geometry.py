"""The sphere, masks, uneven axes, cutoffs, derivatives and upsampling."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import eval_legendre

import xsmooth as xs
from tests.grids.fields import EARTH_RADIUS, globe, lowpass_grid, ripples, sheet
from tests.helpers import rms


def gain(smoothed, wave, weights=1.0):
    return float((weights * smoothed * wave).sum() / (weights * wave * wave).sum())


@pytest.fixture(scope="module")
def gappy():
    return xs.synthetic.anomalies(1, step=10, noise=0.4).anomaly[0]


@settings(max_examples=5)
@given(shift=st.integers(1, 35), roll_coords=st.booleans(), robust=st.booleans())
def test_rolling_the_field_rolls_the_result(gappy, shift, roll_coords, robust):
    rolled = xs.dct(gappy.roll(lon=shift, roll_coords=roll_coords), robust=robust)
    expected = xs.dct(gappy, robust=robust).roll(lon=shift, roll_coords=roll_coords)
    xr.testing.assert_allclose(rolled, expected, atol=1e-9)


@pytest.mark.parametrize("pole", [(0, 0, 1), (1, 0, 0), (0.48, 0.6, 0.64)])
@pytest.mark.parametrize("rows", ["centred", "poles", "gaussian"])
def test_a_harmonic_at_the_cutoff_is_halved_whichever_way_it_points(pole, rows):
    lat = {
        "centred": np.arange(-88.75, 90, 2.5),
        "poles": np.linspace(90, -90, 73),
        "gaussian": np.degrees(np.arcsin(np.polynomial.legendre.leggauss(72)[0])),
    }[rows]
    wave = globe(lambda *r: eval_legendre(12, np.tensordot(pole, r, 1)), 2.5, lat)
    wavelength = 2 * np.pi * EARTH_RADIUS / np.sqrt(12 * 13)
    smoothed = xs.dct(wave, cutoff=f"{wavelength / 1e3}km")
    assert gain(smoothed, wave, np.cos(np.radians(wave.lat))) == pytest.approx(0.5, abs=0.02)
    assert abs(smoothed - wave / 2).max() < 0.02


@pytest.mark.parametrize("masked", [False, True])
def test_a_complete_field_keeps_its_area_weighted_mean(masked):
    field = xs.synthetic.anomalies(1, step=2.5, missing=0).anomaly[0] + 280
    mask = (field.lat < 60) | (field.lon > 0) if masked else None
    smoothed = xs.dct(field, cutoff="3000km", mask=mask)
    areas = np.cos(np.radians(field.lat)) * smoothed.notnull()
    assert abs((smoothed - field).weighted(areas).mean()) < 1e-10


def test_a_row_on_a_pole_has_one_value():
    field = globe(lambda x, y, z: x + z, 10, np.linspace(-90, 90, 19))
    smoothed = xs.dct(field + ripples(field.shape, 0.2), smoothing=1)
    assert np.ptp(smoothed.values[[0, -1]], axis=1).max() == 0


def test_the_way_a_map_is_stored_does_not_matter(gappy):
    expected = xs.dct(gappy)
    first = gappy.isel(lon=[0])
    forms = [
        gappy.T,
        gappy[::-1],
        gappy.isel(lon=np.random.default_rng(0).permutation(36)),
        xr.concat([gappy, first.assign_coords(lon=first.lon + 360)], "lon"),
        gappy.assign_coords(lon=gappy.lon % 360),
    ]
    for form in forms:
        found = xs.dct(form)
        assert found.dims == form.dims
        xr.testing.assert_equal(found.lon, form.lon)
        same = expected.sel(lat=form.lat.values, lon=(form.lon.values + 180) % 360 - 180)
        np.testing.assert_allclose(found.transpose(*same.dims), same, atol=1e-9)


def test_a_regional_box_is_whole_across_the_meridian_and_open_at_its_ends(gappy):
    box = gappy.sel(lon=slice(-60, 60), lat=slice(-50, 70))
    wrapped = box.assign_coords(lon=box.lon % 360).sortby("lon")
    expected = xs.dct(box, smoothing=1, periodic=False)
    found = xs.dct(wrapped, smoothing=1).sel(lon=box.lon.values % 360)
    np.testing.assert_allclose(found, expected, atol=1e-9)
    assert abs(xs.dct(box, smoothing=1, periodic="lon") - expected).max() > 0.1


def test_the_paper_s_estimator_ignores_the_globe(gappy):
    found = xs.dct(gappy, geometry="flat", periodic=False, smoothing=2)
    np.testing.assert_allclose(found, xs.dct(sheet(gappy.values), smoothing=2), atol=1e-9)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("options", [{}, {"smoothing": 1e4}, {"robust": True}, {"upsample": 2}])
def test_two_basins_stay_apart(dtype, options):
    x = np.indices((20, 41))[1]
    values = np.where(x > 20, 10, 0).astype(dtype)
    values[5:12, 15:26] = np.nan
    found = xs.dct(sheet(values), mask=x != 20, **options)
    expected = np.select([x < 20, x > 20], [0, 10], np.nan)
    assert found.dtype == dtype
    np.testing.assert_array_equal(found, np.kron(expected, np.ones((found.sizes["y"] // 20,) * 2)))


def test_a_basin_with_no_data_stays_empty():
    values, x = ripples((20, 41)), np.indices((20, 41))[1]
    fit = xs.dct(sheet(np.where(x > 20, np.nan, values)), mask=x != 20, full=True)
    np.testing.assert_array_equal(fit.f.isnull(), x >= 20)
    np.testing.assert_array_equal(fit.f_stderr.isnull(), x >= 20)
    assert xs.Status.NO_DATA in xs.Status(int(fit.f_status))


def test_gaps_stay_open_unless_filled(gappy):
    xr.testing.assert_equal(xs.dct(gappy, fill=False), xs.dct(gappy).where(gappy.notnull()))


@pytest.mark.parametrize("order", [1, 2, 3])
def test_each_dimension_has_its_own_cutoff(order):
    coords = {"time": xr.date_range("2000", periods=60, freq="2D"), "x": 0.5 * np.arange(40)}
    days, x = np.meshgrid(2 * np.arange(60) + 1, coords["x"] + 0.25, indexing="ij")
    for values in np.cos(2 * np.pi * days / 24), np.cos(2 * np.pi * x / 5):
        wave = xr.DataArray(values, coords, name="f")
        fit = xs.dct(wave, cutoff={"time": "24D", "x": 5}, order=order, full=True)
        np.testing.assert_allclose(fit.f, wave / 2, atol=1e-9)
        assert (fit.f_cutoff_time, fit.f_cutoff_x) == pytest.approx((24 * 86400, 5))


def test_time_is_smoothed_together_with_the_sphere():
    season = xr.DataArray(
        np.cos(np.arange(24) * np.pi / 6), {"time": xr.date_range("2000", periods=24)}
    )
    wave = season * globe(lambda x, y, z: 1 + 0 * x, 15)
    cutoff = {"time": "12D", "lat": "3000km"}
    found = xs.dct(wave, ["time", "lat", "lon"], cutoff=cutoff, periodic="time")
    np.testing.assert_allclose(found, wave / 2, atol=1e-9)


def test_an_uneven_axis_is_measured_by_its_coordinate():
    depth = 1000 * np.linspace(0, 1, 400) ** 1.5
    wave = xr.DataArray(np.cos(2 * np.pi * depth / 100), {"depth": depth})
    np.testing.assert_allclose(xs.dct(wave, cutoff=100)[20:-40], wave[20:-40] / 2, atol=0.005)


def test_spacing_stands_for_coordinates_and_stretches_cells():
    values = sheet(ripples((20, 30)))
    placed = values.assign_coords(y=3.0 * np.arange(20), x=np.arange(30.0))
    np.testing.assert_allclose(xs.dct(values, cutoff=12, spacing=[3, 1]), xs.dct(placed, cutoff=12))
    wave = sheet(np.tile(np.cos(np.pi * (np.arange(30) + 0.5) / 3), (20, 1)))  # Eigenvalue 1.
    found = xs.dct(wave, smoothing=1, spacing={"y": 2, "x": 1})
    np.testing.assert_allclose(found, wave / (1 + 2**4), atol=1e-9)


def test_derivatives_on_the_sphere_are_per_metre():
    field = globe(lambda x, y, z: y, 2)
    lat, lon = np.radians(field.lat), np.radians(field.lon)
    north, east = (xs.dct(field, smoothing=0, derivative={dim: 1}) for dim in ("lat", "lon"))
    assert north.units == east.units == "K m-1"
    assert abs(north * EARTH_RADIUS + np.sin(lat) * np.sin(lon)).max() < 1e-3
    assert abs(east * EARTH_RADIUS - np.cos(lon)).max() < 1e-3


def test_derivatives_are_exact_for_a_parabola_up_to_edges_and_coasts():
    x = -np.sort(np.random.default_rng(0).uniform(0, 10, 30))
    time = xr.date_range("2000", periods=5, freq="h")
    seconds = 3600.0 * np.arange(5)[:, None]
    field = xr.DataArray(seconds * x**2, {"time": time, "x": x})
    options = {"smoothing": 0, "mask": field.x != x[12]}
    mixed = xs.dct(field, derivative={"time": 1, "x": 1}, **options)
    np.testing.assert_allclose(mixed, (2 * field.x + 0 * field).T.where(options["mask"]), atol=1e-7)
    bend = xs.dct(field, derivative={"x": 2}, **options)
    np.testing.assert_allclose(bend.dropna("x"), np.tile(2 * seconds, 29), atol=1e-3)


def test_the_error_of_a_derivative_is_its_own():
    """The truth is drawn from the prior, whose second differences are white noise."""
    rng, x = np.random.default_rng(0), 0.01 * np.arange(6000)
    truth = rng.normal(0, 0.01, x.size).cumsum().cumsum()
    noisy = xr.DataArray(truth + rng.normal(0, 0.1, x.size), {"x": x}, name="f")
    fit = xs.dct(noisy, derivative=1, smoothing=100, noise=0.1, full=True)
    errors = (fit.f - np.gradient(truth, x)) / fit.f_stderr
    assert rms(errors[50:-50]) == pytest.approx(1, abs=0.07)


@pytest.mark.parametrize("periodic", [False, True])
def test_upsampling_puts_values_and_coordinates_in_the_same_place(periodic):
    def wave(y, x):
        return np.cos(np.pi * (y + 1) / 8) * np.cos(2 * np.pi * (x + 0.5) / 10 + periodic)

    y, x = np.arange(14.0, -1, -2), np.arange(20.0)
    coarse = xr.DataArray(wave(y[:, None], x), {"y": y, "x": x})
    fine = xs.dct(coarse, smoothing=0, upsample={"y": 2, "x": 3}, periodic={"x": periodic})
    np.testing.assert_allclose(fine.y[:3], [14.5, 13.5, 12.5])
    np.testing.assert_allclose(fine.x[:3], [-1 / 3, 0, 1 / 3], atol=1e-12)
    np.testing.assert_allclose(fine, wave(fine.y, fine.x), atol=1e-9)


def test_upsampling_a_globe_with_poles_and_dates():
    field = globe(lambda x, y, z: x + z, 5, np.linspace(90, -90, 37))
    field = field.expand_dims(time=xr.date_range("2000", periods=2))
    fine = xs.dct(field, field.dims, smoothing=0, upsample=2)
    lat, lon = np.radians(fine.lat), np.radians(fine.lon)
    assert abs(fine.lat).max() < 90
    assert fine.time[0] == np.datetime64("1999-12-31T18")
    assert abs(fine - np.cos(lat) * np.cos(lon) - np.sin(lat)).max() < 0.005


@pytest.mark.parametrize("order", [2, 4])
@pytest.mark.parametrize("missing", [0, 0.001])
def test_lowpass_gain_adds_powers_of_each_frequency(order, missing):
    y, x = np.indices((120, 120)) + 0.5
    wave = np.cos(2 * np.pi * y / 30) * np.cos(2 * np.pi * x / 40)
    gaps = np.random.default_rng(0).random(wave.shape) < missing
    found = lowpass_grid(sheet(np.where(gaps, np.nan, wave)), None, cutoff=25, order=order)
    expected = 1 / (1 + ((25 / 30) ** order + (25 / 40) ** order) ** 2)
    assert gain(found, wave) == pytest.approx(expected, abs=0.005)


def test_lowpass_draws_are_seeded_and_scatter_by_the_standard_error(gappy):
    options = {"cutoff": "4000km", "noise": 0.4, "samples": 300, "seed": 1}
    fit = lowpass_grid(gappy, None, full=True, **options)
    draws = lowpass_grid(gappy.chunk(), None, **options)
    assert draws.dims == ("sample", "lat", "lon")
    np.testing.assert_allclose(draws, fit.anomaly_samples)
    assert ((draws - fit.anomaly) / fit.anomaly_stderr).std() == pytest.approx(1, abs=0.03)
