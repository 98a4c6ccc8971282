"""Fill cells hidden under real masks, beside PyMUST's smoothn and linear interpolation.

Run as ``python -m tests.benchmarks.grid_accuracy FOLDER``, with the folder of real test data.
"""

import argparse
import os
from pathlib import Path

import numpy as np
from scipy.interpolate import griddata

import xsmooth as xs
from tests.grids.fields import damaged_peaks, hidden_cases, relative_error, sheet
from tests.helpers import rms

DEFAULT_DATA = os.environ.get("XSMOOTH_TEST_DATA", Path(__file__).parents[3] / "shared" / "data")


def linear(values):
    """Interpolate on triangles, and take the nearest value outside them."""
    seen, cells = ~np.isnan(values), tuple(np.indices(values.shape))
    inner, nearest = (
        griddata(np.argwhere(seen), values[seen], cells, method) for method in ("linear", "nearest")
    )
    return np.where(np.isnan(inner), nearest, inner)


def main(data=DEFAULT_DATA):
    from pymust import smoothn

    print("| Case | Hidden cells | Tension | xsmooth | smoothn | Linear | Ratio to smoothn |")
    print("|---|---|---|---|---|---|---|")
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
        print(f"| {name} | {hidden.sum():,} | {tension:g} | {figures} | {ratios[-1]:.2f} |")
    mean = np.exp(np.mean(np.log(ratios)))
    print(f"\nGeometric mean {mean:.2f} (goal 0.87), worst {max(ratios):.2f} (goal 1.05).")

    truth, damaged = damaged_peaks(300)
    fit = xs.dct(sheet(damaged), full=True)
    ours, theirs = (relative_error(fill, truth) for fill in (fit.f, smoothn(damaged)[0]))
    print(f"peaks, 300²: tension {float(fit.f_tension):g}, error {ours:.3f}; smoothn {theirs:.3f}.")
    return mean <= 0.87 and max(ratios) <= 1.05


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="?", default=DEFAULT_DATA)
    raise SystemExit(not main(parser.parse_args().data))
