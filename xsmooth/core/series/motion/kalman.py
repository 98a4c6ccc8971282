"""The Kalman filter and the disturbance smoother (Durbin and Koopman 2012), for many tracks.

The state is the position, then each part of the velocity, as complex numbers east + i·north. Any
real 2 × 2 matrix acts on those as z ↦ p·z + c·z̄, so the entries of a covariance are `Block`s
(p, c). Only an error ellipse makes c differ from 0, and only an oscillation makes p complex. The
compiler drops what a track does not need.
"""

import math
from typing import NamedTuple

import numpy as np

from xsmooth.core.numerics.arrays import Bools, Complexes, Floats, Ints
from xsmooth.core.numerics.jit import Size, inline, kernel, scratch, unsigned

_FAST = 2
"""The part that shares the first one's forcing, and so its mode."""
_REAL, _COMPLEX, _ELLIPTIC = 1, 2, 4
"""The floats in a block: if nothing turns, if an oscillation does, and with ellipses."""
NOISE = 4
"""The row of `Evidence` after those of the modes."""

Block = tuple[complex, complex]


class System(NamedTuple):
    """Nodes end to end. Each has the interval before it, and a fix unless its noise is infinite.

    A track's first node has a fix.
    """

    offsets: Ints
    table: Floats
    """Of `transitions`."""
    variances: Floats
    """For each track and mode."""
    roughness: Floats
    """A factor on all forcing in the interval."""
    fixes: Complexes
    noise: Floats
    """The variance of each fix, as a mean over directions."""
    ellipse: Complexes
    """The c of that variance, over its p."""
    noise_factor: Floats
    """For each track."""


class Evidence(NamedTuple):
    """What the smoother finds of each node's disturbances; see `numerics.walk` for the words."""

    energy: Floats
    """A row for each mode, then one for the noise."""
    freedom: Floats

    @classmethod
    def blank(cls, nodes: int) -> "Evidence":
        return cls(*np.zeros((2, NOISE + 1, nodes)))


class States(NamedTuple):
    """What it finds of each node itself."""

    means: Complexes
    adjoints: Complexes
    covariances: Complexes
    """The block of the position, then that of the total velocity."""

    @classmethod
    def blank(cls, nodes: int, length: int, covariances: bool) -> "States":
        means, adjoints = np.zeros((2, nodes, length), complex)
        return cls(means, adjoints, np.zeros((nodes * covariances, 4), complex))


class Shape(NamedTuple):
    """What a kernel is compiled for. A row of a work matrix has `width` floats for each block."""

    size: Size
    width: Size
    row: Size

    @classmethod
    def of(cls, length: int, has_ellipses: int) -> "Shape":
        width = (0,) * (_ELLIPTIC if has_ellipses else _COMPLEX if length > _FAST + 1 else _REAL)
        return cls((0,) * length, width, width * length)


