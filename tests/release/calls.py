"""A small call of every released method and option, on inputs that never change.

`GIVEN` calls state their parameters, so their numbers are promised. `CHOSEN` calls leave something
to the data, so only their names, dimensions, units and status codes are.

To pin a new release, run ``python -m tests.release.calls NAME`` on it, and keep the older files.
"""

import dataclasses
import sys
import warnings
from pathlib import Path

import numpy as np
import pyproj
import xarray as xr

import xsmooth as xs

FOLDER = Path(__file__).with_name("results")


def scatter(shape, seed):
    """Errors from the frozen legacy generator, whose stream NumPy never changes."""
    return np.random.RandomState(seed).standard_normal(shape)


def dates(count, seed):
    seconds = 3600 * np.arange(count) + np.rint(500 * scatter(count, seed)).astype(int)
    return np.datetime64("2020-03-01", "ns") + seconds.astype("m8[s]")


def series():
    phase = np.arange(40) / 5
    y = 285 + np.sin(phase) + 0.1 * scatter(40, 1)
    y[[7, 20, 21, 22]] = np.nan
    rate = (np.cos(phase) + 0.05 * scatter(40, 2)) / 18000
    variables = {
        "y": ("time", y, {"units": "K", "standard_name": "sea_water_temperature"}),
        "rate": ("time", rate, {"units": "K s-1"}),
        "sigma": ("time", 0.1 + 0.02 * np.cos(phase), {"units": "K"}),
    }
    return xr.Dataset(variables, {"time": dates(40, 0)})


def tracks():
    phase = np.r_[0:25, 0:20] / 6
    east, north = 0.3 * np.cos(phase), -0.2 * np.sin(phase)
    lon = 179.97 + 0.07 * np.sin(phase) + 3e-4 * scatter(45, 3)
    lat = 35 + 0.04 * np.cos(phase) + 3e-4 * scatter(45, 4)
    variables = {
        "lon": ("obs", (lon + 180) % 360 - 180, {"units": "degrees_east"}),
        "lat": ("obs", lat, {"units": "degrees_north"}),
        "u": ("obs", east, {"units": "m s-1"}),
        "v": ("obs", north, {"units": "m s-1"}),
        "sog": ("obs", np.hypot(east, north) * 3.6, {"units": "km/h"}),
        "cog": ("obs", np.degrees(np.arctan2(east, north)) % 360, {"units": "degree"}),
        "sst": ("obs", 20 + np.sin(phase) + 0.05 * scatter(45, 5), {"units": "degC"}),
        "lc": ("obs", np.array(list("321") * 15, object)),
        "smaj": ("obs", 100 + 10 * phase, {"units": "m"}),
        "rowsize": ("traj", [25, 20], {"sample_dimension": "obs"}),
    }
    time = np.r_[dates(25, 6), dates(20, 7)]
    return xr.Dataset(variables, {"time": ("obs", time), "id": ("traj", [11, 12])})


def table():
    ds = tracks()
    ids = ("obs", np.repeat(["a", "b"], ds.rowsize).astype(object))
    return ds[["lon", "lat", "sst"]].assign(who=ids)


def projected():
    ds = tracks().isel(obs=slice(25))
    x, y = pyproj.Transformer.from_crs(4326, 32660, always_xy=True).transform(ds.lon, ds.lat)
    metres = {"units": "m"}
    return xr.Dataset({"x": ("obs", x, metres), "y": ("obs", y, metres)}, {"time": ds.time})


def maps():
    lat, lon = np.arange(-75.0, 90, 30), np.arange(15.0, 360, 30)
    field = np.cos(np.radians(lat))[:, None] * np.sin(np.radians(lon))
    values = field + 0.1 * scatter((2, 6, 12), 8)
    values[:, 2:4, 3:5] = np.nan
    coords = {"time": dates(2, 9), "lat": lat, "lon": lon}
    return xr.DataArray(values, coords, name="t", attrs={"units": "K"})


