"""Minimise many functions of several variables in step, by Levenberg and Marquardt's method.

For a likelihood, with Fisher's information as the curvature, this is the method of scoring. Each
problem's path depends on that problem alone, so results do not depend on how series are batched.
"""

from typing import NamedTuple, Protocol

import numpy as np

from xsmooth.core.numerics.arrays import Bools, Floats

TOLERANCE = 1.0
"""A gain in −2 log-likelihood that is too small to matter: it is that of one standard error."""
_DAMPING = 0.2
"""Added to each curvature, so that a parameter which the data hardly constrain stays put."""
_REACH = 2.0
"""The longest step that the damping allows a parameter by itself. Parameters are logarithms."""
_RETREATS = 3
"""The most times that a step which fails is cut to a third."""


class Quadratic(NamedTuple):
    """A function near a point, with a row for each problem."""

    value: Floats
    gradient: Floats
    curvature: Floats


class Objective(Protocol):
    """Functions of the rows of `points`. Only the rows of the `active` problems are read."""

    def value(self, points: Floats, active: Bools) -> Floats: ...

    def expand(self, points: Floats, active: Bools) -> Quadratic: ...


def minimise(
    objective: Objective,
    start: Floats,
    lower: Floats,
    upper: Floats,
    active: Bools,
    steps: int,
) -> tuple[Floats, Floats]:
    """Take up to so many steps within the bounds; equal bounds hold a parameter.

    A problem stops once a step gains less than `TOLERANCE`. Returns the points, and the last gains.
    """
    points, gains = np.clip(start, lower, upper), np.zeros(len(start))
    for _ in range(steps):
        if not active.any():
            break
        local = objective.expand(points, active)
        # A parameter that presses against a bound is held, whichever way it was rounded.
        is_free = np.where(local.gradient > 0, points - lower, upper - points) > 1e-6
        step, due = np.zeros(points.shape), active
        step[active] = damped_step(Quadratic(*(each[active] for each in local)), is_free[active])
        gains[active] = 0.0
        for _ in range(_RETREATS + 1):
            trial = np.clip(points + step, lower, upper)
            gain = local.value - objective.value(trial, due)
            is_better = due & (gain > 0)
            points[is_better], gains[is_better] = trial[is_better], gain[is_better]
            if not (due := due & ~is_better).any():
                break
            step /= 3
        active = active & (gains > TOLERANCE)
    return points, gains


def damped_step(local: Quadratic, is_free: Bools) -> Floats:
    """The damped Newton step in the free parameters of each problem."""
    _, gradient, curvature = local
    is_free = is_free & np.isfinite(gradient + curvature.sum(axis=(1, 2))[:, None])
    gradient = np.where(is_free, gradient, 0.0)
    matrix = np.where(is_free[:, :, None] & is_free[:, None, :], curvature, 0.0)
    np.einsum("ijj->ij", matrix)[:] += _DAMPING + abs(gradient) / _REACH
    step = -np.linalg.solve(matrix, gradient[..., None])[..., 0]
    return step / np.maximum(abs(step).max(axis=1, keepdims=True) / _REACH, 1)
