"""Redraw Figs. 6 and 7 of Garcia (2010): a global temperature record, and a map with gaps.

    python examples/garcia_figures.py [SERIES] [MAP] [--output FOLDER]

SERIES is a HadCRUT table of annual or monthly global means, and MAP a netCDF file of gridded
anomalies such as HadSST's. Synthetic data stand in for whichever is left out.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

import xsmooth as xs


def read_series(path):
    """Return annual means from a table whose first columns are the date and the anomaly."""
    if path is None:
        years = np.arange(1850, 2025)
        trend = 1.4 * ((years - 1850) / 175) ** 4 + 0.1 * np.sin((years - 1920) / 11) - 0.35
        annual = pd.Series(trend + np.random.default_rng(0).normal(0, 0.1, years.size), years)
    else:
        table = pd.read_csv(
            path, sep=r"[,\s]+", engine="python", header=None, skiprows=_titles(path)
        )
        annual = table[1].groupby(table[0].astype(str).str[:4].astype(int)).mean()
    return xr.DataArray(annual.values, {"year": annual.index.values}, name="anomaly")


def _titles(path):
    return int(not path.read_text().lstrip()[:1].isdigit())


def read_map(path):
    """Return the first map in a file."""
    ds = xs.synthetic.anomalies(1) if path is None else xr.load_dataset(path)
    field = max(ds.data_vars.values(), key=lambda variable: variable.size)
    return field[(0,) * (field.ndim - 2)]


def draw_series(series):
    figure = Figure(figsize=(9, 4.5), layout="constrained")
    axes = figure.subplots()
    axes.plot(series.year, series, ".", color="0.6", label="annual means")
    for method, edges in (xs.dct, "reflecting"), (xs.spline, "free"):
        label = f"{method.__name__}, whose ends are {edges}"
        axes.plot(series.year, method(series, "year", cutoff=40), label=label)
    axes.set(title="Global temperature, with a cutoff of 40 years", ylabel="anomaly (K)")
    axes.legend()
    return figure


def draw_map(field):
    paper = {"geometry": "flat", "periodic": False, "tension": 0}
    panels = {
        "Observed": field,
        "The paper's estimator: a flat sheet": field.smooth.dct(upsample=4, **paper),
        "The default: on the sphere, with tension chosen": field.smooth.dct(upsample=4),
    }
    figure = Figure(figsize=(8, 11), layout="constrained")
    for axes, (title, panel) in zip(figure.subplots(3), panels.items(), strict=True):
        mesh = panel.plot(ax=axes, vmin=-3, vmax=3, cmap="RdBu_r", add_colorbar=False)
        axes.set(title=title, xlabel="", ylabel="", facecolor="0.75", aspect=1)
    figure.colorbar(mesh, ax=figure.axes, label="anomaly (K)", shrink=0.4, extend="both")
    return figure


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("paths", nargs="*", type=Path, help="a table, a netCDF file, or both")
    parser.add_argument("--output", type=Path, default=Path("output"))
    arguments = parser.parse_args()
    paths = {path.suffix == ".nc": path for path in arguments.paths}
    arguments.output.mkdir(parents=True, exist_ok=True)
    figures = {
        6: draw_series(read_series(paths.get(False))),
        7: draw_map(read_map(paths.get(True))),
    }
    for number, figure in figures.items():
        picture = arguments.output / f"garcia_fig{number}.png"
        figure.savefig(picture, dpi=100)
        print(f"Wrote {picture}")


if __name__ == "__main__":
    main()
