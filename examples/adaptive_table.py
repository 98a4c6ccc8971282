"""Score `adaptive=True` on the test signals of Donoho and Johnstone (1994), and on even ones.

Run as ``python -m examples.adaptive_table``.
"""

import numpy as np
import xarray as xr

import xsmooth as xs

T = np.arange(1, 2049) / 2048
_FROM_PLACES = T[:, None] - np.array([10, 13, 15, 23, 25, 40, 44, 65, 76, 78, 81]) / 100
_JUMPS = np.array([4, -5, 3, -4, 5, -4.2, 2.1, 4.3, -3.1, 2.1, -4.2])
_HEIGHTS = np.array([4, 5, 3, 4, 5, 4.2, 2.1, 4.3, 3.1, 5.1, 4.2])
_WIDTHS = np.array([5, 5, 6, 10, 10, 30, 10, 10, 5, 8, 5]) / 1000

SIGNALS = {
    "Blocks": (_FROM_PLACES > 0) @ _JUMPS,
    "Bumps": (1 + abs(_FROM_PLACES) / _WIDTHS) ** -4 @ _HEIGHTS,
    "Doppler": np.sqrt(T * (1 - T)) * np.sin(2.1 * np.pi / (T + 0.05)),
    "A sine": np.sin(16 * np.pi * T),
    "White acceleration": np.random.default_rng(0).normal(size=T.size).cumsum().cumsum(),
}


def scores(name, count):
    """The MSE over the plain spline's, and the share of the truth within the 95% intervals."""
    true = 7 * SIGNALS[name] / SIGNALS[name].std()
    values = np.random.default_rng(1).normal(true, 1, (count, T.size))
    y = xr.DataArray(values, {"t": T}, ("series", "t"), name="y")
    errors, fit = xs.spline(y, "t") - true, xs.spline(y, "t", adaptive=True, full=True)
    ratio = np.square(fit.y - true).mean() / np.square(errors).mean()
    return float(ratio), float((abs(fit.y - true) < 1.96 * fit.y_stderr).mean())


if __name__ == "__main__":
    for signal in SIGNALS:
        print("| {} | {:.2f} | {:.0%} |".format(signal, *scores(signal, 50)))
