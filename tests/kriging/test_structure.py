"""Models, presets, the empirical structure function, and fits to it."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xsmooth as xs
from tests.helpers import assert_saves, computes
from tests.kriging.reference import on_dates, simulate
from xsmooth.structure import Exponential, Power, Taylor, fit, preset

LAGS = np.arange(1, 41) / 4


@pytest.mark.parametrize("beta", [0, 2, -1, 2.5, xr.DataArray([1.0, 2.0])])
def test_beta_must_lie_between_0_and_2(beta):
    with pytest.raises(ValueError, match="between 0 and 2"):
        Power(1, beta)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Power(-1, 1), "alpha=-1"),
        (lambda: Power(1, None), "along with alpha"),
        (lambda: Power(1, 1, 1, "1M"), "period='1M'"),
        (lambda: Power(None, None)(1), "has no values"),
        (lambda: Taylor(1, 0), "timescale=0"),
        (lambda: Exponential(np.nan, 1), "sill=nan"),
        (lambda: preset("arctic", "lat"), "north-tropical"),
        (lambda: preset("equatorial", "sst"), "west-central"),
        (lambda: fit(xr.DataArray(LAGS**2.2, {"lag": LAGS}), (3, 6)), "no beta"),
        (lambda: fit(xr.DataArray(LAGS, {"lag": LAGS}), (3, 60)), "outside the bins"),
        (lambda: fit(xr.DataArray([1.0], {"lag": [1]})), "needs 3"),
        (lambda: xr.DataArray(LAGS).smooth.structure_function(bins=[2, 1]), "increasing"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_presets_are_the_tables_over_100():
    assert preset("North tropical") == (Power(0.01912, 1.846), Power(0.01152, 1.604))
    assert preset("south_tropical", "latitude") == Power(0.00596, 1.673)
    assert preset("west-central", "sst") == Power(0.0065, 1.0, 0.007)


def test_models_take_durations_and_keep_labels():
    model = Power(2, 1, 3)
    assert_allclose(model(pd.to_timedelta(["12h", "2D"])), [7, 4])
    assert model(xr.DataArray(LAGS, {"lag": LAGS})).sel(lag=0.5) == pytest.approx(7)
    assert Power(0, 1, 1, "inertial")(0.9973 / 2, latitude=-30) == pytest.approx(2)


@pytest.mark.parametrize("edges", [[0, 0.3, 1, 2.5], [0.5, 15, 40, 500, 501]])
def test_the_empirical_function_matches_all_pairs(edges):
    series = simulate(Power(0.5, 1.6), 0.05, series=3)
    series[1, ::5], series[2] = np.nan, np.nan
    i, j = np.triu_indices(300, 1)
    lags, halves = (
        series.t.values[j] - series.t.values[i],
        (series.values[:, j] - series.values[:, i]) ** 2 / 2,
    )
    bins = pd.cut(np.tile(lags, 3), edges, right=False)
    expected = pd.Series(halves.ravel()).groupby(bins, observed=False).agg(["mean", "count"])
    found = on_dates(series).smooth.structure_function("time", bins=pd.to_timedelta(edges, "D"))
    assert_allclose(found, expected["mean"], rtol=1e-8)
    assert_array_equal(found.pairs, expected["count"])


def test_tracks_are_pooled_lazily_and_unwrapped(tmp_path):
    ds = xs.synthetic.drifters(4, [90, 20, 0, 60], outliers=0)[["lon", "lat", "rowsize"]]
    centred = ds.lon - np.repeat(ds.lon.values[[45, 100, 0, 140]], ds.rowsize.values)
    across = ds.assign(lon=ds.lon.copy(data=centred % 360 - 180))
    with computes(0):
        lazy = across.chunk(obs=50).assign(rowsize=ds.rowsize).smooth.structure_function(bins="1h")
    assert lazy.lon.chunks
    assert lazy.pairs[0] == sum(2 * count - 3 for count in (90, 20, 60))
    xr.testing.assert_allclose(lazy, xs.structure_function(ds, "time", bins="1h"))
    assert_saves(lazy, tmp_path)


@pytest.mark.parametrize("lags", [None, (3, 6), ("6D", "3D")])
def test_fits_recover_an_exact_model(lags):
    model = Power(0.017, 1.2, 0.007)
    empirical = xr.DataArray(model(LAGS) + 0.01, {"lag": LAGS})
    found = fit(empirical, lags, noise=lags and 0.1, period="1D")
    parameters = [found.alpha, found.beta, found.gamma, found.noise]
    assert_allclose(parameters, [0.017, 1.2, 0.007, 0.1], rtol=1e-3)


def test_the_general_fit_feeds_kriging():
    series = simulate(Power(0.5, 1.4), 0.1, series=40)
    model = fit(series.smooth.structure_function("t", bins=np.geomspace(0.01, 3, 15)))
    assert_allclose([model.alpha, model.beta, model.noise], [0.5, 1.4, 0.1], rtol=0.12)
    assert series[0].smooth.kriging(model=model, full=True).y_noise == pytest.approx(model.noise)
