"""Smooth a large gappy float32 field from Zarr to Zarr on two workers, with everything chosen.

Run as ``python -m tests.benchmarks.large_grid --size 20000``.
"""

import argparse
import contextlib
import resource
import tempfile
import time
from pathlib import Path

import dask.array
import numpy as np
import xarray as xr

import xsmooth as xs
from tests.cluster import local_client

CHUNK = 1000
NOISE = 0.3


@contextlib.contextmanager
def two_workers():
    """Start fresh workers; on leaving, print the time taken and the peak memory of each."""
    with local_client(2) as client:
        start, before = time.perf_counter(), client.run(time.process_time)
        yield
        elapsed = time.perf_counter() - start
        usage = client.run(resource.getrusage, resource.RUSAGE_SELF).values()
    peaks = " and ".join(f"{each.ru_maxrss * 1024 / 1e9:.2f}" for each in usage)
    busy = sum(each.ru_utime + each.ru_stime for each in usage) - sum(before.values())
    print(f"{elapsed:.1f} s ({busy:.0f} s of CPU), with peaks of {peaks} GB in the workers.")


def signal(y, x):
    return np.sin(x / 37 + np.sin(y / 211)) * np.cos(y / 29) + np.sin((x + y) / 900)


def observe(block_info=None):
    """One chunk: noise, a fifth of the cells missing, and clouds up to 400 cells across."""
    (top, bottom), (left, right) = block_info[None]["array-location"]
    y, x = np.ogrid[top:bottom, left:right]
    rng = np.random.default_rng([top, left])
    values = (signal(y, x) + rng.normal(0, NOISE, (y.size, x.size))).astype(np.float32)
    cloudy = np.sin(x / 190 + 1) * np.sin(y / 170) * np.sin((x - y) / 1300) > 0.55
    values[cloudy | (rng.random(values.shape) < 0.2)] = np.nan
    return values


def main(size=20_000, folder=None):
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        source, target = Path(scratch, "in.zarr"), Path(scratch, "out.zarr")
        chunks = dask.array.core.normalize_chunks(CHUNK, (size, size))
        data = dask.array.map_blocks(observe, chunks=chunks, meta=np.empty((0, 0), np.float32))
        xr.Dataset({"field": (("y", "x"), data)}).to_zarr(source, consolidated=False)

        print(f"{size:,}² cells, from Zarr to Zarr:")
        with two_workers():
            smoothed = xs.dct(xr.open_zarr(source, consolidated=False))
            smoothed.to_zarr(target, consolidated=False)

        corner = (slice(min(size, 3 * CHUNK)),) * 2
        before, after = (
            xr.open_zarr(store, consolidated=False).field[corner].values
            for store in (source, target)
        )
    errors = (after - signal(*np.ogrid[corner]))[~np.isnan(before)]
    print(f"RMS error at observed cells: {NOISE} before, {errors.std():.3f} after.")
    return bool(np.isfinite(after).all())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=20_000)
    parser.add_argument("--folder", help="where to put the stores, which are removed afterwards")
    raise SystemExit(not main(**vars(parser.parse_args())))
