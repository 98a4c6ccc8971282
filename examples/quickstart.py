"""Smooth drifters and temperature anomalies lazily, from Zarr to Zarr, and draw the results.

With no path it makes both, and prints how far each is from the truth before and after.
"""

import argparse
import importlib.util
import warnings
from pathlib import Path

import numpy as np
import pyproj
import xarray as xr
from dask.diagnostics import ProgressBar

import xsmooth as xs


def smooth(source, folder):
    """Smooth a netCDF file or Zarr store into `folder`, and return it with the stored result."""
    raw = opened(source)
    target = folder / f"{source.stem}_smooth.zarr"
    # Tracks go to track(), maps to dct() and a single series to spline().
    result = raw.smooth(robust=True, full=True)
    print(f"Smoothing {source} into {target}")
    with ProgressBar():
        result.to_zarr(target, mode="w")
    result = opened(target)
    if importlib.util.find_spec("matplotlib"):
        picture = folder / f"{source.stem}.png"
        draw(raw, result).savefig(picture, dpi=130)
        print(f"Drew {picture}")
    else:
        print('No picture: for that, pip install ".[plot]"')
    return raw, result


def opened(path):
    engine = "zarr" if path.is_dir() else None
    try:
        return xr.open_dataset(path, engine=engine, chunks={})
    except (OverflowError, ValueError):  # xsmooth decodes times with fills in them; xarray cannot.
        return xr.open_dataset(path, engine=engine, chunks={}, decode_times=False)


def draw(raw, result):
    from matplotlib import pyplot

    if "smooth_status" in result:
        figure, (before, after) = pyplot.subplots(1, 2, figsize=(12, 5.5), layout="constrained")
        xs.plot.tracks(raw, raw.smooth.track(smoothing=0, degree=1, robust=False), ax=before)
        xs.plot.tracks(raw, result, ax=after)
        before.legend(before.lines, ["data", "straight lines"])
        before.dataLim.set(after.dataLim)
        before.set(title="before")
        after.set(title="after")
        return figure
    name = next(name for name in raw.data_vars if f"{name}_status" in result)
    others = [*result[f"{name}_status"].dims]
    others += [dim for dim in raw[name].dims if dim not in others][:-2]
    raw, result = (ds.isel(dict.fromkeys(others, 0)) for ds in (raw, result))
    if raw[name].ndim == 1:
        return xs.plot.series(raw, result, name=name).figure
    return xs.plot.grid(raw, result, name=name)[0].figure


def drifters(folder):
    made = xs.synthetic.drifters(5, 400, noise=300, outlier_scale=20, release=(-40, 35), chunks=800)
    made[["lon", "lat", "rowsize"]].to_zarr(folder / "drifters.zarr", mode="w")
    for label, ds in zip(
        ["before", "after"], smooth(folder / "drifters.zarr", folder), strict=True
    ):
        errors = pyproj.Geod(ellps="WGS84").inv(ds.lon, ds.lat, made.lon_true, made.lat_true)[2]
        print(f"  RMS error of the positions {label}: {rms(errors):,.0f} m")


def anomalies(folder):
    made = xs.synthetic.anomalies(12, outliers=0.02, chunks=3)
    made[["anomaly"]].to_zarr(folder / "anomalies.zarr", mode="w")
    raw, result = smooth(folder / "anomalies.zarr", folder)
    errors, seen = result.anomaly - made.anomaly_true, raw.anomaly.notnull()
    print(f"  RMS error of the observed cells before: {rms(raw.anomaly - made.anomaly_true):.2f} K")
    print(f"  RMS error of the observed cells after: {rms(errors.where(seen)):.2f} K")
    print(f"  RMS error of the filled cells: {rms(errors.where(~seen)):.2f} K")


def rms(errors):
    return np.sqrt(np.nanmean(np.square(np.asarray(errors))))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", nargs="?", type=Path, help="a netCDF file or Zarr store")
    parser.add_argument("--output", type=Path, default=Path("output"), help="a folder for results")
    options = parser.parse_args()
    if options.path and not options.path.exists():
        parser.error(f"{options.path} does not exist")
    options.output.mkdir(parents=True, exist_ok=True)
    warnings.filterwarnings("ignore", "Consolidated metadata")
    if options.path:
        smooth(options.path, options.output)
    else:
        drifters(options.output)
        anomalies(options.output)


if __name__ == "__main__":
    main()