def sheet():
    y, x = np.arange(8) * 2.0, np.arange(10) * 3.0
    values = np.sin(y / 5)[:, None] * np.cos(x / 7) + 0.1 * scatter((2, 8, 10), 10)
    coords = {"y": ("y", y, {"units": "km"}), "x": ("x", x, {"units": "km"})}
    return xr.Dataset({"u": (("y", "x"), values[0]), "v": (("y", "x"), values[1])}, coords)


def stations():
    lon, lat = 10 + 3 * scatter(40, 11), 50 + 2 * scatter(40, 12)
    values = np.sin(lon / 3) + lat / 10 + 0.1 * scatter(40, 13)
    coords = {"lon": ("station", lon), "lat": ("station", lat)}
    return xr.DataArray(values, coords, "station", name="t", attrs={"units": "K"})


def model_grid():
    """A regional map whose rows are turned away from the parallels."""
    row, column = np.mgrid[:9, :11].astype(float)
    lon, lat = -30 + 2 * column - 0.5 * row, 40 + 1.5 * row + 0.3 * column
    values = np.sin(lon / 6) * np.cos(lat / 5) + 0.1 * scatter((9, 11), 14)
    values[3:5, 4:7] = np.nan
    coords = {"lon": (("y", "x"), lon), "lat": (("y", "x"), lat)}
    return xr.DataArray(values, coords, ("y", "x"), name="t", attrs={"units": "K"})


def rotated_grid():
    pole = {
        "grid_mapping_name": "rotated_latitude_longitude",
        "grid_north_pole_latitude": 39.25,
        "grid_north_pole_longitude": -162.0,
    }
    coords = {
        "rlat": ("rlat", np.arange(-4.0, 5), {"standard_name": "grid_latitude"}),
        "rlon": ("rlon", np.arange(-5.0, 6), {"standard_name": "grid_longitude"}),
        "pole": ((), 0, pole),
    }
    attrs = {"units": "K", "grid_mapping": "pole"}
    return xr.DataArray(model_grid().values, coords, ("rlat", "rlon"), name="t", attrs=attrs)


def hills():
    height = 500 + 300 * scatter(40, 15)
    return (stations() - height / 150).rename("t").assign_coords(height=("station", height))


def spline(**options):
    return lambda: xs.spline(series(), "time", **{"variables": "y", "full": True} | options)


def kriging(**options):
    return lambda: xs.kriging(series().y, full=True, **options)


def lowpass(**options):
    return lambda: xs.lowpass(series().y, cutoff="12h", full=True, **options)


def track(source=tracks, **options):
    return lambda: xs.track(source(), **{"robust": False, "full": True} | options)


def dct(source=maps, **options):
    return lambda: xs.dct(source(), **{"full": True, "tol": 1e-9} | options)


def points(**options):
    return lambda: xs.lowpass(stations(), ["lon", "lat"], cutoff="900km", full=True, **options)


def grid(source=sheet, dim=("y", "x"), **options):
    return lambda: xs.lowpass(source(), dim, **{"cutoff": "15km", "full": True} | options)


def field(source=stations, dim=("lon", "lat"), **options):
    return lambda: xs.kriging(source(), dim, **{"full": True} | options)


def motion(**parameters):
    """A whole one, whose roughness and noise are even."""
    whole = {"speed": 0.3, "timescale": "20h", "response": 0, "inertial": 0, "tidal": 0}
    return xs.structure.Motion(**whole | {"variability": 0, "noise_variability": 0} | parameters)


def ellipses(dof):
    model = xs.noise.argos_ellipse("smaj", 30, xr.DataArray(8.0 * np.arange(45), dims="obs"))
    return dataclasses.replace(model, dof=dof)


