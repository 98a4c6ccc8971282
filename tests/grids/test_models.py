"""Curvilinear and rotated grids on the sphere: metrics, seams, folds and true directions."""

import numpy as np
import pyproj
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.ndimage import label

import xsmooth as xs
from tests.grids.fields import EARTH_RADIUS, globe, harmonic, ripples, tripolar, vectors
from tests.helpers import assert_saves, computes
from xsmooth.core.space.dct import sample
from xsmooth.core.space.dct.cholesky import Cholesky

POLE = {
    "grid_mapping_name": "rotated_latitude_longitude",
    "grid_north_pole_latitude": 39.25,
    "grid_north_pole_longitude": -162.0,
}


def noisy(lat, lon):
    return harmonic(lat, lon, 3)[0] + ripples(lat.shape, 0.2)


def rotated(rlat, rlon):
    system = pyproj.CRS.from_cf(POLE)
    to_true = pyproj.Transformer.from_crs(system, system.source_crs, always_xy=True)
    return to_true.transform(*np.meshgrid(rlon, rlat))[::-1]


@pytest.mark.parametrize("pivot", [0, 0.5])
@pytest.mark.parametrize(("halo", "overlap"), [(0, 0), (1, 2), (3, 1)])
def test_neither_seam_nor_fold_shows(pivot, halo, overlap):
    wave, cutoff = harmonic(*tripolar(pivot, halo, overlap), 3)
    smoothed = xs.dct(wave, cutoff=cutoff)
    assert abs(smoothed - wave / 2).max() < 0.02
    np.testing.assert_array_equal(smoothed[:, 48:], smoothed[:, :overlap])


def test_copies_beyond_the_fold_count_once_and_agree():
    field = noisy(*tripolar(0, 1))
    mirror = -np.arange(48) % 48
    field[-1], field[-2, 25:] = field.values[-3, mirror], field.values[-2, mirror[25:]]
    fit = xs.dct(field, cutoff="5000km", full=True)
    np.testing.assert_allclose(fit.f[:-1], xs.dct(field[:-1], cutoff="5000km"), atol=1e-3)
    for each in fit.f.values, fit.f_stderr.values:
        np.testing.assert_array_equal(each[-1], each[-3, mirror])
        np.testing.assert_array_equal(each[-2], each[-2, mirror])


@settings(max_examples=5)
@given(st.booleans(), st.booleans(), st.booleans(), st.integers(0, 47))
def test_the_way_a_model_s_map_is_stored_does_not_matter(transpose, upside_down, mirrored, shift):
    def stored(field):
        field = field.roll(x=shift, roll_coords=True)[:: 1 - 2 * upside_down, :: 1 - 2 * mirrored]
        return field.T if transpose else field

    field = noisy(*tripolar())
    options = {"cutoff": "5000km", "derivative": {"lon": 1}}
    found, expected = xs.dct(stored(field), **options), stored(xs.dct(field, **options))
    xr.testing.assert_allclose(found, expected, atol=1e-11)


@pytest.mark.parametrize("direct", [True, False])
def test_skewed_cells_halve_a_harmonic_too(direct, monkeypatch):
    if not direct:
        monkeypatch.setattr(Cholesky, "suits", lambda *_: False)
    lat, lon = np.meshgrid(np.arange(-58.5, 60, 3), np.arange(0, 360, 3.0), indexing="ij")
    wave, cutoff = harmonic(lat, lon + 0.6 * lat, 12, (5, 0))
    assert abs(xs.dct(wave, cutoff=cutoff) - wave / 2)[8:-8].max() < 0.02


@pytest.mark.parametrize(("width", "shear"), [(1, 1.7), (1, -2.4), (0.3, 1), (0.3, -0.5)])
def test_cells_that_are_oblong_and_skewed_halve_a_harmonic(width, shear):
    """As on a sinusoidal map far from its meridian, whichever way it is stored."""
    j, i = np.indices((50, int(90 / width))) - np.reshape([25, 45 / width], (2, 1, 1))
    wave, cutoff = harmonic(j / 4, (width * i + shear * j) / 4, 110, (50, 70))
    wave /= abs(wave).max()
    middle = {"y": slice(20, 30), "x": slice(int(40 / width), int(50 / width))}
    for stored in wave, wave.T:
        assert abs(xs.dct(stored, cutoff=cutoff) - wave / 2)[middle].max() < 0.01


def test_no_diagonal_crosses_a_coast():
    j, i = np.indices((20, 30))
    sides = harmonic(j / 4, (0.3 * i + j) / 4, 1)[0].copy(data=np.sign(i - 15.0))
    assert abs(xs.dct(sides, cutoff="300km", mask=sides != 0) - sides).max() < 1e-12
    ramp = sides.copy(data=1.0 * (i > 25))  # Nor does one join the open edges.
    assert abs(xs.dct(ramp, cutoff="50km", order=1)[:, 0]).max() < 1e-3


