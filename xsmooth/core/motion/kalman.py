"""The Kalman filter and the disturbance smoother (Durbin and Koopman 2012), for many tracks.

The state is the position, then each part of the velocity, as pairs of east and north. A fix is two
scalar observations, along the axes of its error ellipse. Nothing is ever inverted.
"""

import math
from typing import NamedTuple

import numpy as np

from xsmooth.core.arrays import Bools, Floats, Ints
from xsmooth.core.jit import Size, inline, kernel, scratch

_FAST = 1
"""The part that shares the first one's forcing, and so its mode."""
_VAGUE = 1e8
"""The variance of the position before the first fix, over that of the fix."""


class System(NamedTuple):
    """Nodes end to end. Each has the interval before it, and a fix unless its noise is infinite."""

    offsets: Ints
    table: Floats
    """Of `transitions`."""
    variances: Floats
    """For each track and mode."""
    roughness: Floats
    """A factor on all forcing in the interval."""
    fixes: Floats
    noise: Floats
    """The variances along the ellipse's two axes."""
    axis: Floats
    """The unit vector of the first."""


class Evidence(NamedTuple):
    """What the smoother finds of each node's disturbances; see `core.walk` for the words."""

    energy: Floats
    """For each mode, then for the noise along each axis."""
    freedom: Floats

    @classmethod
    def blank(cls, nodes: int) -> "Evidence":
        return cls(*np.zeros((2, nodes, 6)))


@kernel
def deviances(system: System, active: Bools, size: Size) -> Floats:
    """−2 log-likelihood of each track, given its first fix; 0 if it is not active."""
    result, gains = np.zeros(len(active)), scratch((0, 0), size)
    for track in range(len(active)):
        if not active[track]:
            continue
        mean, cov = scratch((0,), size), scratch(size, size)
        first = _start(system, track, mean, cov)
        for i in range(system.offsets[track], system.offsets[track + 1]):
            _predict(system, track, i, mean, cov, size)
            if system.noise[i, 0] < np.inf:
                major, along = _observe(system, i, 0, mean, cov, gains, size)
                minor, across = _observe(system, i, 1, mean, cov, gains, size)
                if i > first:
                    result[track] += along**2 * major + across**2 * minor - math.log(major * minor)
    return result


@kernel
def smooth(system: System, active: Bools, found: Evidence, states: Floats, size: Size) -> None:
    """Fill in `found`; and `states`, unless it is empty.

    A node's state is the smoothed mean, then the adjoint, then the variances east and north and the
    covariance of the position, and those of the total velocity.
    """
    n, offsets = len(size), system.offsets
    longest, gains = np.max(offsets[1:] - offsets[:-1]), scratch((0, 0), size)
    tape, rows = np.empty((longest, 2, n + 2)), np.empty((longest if len(states) else 0, n, n))
    for track in range(len(active)):
        if not active[track]:
            continue
        mean, cov, first = scratch((0,), size), scratch(size, size), offsets[track]
        _start(system, track, mean, cov)
        for i in range(first, offsets[track + 1]):
            _predict(system, track, i, mean, cov, size)
            if system.noise[i, 0] < np.inf:
                for side in range(2):
                    precision, innovation = _observe(system, i, side, mean, cov, gains, size)
                    tape[i - first, side, n], tape[i - first, side, n + 1] = precision, innovation
                    for j in range(n):
                        tape[i - first, side, j] = gains[side, j]
            if len(states):
                for j in range(n):
                    states[i, j] = mean[0, j]
                    for k in range(n):
                        rows[i - first, j, k] = cov[min(j, k), max(j, k)]
        adjoint, information = scratch((0,), size), scratch(size, size)
        for i in range(offsets[track + 1] - 1, first - 1, -1):
            if len(states):
                _read(rows[i - first], adjoint, information, states[i], size)
            if system.noise[i, 0] < np.inf:
                for side in range(1, -1, -1):
                    _unobserve(system, i, side, tape[i - first], adjoint, information, found, size)
            _weigh(system, track, i, adjoint, information, found, size)
            _retreat(system.table, i, adjoint, information, size)