@kernel
def smooth(
    system: System, active: Bools, deviances: Floats, found: Evidence, states: States, shape: Shape
) -> None:
    """Give each active track −2 log-likelihood, given its first fix; and fill in what has rows."""
    n, w = len(shape.size), len(shape.width)
    offsets, has_states = system.offsets, len(states.means) > 0
    has_evidence, has_covariances = found.energy.size > 0, len(states.covariances) > 0
    longest = 0
    for track in range(len(active) if has_evidence or has_states else 0):
        longest = max(longest, offsets[track + 1] - offsets[track])
    tape = np.empty((longest, 2, len(shape.row)))
    filtered = np.empty((longest if has_states else 0, n, len(shape.row)))
    for track in range(len(active)):
        if not active[track]:
            continue
        first, stop, deviance, volume = offsets[track], offsets[track + 1], 0.0, 1.0
        mean, cov = scratch(shape.size, (0, 0)), scratch(shape.size, shape.row)
        step, work = scratch((0, 0), shape.row), scratch((0, 0), shape.row)
        for i in range(unsigned(first), unsigned(stop)):
            row = i - unsigned(first)
            _predict(system, track, i, mean, cov, work, n, w)
            if not row:
                _start(system, track, i, mean, cov, step, n, w)
            elif system.noise[i] < np.inf:
                square, determinant = _observe(system, track, i, mean, cov, step, n, w)
                deviance, volume = deviance + square, volume * determinant
                if not 1e-100 < volume < 1e100:  # A logarithm costs as much as the step.
                    deviance, volume = deviance + math.log(volume), 1.0
            if longest:
                for k in range(len(shape.row)):
                    tape[row, 0, k], tape[row, 1, k] = step[0, k], step[1, k]
            if has_states:
                for j in range(n):
                    states.means[i, j] = _at(mean, j)
                    for k in range(len(shape.row)):
                        filtered[row, j, k] = cov[j, k]
        deviances[track] = deviance + math.log(volume)

        adjoint, information = scratch(shape.size, (0, 0)), scratch(shape.size, shape.row)
        for back in range(stop - first if longest else 0):
            i, row = unsigned(stop - 1 - back), unsigned(stop - first - 1 - back)
            if has_states:
                _correct(filtered[row], adjoint, states, i, n, w)
            if has_covariances:
                _covariances(filtered[row], information, states.covariances[i], work, n, w)
            if system.noise[i] < np.inf:
                pull = _pull(tape[row], adjoint, n, w)
                if has_evidence or has_covariances:
                    weight = _inform(tape[row], information, work, n, w)
                    if has_evidence:
                        noise = _noise(system, track, i, w)
                        found.energy[NOISE, i] = _dot(pull, _apply(noise, pull, w))
                        found.freedom[NOISE, i] = 2 * _times(noise, weight, w)[0].real
            if has_evidence:
                _weigh(system, track, i, adjoint, information, found, n, w)
            if has_evidence or has_covariances:
                _retreat(system.table, i, information, n, w)
            for j in range(1, n):
                decay, move = _transition(system.table, i, j)
                later = _product(move.conjugate(), _at(adjoint, 0), w)
                _set(adjoint, j, later + _product(decay.conjugate(), _at(adjoint, j), w))


# Forwards. A `step` holds the gains in its first row; and in its second, the precision of the
# innovation, then the innovation itself.


@inline
def _predict(
    system: System, track: int, i: int, mean: Floats, cov: Floats, moved: Floats, n: int, w: int
) -> None:
    table = system.table
    for k in range(n):
        total = _get(cov, 0, k, w)
        for j in range(1, n):
            total = _plus(total, _left(_transition(table, i, j)[1], _symmetric(cov, j, k, w), w))
        _put(moved, 0, k, total, w)
    corner = _get(moved, 0, 0, w)
    for k in range(1, n):
        decay, move = _transition(table, i, k)
        _set(mean, 0, _at(mean, 0) + _product(move, _at(mean, k), w))
        _set(mean, k, _product(decay, _at(mean, k), w))
        scale = system.variances[track, max(k - _FAST, 0)] * system.roughness[i]
        cross, own, other = _forcing(table, i, k, scale)
        edge = _get(moved, 0, k, w)
        corner = _plus(corner, _right(edge, move, w))
        _put(cov, 0, k, _plus(_right(edge, decay, w), (cross, 0j)), w)
        for j in range(1, k + 1):
            block = _left(_transition(table, i, j)[0], _right(_get(cov, j, k, w), decay, w), w)
            _put(cov, j, k, block, w)
        cov[k, k * w] += own
        if k == _FAST:
            cov[1, k * w] += other
        else:
            corner = corner[0] + other, corner[1]
    _put(cov, 0, 0, corner, w)


@inline
def _start(
    system: System, track: int, i: int, mean: Floats, cov: Floats, step: Floats, n: int, w: int
) -> None:
    """Take in the first fix. Nothing was known of the position, so its gain is 1."""
    _set(mean, 0, system.fixes[i])
    _put(cov, 0, 0, _noise(system, track, i, w), w)
    step[0, 0] = 1.0


@inline
def _observe(
    system: System, track: int, i: int, mean: Floats, cov: Floats, step: Floats, n: int, w: int
) -> tuple[float, float]:
    """Take in a fix. Give its squared standard innovation, and the determinant of its variance."""
    p, c = _plus(_get(cov, 0, 0, w), _noise(system, track, i, w))
    determinant = p.real**2 - _dot(c, c)
    inverse = 1 / determinant
    precision = complex(p.real * inverse), complex(-c.real * inverse, -c.imag * inverse)
    innovation = system.fixes[i] - _at(mean, 0)
    _put(step, 1, 0, precision, w)
    step[1, w], step[1, w + 1] = innovation.real, innovation.imag
    for j in range(n - 1, -1, -1):  # The first row is needed to the last.
        gain = _times(_symmetric(cov, j, 0, w), precision, w)
        _put(step, 0, j, gain, w)
        _set(mean, j, _at(mean, j) + _apply(gain, innovation, w))
        for k in range(j, n):
            less = _times(gain, _get(cov, 0, k, w), w)
            _put(cov, j, k, _minus(_get(cov, j, k, w), less), w)
    return _dot(innovation, _apply(precision, innovation, w)), determinant


