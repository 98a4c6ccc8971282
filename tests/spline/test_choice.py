"""Choosing the smoothing, and the paper's ensembles."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import xsmooth as xs
from examples import spline_tables as paper
from tests.spline.dense import Dense, wave

SELECTS = [None, "gcv", "loo", "reml", "emse", "ranged", "initial", "full-tension"]


def test_gcv_matches_woltrings_program(data):
    reference = np.load(data / "reference" / "gcvspl.npz")
    y = xr.DataArray(reference["y"], {"x": reference["x"]})
    assert_allclose(y.smooth.spline(select="gcv"), reference["y_GCVSPL"], atol=1e-3)


@pytest.mark.parametrize("select", ["gcv", "loo", "reml", "emse"])
def test_each_score_is_least_at_its_choice(select):
    y, dense = wave(), Dense(wave().x.values)

    def score(smoothing):
        rest = np.eye(y.size) - dense.hat(smoothing)
        residuals = rest @ y.values
        eigenvalues = np.linalg.eigvalsh(rest)[2:]
        return {
            "gcv": residuals @ residuals / np.trace(rest) ** 2,
            "loo": np.sum((residuals / np.diag(rest)) ** 2),
            "reml": np.log(y.values @ residuals) - np.log(eigenvalues).mean(),
            "emse": residuals @ residuals - 2 * 0.2**2 * np.trace(rest),
        }[select]

    noise = 0.2 if select == "emse" else None
    chosen = y.smooth.spline(select=select, noise=noise, full=True).y_smoothing.item()
    assert_allclose(chosen, min(np.geomspace(1e-3, 10, 400), key=score), rtol=0.04)


@pytest.mark.parametrize("select", SELECTS)
@pytest.mark.parametrize("robust", [False, True])
def test_a_reported_smoothing_gives_the_same_curve(select, robust):
    y = xr.concat([wave(150, seed).assign_coords(x=wave(150).x) for seed in range(3)], "series")
    y[:, 40] += 3 * robust
    options = {"noise": select and xs.noise.StudentT(0.2, 6), "robust": robust}
    fit = y.smooth.spline("x", select=select, full=True, **options)
    assert_allclose(y.smooth.spline("x", smoothing=fit.y_smoothing, **options), fit.y, atol=1e-10)
    assert abs(fit.y - np.sin(y.x)).mean() < 0.2


@pytest.mark.parametrize("select", SELECTS)
def test_shared_is_one_choice_between_the_separate_ones(select):
    tracks = paper.ensemble(3, 2, 8)
    options = {"select": select, "noise": select and 10, "full": True}
    each = tracks.y.smooth.spline("time", **options).y_smoothing
    shared = tracks.y.smooth.spline("time", shared=True, **options)
    assert len(np.unique(shared.y_smoothing)) == 1
    assert each.min() < shared.y_smoothing[0] < each.max()
    lazy = tracks.y.chunk(traj=3).smooth.spline("time", shared=True, **options)
    xr.testing.assert_allclose(lazy, shared)


def test_full_tension_finds_the_noise_and_the_outliers():
    tracks = paper.ensemble(3, 1, 12, outliers=0.15)
    options = {"select": "full-tension", "noise": 10, "robust": True, "full": True, **paper.SPLINE}
    fit = tracks.y.smooth.spline("time", **options)
    assert_allclose(fit.y_outlier_fraction.median(), 0.15, atol=0.05)
    assert_allclose(fit.y_outlier_scale.median(), 500, rtol=0.35)
    assert_allclose((tracks.y - fit.y).where(~tracks.bad).std("time").median(), 10, rtol=0.15)


@pytest.mark.parametrize(("cell", "published"), paper.published(paper.TABLE_2).items())
def test_blind_fits_come_near_the_optimum_of_table_2(cell, published):
    tracks = paper.ensemble(*cell, 150)
    for noise, limit in (10, 1.15), (None, 1.3):
        fit = tracks.y.smooth.spline("time", noise=noise, full=True, **paper.SPLINE)
        assert paper.mse(fit, tracks).mean() < limit * published[1]
        assert 92 < paper.coverage(fit, tracks.y_true) < 98


@pytest.mark.parametrize("cell", [(2, 1), (3, 4), (4, 2)])
@pytest.mark.parametrize("errors", [{"noise": 8.5, "dof": 4.5}, {"outliers": 0.25}], ids=str)
@pytest.mark.filterwarnings("ignore:.*MANY_OUTLIERS")
def test_intervals_hold_with_heavy_tails_and_outliers(cell, errors):
    for covered in paper.robust_coverage(paper.ensemble(*cell, 60, **errors), "dof" in errors):
        assert 92 < covered < 98


def test_the_table_script_reproduces_the_papers_optimum():
    n_eff, optimum, reduced, initial, expected = paper.table_row(paper.ensemble(3, 4, 60), 10)
    assert_allclose([n_eff, optimum], [4.1, 23.5], rtol=0.06)
    assert abs(reduced) < 1
    assert expected < 5 < initial < 40


def test_the_receiver_at_rest_has_the_papers_noise(data):
    with xr.open_dataset(data / "series" / "motionless_gps.nc") as ds:
        model = xs.noise.fit(ds)
    assert 7 < model.scale < 10
    assert 3.5 < model.dof < 6.5


def test_correlated_noise_gives_a_far_stiffer_fit(data):
    with xr.open_dataset(data / "series" / "motionless_gps.nc", decode_timedelta=False) as ds:
        white, correlated = (
            ds.x.smooth.spline(noise=xs.noise.Normal(10, time), full=True)
            for time in (None, "100s")
        )
    assert correlated.x_cutoff > 10 * white.x_cutoff
    assert correlated.x.std() < white.x.std() / 2


def monthly(signal, noise):
    return xr.DataArray(signal + noise, {"t": np.arange(480.0)}, ("cell", "t"), name="y")


@pytest.mark.parametrize(
    ("period", "sigma", "options"),
    [
        (12, 0.7, {}),
        (12, 0.5, {}),
        (6, 0.4, {}),
        (24, 0.8, {}),
        (12, 0.7, {"shared": True}),
        (12, 0.7, {"periodic": 480}),
        (12, 0.7, {"order": 3}),
    ],
)
def test_the_default_keeps_a_cycle_under_noise_in_every_cell(period, sigma, options):
    phase = 2 * np.pi * np.arange(480)
    truth = np.sin(phase / period) + np.sin(phase / 240)
    y = monthly(truth, np.random.default_rng(0).normal(0, sigma, (20, 480)))
    fit = y.smooth.spline("t", **options)
    assert np.sqrt(np.square(fit - truth).mean("t")).max() < 0.45  # Without the cycle, 0.71.
    if "shared" not in options:
        assert_allclose(y[3].smooth.spline("t", **options), fit[3], atol=1e-9)


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("phi", [0, 0.2, 0.3])
def test_the_default_does_not_take_red_noise_for_a_cycle(phi, shared):
    noise = lfilter([1], [1, -phi], np.random.default_rng(0).normal(size=(100, 480)))
    fit = monthly(0, noise).smooth.spline("t", shared=shared, full=True)
    assert (fit.y_n_eff > 15).mean() >= 0.97
