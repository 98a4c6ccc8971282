"""Two demonstrations that the filter keeps its cutoff when a Fourier filter could not be used.

A wave of one cycle a year is filtered at two cycles a year. In the first the noise varies, and for
a year swamps the signal. In the second the sampling rate rises fourfold half way through.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from scipy.signal import periodogram

import xsmooth as xs

CUTOFF = 0.5


def varying_noise(rng):
    t = np.arange(0, 4, 0.01)
    variance = np.where((t > 1) & (t < 2), 25.0, rng.uniform(0.5, 2, t.size))
    return t, np.sqrt(variance), [(1, 1.99), (2, 4)]


def varying_rate(rng):
    t = np.concatenate([np.arange(0, 5, 0.05), np.arange(5, 10, 0.0125)])
    return t, np.ones(t.size), [(0, 4.99), (5, 10)]


def demonstrate(sampling, draws):
    """Plot one noisy record with its fit, and the mean spectra of many."""
    rng = np.random.default_rng(0)
    t, sigma, spans = sampling(rng)
    truth = np.sin(2 * np.pi * t)
    y = truth + sigma * rng.normal(size=(draws, t.size))
    ds = xr.Dataset({"u": (("draw", "t"), y), "sigma": ("t", sigma)}, {"t": t})
    fit = xs.lowpass(ds, "t", cutoff=CUTOFF, noise="sigma", full=True)

    layout = [["series"] * len(spans), list(range(len(spans)))]
    figure, axes = plt.subplot_mosaic(layout, figsize=(9, 7), layout="constrained")
    plot_series(axes["series"], ds.isel(draw=0), fit.isel(draw=0), truth)
    for number, span in enumerate(spans):
        plot_spectra(axes[number], ds.u.sel(t=slice(*span)), fit.u.sel(t=slice(*span)))
    return figure


def plot_series(ax, ds, fit, truth):
    ax.plot(ds.t, ds.u, "k.", markersize=2, label="observed")
    ax.plot(ds.t, truth, "C3", label="true")
    ax.plot(fit.t, fit.u, "C0", label="filtered")
    ax.fill_between(fit.t, fit.u - fit.u_stderr, fit.u + fit.u_stderr, alpha=0.3)
    ax.set(xlabel="time (yr)", ylabel="displacement (mm)", ylim=(-5, 5))
    ax.legend(ncols=3)


def plot_spectra(ax, observed, filtered):
    rate = 1 / float(observed.t[1] - observed.t[0])
    frequency, power = periodogram([observed, filtered], rate, "hann")
    frequency, (before, after) = frequency[1:], power.mean(axis=1)[:, 1:]
    gain = 1 / (1 + (frequency * CUTOFF) ** 4)
    ax.loglog(frequency, before, "k", label="observed")
    ax.loglog(frequency, after, "C0", label="filtered")
    ax.loglog(frequency, before * gain**2, "k--", label="observed × gain²")
    ax.axvline(1 / CUTOFF, color="0.7")
    ax.set(xlabel="frequency (1/yr)", ylabel="power (mm² yr)", ylim=(1e-7, 10))
    ax.set_title(f"years {float(observed.t[0]):.0f} to {float(observed.t[-1]):.0f}")
    ax.legend()


def main(output="output", draws=100):
    Path(output).mkdir(parents=True, exist_ok=True)
    for sampling in varying_noise, varying_rate:
        path = Path(output, f"lowpass_{sampling.__name__}.png")
        demonstrate(sampling, draws).savefig(path)
        print(path)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", default="output", metavar="FOLDER")
    parser.add_argument("--draws", type=int, default=100, help="records in each mean spectrum")
    main(**vars(parser.parse_args()))
