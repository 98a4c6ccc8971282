"""Draw the picture in the README: tracks, a series and a map."""

import argparse
from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib import pyplot

import xsmooth as xs


def temperatures():
    rng, days = np.random.default_rng(2), np.arange(0, 60, 0.25)
    values = 18 + np.sin(days / 4) + 0.5 * np.sin(days / 1.7) + rng.normal(0, 0.2, days.size)
    values[rng.choice(days.size, 8)] += rng.choice([-1.6, 1.6], 8)
    time = ("time", days, {"units": "days"})
    sst = xr.DataArray(values, {"time": time}, name="sst", attrs={"units": "°C"})
    return sst.where(abs(sst.time - 37) > 2.5)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("output"), help="a folder for results")
    folder = parser.parse_args().output
    figure = pyplot.figure(figsize=(13, 7), layout="constrained")
    top, bottom = figure.subfigures(2, height_ratios=[4, 3])
    left, right = top.subplots(1, 2, width_ratios=[2, 3])

    drifters = xs.synthetic.drifters(3, 250, noise=400, outlier_scale=12, release=(-40, 35), seed=1)
    xs.plot.tracks(drifters, drifters.smooth.track(full=True), ax=left).set_title("track()")
    sst = temperatures()
    xs.plot.series(sst, sst.smooth.spline(robust=True, full=True), ax=right).set_title("spline()")
    field = xs.synthetic.anomalies(1, outliers=0.01).anomaly
    axes = xs.plot.grid(field, field.smooth.dct(robust=True, full=True), ax=bottom.subplots(1, 3))
    axes[1].set_title("after dct()")

    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / "overview.png", dpi=90)


if __name__ == "__main__":
    main()
