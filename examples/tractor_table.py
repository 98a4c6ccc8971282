"""Rebuild the spline columns of Table 1.2 of Cao (2016), averaged over many draws.

Four test signals are taken as velocities and integrated. Both get noise, and each fit is scored by
its true mean square error. The thesis's figures, in brackets, come from a single draw.
"""

import argparse

import numpy as np
import xarray as xr
from scipy.integrate import cumulative_trapezoid

import xsmooth as xs

COLUMNS = {
    "Eq. 1.25": {"adaptive": "displacement"},
    "Eq. 1.25, γ = 0": {"adaptive": "displacement", "velocity_weight": 0},
    "Constant": {"adaptive": False},
    "Speed": {"adaptive": "speed"},
    "Leave-one-out": {"select": "loo"},
    "Default": {},
}
THESIS = {
    ("Blocks", 7): (1.75, 54.25, 28.68),
    ("Blocks", 3): (16.44, 152.5, 30.76),
    ("Bumps", 7): (1.64, 23.44, 21.10),
    ("Bumps", 3): (8.51, 77.78, 37.12),
    ("HeaviSine", 7): (1.53, 7.80, 1.56),
    ("HeaviSine", 3): (8.21, 33.56, 8.49),
    ("Doppler", 7): (1.51, 6.67, 1.08),
    ("Doppler", 3): (8.10, 22.14, 8.25),
}


def signals(t):
    """The test functions of Donoho and Johnstone (1994)."""
    lags = t[:, None] - [0.10, 0.13, 0.15, 0.23, 0.25, 0.40, 0.44, 0.65, 0.76, 0.78, 0.81]
    jumps = [4, -5, 3, -4, 5, -4.2, 2.1, 4.3, -3.1, 2.1, -4.2]
    heights = [4, 5, 3, 4, 5, 4.2, 2.1, 4.3, 3.1, 5.1, 4.2]
    widths = [0.005, 0.005, 0.006, 0.01, 0.01, 0.03, 0.01, 0.01, 0.005, 0.008, 0.005]
    return {
        "Blocks": (1 + np.sign(lags)) / 2 @ jumps,
        "Bumps": (1 + np.abs(lags) / widths) ** -4 @ heights,
        "HeaviSine": 4 * np.sin(4 * np.pi * t) - np.sign(t - 0.3) - np.sign(0.72 - t),
        "Doppler": np.sqrt(t * (1 - t)) * np.sin(2.1 * np.pi / (t + 0.05)),
    }


def simulate(name, snr, draws, size=1024):
    """Noisy positions `y` and velocities `v`, beside the `truth`."""
    t = np.arange(1, size + 1) / size
    velocity = signals(t)[name]
    velocity = velocity / velocity.std()
    truth = cumulative_trapezoid(velocity, t, initial=0)
    noise = np.random.default_rng(2016).normal(size=(draws, 2, size)) / snr
    y, v = truth + truth.std() * noise[:, 0], velocity + noise[:, 1]
    dims = ("draw", "t")
    return xr.Dataset({"y": (dims, y), "v": (dims, v), "truth": ("t", truth)}, {"t": t})


def true_mse(ds, **options):
    """In millionths."""
    return 1e6 * float(((xs.spline(ds.y, "t", **options) - ds.truth) ** 2).mean())


def main(draws=20):
    print("| Signal | SNR |", " | ".join(COLUMNS), "| No velocities | Gain of the default |")
    print("|---" * (len(COLUMNS) + 4) + "|")
    for (name, snr), printed in THESIS.items():
        ds = simulate(name, snr, draws)
        errors = [true_mse(ds, velocity=ds.v, **options) for options in COLUMNS.values()]
        cells = [f"{ours:.2f} ({theirs})" for ours, theirs in zip(errors, printed, strict=False)]
        plain = true_mse(ds)
        cells += [f"{error:.2f}" for error in (*errors[len(printed) :], plain)]
        cells.append(f"{plain / errors[-1]:.1f}")
        print(f"| {name} | {snr} |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=20, help="1 takes a few seconds")
    main(**vars(parser.parse_args()))
