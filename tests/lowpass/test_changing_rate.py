"""The filter weighs samples, and the manual's recipe makes it weigh time."""

import numpy as np
import xarray as xr

import xsmooth as xs


def test_even_steps_remove_the_bias_of_logging_faster_at_high_water():
    hours = np.arange(0, 600, 0.125)
    tide = np.cos(2 * np.pi * hours / 12.42)
    level = np.random.default_rng(0).normal(tide, 0.02)
    logged = xr.DataArray(level, {"t": ("t", hours, {"units": "h"})})[(tide > 0) | (hours % 1 == 0)]
    options = {"cutoff": "48h", "order": 3, "ends": "trim"}
    assert xs.lowpass(logged, **options).mean() > 0.3
    assert abs(xs.lowpass(xs.spline(logged, cutoff="2h", at="1h"), **options)).max() < 0.05
