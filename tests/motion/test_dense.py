"""The filter against a dense Gaussian process, whose covariances are integrated in closed form."""

import dataclasses

import mpmath
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import xsmooth as xs
from xsmooth.core.numerics.geodesy import M2
from xsmooth.core.series.batch import Points
from xsmooth.core.series.motion.chain import Chain
from xsmooth.core.series.motion.kalman import Disturbances, FilterOutputs
from xsmooth.core.series.motion.likelihood import MotionLikelihood
from xsmooth.core.series.motion.model import MotionModel

HOUR = 3600.0
pytestmark = pytest.mark.filterwarnings("ignore:.*OVERSHOOT")  # The fixes are random.


def terms(speed, memory, response, oscillations):
    """The velocity's covariance at a lag t ≥ 0 is the sum of weight · exp(rate · t)."""
    share = speed**2 / 2 / (memory - response)
    found = [
        (share * memory, -1 / memory),
        *([(-share * response, -1 / response)] if response else []),
    ]
    return found + [(rms**2 / 2, complex(-1 / time, turn)) for rms, time, turn in oscillations]


def covariance(model, s, t, first, second):
    """Between derivatives at s and at t, of a complex position that starts from 0 at time 0."""

    def integrated(lag, times):
        total = 0
        for weight, rate in model:
            rate = mpmath.mpc(rate) if lag >= 0 else -mpmath.conj(rate)
            series = sum((rate * lag) ** k for k in range(times))
            total += weight * (mpmath.exp(rate * lag) - series) * rate**-times
        return total

    times, s, t = 2 - first - second, mpmath.mpf(s), mpmath.mpf(t)
    value = integrated(s - t, times) - (0 if first else integrated(-t, times))
    value -= 0 if second else integrated(s, times)
    value = complex(value * (-1) ** (1 + second))
    return np.array([[value.real, -value.imag], [value.imag, value.real]])


def posterior(model, t, y, noise, at, derivative):
    """The mean and the standard errors, with a flat prior on the first position."""
    with mpmath.workdps(40):
        prior = np.block([[covariance(model, a, b, 0, 0) for b in t] for a in t]) + noise
        cross = np.block([[covariance(model, a, b, derivative, 0) for b in t] for a in at])
        own = np.ravel([np.diag(covariance(model, a, a, *[min(derivative, 1)] * 2)) for a in at])
    ones, wanted = (
        np.tile(np.eye(2), (len(t), 1)),
        np.tile(np.eye(2), (len(at), 1)) * (not derivative),
    )
    sides = np.hstack([cross, wanted]).T
    weights = np.linalg.solve(np.block([[prior, ones], [ones.T, np.zeros((2, 2))]]), sides)
    mean, variance = y.ravel() @ weights[:-2], own - np.sum(weights * sides, axis=0)
    return mean.reshape(-1, 2), np.sqrt(np.abs(variance)).reshape(-1, 2)


def sample(seed):
    rng = np.random.default_rng(seed)
    t = np.cumsum(rng.choice([2, 600, HOUR, 9 * HOUR], 12))
    return (
        rng,
        t,
        rng.normal(0, 900, (12, 2)).cumsum(0) * (np.diff(t, prepend=0) > 9)[:, None].cumsum(0) / 9,
    )


def plane(t, y):
    return xr.Dataset(
        {"x": ("time", y[:, 0]), "y": ("time", y[:, 1])}, {"time": ("time", t, {"units": "s"})}
    )


def error_covariance(t, roots, share, memory):
    """Each fix has the error root · (correlated + white), and that sum has a variance of 1."""
    unit = share * np.exp(-abs(t - t[:, None]) / memory) + (1 - share) * np.eye(len(t))
    return block_diag(*roots) @ np.kron(unit, np.eye(2)) @ block_diag(*roots).T


def assert_is_the_posterior(ds, model, errors, **options):
    t, y = ds.time.values, ds.to_dataarray().values.T
    at = np.linspace(t[0] - HOUR, t[-1] + HOUR, 7)
    fit = xs.track(ds, x="x", y="y", robust=False, at=at, extrapolate=True, full=True, **options)
    names = ["x y stderr_east stderr_north", "ve vn ve_stderr vn_stderr", "ae an"]
    for derivative, each in enumerate(names):
        found = fit[each.split()].to_dataarray().values.T
        dense = np.hstack(posterior(model, t, y, errors, at, derivative))[:, : found.shape[1]]
        assert_allclose(found, dense, rtol=1e-6, atol=1e-6 * abs(dense).max())