@inline
def _start(system: System, track: int, mean: Floats, cov: Floats) -> int:
    """Put a vague position at the first fix, and give that node."""
    first = system.offsets[track]
    while system.noise[first, 0] == np.inf:
        first += 1
    mean[0, 0], mean[0, 1] = system.fixes[first, 0], system.fixes[first, 1]
    cov[0, 0] = cov[1, 1] = _VAGUE * max(system.noise[first, 0], system.noise[first, 1])
    return first


@inline
def _predict(system: System, track: int, i: int, mean: Floats, cov: Floats, size: Size) -> None:
    """Only the upper triangle of the covariance is kept between steps."""
    n, table = len(size), system.table
    for j in range(n):
        for k in range(j):
            cov[j, k] = cov[k, j]
    for m in range(n // 2 - 1):
        e = 2 * m + 2
        a, b, c, d = table[i, m, 0], table[i, m, 1], table[i, m, 2], table[i, m, 3]
        u, v = mean[0, e], mean[0, e + 1]
        mean[0, 0], mean[0, 1] = mean[0, 0] + c * u - d * v, mean[0, 1] + d * u + c * v
        mean[0, e], mean[0, e + 1] = a * u - b * v, b * u + a * v
        for k in range(n):
            u, v = cov[e, k], cov[e + 1, k]
            cov[0, k], cov[1, k] = cov[0, k] + c * u - d * v, cov[1, k] + d * u + c * v
            cov[e, k], cov[e + 1, k] = a * u - b * v, b * u + a * v
    for m in range(n // 2 - 1):
        e = 2 * m + 2
        a, b, c, d = table[i, m, 0], table[i, m, 1], table[i, m, 2], table[i, m, 3]
        for j in range(e + 2):
            u, v = cov[j, e], cov[j, e + 1]
            cov[j, e], cov[j, e + 1] = a * u - b * v, b * u + a * v
            if j < 2:
                cov[j, 0], cov[j, 1] = cov[j, 0] + c * u - d * v, cov[j, 1] + d * u + c * v
        scale = system.variances[track, max(m - 1, 0)] * system.roughness[i]
        for j in range(2):
            cov[j + 2 * (m == _FAST), j + 4 * (m == _FAST)] += scale * table[i, m, 7]
            cov[j, e + j] += scale * table[i, m, 4]
            cov[j, e + 1 - j] += scale * table[i, m, 5] * (2 * j - 1)
            cov[e + j, e + j] += scale * table[i, m, 6]


@inline
def _direction(system: System, i: int, side: int) -> tuple[float, float]:
    east, north = system.axis[i, 0], system.axis[i, 1]
    return (-north, east) if side else (east, north)


@inline
def _observe(
    system: System, i: int, side: int, mean: Floats, cov: Floats, gains: Floats, size: Size
) -> tuple[float, float]:
    """Take in a fix along one axis. Gives the precision of the innovation, and that itself."""
    east, north = _direction(system, i, side)
    for j in range(len(size)):
        gains[side, j] = east * cov[0, j] + north * cov[min(1, j), max(1, j)]
    precision = 1 / (east * gains[side, 0] + north * gains[side, 1] + system.noise[i, side])
    innovation = east * (system.fixes[i, 0] - mean[0, 0]) + north * (
        system.fixes[i, 1] - mean[0, 1]
    )
    for j in range(len(size)):
        gain = gains[side, j] * precision
        for k in range(j, len(size)):
            cov[j, k] -= gain * gains[side, k]
        mean[0, j], gains[side, j] = mean[0, j] + gain * innovation, gain
    return precision, innovation


@inline
def _unobserve(
    system: System, i: int, side: int, tape: Floats, adjoint: Floats, information: Floats,
    found: Evidence, size: Size,
) -> None:  # fmt: skip
    n, (east, north) = len(size), _direction(system, i, side)
    weight, pull, column = tape[side, n], tape[side, n] * tape[side, n + 1], scratch((0,), size)
    for j in range(n):
        total = 0.0
        for k in range(n):
            total += information[j, k] * tape[side, k]
        column[0, j], weight = total, weight + total * tape[side, j]
        pull -= tape[side, j] * adjoint[0, j]
    adjoint[0, 0], adjoint[0, 1] = adjoint[0, 0] + east * pull, adjoint[0, 1] + north * pull
    column[0, 0], column[0, 1] = column[0, 0] - weight * east / 2, column[0, 1] - weight * north / 2
    for j in range(n):
        information[0, j] -= east * column[0, j]
        information[1, j] -= north * column[0, j]
        information[j, 0] -= east * column[0, j]
        information[j, 1] -= north * column[0, j]
    place, noise = found.energy.shape[1] - 2 + side, system.noise[i, side]
    found.energy[i, place], found.freedom[i, place] = noise * pull**2, noise * weight


@inline
def _weigh(
    system: System, track: int, i: int, r: Floats, information: Floats, found: Evidence, size: Size
) -> None:
    """The forcing's covariance, applied to the square of the adjoint r and to its variance."""
    table = system.table
    for mode in range(system.variances.shape[1]):
        found.energy[i, mode] = found.freedom[i, mode] = 0.0
    for m in range(len(size) // 2 - 1):
        e, energy, freedom = 2 * m + 2, 0.0, 0.0
        for j in range(2):
            along, across = 2 * table[i, m, 4], 2 * table[i, m, 5] * (2 * j - 1)
            row, column, last = (
                (j + 2, j + 4, 2 * table[i, m, 7]) if m == _FAST else (j, j, table[i, m, 7])
            )
            energy += last * r[0, row] * r[0, column] + table[i, m, 6] * r[0, e + j] ** 2
            energy += r[0, j] * (along * r[0, e + j] + across * r[0, e + 1 - j])
            freedom += last * information[row, column] + table[i, m, 6] * information[e + j, e + j]
            freedom += along * information[j, e + j] + across * information[j, e + 1 - j]
        mode = max(m - 1, 0)
        scale = system.variances[track, mode] * system.roughness[i]
        found.energy[i, mode] += scale * energy
        found.freedom[i, mode] += scale * freedom


@inline
def _retreat(table: Floats, i: int, r: Floats, information: Floats, size: Size) -> None:
    """Apply the transposed transition."""
    for m in range(len(size) // 2 - 1):
        e = 2 * m + 2
        a, b, c, d = table[i, m, 0], table[i, m, 1], table[i, m, 2], table[i, m, 3]
        x, y, u, v = r[0, 0], r[0, 1], r[0, e], r[0, e + 1]
        r[0, e], r[0, e + 1] = c * x + d * y + a * u + b * v, c * y - d * x + a * v - b * u
        for k in range(len(size)):
            x, y, u, v = (
                information[0, k],
                information[1, k],
                information[e, k],
                information[e + 1, k],
            )
            information[e, k] = c * x + d * y + a * u + b * v
            information[e + 1, k] = c * y - d * x + a * v - b * u
        for j in range(len(size)):
            x, y, u, v = (
                information[j, 0],
                information[j, 1],
                information[j, e],
                information[j, e + 1],
            )
            information[j, e] = c * x + d * y + a * u + b * v
            information[j, e + 1] = c * y - d * x + a * v - b * u


@inline
def _read(cov: Floats, adjoint: Floats, information: Floats, state: Floats, size: Size) -> None:
    """Correct a filtered mean, and the covariances, by all that came later."""
    n, probes = len(size), scratch((0, 0, 0, 0), size)
    for j in range(n):
        state[n + j] = adjoint[0, j]
        for k in range(n):
            state[j] += cov[j, k] * adjoint[0, k]
            probes[j if j < 2 else 2 + j % 2, k] += cov[j, k]
    for part in range(2):
        east, north, cross = 0.0, 0.0, 0.0
        for j in range(n):
            first, second = 0.0, 0.0
            if (j >= 2) == part:
                first, second = 1.0 - j % 2, 1.0 * (j % 2)
            for k in range(n):
                first -= information[j, k] * probes[2 * part, k]
                second -= information[j, k] * probes[2 * part + 1, k]
            east, cross = east + first * probes[2 * part, j], cross + second * probes[2 * part, j]
            north += second * probes[2 * part + 1, j]
        state[2 * n + 3 * part], state[2 * n + 3 * part + 1] = east, north
        state[2 * n + 3 * part + 2] = cross
