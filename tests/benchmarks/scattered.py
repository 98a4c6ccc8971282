"""Time the low-pass filter on 100,000 random points, and measure its peak memory and its gain.

Run as ``python -m tests.benchmarks.scattered``. Each case has a process of its own.
"""

import argparse
import multiprocessing
import resource
import sys
import time

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

import xsmooth as xs

CASES = [("square", 0.1), ("square", 0.02), ("square", 0.01), ("cube", 0.25), ("sphere", 10.0)]
LIMIT = 2.0
"""In GB."""


def wave(space, cutoff, points):
    """A wave as long as the cutoff, and which points lie away from the edges."""
    x, y, z = np.random.default_rng(0).uniform(size=(3, points))
    if space == "sphere":
        coords = {"lon": 360 * x, "lat": np.degrees(np.arcsin(2 * y - 1))}
        values = np.polynomial.Legendre.basis(round(360 / cutoff - 0.5))(2 * y - 1)
        inner = np.ones(points, dtype=bool)
    else:
        coords = {"x": x, "y": y} | ({"z": z} if space == "cube" else {})
        values = np.sin(2 * np.pi * (0.6 * x + 0.8 * y) / cutoff)
        inner = np.all([abs(each - 0.5) < 0.5 - cutoff for each in coords.values()], axis=0)
    return xr.DataArray(values, {name: ("point", v) for name, v in coords.items()}, "point"), inner


def measure(space, cutoff, points):
    data, inner = wave(space, cutoff, points)
    dim, seconds = list(data.coords), []
    xs.lowpass(data[:50], dim, cutoff=90.0, full=True)
    with threadpool_limits(1):
        for full in True, False:
            start = time.perf_counter()
            result = xs.lowpass(data, dim, cutoff=cutoff, full=full)
            seconds.append(time.perf_counter() - start)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    gain = float((result * data)[inner].sum() / (data**2)[inner].sum())
    return seconds[1], seconds[0], peak * (1e-9 if sys.platform == "darwin" else 1.024e-6), gain


def main(points=100_000, cases=CASES):
    print("| Points in a | Cutoff | Time | With `full` | Peak memory | Gain at the cutoff |")
    print("|---|---|---|---|---|---|")
    peaks = []
    for space, cutoff in cases:
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            plain, full, peak, gain = pool.apply(measure, (space, cutoff, points))
        print(f"| {space} | {cutoff} | {plain:.2f} s | {full:.2f} s | {peak:.2f} GB | {gain:.3f} |")
        peaks.append(peak)
    return max(peaks) < LIMIT


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, default=100_000)
    raise SystemExit(not main(**vars(parser.parse_args())))
