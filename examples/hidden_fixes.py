"""Hide fixes of real drifters, and measure how well each way of smoothing predicts them."""

import argparse

import numpy as np
import pandas as pd
import pyproj
import xarray as xr

import xsmooth as xs

VARIANTS = {
    "default": {},
    "plain spline": {"motion": False},
    "REML": {"select": "reml"},
    "GCV": {"select": "gcv"},
    "leave-one-out": {"select": "loo"},
    "order 3": {"order": 3},
}


def hidden_fix_errors(ds, variants):
    """RMS distances in metres, for contiguous ragged drifters: a row for each way of hiding."""
    columns = {name: ds[name].values for name in ("time", "lon", "lat")}
    fixes = pd.DataFrame({"id": np.repeat(np.arange(ds.rowsize.size), ds.rowsize), **columns})
    fixes = fixes.dropna().drop_duplicates(["id", "time"]).sort_values(["id", "time"])
    days = (fixes.time - fixes.groupby("id").time.transform("min")).dt.days
    ways = {
        "every fifth fix": fixes.groupby("id").cumcount() % 5 == 2,
        "two days in three": days % 3 > 0,
    }
    errors = {}
    for way, hidden in ways.items():
        shown = fixes.assign(lon=fixes.lon.mask(hidden), lat=fixes.lat.mask(hidden))
        guesses = {"linear": pd.concat(linear(track) for _, track in shown.groupby("id"))}
        for name, options in variants.items():
            guesses[name] = shown.to_xarray().smooth.track(**options)[["lon", "lat"]].to_dataframe()
        errors[way] = {
            name: rms_distance(guess[hidden], fixes[hidden]) for name, guess in guesses.items()
        }
    return pd.DataFrame(errors).T


def linear(track):
    known = track.dropna()
    seconds, shown = (each.time.astype("int64").astype(float) for each in (track, known))
    lon = (
        np.interp(seconds, shown, np.unwrap(known.lon, period=360), np.nan, np.nan)
        if len(known)
        else np.nan
    )
    lat = np.interp(seconds, shown, known.lat, np.nan, np.nan) if len(known) else np.nan
    return track.assign(lon=lon, lat=lat)


def rms_distance(guess, truth):
    distances = pyproj.Geod(ellps="WGS84").inv(guess.lon, guess.lat, truth.lon, truth.lat)[2]
    return np.sqrt(np.nanmean(distances**2))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "path", nargs="?", help="a contiguous ragged netCDF file; default: synthetic"
    )
    path = parser.parse_args().path
    ds = xr.load_dataset(path) if path else xs.synthetic.drifters(step="2h", jitter=0.9, outliers=0)
    print(hidden_fix_errors(ds, VARIANTS).round().to_string())


if __name__ == "__main__":
    main()
