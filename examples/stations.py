"""Filter station data: a heat wave on the sphere, rainfall on a plane, and a GNSS record in time.

Each part takes the path of a real file, and without one makes up data of the same form.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from scipy.interpolate import NearestNDInterpolator

import xsmooth as xs


def read_temperatures(path):
    """CRUTEM3 stations: longitude is west-positive, and −99 is missing."""
    table = pd.read_csv(path)
    anomaly = (table.aug_2003 - table.aug_normal).where(
        (table.aug_2003 > -99) & (table.aug_normal > -99) & (table.lat.abs() <= 90)
    )
    lon, lat = -table.long_west_positive, table.lat.where(table.lat.abs() <= 90)
    return xr.DataArray(
        anomaly.values, {"lon": ("station", lon), "lat": ("station", lat)}, "station"
    )


def made_up_temperatures(rng):
    lon, lat = rng.normal(10, 70, 1500), np.degrees(np.arcsin(rng.uniform(-0.7, 0.97, 1500)))
    anomaly = 5 * np.exp(-((lon - 5) ** 2) / 400 - (lat - 46) ** 2 / 150) + rng.normal(0, 0.5, 1500)
    return xr.DataArray(anomaly, {"lon": ("station", lon), "lat": ("station", lat)}, "station")


def heat_wave(stations, step):
    grid = {"lat": np.arange(-60, 85, step), "lon": np.arange(-180, 180, step)}
    field = xs.lowpass(stations, ["lon", "lat"], cutoff="2000km", at=grid, max_gap="2000km")
    figure, axes = plt.subplots(2, figsize=(9, 10), layout="constrained")
    colours = {"vmin": -5, "vmax": 5, "cmap": "RdBu_r"}
    for ax, size in zip(axes, (3, 30), strict=True):
        field.plot(ax=ax, cbar_kwargs={"label": "anomaly (K)"}, **colours)
        ax.scatter(stations.lon, stations.lat, size, stations, edgecolors="k", lw=0.2, **colours)
    axes[0].set(xlim=(-180, 180), ylim=(-60, 85))
    axes[1].set(xlim=(-15, 45), ylim=(33, 66))
    europe = field.sel(lon=slice(-15, 45), lat=slice(33, 66))
    peak = europe.isel(europe.argmax(...))
    print(f"Europe peaks at {peak.item():.1f} K, {peak.lon.item():g}°E {peak.lat.item():g}°N")
    return figure


def made_up_rainfall(rng):
    x, y = rng.uniform(-150e3, 150e3, (2, 467))
    rain = 180 + 100 * np.sin(x / 30e3 - y / 40e3) + rng.normal(0, 40, 467)
    return pd.DataFrame({"x": x, "y": y, "rainfall": rain, "in_sic_obs": np.arange(467) < 100})


def rainfall(table, step):
    """Fit the 100 training stations of SIC97, and score at the others."""
    stations = table.to_xarray().set_coords(["x", "y"])
    shown, hidden = (stations.rainfall[stations.in_sic_obs == flag] for flag in (1, 0))
    options = {"cutoff": 50e3, "extrapolate": True}
    filtered = xs.lowpass(shown, ["x", "y"], at=hidden, **options)
    nearest = NearestNDInterpolator((shown.x, shown.y), shown.values)(hidden.x, hidden.y)
    for name, estimate in ("Low-pass", filtered), ("Nearest station", nearest):
        print(f"{name}: RMS error {float(((estimate - hidden) ** 2).mean()) ** 0.5:.1f}")
    figure, ax = plt.subplots(figsize=(9, 6), layout="constrained")
    field = xs.lowpass(shown, ["x", "y"], cutoff=50e3, at={"y": 2e3 * step, "x": 2e3 * step})
    field.plot(ax=ax, vmin=0, vmax=500)
    ax.scatter(hidden.x, hidden.y, 20, hidden, vmin=0, vmax=500, edgecolors="w", lw=0.3)
    ax.set_aspect("equal")
    return figure


def read_gnss(path):
    """The east component of a Plate Boundary Observatory time series."""
    table = pd.read_csv(path, skiprows=12, header=None, usecols=[0, 2, 5], parse_dates=[0])
    return table.set_axis(["time", "east", "sigma"], axis=1).set_index("time").to_xarray()


def made_up_gnss(rng):
    days = np.delete(np.arange(1500), np.r_[400:470, 900:960])
    sigma = rng.lognormal(0.3, 0.3, days.size)
    east = 0.02 * days + 2 * np.sin(days / 58) + sigma * rng.normal(size=days.size)
    time = np.datetime64("2010-01-01") + days.astype("timedelta64[D]")
    return xr.Dataset({"east": ("time", east), "sigma": ("time", sigma)}, {"time": time})


def gnss(record):
    """Plot two years around the longest gap."""
    fit = xs.lowpass(record, "time", cutoff="90D", noise="sigma", at="1D", full=True)
    middle, year = record.time.diff("time").idxmax().values, np.timedelta64(365, "D")
    record, fit = (each.sel(time=slice(middle - year, middle + year)) for each in (record, fit))
    figure, ax = plt.subplots(figsize=(9, 4), layout="constrained")
    ax.plot(record.time, record.east, "k.", markersize=2)
    ax.plot(fit.time, fit.east)
    band = 2 * fit.east_stderr
    ax.fill_between(fit.time, fit.east - band, fit.east + band, alpha=0.3)
    ax.set(ylabel="east (mm)")
    return figure


def main(output="output", temperatures=None, rain=None, positions=None, step=1.0):
    rng = np.random.default_rng(0)
    stations = read_temperatures(temperatures) if temperatures else made_up_temperatures(rng)
    figures = {
        "heat_wave": heat_wave(stations, step),
        "rainfall": rainfall(pd.read_csv(rain) if rain else made_up_rainfall(rng), step),
        "gnss": gnss(read_gnss(positions) if positions else made_up_gnss(rng)),
    }
    Path(output).mkdir(parents=True, exist_ok=True)
    for name, figure in figures.items():
        figure.savefig(Path(output, f"{name}.png"))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", default="output", metavar="FOLDER")
    parser.add_argument("--temperatures", metavar="CSV", help="CRUTEM3 stations for August 2003")
    parser.add_argument("--rain", metavar="CSV", help="the SIC97 rainfall stations")
    parser.add_argument("--positions", metavar="CSV", help="a PBO daily position series")
    parser.add_argument("--step", type=float, default=1.0, help="of the maps; larger is quicker")
    main(**vars(parser.parse_args()))
