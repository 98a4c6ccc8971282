"""Measure how well `dct` fills gaps, beside PyMUST's smoothn, and how tiles differ from the whole.

Run as ``python -m tests.benchmarks.grid_accuracy FOLDER``, with the folder of real test data.
"""

import argparse
import itertools
import os
from pathlib import Path

import numpy as np
import xarray as xr
from scipy.interpolate import griddata

import xsmooth as xs
from tests.grids.fields import coverage, damaged_peaks, hidden_cases, peaks, relative_error, sheet
from tests.helpers import rms

DEFAULT_DATA = os.environ.get("XSMOOTH_TEST_DATA", Path(__file__).parents[3] / "shared" / "data")


def linear(values):
    """Interpolate on triangles, and take the nearest value outside them."""
    seen, cells = ~np.isnan(values), tuple(np.indices(values.shape))
    inner, nearest = (
        griddata(np.argwhere(seen), values[seen], cells, method) for method in ("linear", "nearest")
    )
    return np.where(np.isnan(inner), nearest, inner)


def real_masks(data):
    from pymust import smoothn

    print("| Case | Hidden cells | Tension | xsmooth | smoothn | Linear | Ratio | In 95% |")
    print("|---|---|---|---|---|---|---|---|")
    ratios = []
    pairs = ((0, 3), (1, 5), (2, 8), (4, 6))
    for name, truth, shown, _ in hidden_cases(Path(data), (1983, 1998, 2014), pairs):
        hidden = (truth.notnull() & shown.isnull()).values
        fit = xs.dct(shown.rename("f"), full=True)
        fills = fit.f.values, smoothn(shown.values.astype(float))[0], linear(shown.values)
        errors = [rms((fill - truth.values)[hidden]) for fill in fills]
        ratios.append(errors[0] / errors[1])
        figures = " | ".join(f"{error:.3f}" for error in errors)
        tension = float(fit.f_tension)
        figures += f" | {ratios[-1]:.2f} | {coverage(fit, truth, hidden):.0%}"
        print(f"| {name} | {hidden.sum():,} | {tension:g} | {figures} |")
    mean = np.exp(np.mean(np.log(ratios)))
    print(f"\nGeometric mean {mean:.2f} (goal 0.87), worst {max(ratios):.2f} (goal 1.05).")

    return mean <= 0.87 and max(ratios) <= 1.05


def real_stacks(data):
    print("\n| Data | Map by map | In 95% | All three axes | In 95% |")
    print("|---|---|---|---|---|")
    shares = []
    for name in "pacific_sst_anomalies", "oahu_chlorophyll", "modis_land_temperature":
        case = xr.load_dataset(Path(data) / "trials" / f"{name}.nc")
        truth = (np.log10(case.truth) if "chlorophyll" in name else case.truth).rename("f")
        figures = []
        for dims in dict.fromkeys([truth.dims[-2:], truth.dims]):
            fit = xs.dct(truth.where(~case.hidden), dims, full=True)
            shares.append(coverage(fit, truth, case.hidden))
            figures += [f"{rms((fit.f - truth).where(case.hidden)):.3f}", f"{shares[-1]:.0%}"]
        print(f"| {name} | {' | '.join(figures)} |")
    return 0.88 <= min(shares) <= max(shares) <= 0.98


def holes_in_peaks():
    from pymust import smoothn

    truth, damaged = damaged_peaks(300)
    fit = xs.dct(sheet(damaged), full=True)
    ours, theirs = (relative_error(fill, truth) for fill in (fit.f, smoothn(damaged)[0]))
    print(f"peaks, 300²: tension {float(fit.f_tension):g}, error {ours:.3f}; smoothn {theirs:.3f}.")
    print("\n| Corner of the hole in 1024² | xsmooth | smoothn | Ratio |\n|---|---|---|---|")
    ratios = []
    for corner in itertools.product((0.25, 0.42, 0.58), repeat=2):
        truth, damaged = damaged_peaks(1024, corner=corner)
        fills = xs.dct(sheet(damaged)), smoothn(damaged)[0]
        ours, theirs = (relative_error(fill, truth) for fill in fills)
        ratios.append(ours / theirs)
        print(f"| {corner} | {ours:.3f} | {theirs:.3f} | {ratios[-1]:.2f} |")
    mean = np.exp(np.mean(np.log(ratios)))
    print(f"\nGeometric mean {mean:.2f} (goal 0.4), worst {max(ratios):.2f}.")
    return mean <= 0.4


def wide_gaps(size=2100):
    """Compare tiles with the whole where four of them meet in a hole, in standard deviations."""
    print(
        "\n| Hole | Tension | Largest difference | RMS in the hole | Seam |\n|---|---|---|---|---|"
    )
    truth, middle = peaks(size), size // 2
    noisy = truth + np.random.default_rng(0).normal(0, 0.1, truth.shape)
    seams = []
    for width, tension in (60, 0), (700, 0), (700, 0.2):
        hole, values = (slice(middle - width // 2, middle + width // 2),) * 2, noisy.copy()
        values[hole] = np.nan
        whole, tiled = (
            xs.dct(sheet(values), smoothing=100, tension=tension, tiles=tiles).values
            for tiles in (False, middle)
        )
        off = (tiled - whole) / truth.std()
        # A step between two tiles shows in the third difference as twice its height.
        across = slice(middle - 2, middle + 2)
        seams.append(max(abs(np.diff(part[across], 3, axis=0)).max() / 2 for part in (off, off.T)))
        figures = f"{abs(off).max():.1e} | {rms(off[hole]):.1e} | {seams[-1]:.1e}"
        print(f"| {width}² | {tension} | {figures} |")
    return max(seams) < 1e-3


def main(data=DEFAULT_DATA):
    return all([real_masks(data), real_stacks(data), holes_in_peaks(), wide_gaps()])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="?", default=DEFAULT_DATA)
    raise SystemExit(not main(parser.parse_args().data))
