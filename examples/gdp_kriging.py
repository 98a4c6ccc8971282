"""Turn Argos fixes into a 6-hourly product, and check it as Hansen and Poulain (1996) did.

    python examples/gdp_kriging.py [FIXES.nc SIX_HOURLY.nc] [--output FOLDER]

The files are contiguous ragged Global Drifter Program data: raw fixes with ``sst``, and NOAA's own
product for the same ``id``s. Without them, synthetic drifters and their truth stand in.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
import pyproj
import xarray as xr

import xsmooth as xs

GEOD = pyproj.Geod(ellps="WGS84")
TABLE_1 = xs.structure.preset("north-tropical")
SIDES = {"lon": "east", "lat": "north"}


def synthetic():
    """Noisy fixes every two hours, and their truth at the times of the product."""
    fixes = xs.synthetic.drifters(3, 300, step="2h", damping="2D", noise=110, outliers=0)
    days = (fixes.time - fixes.time[0]).values / np.timedelta64(1, "D")
    sst = 28 + np.sin(days / 5) + 0.1 * np.sin(2 * np.pi * days)
    truth = fixes.assign({name: fixes[f"{name}_true"] for name in ("lon", "lat", "ve", "vn")})
    noisy = sst + np.random.default_rng(0).normal(0, 0.03, len(sst))
    fixes = fixes[["lon", "lat", "rowsize"]].assign(sst=("obs", noisy))
    return fixes, truth.assign(sst=("obs", sst))


def table(ds):
    """One row for each fix."""
    columns = {name: each.values for name, each in ds.variables.items() if each.dims == ("obs",)}
    return pd.DataFrame(columns | {"id": np.repeat(ds.id.values, ds.rowsize.values)})


def distinct(fixes):
    """The positions, each time once: a fix that is repeated would give away its hidden twin."""
    rows = table(fixes).dropna(subset=["lon", "lat"]).drop_duplicates(["id", "time"])
    counts = rows.groupby("id").size().reindex(fixes.id.values, fill_value=0)
    kept = fixes[["lon", "lat", "rowsize"]].isel(obs=rows.index.values)
    return kept.assign(rowsize=fixes.rowsize.copy(data=counts.values))


def hiding(fixes, hidden):
    return fixes.assign(lon=fixes.lon.where(~hidden), lat=fixes.lat.where(~hidden))


def day_numbers(fixes):
    return (fixes.time.values - fixes.time.values.min().astype("M8[D]")) // np.timedelta64(1, "D")


def metres(one, other):
    return GEOD.inv(*(np.asarray(each[name]) for each in (one, other) for name in SIDES))[2]


def product(fixes):
    """The paper's processing. NOAA's velocities are differences over 6 hours to each side."""
    sst = {"model": xs.structure.preset("northeast", "sst"), "noise": 0.1}
    return fixes.smooth.track(
        "kriging",
        at="6h",
        max_speed=2.57,
        max_gap="30D",
        model=TABLE_1,
        noise=110,
        robust=False,
        difference_step="6h",
        also={"sst": sst},
    )


def differences(ours, theirs):
    """The size of each difference between two products, at the times that they share."""
    one, other = (table(each).set_index(["id", "time"]) for each in (ours, theirs))
    one, other = one.align(other, join="inner", axis=0)
    found = {
        "Position (m)": metres(one, other),
        "Velocity (cm/s)": 100 * np.hypot(one.ve - other.ve, one.vn - other.vn),
        "SST (K)": abs(one.sst - other.sst),
    }
    return pd.DataFrame(found)


def gap_error(fixes, **options):
    """The RMS error with two days in three hidden, over that of straight lines in degrees."""
    hidden = day_numbers(fixes) % 3 != 0
    sparse = hiding(fixes, hidden)
    lines = table(sparse).set_index("time").groupby("id", sort=False)[list(SIDES)]
    lines = lines.transform(lambda values: values.interpolate("time", limit_area="inside"))
    errors = np.array(
        [metres(fixes, sparse.smooth.track("kriging", **options)), metres(fixes, lines)]
    )
    squares = np.mean(errors[:, hidden & np.isfinite(errors).all(axis=0)] ** 2, axis=1)
    return np.sqrt(squares[0] / squares[1])


def single_fixes(fixes):
    """Every sixth fix in turn, which leaves each its five neighbours on either side."""
    return [np.arange(fixes.sizes["obs"]) % 6 == fold for fold in range(6)]


def thinned_days(fixes):
    """Every third day in turn, less its first and last fix."""
    days = day_numbers(fixes)
    inner = (days == np.roll(days, 1)) & (days == np.roll(days, -1))
    return [inner & (days % 3 == fold) for fold in range(3)]


def variance_ratios(fixes, fit, folds):
    """⟨σ²⟩ / (⟨δ²⟩ − ⟨e²⟩) at hidden fixes, by track and coordinate, with the model of `fit`."""
    sides = SIDES.values()
    model = [xs.structure.Power(fit[f"smooth_alpha_{s}"], fit[f"smooth_beta_{s}"]) for s in sides]
    noise = [fit[f"smooth_noise_{side}"] for side in sides]
    parts = []
    for hidden in folds:
        found = hiding(fixes, hidden | fit.outlier.values).smooth.track(
            "kriging", model=model, noise=noise, robust=False, full=True
        )
        rows = {"id": np.repeat(fixes.id.values, fixes.rowsize.values)}
        for (name, side), sigma in zip(SIDES.items(), noise, strict=True):
            error = metres(fixes, fixes.assign({name: found[name]}))
            rows[f"claimed {name}"] = found[f"stderr_{side}"].values ** 2
            rows[name] = error**2 - np.repeat(sigma.values, fixes.rowsize.values) ** 2
        parts.append(pd.DataFrame(rows)[hidden & ~fit.outlier.values].dropna())
    sums = pd.concat(parts).groupby("id").sum()
    sums.loc["all"] = sums.sum()
    return pd.DataFrame({name: sums[f"claimed {name}"] / sums[name] for name in SIDES})


def draw(fixes, ours, theirs, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 7), layout="constrained")
    raw, one, other = (table(each) for each in (fixes, ours, theirs))
    drifter = raw.id.mode()[0]
    end = raw.time[raw.id == drifter].min() + pd.Timedelta("10D")
    styles = [(raw, ".", "fixes"), (one, "-", "xsmooth"), (other, "+", "reference")]
    for axes, name in zip(figure.subplots(3, sharex=True), ("lat", "ve", "sst"), strict=True):
        for rows, style, label in styles:
            if name in rows:
                shown = rows[(rows.id == drifter) & (rows.time < end)]
                axes.plot(shown.time, shown[name], style, label=label)
        axes.set_ylabel(name)
    figure.axes[0].legend(title=f"Drifter {drifter}")
    figure.savefig(path)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("files", nargs="*", type=Path, help="the fixes, then the 6-hourly product")
    parser.add_argument("--output", type=Path, default=Path("output"))
    arguments = parser.parse_args()
    if len(arguments.files) not in (0, 2):
        parser.error("give both files, or neither")
    fixes, theirs = map(xr.load_dataset, arguments.files) if arguments.files else synthetic()

    ours = product(fixes)
    print("Differences from the reference")
    print(differences(ours, theirs).describe([0.5, 0.95]).loc[["count", "50%", "95%"]].round(3))
    arguments.output.mkdir(parents=True, exist_ok=True)
    draw(fixes, ours, theirs, arguments.output / "gdp_kriging.png")

    fixes = distinct(fixes)
    print("\nRMS error with two days in three hidden, over that of linear interpolation")
    for title, options in {
        "Table 1": {"model": TABLE_1, "noise": 110},
        "fitted": {},
        "fitted, shared": {"shared": True},
        "fitted, inertial": {"model": xs.structure.Power(None, None, None, "inertial")},
    }.items():
        print(f"  {title}: {gap_error(fixes, **options):.3f}")

    for title, options in {
        "fitted": {},
        "fitted, shared": {"shared": True},
        "Table 1, shared": {"model": TABLE_1, "noise": 110, "calibrate": True, "shared": True},
    }.items():
        fit = fixes.smooth.track("kriging", full=True, **options)
        for folds in single_fixes, thinned_days:
            ratios = variance_ratios(fixes, fit, folds(fixes))
            summary = ratios.drop("all").quantile([0.05, 0.5, 0.95])
            print(f"\nVariance ratio, {title}, {folds.__name__.replace('_', ' ')}")
            print(pd.concat([ratios.loc[["all"]], summary]).round(3).T)


if __name__ == "__main__":
    main()
