"""Kriging with its variance beside PyKrige's moving window: python -m tests.benchmarks.kriging.

PyKrige holds the distances between all samples, so the series is short; xsmooth's fixed costs count
against it. The floor is one banded solve, as wide as the window, for as many points.
"""

import sys

import numpy as np
import xarray as xr
from pykrige.ok import OrdinaryKriging
from scipy.linalg import solveh_banded

import xsmooth as xs
from tests.benchmarks.timing import best_time, print_header, print_row

SAMPLES, TARGETS, NEIGHBORS = 5_000, 20_000, 5
ALPHA, BETA, NOISE = 0.02, 1.8, 0.002


def main():
    rng = np.random.default_rng(0)
    t = np.cumsum(rng.uniform(0.02, 0.3, SAMPLES))
    y = np.cumsum(np.cumsum(rng.normal(0, 0.003, SAMPLES))) + rng.normal(0, NOISE, SAMPLES)
    at = np.linspace(t[0], t[-1], TARGETS)
    series, model = xr.DataArray(y, {"t": t}, name="y"), xs.structure.Power(ALPHA, BETA)
    ours = best_time(lambda: series.smooth.kriging(at=at, model=model, noise=NOISE, full=True), 20)

    peer = OrdinaryKriging(
        t,
        np.zeros(SAMPLES),
        y,
        variogram_model="power",
        variogram_parameters={"scale": ALPHA, "exponent": BETA, "nugget": NOISE**2},
        exact_values=False,
    )
    window = {"backend": "loop", "n_closest_points": 2 * NEIGHBORS}
    theirs = best_time(lambda: peer.execute("points", at, np.zeros(TARGETS), **window), 2)

    band = np.vstack([np.full((2 * NEIGHBORS - 1, TARGETS), -0.1), np.full(TARGETS, 3.0)])
    floor = best_time(lambda: solveh_banded(band, at))
    work = f"Kriging with variance, {SAMPLES:,} samples, {TARGETS:,} targets"
    return print_row(work, ours, "PyKrige's moving window", theirs, 100, floor)


if __name__ == "__main__":
    print_header()
    sys.exit(not main())
