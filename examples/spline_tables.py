"""Rebuild Tables 2 and 3 of Early and Sykulski (2020), and measure the blind fits and their errors.

Prints Markdown tables, with the paper's figures in brackets.
"""

import argparse
import itertools

import numpy as np
import pyproj
import xarray as xr

import xsmooth as xs

FIXES = 250
SPLINE = {"order": 3, "degree": 3}
CELLS = list(itertools.product([2, 3, 4], [1, 2, 4, 8, 16]))

# n_eff, optimal MSE in m², then the increase in % with reduced knots, the initial guess and eq. 19.
TABLE_2 = """
8.6 11.5 0.1 56.4 7.4 | 4.9 20.4 0.0 36.3 2.8 | 2.9 34.2 0.1 20.0 1.7 | 1.7 55.9 0.0 5.6 1.0 |
1.2 81.8 0.0 3.6 0.5 | 12.5 7.64 -0.1 38.6 6.4 | 7.1 13.4 -0.1 20.4 3.5 | 4.1 23.5 0.0 9.8 2.2 |
2.3 41.8 0.0 1.7 1.2 | 1.4 67.9 0.0 9.6 0.6 | 15.6 5.69 -0.1 33.8 7.9 | 9.0 10.5 -0.1 18.6 5.1 |
5.0 18.6 0.0 8.6 2.4 | 2.8 33.2 0.0 3.2 1.5 | 1.6 57.6 0.0 15.4 0.8"""
TABLE_3 = """
8.2 11.8 0.3 66.7 7.7 | 4.7 20.9 0.3 47.3 6.6 | 2.8 38.0 0.1 24.2 4.4 | 1.6 66.3 0.0 8.2 9.3 |
1.2 101 0.0 8.1 3.7 | 12.1 7.51 -0.1 36.2 8.8 | 6.8 13.4 -0.1 22.8 7.0 | 3.9 26.0 0.0 11.5 3.8 |
2.2 47.5 0.0 2.2 3.2 | 1.3 82.5 0.0 12.6 8.5 | 14.9 6.01 -0.2 35.3 9.0 | 8.6 10.5 -0.2 24.8 7.0 |
4.8 19.1 -0.1 7.8 4.6 | 2.7 36.4 0.0 3.2 2.7 | 1.6 69.1 0.0 18.9 11.5"""


def published(table):
    """The paper's row for each (slope, stride)."""
    rows = [[float(word) for word in row.split()] for row in table.split("|")]
    return dict(zip(CELLS, rows, strict=True))


def ensemble(slope, stride, count, **noise):
    """Tracks as (traj, time) arrays: `x` and `y` in metres, their truth, and the velocity `v_true`.

    The tables are reproduced by velocity spectra twice as steep as their row labels say.
    """
    noise = {"noise": 10.0, "outliers": 0.0} | noise
    ds = xs.synthetic.drifters(
        count, FIXES, step=f"{90 * stride}s", damping="30min", slope=2 * slope, **noise
    )
    tracks = xr.Dataset(
        {
            name: (("traj", "time"), ds[name].values.reshape(count, FIXES))
            for name in ds.drop_dims("traj")
        },
        {"time": ds.time.values[:FIXES]},
    )
    return on_a_plane(tracks)


def on_a_plane(tracks):
    """Map each track about its start, keeping distances and directions from there."""
    geod, dims = pyproj.Geod(ellps="WGS84"), ("traj", "time")
    start = [np.repeat(tracks[name].values[:, :1], FIXES, 1) for name in ("lon_true", "lat_true")]
    plane = xr.Dataset({"bad": tracks.outlier_true})
    for suffix in "", "_true":
        lon, lat = tracks[f"lon{suffix}"].values, tracks[f"lat{suffix}"].values
        outward, back, distance = geod.inv(*start, lon, lat)
        plane[f"x{suffix}"] = dims, distance * np.sin(np.radians(outward))
        plane[f"y{suffix}"] = dims, distance * np.cos(np.radians(outward))
    turn = np.radians(np.where(distance > 0, back + 180 - outward, 0))  # Of north, along the track.
    return plane.assign(v_true=tracks.vn_true * np.cos(turn) + tracks.ve_true * np.sin(turn))


def mse(fit, tracks, names="y"):
    """The mean-square error of each track, in each direction."""
    fit = fit.to_dataset() if isinstance(fit, xr.DataArray) else fit
    errors = [((fit[name] - tracks[f"{name}_true"]) ** 2).mean("time") for name in names]
    return sum(errors) / len(errors)


def best_smoothing(error, near):
    """For each track, the smoothing within a factor of 100 of `near` whose `error` is least."""
    for step, reach in (0.5, 4), (0.1, 3):
        trials = near * 10 ** xr.DataArray(step * np.arange(-reach, reach + 1), dims="trial")
        errors = xr.concat([error(trial) for trial in trials.transpose("trial", ...)], "trial")
        near = trials.isel(trial=errors.argmin("trial"))
    return near


def table_row(tracks, noise):
    """The five columns of the paper's tables."""

    def fit(**options):
        return tracks.y.smooth.spline("time", noise=noise, **SPLINE, **options)

    near = fit(full=True).y_smoothing
    best = best_smoothing(lambda trial: mse(fit(smoothing=trial), tracks), near)
    optimal = fit(smoothing=best, full=True)
    least = float(mse(optimal, tracks).mean())
    others = [{"smoothing": best}, {"select": "initial"}, {"select": "emse"}]
    errors = [float(mse(fit(knots="reduced", **each), tracks).mean()) for each in others]
    return [float(optimal.y_n_eff.mean()), least, *(100 * (each / least - 1) for each in errors)]


