"""The cost of importing xsmooth, and of each method's first call, compiling and then cached."""

import os
import subprocess
import sys
import tempfile

SETUP = """
import time
import numpy as np, xarray as xr
rng = np.random.default_rng(0)
walk = lambda: ("time", 0.01 * rng.normal(size=200).cumsum() + 0.01 * rng.normal(size=200))
time_ = xr.date_range("2020", periods=200, freq="h")
ds = xr.Dataset({"lon": walk(), "lat": walk(), "rate": walk()}, {"time": time_})
grid = xr.DataArray(rng.normal(size=(200, 200)), dims=("y", "x")).cumsum("x").where(lambda v: v < 9)
places = {name: ("station", rng.random(200)) for name in "xy"}
stations = xr.DataArray(rng.normal(size=200), places, "station")
"""
CALLS = {
    "`spline`": "ds.lat.smooth.spline()",
    "`spline(velocity=)`": "ds.lat.smooth.spline(velocity=ds.rate / 3600)",
    "`track`": "ds.smooth.track(at='1h')",
    '`track("kriging")`': "ds.smooth.track('kriging', at='1h')",
    "`lowpass`": "ds.lat.smooth.lowpass(cutoff='1D')",
    "`lowpass` on stations": "stations.smooth.lowpass(['x', 'y'], cutoff=0.3)",
    "`dct` with gaps": "grid.smooth.dct()",
}


def seconds(setup, statement, cache):
    """Time a statement in a new process."""
    script = (
        f"{setup}\nstart = time.perf_counter()\n{statement}\nprint(time.perf_counter() - start)"
    )
    environment = os.environ | {"NUMBA_CACHE_DIR": cache}
    command = [sys.executable, "-W", "ignore", "-c", script]
    return float(subprocess.check_output(command, env=environment))


def main():
    extra = min(seconds("import time, xarray", "import xsmooth", "") for _ in range(3))
    print(f"Importing xsmooth after xarray takes {extra:.3f} s.\n")
    print("| First call | Compiling | In a later process |\n|---|---|---|")
    for name, call in CALLS.items():
        with tempfile.TemporaryDirectory() as cache:
            cold, warm = (seconds(f"{SETUP}\nimport xsmooth", call, cache) for _ in range(2))
        print(f"| {name} | {cold:.1f} s | {warm:.2f} s |", flush=True)


if __name__ == "__main__":
    main()