POWER = xs.structure.Power(5.0, 1.5, 0.01)
PRESET = xs.structure.preset("north-tropical")
MIXTURE = xs.noise.Mixture(xs.noise.Normal(0.1), xs.noise.StudentT(2, 3), 0.05)
MATERN = xs.structure.Matern(1.0, "500km", 1.5)
OSCILLATIONS = {
    "inertial": 0.1,
    "inertial_timescale": "3D",
    "tidal": 0.05,
    "tidal_timescale": "20D",
    "tidal_rotation": -0.5,
}

GIVEN = {
    "spline_smoothing": spline(smoothing=1e11),
    "spline_plain": spline(cutoff="12h", full=False),
    "spline_interpolating": spline(smoothing=0, at="90min", max_gap="3h"),
    "spline_derivative": spline(cutoff="12h", derivative=1, noise="sigma"),
    "spline_at": spline(cutoff="12h", at=dates(44, 20)[::4], extrapolate=True),
    "spline_order": spline(cutoff="12h", order=3, degree=3, knots="canonical"),
    "spline_knots": spline(cutoff="12h", knots=dates(40, 0)[5::8]),
    "spline_reduced": spline(cutoff="1D", knots="reduced"),
    "spline_detrend": spline(cutoff="12h", detrend=True),
    "spline_mean_derivative": spline(cutoff="12h", mean_derivative=1e-9),
    "spline_student": spline(cutoff="12h", noise=xs.noise.StudentT(0.1, 4)),
    "spline_mixture": spline(cutoff="12h", noise=MIXTURE),
    "spline_correlated": spline(smoothing=1e11, noise=xs.noise.Normal(0.1, "1h")),
    "spline_velocity": spline(velocity="rate", smoothing=1e11, velocity_weight=1e8),
    "spline_adaptive": spline(velocity="rate", cutoff="9h", velocity_weight=1e8, adaptive="speed"),
    "spline_by": lambda: xs.spline(tracks().sst, "time", by=[25, 20], cutoff="9h", at="3h"),
    "spline_direction": lambda: xs.spline(tracks(), "time", variables="cog", cutoff="9h"),
    "kriging_power": kriging(model=POWER, noise=0.1, at="2h", max_gap="3h"),
    "kriging_taylor": kriging(model=xs.structure.Taylor(3, "6h"), noise=0.1, neighbors=3),
    "kriging_exponential": kriging(model=xs.structure.Exponential(1, "9h"), noise=series().sigma),
    "kriging_derivative": kriging(model=POWER, noise=0.1, derivative=1, difference_step="2h"),
    "lowpass_series": lowpass(),
    "lowpass_at": lowpass(noise=0.1, at="2h", derivative=1, max_gap="3h", extrapolate=True),
    "lowpass_samples": lowpass(noise=0.1, samples=2, seed=5),
    "lowpass_grid": grid(noise=0.1),
    "lowpass_grid_order": grid(order=4, derivative={"x": 1}, variables="u"),
    "lowpass_grid_samples": grid(samples=2, seed=5, variables="u"),
    "lowpass_sphere": grid(maps, ["lat", "lon"], cutoff="9000km"),
    "lowpass_points": points(noise=0.1),
    "lowpass_points_at": points(at={"lon": 3, "lat": [48, 50]}, max_gap="600km", extrapolate=True),
    "lowpass_points_derivative": points(derivative={"lat": 1}, samples=2, seed=5),
    "track_cutoff": track(cutoff="9h"),
    "track_plain": track(smoothing=1e11, full=False, at="2h", max_gap="3h"),
    "track_at": track(cutoff="9h", at=dates(9, 21), extrapolate=True, noise="gps"),
    "track_argos": track(cutoff="9h", noise=xs.noise.argos("lc"), order=3),
    "track_ellipse": track(cutoff="9h", noise=xs.noise.argos_ellipse("smaj", "smaj"), full=False),
    "track_also": track(cutoff="9h", also={"sst": {"cutoff": "1D"}}, mean_derivative=(0, 1e-6)),
    "track_velocity": track(velocity=("u", "v"), cutoff="9h", velocity_weight=1e6),
    "track_speed": track(speed="sog", course="cog", cutoff="9h", velocity_weight=1e6),
    "track_max_speed": track(cutoff="9h", max_speed="1kt", detrend=True),
    "track_kriging": track(method="kriging", model=PRESET, noise=30, at="3h"),
    "track_table": track(table, by="who", lon="lon", lat="lat", time="time", cutoff="9h", at="3h"),
    "track_projected": track(projected, x="x", y="y", crs=32660, cutoff="9h"),
    "track_plane": track(projected, x="x", y="y", cutoff="9h"),
    "dct_smoothing": dct(smoothing=0.5, tension=0.2),
    "dct_cutoff": dct(cutoff="9000km", noise=0.1, fill=False),
    "dct_mask": dct(smoothing=1, mask=maps().lon != 255, weights=1 + maps().lat ** 2 / 1e4),
    "dct_flat": dct(smoothing=1, geometry="flat", periodic=False, order=1),
    "dct_volume": dct(dim=["time", "lat", "lon"], cutoff={"time": "4h", "lat": 80}),
    "dct_derivative": dct(cutoff=80, derivative={"lon": 1}),
    "dct_upsample": dct(sheet, smoothing=1, upsample=2, variables="u", order=3),
    "dct_components": dct(sheet, cutoff=12, components=["u", "v"], periodic="x"),
    "dct_spacing": dct(sheet, smoothing=1, spacing={"y": 1, "x": 2}, variables="u"),
    "dct_tiles": dct(sheet, smoothing=0.1, tiles=6, variables="u", tol=1e-4),
    "flag_positions": lambda: xs.flag_positions(tracks(), 0.3),
    "flag_spikes": lambda: xs.flag_spikes(
        series().y, threshold=0.4, weight=0.5, valid_range=(284.1, None), full=True
    ),
    "structure_function": lambda: xs.structure_function(
        tracks()[["lon", "sst", "rowsize"]], "time"
    ),
    "structure_bins": lambda: xs.structure_function(series().y, bins=["0h", "2h", "5h"]),
    "synthetic_drifters": lambda: xs.synthetic.drifters(2, 10, jitter=0.5, dof=4),
    "synthetic_anomalies": lambda: xs.synthetic.anomalies(1, step=30, outliers=0.1),
    "track_motion": track(motion=motion(noise=30)),
    "track_motion_gradual": track(motion=motion(response="2h"), noise=30, at="2h", max_gap="3h"),
    "track_motion_oscillations": track(
        motion=motion(noise=30, response="1h", **OSCILLATIONS), at=dates(30, 21), extrapolate=True
    ),
    "track_motion_plane": track(projected, x="x", y="y", motion=motion(), noise=30),
    "track_motion_ellipses": track(motion=motion(roundness=0.1), noise=ellipses(dof=1e15)),
    "track_no_motion": track(motion=False, cutoff="9h", noise=xs.noise.Normal(30, "1h")),
    "spline_periodic": spline(cutoff="12h", periodic="2D"),
    "spline_roughness": spline(cutoff="12h", adaptive=1 + np.arange(40) / 10),
    "lowpass_flat": lowpass(ends="flat", noise=0.1),
    "lowpass_trim": lowpass(ends="trim", noise=0.1),
    "lowpass_periodic": lowpass(periodic="2D", noise=0.1),
    "lowpass_grid_mask": grid(maps, ["lat", "lon"], cutoff="9000km", mask=maps().lon != 255),
    "lowpass_grid_tension": grid(tension=0.2, periodic="x", variables="u"),
    "lowpass_model_grid": grid(model_grid, cutoff="900km", noise=0.1),
    "dct_model_grid": dct(model_grid, cutoff="900km", tension=0.2),
    "dct_rotated_grid": dct(rotated_grid, cutoff="500km"),
    "dct_max_gap": dct(smoothing=1, max_gap="5000km"),
    "kriging_stations": field(model=MATERN, noise=0.1),
    "kriging_stations_at": field(
        model=MATERN + xs.structure.Matern(0.2, "90km"),
        noise=0.1,
        at={"lon": 3, "lat": [48, 50]},
        max_gap="600km",
        extrapolate=True,
    ),
    "kriging_covariates": field(hills, model=MATERN, noise=0.1, covariates="height"),
    "kriging_samples": field(model=MATERN, noise=0.1, samples=2, seed=5),
    "kriging_sheet": field(
        sheet,
        ("y", "x"),
        model=xs.structure.Matern(1.0, {"x": "20km", "y": "9km"}, 2.5, angle=30),
        noise=0.1,
        neighbors=12,
        variables="u",
    ),
    "kriging_stack": field(
        maps,
        ("time", "lat", "lon"),
        model=xs.structure.Matern(1.0, {"time": "3h", "lat": "5000km", "lon": "5000km"}),
        noise=0.1,
        mask=maps().lon != 255,
    ),
    "kriging_model_grid": field(model_grid, ("y", "x"), model=MATERN, noise=0.1),
    "synthetic_oscillations": lambda: xs.synthetic.drifters(
        2, 10, inertial=0.1, tidal=0.1, rests=0.3
    ),
}