# Backwards, with the adjoint and its variance, which is the information that later fixes hold.


@inline
def _pull(step: Floats, adjoint: Floats, n: int, w: int) -> complex:
    """Add a fix's pull to the adjoint, and give it."""
    pull = _apply(_get(step, 1, 0, w), complex(step[1, w], step[1, w + 1]), w)
    for j in range(n):
        pull -= _apply(_transposed(_get(step, 0, j, w)), _at(adjoint, j), w)
    _set(adjoint, 0, _at(adjoint, 0) + pull)
    return pull


@inline
def _inform(step: Floats, information: Floats, row: Floats, n: int, w: int) -> Block:
    """Add a fix to the information, and give the variance of its pull."""
    weight = _get(step, 1, 0, w)
    for k in range(n):
        total = 0j, 0j
        for j in range(n):
            gain = _transposed(_get(step, 0, j, w))
            total = _plus(total, _times(gain, _symmetric(information, j, k, w), w))
        _put(row, 0, k, total, w)
        weight = _plus(weight, _times(total, _get(step, 0, k, w), w))
    for k in range(n):
        block = _minus(_get(information, 0, k, w), _get(row, 0, k, w))
        if k == 0:
            block = _plus(block, _minus(weight, _transposed(_get(row, 0, 0, w))))
        _put(information, 0, k, block, w)
    return weight


@inline
def _weigh(
    system: System,
    track: int,
    i: int,
    r: Floats,
    information: Floats,
    found: Evidence,
    n: int,
    w: int,
) -> None:
    """The forcing's covariance, applied to the square of the adjoint r and to its variance."""
    for mode in range(n - _FAST, NOISE):
        found.energy[mode, i] = found.freedom[mode, i] = 0.0
    energy = freedom = 0.0
    for k in range(1, n):
        mode = max(k - _FAST, 0)
        scale = system.variances[track, mode] * system.roughness[i]
        cross, own, other = _forcing(system.table, i, k, scale)
        row, column, other = (1, k, 2 * other) if k == _FAST else (0, 0, other)
        if k != _FAST:
            energy = freedom = 0.0
        energy += 2 * _dot(_at(r, 0), cross * _at(r, k)) + own * _dot(_at(r, k), _at(r, k))
        energy += other * _dot(_at(r, row), _at(r, column))
        freedom += 2 * _dot(cross, _get(information, 0, k, w)[0])
        freedom += own * _get(information, k, k, w)[0].real
        freedom += other * _get(information, row, column, w)[0].real
        found.energy[mode, i], found.freedom[mode, i] = energy, 2 * freedom


@inline
def _retreat(table: Floats, i: int, information: Floats, n: int, w: int) -> None:
    """Apply the transposed transition."""
    for k in range(n - 1, 0, -1):  # The first row is needed up to k.
        decay, move = _transition(table, i, k)
        decay, move = decay.conjugate(), move.conjugate()
        edge = _plus(
            _right(_get(information, 0, 0, w), move, w),
            _right(_get(information, 0, k, w), decay, w),
        )
        for j in range(1, k + 1):
            inner = _plus(
                _right(_symmetric(information, j, 0, w), move, w),
                _right(_get(information, j, k, w), decay, w),
            )
            own, shared = _transition(table, i, j)
            block = _plus(_left(shared.conjugate(), edge, w), _left(own.conjugate(), inner, w))
            _put(information, j, k, block, w)
        _put(information, 0, k, edge, w)


@inline
def _correct(cov: Floats, adjoint: Floats, states: States, i: int, n: int, w: int) -> None:
    """Correct a filtered mean by all that came later."""
    for j in range(n):
        change = 0j
        for k in range(n):
            change += _apply(_symmetric(cov, j, k, w), _at(adjoint, k), w)
        states.means[i, j] += change
        states.adjoints[i, j] = _at(adjoint, j)