def coverage(fit, truth):
    """The share, in %, of true values within 1.96 standard errors."""
    return 100 * float((abs(fit.y - truth) < 1.96 * fit.y_stderr).mean())


def blind_row(tracks, optimum):
    """The defaults' MSE over the paper's optimum, and how often their intervals hold the truth."""
    hidden = xr.DataArray((np.arange(FIXES) + 25) % 50 < 10, dims="time")
    row = []
    for noise in 10, None:
        options = {"noise": noise, "full": True, **SPLINE}
        fit = tracks.y.smooth.spline("time", **options)
        velocity = tracks.y.smooth.spline("time", derivative=1, **options)
        gaps = tracks.y.where(~hidden).smooth.spline("time", **options).isel(time=hidden)
        covered = (
            coverage(fit, tracks.y_true),
            coverage(velocity, tracks.v_true),
            coverage(gaps, tracks.y_true),
        )
        row += [
            f"{float(mse(fit, tracks).mean()) / optimum:.2f}",
            *(f"{each:.0f}" for each in covered),
        ]
    return row


def outlier_ratios(tracks):
    """Median MSE of robust fits over that of the best Gaussian fit told which fixes are bad."""
    plane = {"x": "x", "y": "y", "extrapolate": True, **SPLINE}
    good = tracks[["x", "y"]].where(~tracks.bad)

    def told(**options):
        return good.smooth.track(robust=False, **plane, **options)

    near = told(noise=10, full=True).smooth_smoothing
    best = told(
        smoothing=best_smoothing(lambda trial: mse(told(smoothing=trial), tracks, "xy"), near),
        full=True,
    )
    fits = [tracks[["x", "y"]].smooth.track(noise=noise, **plane) for noise in (10, None)]
    ratios = [mse(fit, tracks, "xy").median() / mse(best, tracks, "xy").median() for fit in fits]
    singles = [
        tracks.y.smooth.spline("time", noise=noise, robust=True, **SPLINE) for noise in (10, None)
    ]
    ratios += [mse(fit, tracks).median() / mse(best, tracks).median() for fit in singles]
    return float(best.smooth_n_eff.median()), *map(float, ratios)


def robust_coverage(tracks, is_gps):
    """How often the intervals of `track` hold the truth, with the noise known and unknown."""
    fits = [
        tracks[["x", "y"]].smooth.track(x="x", y="y", noise=noise, full=True, **SPLINE)
        for noise in ("gps" if is_gps else 10, None)
    ]
    return [coverage(fit.rename(stderr_north="y_stderr"), tracks.y_true) for fit in fits]


def choice_row(tracks, optimum):
    """Each way to choose without the noise: MSE over the paper's optimum, at orders 2 and 3."""
    choices = itertools.product((2, 3), (None, "reml", "gcv"))
    fits = [tracks.y.smooth.spline("time", order=order, select=select) for order, select in choices]
    return [f"{float(mse(fit, tracks).mean()) / optimum:.2f}" for fit in fits]


def print_table(title, header, row_of):
    print(f"\n{title}\n\n| Slope | Stride | {' | '.join(header)} |\n|{'---|' * (len(header) + 2)}")
    for cell in CELLS:
        print(f"| ω^-{cell[0]} | {cell[1]} | {' | '.join(row_of(cell))} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--series", type=int, default=200, help="tracks in each cell")
    count = parser.parse_args().series
    optimum = {cell: row[1] for cell, row in published(TABLE_2).items()}

    def beside(table, model, **errors):
        def row(cell):
            pairs = zip(
                table_row(ensemble(*cell, count, **errors), model),
                published(table)[cell],
                strict=True,
            )
            return [f"{ours:.1f} ({theirs:g})" for ours, theirs in pairs]

        return row

    header = ["n_eff", "Optimal MSE", "Reduced knots, %", "Initial, %", "Expected MSE, %"]
    print_table("Table 2", header, beside(TABLE_2, 10))
    print_table("Table 3", header, beside(TABLE_3, "gps", noise=8.5, dof=4.5))
    print_table(
        "Blind fits: with the noise known, then unknown",
        ["MSE", "Position, %", "Velocity, %", "In gaps, %"] * 2,
        lambda cell: blind_row(ensemble(*cell, count), optimum[cell]),
    )
    print_table(
        "Choosing without the noise: order 2, then order 3",
        ["Default", "REML", "GCV"] * 2,
        lambda cell: choice_row(ensemble(*cell, count), optimum[cell]),
    )
    print_table(
        "25% outliers",
        ["n_eff", "Track, known", "Track, unknown", "Series, known", "Series, unknown"],
        lambda cell: [
            f"{each:.2f}" for each in outlier_ratios(ensemble(*cell, count, outliers=0.25))
        ],
    )
    print_table(
        "Coverage of track, %: with Table 3's noise, then with 25% outliers",
        ["Known", "Unknown"] * 2,
        lambda cell: [
            f"{each:.0f}"
            for errors in ({"noise": 8.5, "dof": 4.5}, {"outliers": 0.25})
            for each in robust_coverage(ensemble(*cell, count, **errors), "dof" in errors)
        ],
    )


if __name__ == "__main__":
    main()
