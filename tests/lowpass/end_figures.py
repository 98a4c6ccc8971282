"""How often 95% intervals at ends and in gaps hold the value that the whole record gives."""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import xsmooth as xs
from examples.stations import read_gnss


def read_tide(folder):
    table = pd.read_csv(folder / "series" / "tide_gauge_6min.csv.xz", parse_dates=["time"])
    return table.set_index("time").wl.to_xarray().rename("y")


def errors(y, margin, gap=None, cuts=100, **options):
    """Errors and standard errors at the last sample, or across a `gap` of so many samples."""
    places = np.linspace(margin, y.size - margin - (gap or 0), cuts).astype(int)
    ahead = xr.DataArray(np.arange(y.size) - places[:, None], dims=["cut", "time"])
    hidden = ahead > 0 if gap is None else (ahead >= 0) & (ahead < gap)
    fit = xs.lowpass(y.where(~hidden), "time", full=True, **options)
    whole = xs.lowpass(y, "time", **options)
    judged = (ahead == 0 if gap is None else hidden).transpose(*fit.y.dims).values
    return (fit.y - whole).values[judged], fit.y_stderr.values[judged]


def coverage(error, stderr):
    return np.mean(abs(error) < 1.96 * stderr)


def cases(folder):
    tide, rng = read_tide(folder), np.random.default_rng(0)
    hourly, detide = tide[::10], {"cutoff": "40h", "order": 4}
    yield "Tide gauge, 40 h, order 4", tide, 1200, 480, detide
    for order in 1, 2, 3, 5:
        yield f"Hourly, order {order}", hourly, 120, 48, detide | {"order": order}
    for cutoff in "6h", "20h", "100h":
        yield f"Hourly, cutoff {cutoff}", hourly, 150, 12, detide | {"cutoff": cutoff}
    yield "Hourly, slope", hourly, 120, 48, detide | {"derivative": 1}
    yield "Hourly, `noise=0.05`", hourly, 120, 6, detide | {"noise": 0.05}
    yield 'Hourly, `ends="flat"`', hourly, 120, 48, detide | {"ends": "flat"}
    yield "A random tenth of the times", tide[rng.random(tide.size) < 0.1], 120, 48, detide
    table = np.loadtxt(folder / "series" / "hadcrut4_global_monthly.txt", usecols=[1])
    warmth = xr.DataArray(table, dims="time", name="y")
    yield "HadCRUT4, 10 years", warmth, 300, 36, {"cutoff": 120}
    yield 'The same, `ends="flat"`', warmth, 300, 36, {"cutoff": 120, "ends": "flat"}
    gnss = read_gnss(folder / "series" / "gnss_daily_NEAH.csv").isel(time=slice(-2500, None))
    yield "GNSS, 90 days", gnss.east.rename("y"), 300, 30, {"cutoff": "90D", "noise": gnss.sigma}
    with xr.open_dataset(folder / "series" / "motionless_gps.nc") as ds:
        still = xr.DataArray(ds.x.values[::10], dims="time", name="y")
    yield "GPS at rest, 30 min", still, 500, 60, {"cutoff": 180}
    white = xr.DataArray(rng.normal(size=3000), dims="time", name="y")
    yield "White noise", white, 200, 30, {"cutoff": 50}


if __name__ == "__main__":
    warnings.simplefilter("ignore", xs.SmoothWarning)
    for name, y, margin, gap, options in cases(Path(sys.argv[1])):
        found = [errors(y, margin, each, **options) for each in (None, gap)]
        cells = [
            f"{coverage(*each):.0%} | {np.sqrt(np.mean(each[1] ** 2) / np.mean(each[0] ** 2)):.1f}"
            for each in found
        ]
        print(f"| {name} | {cells[0]} | {gap} | {cells[1]} |", flush=True)
