"""Outliers go, and the signal stays."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xsmooth as xs
from examples import spline_tables as paper
from tests.spline.dense import wave


@pytest.mark.parametrize("cell", [(2, 1), (2, 2), (3, 2), (3, 4), (4, 1), (4, 4)])
@pytest.mark.filterwarnings("ignore:.*MANY_OUTLIERS")
def test_a_quarter_of_outliers_costs_little(cell):
    n_eff, known, unknown, *_ = paper.outlier_ratios(paper.ensemble(*cell, 50, outliers=0.25))
    assert n_eff > 3
    assert max(known, unknown) <= 1.15


@pytest.mark.parametrize("noise", [None, 10, "gps"])
@pytest.mark.parametrize("order", [2, 3])
def test_outliers_at_the_ends_and_in_runs_of_three(noise, order):
    tracks, bad = paper.ensemble(3, 4, 20), [0, 50, 51, 52, 120, 121, 122, 249]
    tracks.x[:, bad] += np.array([600, 500, -700, 400, 500, 500, 500, -800])
    fit = tracks[["x", "y"]].smooth.track(x="x", y="y", noise=noise, order=order, full=True)
    assert fit.outlier[:, bad].all()
    assert not fit.smooth_weight[:, bad].any()
    assert fit.smooth_n_outliers.mean() < len(bad) + 0.5
    assert abs(fit.x - tracks.x_true).max(skipna=False) < 100


@pytest.mark.parametrize("dof", [None, 4.5])
@pytest.mark.parametrize("cell", [(2, 1), (3, 4), (2, 16)])
def test_clean_data_are_hardly_flagged(cell, dof):
    tracks = paper.ensemble(*cell, 20, dof=dof)
    assert tracks.y.smooth.spline("time", robust=True, full=True).y_outlier.mean() < 0.01
    assert tracks[["x", "y"]].smooth.track(x="x", y="y", full=True).outlier.mean() < 0.01


@pytest.mark.parametrize("size", [5.0, -9999.0, 1e20])
def test_a_spike_of_any_size_is_as_good_as_missing(size):
    y = wave(200)
    spiked = y.where(y.x != y.x[90], size)
    fit = spiked.smooth.spline(robust=True, full=True)
    assert np.flatnonzero(fit.y_outlier).tolist() == [90]
    assert_allclose(fit.y, y.where(y.x != y.x[90]).smooth.spline(robust=True), atol=0.01)


@pytest.mark.parametrize("shape", ["peak", "step", "corner"])
def test_sharp_features_are_not_outliers(shape):
    t = np.arange(300.0) - 150
    signal = {"peak": 200 * np.exp(-((t / 3) ** 2)), "step": 100 * (t > 0), "corner": 5 * abs(t)}
    y = xr.DataArray(signal[shape] + np.random.default_rng(0).normal(size=300), {"t": t}, name="y")
    fit = y.smooth.spline(robust=True, full=True)
    assert (fit.y_weight == 0).sum() <= 2
    assert abs(fit.y - signal[shape]).where(abs(t) > 2).max() < 10


@pytest.mark.parametrize("level", [0.0, 273.15])
def test_constant_values_with_and_without_a_spike(level):
    y = xr.DataArray(np.full(50, level), dims="x", name="y")
    assert not y.smooth.spline(robust=True, full=True).y_outlier.any()
    y[20] += 1
    fit = y.smooth.spline(robust=True, full=True)
    assert np.flatnonzero(fit.y_outlier).tolist() == [20]
    assert_allclose(fit.y, level, atol=1e-9)


def test_many_outliers_set_a_status():
    tracks = paper.ensemble(3, 1, 2, outliers=0.35)
    with pytest.warns(xs.SmoothWarning, match="MANY_OUTLIERS in 2 of 2 series") as caught:
        status = tracks[["x", "y"]].smooth.track(x="x", y="y").smooth_status
    assert len(caught) == 1
    assert (status == xs.Status.MANY_OUTLIERS).all()


def test_without_robust_a_flagged_sample_keeps_its_weight():
    y = wave(300)
    y[100] += 2
    fit = y.smooth.spline(noise=0.2, full=True)
    assert fit.y_outlier[100]
    assert (fit.y_weight == 1).all()