@pytest.mark.parametrize(
    ("name", "lat", "lon", "degree", "away"),
    [
        ("models/pop_displaced_pole.nc", "lat2d", "lon2d", 36, np.s_[25:-25]),
        ("grids/orca2_curvilinear.nc", "nav_lat", "nav_lon", 20, np.s_[15:, 35:120]),
    ],
)
def test_a_harmonic_is_halved_on_real_grids(data, name, lat, lon, degree, away):
    ds = xr.load_dataset(data / name)
    wave, cutoff = harmonic(ds[lat].values, ds[lon].values, degree, (85, -100))
    ds["f"] = ds[lat].dims, wave.values
    error = xs.lowpass(ds, ds[lat].dims, cutoff=cutoff, variables="f").f.values - wave.values / 2
    assert abs(error[away]).max() < 0.03


def test_each_basin_keeps_its_mean_over_the_areas_of_the_bounds(data):
    ds = xr.load_dataset(data / "grids" / "orca2_curvilinear.nc")
    ds["votemper"] = ds.votemper.astype(float)
    change = xs.dct(ds, cutoff="1500km", mask=ds.votemper.notnull()).votemper - ds.votemper
    sphere, lon, lat = pyproj.Geod(a=1, f=0), ds.nav_lon_bnds.values, ds.nav_lat_bnds.values
    basins, areas = label(change.notnull())[0], np.zeros(change.shape)
    for j, i in np.argwhere(basins):
        areas[j, i] = abs(sphere.polygon_area_perimeter(lon[j, i], lat[j, i])[0])
    areas[-1] /= 2  # The last row holds each cell twice.
    inland = np.setdiff1d(basins, [*basins[-1], *basins[:, 0], *basins[:, -1]])
    assert inland.size
    for cells in [basins > 0, *(basins == each for each in inland)]:
        assert abs(np.average(change.values[cells], weights=areas[cells])) < 1e-8


def test_a_regular_grid_with_2d_coordinates_is_that_grid():
    regular = xs.synthetic.anomalies(1, step=10).anomaly[0, ::-1]
    lat, lon = (each.values for each in xr.broadcast(regular.lat, regular.lon))
    field = harmonic(lat, lon % 360, 1)[0].copy(data=regular.values).T
    for options in {"cutoff": "3000km", "derivative": {"lat": 1}}, {"geometry": "sphere"}:
        np.testing.assert_allclose(xs.dct(field, **options).T, xs.dct(regular, **options), 1e-6)


@pytest.mark.parametrize("fill", [np.nan, 0.0, -1.0, 1e20])
def test_coordinates_that_are_missing_over_land_do_no_harm(fill):
    lat, lon = tripolar()
    field, sea = noisy(lat, lon), np.ones(lat.shape, bool)
    sea[25:35, :6] = sea[25:35, 7:12] = sea[-4:, 20:26] = False  # With a channel one cell wide.
    holed = field.assign_coords({k: field[k].where(sea, fill) for k in ("lat", "lon")})
    expected = xs.dct(field, cutoff="5000km", mask=sea)
    np.testing.assert_allclose(xs.dct(holed, cutoff="5000km"), expected, atol=0.02)


@pytest.mark.parametrize("source", ["mapping", "both", "2-D"])
def test_derivatives_on_a_rotated_grid_are_towards_true_north_and_east(source):
    rlat, rlon = np.arange(20.0, -20, -1), np.arange(-25.0, 20)
    lat, lon = rotated(rlat, rlon)
    ds = harmonic(lat, lon, 1, (0, 90))[0].to_dataset()
    if source != "2-D":
        ds = ds.rename(y="rlat", x="rlon").assign_coords(
            rlat=("rlat", rlat, {"standard_name": "grid_latitude"}),
            rlon=("rlon", rlon, {"standard_name": "grid_longitude"}),
        )
    if source == "mapping":
        ds = ds.drop_vars(["lat", "lon"]).assign(pole=((), 0, POLE))
    lat, lon = np.radians(lat), np.radians(lon)
    keys = ds.f.dims if source == "mapping" else ("lat", "lon")
    for key, slope in zip(keys, [-np.sin(lat) * np.sin(lon), np.cos(lon)], strict=True):
        found = xs.dct(ds, smoothing=0, geometry="sphere", derivative={key: 1}).f
        np.testing.assert_allclose(found * EARTH_RADIUS, slope, atol=1e-3)


