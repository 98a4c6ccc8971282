"""The public names and signatures. Programs rely on them, so they may grow but not change."""

import inspect
from pathlib import Path

import xarray as xr

import xsmooth as xs

PINNED = Path(__file__).with_name("interface.txt")


def described(name, thing):
    if inspect.ismodule(thing):
        return [
            line
            for own in thing.__all__
            for line in described(f"{name}.{own}", getattr(thing, own))
        ]
    if thing is xs.Status:
        return [f"{name}.{flag.name} = {flag.value}" for flag in thing]
    parameters = inspect.signature(thing).parameters.values()
    return [
        f"{name}{inspect.Signature([each.replace(annotation=each.empty) for each in parameters])}"
    ]


def test_names_and_signatures():
    assert described("xs", xs) == PINNED.read_text(encoding="utf-8").splitlines()


def test_each_function_is_on_every_accessor():
    functions = {name for name in xs.__all__ if inspect.isfunction(getattr(xs, name))}
    for obj in xr.DataArray([1.0]), xr.Dataset(), xr.DataTree():
        assert {name for name in dir(obj.smooth) if not name.startswith("_")} == functions
        assert all(
            getattr(obj.smooth, name).__doc__ == getattr(xs, name).__doc__ for name in functions
        )


def test_the_names_and_units_of_a_full_track():
    result = xs.synthetic.drifters(1, 30)[["lon", "lat", "rowsize"]].smooth.track(full=True)
    by_unit = {
        "m s-1": "ve vn ve_stderr vn_stderr smooth_speed smooth_inertial smooth_tidal",
        "m s-2": "ae an",
        "m": "stderr_east stderr_north smooth_noise",
        "s": "gap smooth_cutoff smooth_timescale smooth_response smooth_inertial_timescale "
        "smooth_tidal_timescale smooth_noise_timescale",
        "s3": "smooth_smoothing",
        "s-1": "smooth_nyquist",
        "1": "smooth_weight smooth_n_eff smooth_n_outliers smooth_tidal_rotation "
        "smooth_variability smooth_noise_dof smooth_noise_variability smooth_roundness "
        "smooth_noise_share",
        None: "rowsize outlier smooth_status",
        "degrees_east": "lon",
        "degrees_north": "lat",
    }
    expected = {name: unit for unit, names in by_unit.items() for name in names.split()}
    assert {name: each.attrs.get("units") for name, each in result.items()} == expected
