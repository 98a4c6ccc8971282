"""Pictures show the numbers that they are given."""

import sys

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xsmooth as xs
from tests.spline.dense import wave
from tests.tracks.layouts import LAYOUTS, contiguous


def lines(ax):
    return {line.get_label(): line.get_xydata() for line in ax.lines}


def test_series():
    y = wave(200).assign_attrs(long_name="height", units="m")
    y[50] += 5
    result = y.smooth.spline(robust=True, full=True)
    ax = xs.plot.series(y, result)
    assert ax.get_ylabel() == "height [m]"
    assert_allclose(lines(ax)["fit"][:, 1], result.y)
    assert_allclose(lines(ax)["outliers"], [[y.x[50], y[50]]])
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert_allclose(band.max(), (result.y + 1.96 * result.y_stderr).max())
    assert xs.plot.series(y, y.smooth.spline(at=0.5), ax=ax) is ax
    with pytest.raises(ValueError, match="select one series"):
        xs.plot.series(y.expand_dims(depth=2), result)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_tracks_across_the_dateline(layout):
    ds = LAYOUTS[layout](contiguous((80, 90), release=(180, 10)))
    result = ds.smooth.track(full=True)
    drawn = lines(xs.plot.tracks(ds, result))
    assert len(drawn["outliers"]) == result.outlier.sum() > 0
    assert np.nanmax(abs(np.diff(drawn["fit"], axis=0))) < 0.05
    assert np.isfinite(lines(xs.plot.tracks(ds, ds.smooth.track(at="1h")))["fit"][:, 0]).sum() == 83


def test_grid():
    field = xs.synthetic.anomalies(1, step=15, outliers=0.03).anomaly
    result = field.smooth.dct(robust=True, full=True)
    before, after, residual = (ax.collections[0].get_array() for ax in xs.plot.grid(field, result))
    assert_allclose(after, result.anomaly[0])
    assert_allclose(residual.filled(np.nan), (before - after).filled(np.nan))


@pytest.mark.parametrize(
    ("method", "options"),
    [("spline", {"order": 3}), ("lowpass", {"order": 1}), ("dct", {"tension": 0.5})],
)
def test_response_is_the_gain_that_the_method_has(method, options):
    x = np.arange(1200) + 0.5
    y = xr.DataArray(np.cos(2 * np.pi * x / 60), {"x": x}, name="y")
    result = y.smooth("x", method, cutoff=40, full=True, **options)
    curve = xs.plot.response(result).lines[0].get_xydata()
    assert_allclose(np.interp(60, *curve.T), result.y[600] / y[600], atol=0.005)


def test_structure():
    found = contiguous((300, 300), outliers=0.0).smooth.structure_function("time", bins="2h").lat
    drawn = lines(xs.plot.structure(found, xs.structure.Power(2.0, 1.5)))
    assert_allclose(drawn["data"][:, 1], found)
    assert_allclose(drawn["model"][:, 1], 2 * drawn["model"][:, 0] ** 1.5)


def test_a_missing_matplotlib_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r"xsmooth\[plot\]"):
        xs.plot.response("30D")
