"""Fill monthly 5° maps under real 19th-century coverage on two workers, with no options.

Run as ``python -m tests.benchmarks.many_maps --maps 2000``; with ``--kriging``, in space and time.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import xarray as xr

import xsmooth as xs
from tests.benchmarks.grid_accuracy import DEFAULT_DATA
from tests.benchmarks.large_grid import two_workers
from tests.grids.fields import hidden_cases


def main(maps=2000, data=DEFAULT_DATA, kriging=False, full=False):
    cases = hidden_cases(Path(data), range(1982, 2023), alboran_pairs=())
    shown = np.array([case[2].values for case in cases])
    grid = xs.synthetic.anomalies(1)
    stack = xr.DataArray(
        shown[np.arange(maps) % len(shown)],
        {"time": xr.date_range("1850", periods=maps, freq="MS"), "lat": grid.lat, "lon": grid.lon},
        ("time", "lat", "lon"),
        name="anomaly",
    )
    with tempfile.TemporaryDirectory() as scratch:
        source, target = Path(scratch, "in.zarr"), Path(scratch, "out.zarr")
        stack.chunk(time=25).to_zarr(source, consolidated=False)
        print(f"{maps:,} maps, {float(stack.isnull().mean()):.0%} missing, from Zarr to Zarr:")
        with two_workers():
            maps = xr.open_zarr(source, consolidated=False)
            filled = xs.kriging(maps, stack.dims, full=full) if kriging else xs.dct(maps, full=full)
            filled.to_zarr(target, consolidated=False)
        return bool(xr.open_zarr(target, consolidated=False).anomaly.notnull().all())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--maps", type=int, default=2000)
    parser.add_argument("--kriging", action="store_true")
    parser.add_argument("--full", action="store_true", help="with errors and flags")
    parser.add_argument("--data", default=DEFAULT_DATA, help="the folder of real test data")
    raise SystemExit(not main(**vars(parser.parse_args())))