@pytest.mark.parametrize(
    ("response", "tidal", "share"), [(0, 0, 0), (2 * HOUR, 0, 0.6), (0, 0.1, 0), (2 * HOUR, 0.1, 0)]
)
def test_the_public_call_with_ellipses(response, tidal, share):
    rng, t, y = sample(0)
    major, minor, angle = rng.uniform([100, 20, 0], [900, 100, 180], (12, 3)).T
    noise = dataclasses.replace(xs.noise.argos_ellipse(major, minor, angle), dof=1e12)
    motion = xs.structure.Motion(
        0.3,
        "20h",
        0,
        tidal,
        response=response,
        tidal_timescale="9D",
        tidal_rotation=-0.5,
        variability=0,
        roundness=0,
        **({"noise_share": share, "noise_timescale": "1h"} if share else {}),
    )
    sine, cosine = np.sin(np.radians(angle)), np.cos(np.radians(angle))
    turns = np.transpose([[sine, cosine], [cosine, -sine]], (2, 0, 1))
    roots = turns * np.transpose([major, minor])[:, None] / 2 @ turns
    tides = [(tidal * part**0.5, 9 * 24 * HOUR, turn) for part, turn in ((0.75, -M2), (0.25, M2))]
    model = terms(0.3, 20 * HOUR, response, tides)
    errors = error_covariance(t, roots, share, HOUR)
    assert_is_the_posterior(plane(t, y), model, errors, motion=motion, noise=noise)


@pytest.mark.parametrize("share", [0.3, 0.999, 1])
def test_a_correlated_error_that_the_motion_gives(share):
    _, t, y = sample(2)
    errors = {"noise": 200, "noise_share": share, "noise_timescale": "30min"}
    motion = xs.structure.Motion(0.3, "20h", 0, 0, response="1h", variability=0, **errors)
    covariance = error_covariance(t, [200 * np.eye(2)] * 12, share, 1800)
    assert_is_the_posterior(plane(t, y), terms(0.3, 20 * HOUR, HOUR, []), covariance, motion=motion)


def test_a_correlation_time_that_the_call_states():
    rng, t, y = sample(3)
    sigma = rng.uniform(50, 300, 12)
    motion = xs.structure.Motion(0.3, "20h", 0, 0, response=0, variability=0)
    errors = error_covariance(t, sigma[:, None, None] * np.eye(2), 1, 2 * HOUR)
    noise = xs.noise.Normal(sigma, correlation_time="2h")
    model = terms(0.3, 20 * HOUR, 0, [])
    assert_is_the_posterior(plane(t, y), model, errors, motion=motion, noise=noise)


def test_the_likelihood_and_its_slopes_with_an_inertial_oscillation():
    _, t, y = sample(1)
    ones, active = np.ones(12), np.array([True])
    chain = Chain(Points(t, np.array([0, 12])), y @ [1, 1j], ones, 0j * ones, 1e-4 * ones, ones)
    values = dict.fromkeys(MotionModel._fields, 0.0) | {
        "speed": 0.3,
        "timescale": 20 * HOUR,
        "response": 2 * HOUR,
        "inertial": 0.15,
        "inertial_timescale": 70 * HOUR,
        "noise": 20,
        "noise_dof": np.inf,
        "noise_share": 0.6,
        "noise_timescale": 500,
    }
    model, factors = MotionModel(*np.array([list(values.values())]).T), np.ones((3, 12))

    def dense(motion=1, correlated=1, white=1, memory=1):
        """The deviance, with factors on the three variances and on the error's memory."""
        parts = terms(0.3, 20 * HOUR, 2 * HOUR, [(0.15, 70 * HOUR, -1e-4)])
        with mpmath.workdps(40):
            prior = np.block([[covariance(parts, a, b, 0, 0) for b in t] for a in t])
        shared = error_covariance(t, [20 * np.eye(2)] * 12, 1, 500 * memory)
        prior = motion * prior + 0.6 * correlated * shared + 0.4 * white * 400 * np.eye(24)
        steps = np.kron(np.diff(np.eye(12), axis=0), np.eye(2))
        prior, moves = steps @ prior @ steps.T, steps @ y.ravel()
        return np.linalg.slogdet(prior)[1] + moves @ np.linalg.solve(prior, moves)

    def slope(name):
        return (dense(**{name: 1.001}) - dense(**{name: 1 / 1.001})) / (2 * np.log(1.001))

    found = Disturbances(*np.zeros((2, 3, 12)))
    deviance = chain.deviance(model, factors, active, FilterOutputs(disturbances=found))
    assert_allclose(deviance, dense(), rtol=1e-6)
    slopes = [slope(name) for name in ("motion", "correlated", "white")]
    assert_allclose(np.sum(found.freedom - found.energy, axis=1), slopes, rtol=1e-4)

    given = model._replace(noise_timescale=np.array([np.nan]))
    likelihood = MotionLikelihood(chain, factors, model, given, np.array([1e-6]))
    gradient = likelihood.expand(likelihood.start, active).gradient
    assert_allclose(gradient.sum(), slope("memory"), rtol=0.05)
