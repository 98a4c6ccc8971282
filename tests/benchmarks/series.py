"""The spline and `track` beside their peers. The floor is one banded solve of the same size."""

import sys
import tracemalloc

import csaps
import numpy as np
import xarray as xr
from scipy.interpolate import make_smoothing_spline
from scipy.linalg import solveh_banded
from whittaker_eilers import WhittakerSmoother

import xsmooth as xs
from tests.benchmarks.timing import best_time, print_header, print_row


def noisy_series(points, series=None):
    rng = np.random.default_rng(0)
    x = np.cumsum(rng.uniform(0.2, 1.8, points))
    shape = (points,) if series is None else (series, points)
    y = np.sin(x / 15) + 0.5 * np.sin(x / 70) + rng.normal(0, 0.2, shape)
    return xr.DataArray(y, {"x": x}, ("series", "x")[-len(shape) :])


def floor(points, columns=1):
    """LAPACK's Cholesky solve of a system with the cubic spline's band."""
    bands = np.array([[0.1], [1.0], [-4.0], [12.0]]) * np.ones(points)
    targets = np.ones((points, columns), order="F")
    return best_time(lambda: solveh_banded(bands, targets, check_finite=False))


def fixed(work, data, goal):
    x, y, lam = data.x.values, data.values, 100.0
    ours = data.smooth.spline("x", smoothing=lam)
    np.testing.assert_allclose(ours, csaps.csaps(x, y, x, smooth=1 / (1 + lam)), atol=1e-6)
    return print_row(
        work,
        best_time(lambda: data.smooth.spline("x", smoothing=lam)),
        "csaps",
        best_time(lambda: csaps.csaps(x, y, x, smooth=1 / (1 + lam)), 3),
        goal,
        floor(len(x), y.size // len(x)),
    )


def chosen(points):
    data, work = noisy_series(points), f"Spline, chosen parameter, {points:,} points"
    x, y = data.x.values, data.values
    ours, least = best_time(lambda: data.smooth.spline("x")), floor(points)
    scipy = best_time(lambda: make_smoothing_spline(x, y), 1)
    smoother = WhittakerSmoother(100.0, 2, points, x_input=x.tolist())
    whittaker = best_time(
        lambda: smoother.smooth_optimal(y.tolist(), break_serial_correlation=False), 3
    )
    return [
        print_row(work, ours, "SciPy's GCV", scipy, 150, least),
        print_row(work, ours, "whittaker-eilers' search", whittaker, 4, least),
    ]


def tracked(points):
    ds = xs.synthetic.drifters(1, points, outliers=0.05)[["lon", "lat", "rowsize"]]
    steps = np.arange(points, dtype=float)  # SciPy searches only for 0 < lam < n.
    scipy = best_time(
        lambda: [make_smoothing_spline(steps, ds[c].values) for c in ("lon", "lat")], 1
    )
    work = f"`track()`, 5% outliers, {points:,} fixes"
    return print_row(
        work, best_time(ds.smooth.track), "SciPy's GCV, twice", scipy, 100, floor(points, 3)
    )


def main():
    return [
        fixed("Spline, fixed parameter, 200,000 uneven points", noisy_series(200_000), 3),
        *chosen(10_000),
        tracked(10_000),
        fixed("Spline, fixed parameter, 10,000 series of 1,000", noisy_series(1000, 10_000), 3),
    ]


def memory(points=1_000_000):
    ds = xs.synthetic.drifters(1, points)[["lon", "lat", "rowsize"]]
    for name, work in {
        "spline": lambda ds: ds.lat.smooth.spline("time"),
        "track": lambda ds: ds.smooth.track(),
        "track, full": lambda ds: ds.smooth.track(full=True),
        "track, kriging": lambda ds: ds.smooth.track("kriging"),
    }.items():
        work(xs.synthetic.drifters(1))
        tracemalloc.start()
        work(ds)
        print(f"{name}: {tracemalloc.get_traced_memory()[1] / points:.0f} bytes a sample")
        tracemalloc.stop()


if __name__ == "__main__":
    if "--memory" in sys.argv:
        memory()
    else:
        print_header()
        main()
