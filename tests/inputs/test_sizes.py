"""Requests that are far too large are refused by name, before anything is allocated."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xsmooth as xs
from xsmooth.core.series.kriging import window

SERIES = xr.DataArray(np.sin(np.arange(40.0)), {"time": pd.date_range("2010", periods=40)})
MAP = xr.DataArray(np.eye(9), {"y": np.arange(9.0), "x": np.arange(9.0)})
POINTS = MAP.stack(p=[...]).reset_index("p")
XY = ["x", "y"]


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    ("option", "method", "given", "options"),
    [
        ("samples", "lowpass", SERIES, {"cutoff": "9D", "samples": 10**9}),
        ("samples", "lowpass", SERIES, {"cutoff": "9D", "samples": 10**5, "at": "1min"}),
        ("samples", "lowpass", MAP, {"dim": XY, "cutoff": 4, "samples": 10**30}),
        ("samples", "kriging", MAP, {"dim": XY, "samples": 10**8}),
        ("upsample", "dct", MAP, {"upsample": 10**6}),
        ("bins", "structure_function", SERIES, {"bins": range(10**10)}),
        ("at", "lowpass", POINTS, {"dim": XY, "cutoff": 4, "at": {"x": 5e-4, "y": 5e-4}}),
        ("at", "kriging", POINTS, {"dim": XY, "at": {"x": 1e-300, "y": 1}}),
        ("at", "spline", MAP, {"dim": "x", "at": 1e-300}),
        ("at", "spline", SERIES, {"at": "1e30D"}),
        ("at", "spline", SERIES, {"at": "1.2.3h"}),
        ("at", "spline", SERIES, {"at": "QS-XYZ"}),
        ("at", "spline", SERIES, {"at": "1" * 10**5 + "MS"}),
        ("cutoff", "spline", SERIES, {"cutoff": "1 " * 10**5 + "!"}),
    ],
)
def test_a_refusal_names_the_option(option, method, given, options, lazy):
    call, given = getattr(xs, method), given.copy(data=given.chunk().data) if lazy else given
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=f"{option}[= ]"):
            call(given, **options)
        assert tracemalloc.get_traced_memory()[1] < 1e8
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("method", "options"),
    [("dct", {"dim": XY, "upsample": 100}), ("structure_function", {"dim": "x", "bins": 10**5})],
)
def test_a_stack_in_memory_counts_as_a_whole(method, options):
    with pytest.raises(ValueError, match=f"{list(options)[1]}=.*chunk the data"):
        getattr(xs, method)(MAP.expand_dims(member=2000), **options)


def test_kriging_in_short_pieces_gives_the_same_numbers(monkeypatch):
    given = xr.concat([SERIES, SERIES * np.nan, SERIES.where(SERIES > 0)], "member").rename("v")
    options = {"model": xs.structure.Power(1, 1.5), "noise": 0.1, "neighbors": 7, "at": "7h"}
    whole = given.smooth.kriging("time", derivative=1, full=True, **options)
    monkeypatch.setattr(window, "_PIECE", 3000)
    cut = given.smooth.kriging("time", derivative=1, full=True, **options)
    assert_allclose(cut[["v", "v_stderr"]].to_array(), whole[["v", "v_stderr"]].to_array(), 1e-9)
