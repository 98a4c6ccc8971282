"""Each clause of the rule along an axis, on records that only that clause decides."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import xsmooth as xs
from tests.robust.cases import seeded, series
from xsmooth.core.numerics.jit import size
from xsmooth.core.series.outliers.prediction import Predictions, Samples, predict

T = np.arange(200)


def noise(rows=100, length=200, seed=0):
    return np.random.default_rng(seed).normal(size=(rows, length))


def judged(values, t=None, **options):
    return xs.lowpass(series(values, t), "t", cutoff=50, robust=True, full=True, **options)


def flags(values, t=None, **options):
    return judged(values, t, **options).y_outlier.values


def test_predictions_are_those_of_a_dense_gaussian_process():
    rng, q = np.random.default_rng(0), 0.7
    x, y, variance = np.sort(rng.uniform(0, 9, 12)), rng.normal(size=(12, 1)), rng.uniform(1, 3, 12)
    trusted = np.arange(12) != 4
    found = Predictions(*np.zeros((3, 12)), np.zeros((12, 1)), *np.zeros((2, 12)))
    samples = Samples(x, y, variance, np.array([0, 12]))
    predict(samples, trusted, np.array([q]), np.array([True]), found, True, size(1))
    low, high = np.minimum.outer(x, x), np.maximum.outer(x, x)
    prior = q * low**2 * (3 * high - low) / 6 + 1e7 * (1 + np.outer(x, x)) + np.diag(variance)
    for i in range(12):
        others = trusted & (np.arange(12) != i)
        weights = np.linalg.solve(prior[np.ix_(others, others)], prior[others, i])
        assert_allclose(found.residuals[i], y[i] - weights @ y[others], atol=1e-4)
        assert_allclose(found.spread[i], prior[i, i] - weights @ prior[others, i], rtol=1e-4)


@pytest.mark.parametrize(("length", "share"), [(5, 0), (8, 0.005), (20, 0.002), (400, 2e-4)])
@pytest.mark.filterwarnings("ignore:.*MANY_OUTLIERS in [1-5] of 5,000")
def test_gaussian_noise_is_seldom_flagged(length, share):
    assert flags(noise(40_000 // length, length)).mean() <= share


def test_five_samples_cannot_outvote_each_other():
    assert not flags([0, 0.1, 1e6, 0.1, 0]).any()
    assert flags([0, 0.1, 1e6, 0.1, 0, 0.2])[2]


def test_even_noise_is_judged_by_the_whole_series():
    assert flags(noise() + 7 * (T == 100))[:, 100].mean() > 0.85


def test_a_quiet_part_and_a_lively_one_each_have_their_scale():
    y = noise() * np.where(T < 120, 1, 50) + 30 * (T == 50) + 1500 * (T == 160)
    found = flags(y)
    assert found[:, [50, 160]].all()
    assert found.sum() < 210


@pytest.mark.parametrize("length", [1, 2, 3, 4, 8])
def test_four_samples_that_agree_are_signal(length):
    block = (T >= 100) & (100 + length > T)
    found = flags(noise() + 30 * block + 40 * T)[:, block]
    assert found.mean() > 0.99 if length < 4 else found.mean() < 0.02


def test_four_samples_that_disagree_are_not():
    y = noise()
    y[:, 100:104] += [900, -500, 700, -1100]
    assert flags(y)[:, 100:104].all()


@pytest.mark.parametrize(
    "signal",
    [
        100.0 * (T > 100),
        30.0 * np.clip(T - 100, 0, 3),
        50.0 * np.maximum(T - 100, 0),
        200 * np.exp(-(((T - 100) / 2.5) ** 2)),
    ],
    ids=["step", "front", "corner", "peak"],
)
def test_sharp_features_are_signal(signal):
    assert flags(noise() + signal)[:, 90:110].sum() <= 2


def test_a_turn_at_an_end_is_signal_unless_it_is_impossible():
    y = noise() + 100 * T
    assert not flags(y - 200 * (T == 199))[:, -1].any()
    assert flags(y + 200 * (T == 199))[:, -1].all()
    assert not flags(y + 200 * (T == 0))[:, 0].any()


def test_no_residual_within_the_stated_noise_is_an_outlier():
    y = noise(10) + 20 * (T == 100)
    assert flags(y)[:, 100].all()
    assert not flags(y, noise=10).any()


def test_in_an_uneven_series_a_sample_on_the_way_across_a_gap_is_kept():
    t, y = T + 300.0 * (T > 100), noise() + 1000 * (T > 100)
    assert flags(y + 500 * (T == 100), t)[:, 100].mean() > 0.9
    y[:, 150:] += 300 * noise(length=50, seed=1)
    assert flags(y + 500 * (T == 100), t)[:, 100].mean() < 0.1
    assert flags(y + 30 * (T == 50), t)[:, 50].mean() > 0.9


def test_a_departure_at_an_end_vouches_for_itself():
    for length in 2, 3:
        assert not flags(noise() + 300 * np.maximum(T - 199 + length, 0))[:, -5:].any()


def test_a_flood_keeps_its_crest():
    flood = (5 + 200 * np.exp(-(T - 100) / 5) * (T >= 100)) * (1 + 0.03 * noise())
    assert flags(flood)[:, 100:102].mean() < 0.02


def test_a_few_wet_days_are_each_other_s_scale():
    rain = np.zeros(31)
    rain[[3, 9, 14, 20, 21, 27]] = 1.01, 0.01, 0.01, 0.49, 0.2, 0.47
    assert not flags(rain).any()


@pytest.mark.parametrize("options", [{}, {"noise": 1}])
def test_a_spike_in_a_burst_is_contradicted_by_the_rest_of_it(options):
    y = 600 * noise(10, 50, seed=1).cumsum(1).repeat(4, 1) + noise(10) + 100 * (T == 101)
    assert flags(y, T // 4 * 2000.0 + T % 4, **options)[:, 101].all()


def test_a_poor_sample_predicts_little():
    sigma = np.where(T % 4 == 0, 300.0, 1.0)
    found = flags(noise() * sigma + 20 * (T == 102), noise=series(sigma))
    assert found[:, 102].mean() > 0.95


def test_a_flicker_of_one_step_is_no_outlier():
    y = np.repeat(np.arange(8.0), 100) + (np.arange(800) == 50) + 9 * (np.arange(800) == 350)
    assert np.flatnonzero(flags(y)).tolist() == [350]


@pytest.mark.parametrize("shape", [np.positive, np.square, np.sin, np.exp])
def test_exact_curves_have_no_outliers(shape):
    assert not flags(shape(np.linspace(0, 11, 80)) / 7).any()


def test_a_spike_in_a_constant_is_one_but_its_last_digit_may_flicker():
    assert np.flatnonzero(flags(20.0 + 9 * (T == 70) + 0.1 * (T == 30))).tolist() == [70]


def test_copies_neither_shrink_the_scale_nor_vouch_for_each_other():
    y, copies = noise(30) + 20 * (T == 100), np.where(T % 4, 4, 1)
    copies[100] = 4
    t = np.repeat(T, copies) + 1e-6 * np.arange(copies.sum())
    assert (flags(np.repeat(y, copies, 1), t) == np.repeat(flags(y), copies, 1)).all()


def test_only_a_spoiled_series_has_its_other_samples_doubted():
    few, many = (noise() * np.where(T % step == 3, 30, 1) for step in (100, 5))
    weights = judged(few).y_weight
    assert weights.where(weights > 0).min() > 0.99
    error = (abs(many) > 3.5) & (T % 5 == 3)
    assert judged(many).y_weight.values[error].mean() < 0.05


def test_the_verdict_does_not_depend_on_units_or_on_other_series():
    y = seeded(lambda rng: rng.standard_t(2, 200).cumsum() + rng.standard_t(2, 200)).values
    found = flags(y)
    assert found.any()
    assert (flags(3e7 + 1e4 * y, T * 1e-5) == found).all()
    assert (flags(y[3]) == found[3]).all()


@pytest.mark.parametrize(("half", "gain", "most"), [(4, 6, 75), (6, 10, 88), (15, 2.5, 9)])
def test_a_short_lively_spell_is_seldom_taken_for_outliers(half, gain, most):
    """In 100 series. Each sign of a livelier spot, left out, lets more through."""
    assert flags(noise() * np.where(abs(T - 100) < half, gain, 1))[:, 80:120].sum() <= most + 3


@pytest.mark.filterwarnings("ignore:.*MANY_OUTLIERS")
def test_among_many_outliers_four_in_a_row_are_chance():
    wild = 100 * noise(seed=1) * (T % 4 == 2) * (abs(T - 101) > 20)
    assert flags(noise() + wild + 30 * ((T >= 100) & (T < 104)))[:, 100:104].all()