CHOSEN = {
    "spline_default": spline(robust=True),
    "spline_shared": lambda: xs.spline(tracks(), "time", variables="sst", shared=True, full=True),
    **{
        f"spline_{select}": spline(select=select, noise=0.1)
        for select in ("reml", "gcv", "loo", "emse", "ranged", "initial", "full-tension")
    },
    "spline_with_velocity": spline(velocity="rate", robust=True),
    "kriging_default": kriging(robust=True),
    "kriging_calibrated": kriging(model=POWER, noise=0.1, calibrate=True),
    "lowpass_robust": lowpass(robust=True),
    "lowpass_points_robust": points(robust=True),
    "lowpass_grid_robust": grid(robust=True),
    "track_default": track(robust=True, also="sst"),
    "track_hourly": track(robust=True, full=False, at="1h"),
    "track_shared": track(shared=True),
    "track_shared_velocity": track(shared=True, velocity=("u", "v")),
    "track_fitted_kriging": track(method="kriging", robust=True, shared=True),
    "dct_default": dct(select="gcv", tol=1e-4),
    "dct_robust": dct(robust="cauchy", shared=True, tol=1e-4),
    "accessor": lambda: series().y.smooth(),
    "track_fitted_motion": track(robust=True, motion=xs.structure.Motion(tidal=0)),
    "track_ellipses": track(robust=True, noise=ellipses(dof=4)),
    "spline_fitted_roughness": spline(adaptive=True),
    "kriging_fitted_stations": field(hills, robust=True, covariates="height"),
    "kriging_fitted_stack": field(maps, ("time", "lat", "lon")),
    "dct_fitted_model_grid": dct(model_grid, tol=1e-4),
    "validate_tracks": lambda: xs.validate(tracks(), gap=2),
    "validate_series": lambda: xs.validate(series().y, gap="3h", cutoff="12h"),
    "validate_maps": lambda: xs.validate(maps(), ["lat", "lon"]),
    "validate_stations": lambda: xs.validate(stations(), ["lon", "lat"], "kriging"),
}


def result_of(name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = (GIVEN | CHOSEN)[name]()
    return result.to_dataset() if isinstance(result, xr.DataArray) else result


if __name__ == "__main__":
    import zarr

    release = sys.argv[1]
    FOLDER.mkdir(exist_ok=True)
    tree = xr.DataTree.from_dict({name: result_of(name) for name in GIVEN | CHOSEN})
    tree.to_netcdf(FOLDER / f"{release}.nc")
    with zarr.storage.ZipStore(FOLDER / f"{release}.zarr.zip", mode="w") as store:
        result_of("track_cutoff").to_zarr(store, consolidated=False)
