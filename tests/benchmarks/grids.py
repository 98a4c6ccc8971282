"""Time `dct` on 1024² fields beside PyMUST's smoothn: ``python -m tests.benchmarks.grids``."""

import numpy as np
from scipy import fft

import xsmooth  # noqa: F401
from tests.benchmarks.timing import best_time, print_header, print_row
from tests.grids.fields import damaged_peaks, relative_error, sheet


def compare(work, data, truth, goal, floor, robust=False):
    """Print one row; return whether it meets its goal, our error and the peer's."""
    from pymust import smoothn

    array, results = sheet(data), {}

    def ours():
        results["ours"] = array.smooth.dct(robust=robust)

    def theirs():
        results["theirs"] = smoothn(data.copy(), isrobust=robust)[0]

    is_met = print_row(work, best_time(ours, 3), "smoothn", best_time(theirs, 3), goal, floor)
    return is_met, *(relative_error(results[who], truth) for who in ("ours", "theirs"))


def main(size=1024):
    rng = np.random.default_rng(1)
    truth, gappy = damaged_peaks(size)
    noisy = truth + rng.normal(size=truth.shape)
    spiky = noisy + (rng.random(truth.shape) < 0.05) * rng.normal(0, 20, truth.shape)
    floor = best_time(lambda: fft.idctn(fft.dctn(noisy)))
    rows = {
        "complete": compare(f"`dct`, {size}², complete", noisy, truth, 2.5, floor),
        "robust": compare(f"`dct`, {size}², robust", spiky, truth, 1.5, floor, robust=True),
        "gaps": compare(f"`dct`, {size}², half and a hole missing", gappy, truth, 1 / 3, floor),
    }
    print()
    for name, (_, ours, theirs) in rows.items():
        print(f"Error, {name}: {ours:.4f}, {ours / theirs:.2f} of smoothn's.")
    print("The error with gaps depends on where the hole is: see tests.benchmarks.grid_accuracy.")
    return all(is_met for is_met, *_ in rows.values())


if __name__ == "__main__":
    print_header()
    raise SystemExit(not main())