def test_a_rotated_pole_is_a_sphere_but_only_when_asked():
    regular = globe(lambda x, y, z: x * z, 10) + ripples((18, 36), 0.2)
    field = regular.rename(lat="rlat", lon="rlon")
    for name in field.dims:
        field[name].attrs["units"] = "degrees"
    np.testing.assert_allclose(xs.dct(field, cutoff="3000km"), xs.dct(regular, cutoff="3000km"))
    flat = xs.dct(regular, cutoff=30, geometry="flat", periodic=False)
    np.testing.assert_allclose(xs.dct(field, cutoff=30), flat)
    with pytest.raises(ValueError, match="needs the rotated pole"):
        xs.dct(field, cutoff="3000km", derivative={"rlat": 1})


def test_each_basin_keeps_its_mean_on_real_models(data):
    pop = xr.load_dataset(data / "models" / "pop_displaced_pole.nc").t.astype(float)
    points = vectors(pop.lat2d.values, pop.lon2d.values)
    sides = np.gradient(points, axis=1), np.roll(points, -1, 2) - np.roll(points, 1, 2)
    tas = xr.load_dataset(data / "models" / "cordex_rotated_pole.nc").tas[0, 0, ::3, ::3]
    for field, areas in (
        (pop, np.linalg.norm(np.cross(*sides, axis=0), axis=0)),
        (tas.where(tas > 275).astype(float), np.cos(np.radians(tas.rlat.values))[:, None]),
    ):
        change = (xs.dct(field, cutoff="1000km", mask=field.notnull()) - field).values
        basins, areas = label(field.notnull())[0], np.broadcast_to(areas, field.shape)
        inland = np.setdiff1d(basins, [0, *basins[:, 0], *basins[:, -1]])
        for cells in [basins > 0, *(basins == each for each in inland)]:
            assert abs(np.average(change[cells], weights=areas[cells])) < 1e-8


def test_a_real_rotated_grid_is_smoothed_map_by_map(data):
    ds = xr.load_dataset(data / "models" / "cordex_rotated_pole.nc")
    wave, cutoff = harmonic(*rotated(ds.rlat, ds.rlon), 400, (50, 10))
    ds["tas"] = ds.tas.copy(data=wave.values[None, None])
    assert abs(xs.dct(ds, cutoff=cutoff).tas - ds.tas / 2)[0, 0, 25:-25, 25:-25].max() < 0.01


def test_a_row_of_cells_at_one_point_leaves_no_hole():
    wave, cutoff = harmonic(*rotated(np.arange(-90.0, 91, 6), np.arange(0.0, 360, 6)), 4)
    assert abs(xs.dct(wave, cutoff=cutoff) - wave / 2).max() < 0.02


def test_an_empty_map_on_a_mesh():
    fit = xs.dct(noisy(*tripolar(0, 1, size=24)) * np.nan, cutoff="900km", full=True)
    assert fit.f.isnull().all()
    assert fit.f_status == xs.Status.NO_DATA


def test_a_bare_number_counts_cells():
    field = noisy(*tripolar())
    bare = field.drop_vars(["lat", "lon"])
    np.testing.assert_array_equal(xs.dct(field, cutoff=6), xs.dct(bare, cutoff=6))


@pytest.mark.parametrize("sampled", [False, True])
def test_choices_on_a_mesh_are_lazy_and_pass_back(sampled, tmp_path, monkeypatch):
    if sampled:
        monkeypatch.setattr(sample, "WHOLE", 100)
        monkeypatch.setattr(sample, "OVERVIEW", 200)
    field = noisy(*tripolar(0, 1, 2, 24))
    with computes(0):
        lazy = xs.dct(field.copy(data=field.chunk(7).data), geometry="sphere", full=True)
    fit = lazy.compute()
    assert_saves(fit, tmp_path)
    for name in "smoothing", "cutoff":
        again = xs.dct(field, tension=fit.f_tension, **{name: fit[f"f_{name}"]})
        np.testing.assert_allclose(again, fit.f, atol=1e-6)


def test_time_is_smoothed_together_with_a_mesh():
    wave, cutoff = harmonic(*tripolar(size=24), 2)
    season = xr.DataArray(np.cos(np.pi * (np.arange(4) + 0.5) / 4), {"time": np.arange(4.0)})
    found = xs.dct(season * wave, ["time", "y", "x"], cutoff={"time": 8, "lat": cutoff})
    assert abs(found - season * wave / 5).max() < 0.02


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"upsample": 2}, "would not be refined"),
        ({"tiles": 10}, "solved whole"),
        ({"periodic": "y"}, "do not meet"),
        ({"cutoff": {"y": "900km", "x": "500km"}}, "give one length"),
        ({"geometry": "flat"}, "cannot be measured"),
    ],
)
def test_what_a_mesh_cannot_do_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        xs.dct(noisy(*tripolar(size=24)), **{"cutoff": "900km"} | options)