@inline
def _covariances(
    cov: Floats, information: Floats, result: Complexes, rows: Floats, n: int, w: int
) -> None:
    """The same for the covariances of the position and of the total velocity."""
    for k in range(n * w):
        rows[0, k] = rows[1, k] = 0.0
    for j in range(n):
        for k in range(n):
            total = _plus(_get(rows, min(j, 1), k, w), _symmetric(cov, j, k, w))
            _put(rows, min(j, 1), k, total, w)
    for part in range(2):
        total = 0j, 0j
        for k in range(n):
            rest = (1 + 0j if min(k, 1) == part else 0j), 0j
            for j in range(n):
                known = _times(
                    _symmetric(information, k, j, w),
                    _transposed(_get(rows, part, j, w)),
                    w,
                )
                rest = _minus(rest, known)
            total = _plus(total, _times(_get(rows, part, k, w), rest, w))
        result[2 * part], result[2 * part + 1] = total


# What the system holds.


@inline
def _transition(table: Floats, i: int, part: int) -> tuple[complex, complex]:
    """The decay of a part of the velocity, and the displacement that it brings."""
    return (
        complex(table[i, part - 1, 0], table[i, part - 1, 1]),
        complex(table[i, part - 1, 2], table[i, part - 1, 3]),
    )


@inline
def _forcing(table: Floats, i: int, part: int, scale: float) -> tuple[complex, float, float]:
    """The last columns of `transitions`."""
    cross = complex(scale * table[i, part - 1, 4], scale * table[i, part - 1, 5])
    return cross, scale * table[i, part - 1, 6], scale * table[i, part - 1, 7]


@inline
def _noise(system: System, track: int, i: int, width: int) -> Block:
    variance = system.noise[i] * system.noise_factor[track]
    return complex(variance), variance * system.ellipse[i] if width == _ELLIPTIC else 0j


# The algebra of blocks. A symmetric matrix keeps only its upper triangle.


@inline
def _get(matrix: Floats, j: int, k: int, width: int) -> Block:
    k *= width
    c = complex(matrix[j, k + 2], matrix[j, k + 3]) if width == _ELLIPTIC else 0j
    return complex(matrix[j, k], 0.0 if width == _REAL else matrix[j, k + 1]), c


@inline
def _symmetric(matrix: Floats, j: int, k: int, width: int) -> Block:
    p, c = _get(matrix, min(j, k), max(j, k), width)
    return complex(p.real, p.imag if j < k else -p.imag if j > k else 0.0), c


@inline
def _put(matrix: Floats, j: int, k: int, block: Block, width: int) -> None:
    k *= width
    matrix[j, k] = block[0].real
    if width != _REAL:
        matrix[j, k + 1] = block[0].imag
    if width == _ELLIPTIC:
        matrix[j, k + 2], matrix[j, k + 3] = block[1].real, block[1].imag


@inline
def _at(vector: Floats, j: int) -> complex:
    return complex(vector[j, 0], vector[j, 1])


@inline
def _set(vector: Floats, j: int, value: complex) -> None:
    vector[j, 0], vector[j, 1] = value.real, value.imag


@inline
def _times(a: Block, b: Block, width: int) -> Block:
    if width != _ELLIPTIC:
        return _product(a[0], b[0], width), 0j
    return a[0] * b[0] + a[1] * b[1].conjugate(), a[0] * b[1] + a[1] * b[0].conjugate()


@inline
def _apply(a: Block, z: complex, width: int) -> complex:
    return a[0] * z + a[1] * z.conjugate() if width == _ELLIPTIC else _product(a[0], z, width)


@inline
def _product(a: complex, z: complex, width: int) -> complex:
    return complex(a.real * z.real, a.real * z.imag) if width == _REAL else a * z


@inline
def _left(z: complex, a: Block, width: int) -> Block:
    return _product(z, a[0], width), z * a[1]


@inline
def _right(a: Block, z: complex, width: int) -> Block:
    """Times the transpose of z."""
    return _product(z.conjugate(), a[0], width), a[1] * z


@inline
def _plus(a: Block, b: Block) -> Block:
    return a[0] + b[0], a[1] + b[1]


@inline
def _minus(a: Block, b: Block) -> Block:
    return a[0] - b[0], a[1] - b[1]


@inline
def _transposed(a: Block) -> Block:
    return a[0].conjugate(), a[1]


@inline
def _dot(a: complex, b: complex) -> float:
    return a.real * b.real + a.imag * b.imag
