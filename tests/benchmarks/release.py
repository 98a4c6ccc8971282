"""The default calls beside the first release: ``python -m tests.benchmarks.release PATH``.

Each version runs in a process of its own, on one thread and the same data. They take turns, and
count CPU time, so a busy machine slows both alike.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import xarray as xr

import xsmooth as xs

WORK = [  # This version's call, the release's, and the goal.
    ("tracks.smooth.track()", "tracks.smooth.track()", 1.5),
    ("tracks.smooth.track(motion=False)", "tracks.smooth.track()", 2),
    ('tracks.smooth.track("kriging")', 'tracks.smooth.track("kriging")', 5),
    ('cells.complete.smooth.spline("time")', 'cells.complete.smooth.spline("time")', 4.5),
    ('cells.gappy.smooth.spline("time")', 'cells.gappy.smooth.spline("time")', None),
]

WORKER = """
import sys, time, warnings
import xarray as xr, xsmooth
warnings.simplefilter("ignore")
tracks, cells = (xr.load_dataset(path) for path in sys.argv[1:])
for call in sys.stdin:
    start = time.process_time()
    eval(call)
    print(time.process_time() - start, flush=True)
"""


def cells(count=8000, months=480):
    """Slow waves in noise; and again with 30% of the cells land, and a tenth of the rest lost."""
    rng = np.random.default_rng(0)
    waves = np.sin(2 * np.pi * np.arange(months)[:, None] / rng.uniform(20, 200, count))
    values = waves + rng.uniform(0.1, 1, count) * rng.normal(size=waves.shape)
    time = xr.date_range("1980", periods=months, freq="MS")
    complete = xr.DataArray(values, {"time": time}, ("time", "cell"))
    seen = (rng.random(count) > 0.3) & (rng.random(values.shape) > 0.1)
    return xr.Dataset({"complete": complete, "gappy": complete.where(seen)})


def start(checkout, files):
    """A worker in that folder, which is where it then finds xsmooth."""
    if not (checkout / "xsmooth").is_dir():
        sys.exit(f"{checkout} has no folder xsmooth")
    return subprocess.Popen(
        [sys.executable, "-c", WORKER, *files],
        cwd=checkout,
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )


def seconds(worker, call):
    print(call, file=worker.stdin, flush=True)
    return float(worker.stdout.readline())


def compare(ours, theirs, rounds):
    print("| Call | Now | The release | Speed ratio | Goal |\n|---|---|---|---|---|")
    for call, released, goal in WORK:
        times = [(seconds(ours, call), seconds(theirs, released)) for _ in range(1 + rounds)]
        now, then = np.transpose(times[1:])  # The first round warms up.
        ratio = np.median(then / now)
        verdict = "" if goal is None else f"{goal}{' (missed)' * int(ratio < goal)}"
        row = f"`{call}` | {now.min():.2f} s | {then.min():.2f} s | {ratio:.2f} | {verdict}"
        print(f"| {row} |", flush=True)


def main(release, rounds=3):
    with tempfile.TemporaryDirectory() as folder:
        files = Path(folder, "tracks.nc"), Path(folder, "cells.nc")
        xs.synthetic.drifters(40, 10_000)[["lon", "lat", "rowsize"]].to_netcdf(files[0])
        cells().to_netcdf(files[1])
        checkout = Path(xs.__file__).parents[1]
        with start(checkout, files) as ours, start(Path(release), files) as theirs:
            compare(ours, theirs, int(rounds))


if __name__ == "__main__":
    if len(sys.argv) not in (2, 3):
        sys.exit("usage: python -m tests.benchmarks.release PATH_OF_THE_RELEASE [ROUNDS]")
    main(*sys.argv[1:])
