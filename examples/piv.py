"""Clean a particle-image velocity field, with both components judged as one vector.

    python examples/piv.py [TABLE] [--output FOLDER]

TABLE is a text file whose first four columns are x, y, u and v. Without one, a synthetic vortex
with spurious vectors is cleaned.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

import xsmooth as xs


def read_vectors(path):
    table = pd.DataFrame(np.loadtxt(path)[:, :4], columns=["x", "y", "u", "v"])
    return table.set_index(["y", "x"]).to_xarray()


def make_vortex():
    rng = np.random.default_rng(0)
    ds = xr.Dataset(coords={"y": np.arange(-15.5, 16), "x": np.arange(-19.5, 20)})
    squared = ds.y**2 + ds.x**2
    swirl = 40 * (1 - np.exp(-squared / 30)) / squared
    spurious = rng.random(squared.shape) < 0.05
    for name, true in {"u": -swirl * ds.y, "v": swirl * ds.x}.items():
        ds[name] = true + rng.normal(0, np.where(spurious, 4, 0.15))
    return ds


def draw(measured, cleaned):
    figure = Figure(figsize=(14, 6), layout="constrained")
    left, right = figure.subplots(1, 2, sharex=True, sharey=True)
    scale = 0.7 * measured.x.size * float(np.hypot(cleaned.u, cleaned.v).max())
    colours = np.where(cleaned.u_outlier.values.ravel(), "tab:red", "black")
    left.quiver(measured.x, measured.y, measured.u, measured.v, color=colours, scale=scale)
    right.quiver(cleaned.x, cleaned.y, cleaned.u, cleaned.v, scale=scale)
    left.set(title="Measured, with outliers in red", aspect=1)
    right.set(title="Cleaned", aspect=1)
    return figure


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("table", nargs="?", type=Path)
    parser.add_argument("--output", type=Path, default=Path("output"))
    arguments = parser.parse_args()
    measured = read_vectors(arguments.table) if arguments.table else make_vortex()

    cleaned = xs.dct(measured, components=["u", "v"], robust=True, full=True)

    arguments.output.mkdir(parents=True, exist_ok=True)
    picture = arguments.output / "piv.png"
    draw(measured, cleaned).savefig(picture, dpi=100)
    print(f"{int(cleaned.u_n_outliers)} of {measured.u.size} vectors are outliers. Wrote {picture}")


if __name__ == "__main__":
    main()
