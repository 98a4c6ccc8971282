"""What keeps rain, ice and chlorophyll in range, and what that does to their totals."""

import sys
import warnings
from pathlib import Path

import numpy as np
import xarray as xr

import xsmooth as xs


def ice():
    """Ten years of a made-up daily concentration, which rests at 0 and at 1."""
    days, rng = np.arange(3650), np.random.default_rng(0)
    season = 0.7 + 3 * np.cos(2 * np.pi * days / 365) + rng.normal(0, 0.15, days.size)
    return xr.DataArray(season.clip(0, 1), {"time": days})


def ways(y, cutoff, most, floor):
    plain = xs.lowpass(y, "time", cutoff=cutoff)
    yield "`order=2`", plain
    yield "`clip`", plain.clip(0, most)
    yield "`order=1`", xs.lowpass(y, "time", cutoff=cutoff, order=1)
    if most is None:
        yield "Logarithms", np.exp(xs.lowpass(np.log(y + floor), "time", cutoff=cutoff)) - floor
    else:
        share = floor + (1 - 2 * floor) * y
        odds = np.exp(xs.lowpass(np.log(share / (1 - share)), "time", cutoff=cutoff))
        yield "Logarithms", (odds / (1 + odds) - floor) / (1 - 2 * floor)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".*OVERSHOOT")
    folder = Path(sys.argv[1])
    rain = xr.load_dataset(folder / "stations" / "us_stations_1993-07.nc").rain
    chlorophyll = xr.load_dataset(folder / "trials" / "oahu_chlorophyll.nc").truth
    for name, y, cutoff, most, floor in [
        ("Rain", rain, "5D", None, 0.01),
        ("Ice", ice(), 60, 1, 0.01),
        ("Chlorophyll", chlorophyll, "180D", None, 0),
    ]:
        for way, fit in ways(y.astype(float), cutoff, most, floor):
            outside = ((fit < -1e-12) | (fit > (most or np.inf) + 1e-12)).sum() / fit.count()
            change = fit.where(y.notnull()).sum() / y.sum() - 1
            print(
                f"{name} {way}: {outside:.2%} outside, least {fit.min():.3f}, total {change:+.2%}"
            )
