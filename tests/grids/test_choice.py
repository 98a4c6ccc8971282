"""The parameters that are chosen, and the figures of Garcia (2010)."""

import numpy as np
import pytest
import xarray as xr

import xsmooth as xs
from tests.grids import fields
from tests.grids.fields import damaged_peaks, penalty_matrix, relative_error, ripples, sheet
from tests.helpers import rms


def test_fig_2_fills_a_damaged_surface_without_tension(few_draws):
    truth, data = damaged_peaks(300)
    assert relative_error(xs.dct(sheet(data)), truth) < 0.06
    assert xs.dct(sheet(damaged_peaks(100)[1]), full=True).f_tension == 0


@pytest.mark.parametrize("robust", [True, "bisquare", "cauchy", "talworth"])
def test_fig_3_resists_outliers(robust):
    x = np.linspace(0, 100, 256)
    truth = np.cos(x / 10) + (x / 50) ** 2
    data = truth + np.random.default_rng(0).normal(0, 0.1, x.size)
    data[[69, 74, 79]] = 5.5, 5, 6
    fit = xs.dct(sheet(data), robust=robust, full=True)
    assert rms(fit.f - truth) < 0.04 < 0.1 < rms(xs.dct(sheet(data)) - truth)
    assert np.flatnonzero(fit.f_outlier).tolist() == [69, 74, 79]
    assert fit.f_n_outliers == 3
    assert fit.f_weight[74] < 0.01
    assert fit.f_noise == pytest.approx(0.1, rel=0.2)


def test_fig_4_smooths_a_volume():
    x, y, z = np.meshgrid(*[np.linspace(-2, 2, 21)] * 3)
    truth = x * np.exp(-(x**2) - y**2 - z**2)
    data = truth + np.random.default_rng(0).normal(0, 0.06, truth.shape)
    assert rms(xs.dct(sheet(data)) - truth) < 0.06 / 4


def test_fig_5_smooths_a_complex_cardioid():
    turn = np.linspace(0, 2 * np.pi, 1000)
    truth = 2 * (1 - np.cos(turn)) * np.exp(1j * turn)
    data = truth + np.random.default_rng(0).normal(0, 0.2, (1000, 2)) @ [1, 1j]
    found = xs.dct(sheet(data))
    assert found.dtype == complex
    assert rms(abs(found - truth)) < rms(abs(data - truth)) / 4


def test_a_block_of_gross_outliers_is_removed():
    x, y = np.meshgrid(*[np.linspace(0, 1, 64)] * 2)
    truth = np.exp(x + y) + np.sin(3 * (x - 2 * y))
    data = truth + np.random.default_rng(0).normal(0, 0.5, truth.shape)
    data[19:35:3, 19:35:3] = 1e4
    assert rms(xs.dct(sheet(data), robust=True) - truth) < 0.08


@pytest.mark.parametrize("missing", [0, 0.5])
def test_the_choice_minimises_gcv_with_the_true_trace(missing):
    values = ripples((14, 18), missing, noise=0.3)
    seen, y = ~np.isnan(values.ravel()), np.nan_to_num(values.ravel())
    roughness = penalty_matrix(np.ones(values.shape, bool), 1.0).toarray()

    def gcv(smoothing):
        hat = np.linalg.inv(np.diag(seen) + smoothing * roughness)[np.ix_(seen, seen)]
        return np.mean((hat @ y[seen] - y[seen]) ** 2) / (1 - hat.diagonal().mean()) ** 2

    chosen = float(xs.dct(sheet(values), select="gcv", tension=0, full=True).f_smoothing)
    assert gcv(chosen) <= 1.0005 * min(map(gcv, np.logspace(-2, 3, 40)))


def test_a_large_grid_is_judged_from_samples_nearly_as_well():
    truth = fields.peaks(400)
    rng = np.random.default_rng(0)
    data = truth + rng.normal(size=truth.shape)
    best = relative_error(xs.dct(sheet(data)), truth)
    data[rng.random(truth.shape) < 0.02] = 50
    assert relative_error(xs.dct(sheet(data), robust=True), truth) < 1.15 * best


@pytest.mark.parametrize("robust", [False, True])
def test_every_choice_can_be_given_again(robust, few_draws):
    maps = xs.synthetic.anomalies(2, step=12, noise=0.5, outliers=0.03 * robust).anomaly
    first = xs.dct(maps, robust=robust, full=True)
    common = {"robust": robust, "tension": first.anomaly_tension}
    for given in (
        {"smoothing": first.anomaly_smoothing},
        {"cutoff": first.anomaly_cutoff},
        {"smoothing": first.anomaly_smoothing, "noise": first.anomaly_noise},
    ):
        np.testing.assert_allclose(xs.dct(maps, **common, **given), first.anomaly, atol=1e-8)
    number = {"cutoff": first.anomaly_cutoff[0].item(), "tension": first.anomaly_tension[0].item()}
    np.testing.assert_allclose(
        xs.dct(maps[0], robust=robust, **number), first.anomaly[0], atol=1e-8
    )


def test_intervals_cover_the_truth_and_the_noise_is_found():
    maps = xs.synthetic.anomalies(3, step=6)
    fit = xs.dct(maps.anomaly, full=True)
    np.testing.assert_allclose(fit.anomaly_noise, 0.3, rtol=0.15)
    covered = abs(fit.anomaly - maps.anomaly_true) < 1.96 * fit.anomaly_stderr
    for cells in maps.anomaly.isnull(), maps.anomaly.notnull():
        assert 0.9 < covered.where(cells).mean() < 0.985


def test_shared_makes_one_choice_between_those_of_the_maps():
    stack = sheet(np.array([ripples((30, 30), 0.2, noise) for noise in (0.05, 1.0)]))
    options = {"dim": ["y", "x"], "tension": 0, "full": True}
    own = xs.dct(stack, **options).f_smoothing.values
    shared = xs.dct(stack, shared=True, **options).f_smoothing.values
    assert own[0] < shared[0] == shared[1] < own[1]


def test_known_noise_sets_the_weights():
    rng = np.random.default_rng(0)
    truth = ripples((40, 40), noise=0)
    sigma = rng.choice([0.05, 2.0], truth.shape)
    ds = xr.Dataset({"f": sheet(truth + rng.normal(0, sigma)), "sigma": sheet(sigma)})
    weighted = xs.dct(ds, noise="sigma", full=True)
    assert rms(weighted.f - truth) < rms(xs.dct(ds.f) - truth) / 4
    assert weighted.f_weight.mean() == pytest.approx(1)
    xr.testing.assert_identical(weighted.sigma, ds.sigma)


# RMS errors of PyMUST 0.1.9's smoothn, which tests/benchmarks/grid_accuracy.py measures afresh.
SMOOTHN = (0.724, 0.801, 0.670, 0.523, 0.859, 0.880, 0.253, 0.382)


def test_real_gaps_are_filled_better_than_by_smoothn(data):
    cases = fields.hidden_cases(data)
    errors = [rms((xs.dct(shown) - truth).where(shown.isnull())) for _, truth, shown, _ in cases]
    ratios = np.divide(errors, SMOOTHN)
    assert np.exp(np.log(ratios).mean()) <= 0.87
    assert ratios.max() <= 1.05
