"""The filter against a dense Gaussian process, whose covariances are integrated in closed form."""

import mpmath
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xsmooth as xs
from xsmooth.core.numerics.geodesy import M2
from xsmooth.core.series.batch import Points
from xsmooth.core.series.motion.chain import Chain, Model
from xsmooth.core.series.motion.kalman import Evidence

HOUR = 3600.0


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


@pytest.mark.parametrize("response", [0, 2 * HOUR])
@pytest.mark.parametrize("tidal", [0, 0.1])
def test_the_public_call_with_ellipses(response, tidal):
    rng, t, y = sample(0)
    major, minor, angle = (
        rng.uniform(100, 900, 12),
        rng.uniform(20, 100, 12),
        rng.uniform(0, 180, 12),
    )
    ellipses = xs.noise.argos_ellipse(major, minor, angle)
    noise = type(ellipses)(ellipses.scale, 1e12, elongation=ellipses.elongation, orientation=angle)
    times = {"response": response, "tidal_timescale": "9D"}
    motion = xs.structure.Motion(
        0.3, "20h", 0, tidal, tidal_rotation=-0.5, variability=0, roundness=0, **times
    )
    ds = xr.Dataset(
        {"x": ("time", y[:, 0]), "y": ("time", y[:, 1])}, {"time": ("time", t, {"units": "s"})}
    )
    at = np.linspace(t[0] - HOUR, t[-1] + HOUR, 7)
    fit = xs.track(
        ds,
        x="x",
        y="y",
        motion=motion,
        noise=noise,
        robust=False,
        at=at,
        extrapolate=True,
        full=True,
    )

    errors = np.zeros((24, 24))
    for i, turn in enumerate(np.radians(angle)):
        axes = np.array([[np.sin(turn), np.cos(turn)], [np.cos(turn), -np.sin(turn)]]) * [
            major[i],
            minor[i],
        ]
        errors[2 * i : 2 * i + 2, 2 * i : 2 * i + 2] = axes @ axes.T / 4
    tides = [(tidal * share**0.5, 9 * 24 * HOUR, turn) for share, turn in ((0.75, -M2), (0.25, M2))]
    model = terms(0.3, 20 * HOUR, response, tides)
    names = ["x y stderr_east stderr_north", "ve vn ve_stderr vn_stderr", "ae an"]
    for derivative, each in enumerate(names):
        found = fit[each.split()].to_dataarray().values.T
        dense = np.hstack(posterior(model, t, y, errors, at, derivative))[:, : found.shape[1]]
        assert_allclose(found, dense, rtol=1e-6, atol=1e-6 * abs(dense).max())


def test_the_inertial_mode_the_likelihood_and_its_slopes():
    _, t, y = sample(1)
    ones, active = np.ones(12), np.array([True])
    nodes = Points(t, np.array([0, 12])), y @ [1, 1j], 400 * ones, 0j * ones
    chain = Chain(*nodes, 1e-4 * ones, ones, ones)

    def model(inertial=0.01):
        timescales = np.array([[20, 2, 70, 1]]) * HOUR
        return Model(np.array([[0.045, inertial, 0, 0]]), timescales, *np.ones((4, 1)), np.zeros(1))

    def dense_deviance(inertial):
        parts = terms(0.3, 20 * HOUR, 2 * HOUR, [((2 * inertial) ** 0.5, 70 * HOUR, -1e-4)])
        with mpmath.workdps(40):
            prior = np.block([[covariance(parts, a, b, 0, 0) for b in t] for a in t])
        steps = np.kron(np.diff(np.eye(12), axis=0), np.eye(2))
        prior, moves = steps @ (prior + 400 * np.eye(24)) @ steps.T, steps @ y.ravel()
        return np.linalg.slogdet(prior)[1] + moves @ np.linalg.solve(prior, moves)

    assert_allclose(chain.deviance(model(), active), dense_deviance(0.01), rtol=1e-6)
    found = Evidence.blank(12)
    chain.evidence(model(), active, found)
    slope = (dense_deviance(0.01 * 1.001) - dense_deviance(0.01 / 1.001)) / (2 * np.log(1.001))
    assert_allclose(np.sum(found.freedom - found.energy, axis=1)[1], slope, rtol=1e-4)
