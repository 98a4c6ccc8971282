"""The Kalman filter, smoother and simulation of a sum of stationary terms.

Each harmonic's two states turn with it, so they only decay, and the observation vector H holds the
cosine and sine of the phase. The filter carries D, the stationary covariance less the present one,
which needs no forcing: between nodes it only decays.

The mean and the slope have flat priors. Their regressors go through the filter beside the data, and
generalised least squares then gives their coefficients (Durbin and Koopman 2012, chapter 6).
"""

import math
from typing import NamedTuple

import numpy as np

from xsmooth.core.numerics.arrays import Bools, Floats, Ints
from xsmooth.core.numerics.jit import inline, kernel, unsigned
from xsmooth.core.series.statespace.terms import FALLOFF, FREQUENCY, NOISE, RATE, SILL, STATES

DIFFERENCE = 0.02
"""The step, as the optimiser sees each parameter, from which derivatives are taken."""
_JITTER = 1e-11
"""The least noise, as a share of the total variance. Less would be lost in the rounding of D."""
_VARIANCE = 3
"""The column of the predictions that follows those of the data, the constant and the time."""


class Nodes(NamedTuple):
    """The samples and the targets of all series, sorted and end to end."""

    offsets: Ints
    x: Floats
    y: Floats
    """NaN at a node that is only a target."""
    noise: Floats
    """The variance of each sample's noise, relative to that of the model."""
    time: Floats
    """The regressor of the slope, which is all zeros if the model has none."""


class Tables(NamedTuple):
    """One model on the nodes of one series. The last axis runs over the states."""

    loadings: Floats
    """H, for each node."""
    decays: Floats
    """For the interval before each node."""
    variances: Floats
    """In the first row, those of the states. The second holds the covariance of each Matérn 3/2
    with its second state, which is its value plus its slope over its rate."""
    terms: Floats
    """The model that the tables now hold."""


@kernel
def score(
    nodes: Nodes, terms: Floats, is_free: Bools, active: Bools
) -> tuple[Floats, Floats, Floats]:
    """−2 restricted log-likelihood of each active series, its gradient and Fisher's information.

    The derivatives are for the free parameters, from differences of the innovations (Harvey 1989).
    """
    count, columns = is_free.shape[1] * is_free.shape[2], is_free.shape[2]
    values, gradients = np.zeros(len(active)), np.zeros((len(active), count))
    information, no_tape = np.zeros((len(active), count, count)), np.empty((0, 0))
    for series in np.flatnonzero(active):
        own, model = _one(nodes, series), terms[series]
        tables, free = _blank(len(own.x), model), np.flatnonzero(is_free[series])
        base, moved = np.empty((len(own.x), 4)), np.empty((len(own.x), 4))
        values[series] = _filter(own, model, tables, base, no_tape)
        gain, volume = _to_innovations(own, base)
        values[series] += volume - gain
        rows = np.empty((len(free) + 1, 2 * len(own.x)))
        scales = 1 / np.sqrt(base[:, _VARIANCE])
        for i in range(len(own.x)):
            rows[0, 2 * i] = base[i, 0] * scales[i]
            rows[0, 2 * i + 1] = (1 - rows[0, 2 * i] ** 2) * math.sqrt(0.5)
        for j in range(len(free)):
            trial = _nudged(model, free[j] // columns, free[j] % columns, own.x[-1] - own.x[0])
            _filter(own, trial, tables, moved, no_tape)
            gradients[series, free[j]] = (_to_innovations(own, moved)[1] - volume) / DIFFERENCE
            for i in range(len(own.x)):
                scale, growth = scales[i] / DIFFERENCE, moved[i, _VARIANCE] - base[i, _VARIANCE]
                rows[j + 1, 2 * i] = (moved[i, 0] - base[i, 0]) * scale
                rows[j + 1, 2 * i + 1] = growth * scale * scales[i] * math.sqrt(0.5)
        products = 2 * np.dot(rows, rows.T)
        for j in range(len(free)):
            gradients[series, free[j]] += products[j + 1, 0]
            for k in range(len(free)):
                information[series, free[j], free[k]] = products[j + 1, k + 1]
    return values, gradients, information


@kernel
def innovations(nodes: Nodes, terms: Floats, active: Bools) -> Floats:
    """The standardised innovation of each sample of the active series."""
    out = np.zeros(len(nodes.x))
    for series in np.flatnonzero(active):
        own, model = _one(nodes, series), terms[series]
        tables, found = _blank(len(own.x), model), np.empty((len(own.x), 4))
        _filter(own, model, tables, found, np.empty((0, 0)))
        _to_innovations(own, found)
        for i in range(len(own.x)):
            out[nodes.offsets[series] + i] = found[i, 0] / math.sqrt(found[i, _VARIANCE])
    return out


@kernel
def smooth(nodes: Nodes, terms: Floats) -> tuple[Floats, Floats]:
    """The signal, the trend, the cycles and the variance of the signal at each node.

    Also returns each series' slope and its variance. The recursions are those for Durbin and
    Koopman's r and N.
    """
    out, slopes = np.empty((len(nodes.x), 4)), np.empty((len(terms), 2))
    for series in range(len(terms)):
        own, model, first = _one(nodes, series), terms[series], nodes.offsets[series]
        tables, predicted = _blank(len(own.x), model), np.empty((len(own.x), 4))
        n = tables.loadings.shape[1]
        tape = np.empty((len(own.x), n))
        _filter(own, model, tables, predicted, tape)
        mean, slope, inverse, _, _ = _regression(own, predicted)
        slopes[series, 0], slopes[series, 1] = slope, inverse[2]
        r, information, work = (
            np.zeros((3, n)),
            np.zeros((n, n)),
            np.zeros((1, n)),
        )
        for i in range(len(own.x) - 1, -1, -1):
            loading, seen = tables.loadings[i], tape[i]
            if not math.isnan(own.y[i]):
                _absorb(own, i, predicted[i], loading, seen, r, information, work)
            data, constant, time, variance = predicted[i, 0], predicted[i, 1], predicted[i, 2], 0.0
            for j in range(n):
                data, constant = data + seen[j] * r[0, j], constant + seen[j] * r[1, j]
                time, known = time + seen[j] * r[2, j], 0.0
                for k in range(n):
                    known += information[j, k] * seen[k]
                variance += seen[j] * (loading[j] - known)
            a, b = 1 - constant, own.time[i] - time
            variance += a * a * inverse[0] + 2 * a * b * inverse[1] + b * b * inverse[2]
            out[first + i, 0], out[first + i, 3] = data + a * mean + b * slope, max(variance, 0.0)
            out[first + i, 1] = mean + slope * own.time[i]
            for j in range(n):
                tape[i, j] = r[0, j] - mean * r[1, j] - slope * r[2, j]
            _retreat(tables, i, own.x[i] - own.x[max(i - 1, 0)], r, information)
        _sum_cycles(tables, tape, out[first : first + len(own.x), 2])
    return out, slopes


@kernel
def simulate(nodes: Nodes, terms: Floats, shocks: Floats) -> Floats:
    """Draw the signal from its prior, with a standard normal shock for each node and state."""
    signal = np.zeros(len(nodes.x))
    for series in range(len(terms)):
        own, model, first = _one(nodes, series), terms[series], nodes.offsets[series]
        tables = _blank(len(own.x), model)
        n = tables.loadings.shape[1]
        state = np.zeros(n)
        _tabulate(own.x, model, tables)
        for i in range(len(own.x)):
            shock, step = shocks[first + i], own.x[i] - own.x[max(i - 1, 0)]
            for j in range(n):
                decay, variance = tables.decays[i, j], tables.variances[0, j]
                if j + 1 < n and tables.variances[1, j + 1] > 0:
                    shear = step * _rate_of_state(model, j)
                    _step_smoothly(state, j, decay, shear, variance, shock)
                elif tables.variances[1, j] == 0:
                    forcing = math.sqrt(variance * (1 - decay**2))
                    state[j] = decay * state[j] + forcing * shock[j]
                signal[first + i] += tables.loadings[i, j] * state[j]
    return signal


@kernel
def _filter(nodes: Nodes, terms: Floats, tables: Tables, predicted: Floats, tape: Floats) -> float:
    """Predict the data and both regressors at each node of one series, and return the deviance.

    That is −2 log-likelihood for a mean and a slope of 0. A `tape` that has rows receives the
    covariance of the state with the signal, P·Hᵀ.
    """
    _tabulate(nodes.x, terms, tables)
    n, (loadings, decays, variances, _) = tables.loadings.shape[1], tables
    noise, jitter = terms[NOISE, SILL], _JITTER * terms[NOISE + 1 :, SILL].sum() + 1e-300
    explained, means, work = (
        np.zeros((n, n)),
        np.zeros((3, n)),
        np.zeros((2, n)),
    )
    deviance, volume = 0.0, 1.0
    for i in range(unsigned(len(nodes.x))):
        step, state = nodes.x[i] - nodes.x[i - unsigned(i > 0)], 0
        for term in range(len(terms)):
            if terms[term, STATES] == 2 and terms[term, FREQUENCY] == 0:
                _shear(explained, means, state, state + 1, step * terms[term, RATE], n)
            state += int(terms[term, STATES])
        for k in range(n):
            work[0, k], work[1, k] = (
                variances[0, k] * loadings[i, k] + variances[1, k],
                decays[i, k],
            )
        for j in range(n):
            loading, decay = loadings[i, j], decays[i, j]
            for k in range(n):
                explained[j, k] *= decay * work[1, k]
                work[0, k] -= loading * explained[j, k]
        data = constant = time = variance = 0.0
        for k in range(n):
            for column in range(3):
                means[column, k] *= work[1, k]
            loading = loadings[i, k]
            data, constant = data + loading * means[0, k], constant + loading * means[1, k]
            time, variance = time + loading * means[2, k], variance + loading * work[0, k]
        variance = max(variance, 0.0) + max(noise * nodes.noise[i], jitter)
        predicted[i, 0], predicted[i, 1], predicted[i, 2] = data, constant, time
        predicted[i, _VARIANCE] = variance
        if len(tape):
            for k in range(n):
                tape[i, k] = work[0, k]
        if math.isnan(nodes.y[i]):
            continue
        precision, miss = 1 / variance, nodes.y[i] - data
        for k in range(n):
            work[1, k] = work[0, k] * precision
            means[0, k] += work[1, k] * miss
            means[1, k] += work[1, k] * (1 - constant)
            means[2, k] += work[1, k] * (nodes.time[i] - time)
        for j in range(n):
            seen = work[0, j]
            for k in range(n):
                explained[j, k] += seen * work[1, k]
        deviance, volume = deviance + miss * miss * precision, volume * variance
        if not 1e-100 < volume < 1e100:  # A logarithm costs as much as the step.
            deviance, volume = deviance + math.log(volume), 1.0
    return deviance + math.log(volume)


@kernel
def _tabulate(x: Floats, terms: Floats, tables: Tables) -> None:
    """Bring the tables up to date with a model. Only what has changed is worked out again."""
    (loadings, decays, variances, known), stop = tables, 0
    for term in range(len(terms)):
        sill, rate, frequency = terms[term, SILL], terms[term, RATE], terms[term, FREQUENCY]
        start, stop = stop, stop + int(terms[term, STATES])
        if start == stop:
            continue
        if rate != known[term, RATE]:
            step, decay = -1.0, 0.0
            for i in range(1, len(x)):
                if x[i] - x[i - 1] != step:
                    step = x[i] - x[i - 1]
                    decay = math.exp(-rate * step)
                for state in range(start, stop):
                    decays[i, state] = decay
        if frequency != known[term, FREQUENCY]:
            for i in range(len(x)):
                phase, wave = 2 * math.pi * (frequency * (x[i] - x[0]) % 1), 1 + 0j
                turn = complex(math.cos(phase), math.sin(phase)) if frequency else wave
                for state in range(start, stop):
                    wave = wave if (state - start) % 2 else wave * turn
                    loadings[i, state] = wave.imag if (state - start) % 2 else wave.real
        if frequency:
            total = 0.0
            for state in range(start, stop):
                variances[0, state] = (1 + (state - start) // 2) ** -terms[term, FALLOFF]
                total += variances[0, state] / 2
            for state in range(start, stop):
                variances[0, state] *= sill / total
        else:
            variances[0, start], variances[1, stop - 1] = sill, sill * (stop - start - 1)
        known[term, RATE], known[term, FREQUENCY] = rate, frequency


@kernel
def _regression(
    nodes: Nodes, predicted: Floats
) -> tuple[float, float, tuple[float, float, float], float, float]:
    """Fit the mean and the slope by generalised least squares.

    Also returns their covariance, the deviance that they explain, and the log determinant of their
    precision. With no slope, or a single time, the slope is 0.
    """
    aa = ab = bb = ay = by = 0.0
    for i in range(len(nodes.x)):
        if not math.isnan(nodes.y[i]):
            precision, y = 1 / predicted[i, _VARIANCE], nodes.y[i] - predicted[i, 0]
            a, b = 1 - predicted[i, 1], nodes.time[i] - predicted[i, 2]
            aa, ab, bb = aa + a * a * precision, ab + a * b * precision, bb + b * b * precision
            ay, by = ay + a * y * precision, by + b * y * precision
    if bb == 0:
        return ay / aa, 0.0, (1 / aa, 0.0, 0.0), ay * ay / aa, math.log(aa)
    rest = bb - ab * (ab / aa)
    slope = (by - ay * (ab / aa)) / rest
    mean, inverse = (ay - ab * slope) / aa, (bb / aa / rest, -ab / aa / rest, 1 / rest)
    return mean, slope, inverse, mean * ay + slope * by, math.log(aa) + math.log(rest)


@kernel
def _to_innovations(nodes: Nodes, predicted: Floats) -> tuple[float, float]:
    """Put the innovations of the data, less the trend, in the first column of the predictions.

    Returns the last two results of `_regression`.
    """
    mean, slope, _, gain, volume = _regression(nodes, predicted)
    for i in range(len(nodes.x)):
        trend = mean * (1 - predicted[i, 1]) + slope * (nodes.time[i] - predicted[i, 2])
        predicted[i, 0] = nodes.y[i] - predicted[i, 0] - trend
    return gain, volume


@inline
def _absorb(
    nodes: Nodes,
    i: int,
    predicted: Floats,
    loading: Floats,
    seen: Floats,
    r: Floats,
    information: Floats,
    work: Floats,
) -> None:
    """Add a sample to r, for the data and both regressors, and to its variance N."""
    n, precision = len(loading), 1 / predicted[_VARIANCE]
    for column, value in enumerate((nodes.y[i], 1.0, nodes.time[i])):
        pull = value - predicted[column]
        for j in range(n):
            pull -= seen[j] * r[column, j]
        for j in range(n):
            r[column, j] += loading[j] * pull * precision
    weight = precision
    for j in range(n):
        work[0, j] = 0.0
        for k in range(n):
            work[0, j] += information[j, k] * seen[k] * precision
        weight += work[0, j] * seen[j] * precision
    for j in range(n):
        for k in range(n):
            information[j, k] += loading[j] * (weight * loading[k] - work[0, k])
            information[j, k] -= work[0, j] * loading[k]


@inline
def _retreat(tables: Tables, i: int, step: float, r: Floats, information: Floats) -> None:
    """Carry r and N back across the interval before a node."""
    n = len(information)
    for j in range(n):
        for k in range(n):
            information[j, k] *= tables.decays[i, j] * tables.decays[i, k]
        for column in range(3):
            r[column, j] *= tables.decays[i, j]
    for j in range(1, n):
        if tables.variances[1, j] > 0:
            _shear(information, r, j, j - 1, step * _rate_of_state(tables.terms, j), n)


@inline
def _sum_cycles(tables: Tables, r: Floats, out: Floats) -> None:
    """The smoothed states follow the model, with Q·r as their forcing. Sum those of the cycles."""
    stop = 0
    out[:] = 0.0
    for term in range(len(tables.terms)):
        start, stop = stop, stop + int(tables.terms[term, STATES])
        for j in range(start, stop if tables.terms[term, FREQUENCY] > 0 else start):
            state = 0.0
            for i in range(len(out)):
                decay = tables.decays[i, j]
                state = decay * state + tables.variances[0, j] * (1 - decay**2) * r[i, j]
                out[i] += tables.loadings[i, j] * state


@inline
def _shear(matrix: Floats, vectors: Floats, to: int, source: int, factor: float, n: int) -> None:
    """Add a multiple of one state to another, in a covariance and in three vectors."""
    for k in range(n):
        matrix[to, k] += factor * matrix[source, k]
    for k in range(n):
        matrix[k, to] += factor * matrix[k, source]
    for column in range(3):
        vectors[column, to] += factor * vectors[column, source]


@inline
def _step_smoothly(
    state: Floats, j: int, decay: float, shear: float, sill: float, shock: Floats
) -> None:
    """Advance the two states of a Matérn 3/2, whose covariance is sill · [[1, 1], [1, 2]]."""
    kept = decay**2
    second, both = math.sqrt(2 * (1 - kept)), 1 - kept * (1 + 2 * shear)
    along = both / second if second else 0.0
    across = math.sqrt(max(1 - kept * (1 + 2 * shear * (1 + shear)) - along**2, 0.0))
    forcing = along * shock[j + 1] + across * shock[j]
    state[j] = decay * (state[j] + shear * state[j + 1]) + math.sqrt(sill) * forcing
    state[j + 1] = decay * state[j + 1] + math.sqrt(sill) * second * shock[j + 1]


@inline
def _rate_of_state(terms: Floats, state: int) -> float:
    term = 0
    while state >= terms[term, STATES]:
        state, term = state - int(terms[term, STATES]), term + 1
    return terms[term, RATE]


@inline
def _nudged(terms: Floats, term: int, column: int, span: float) -> Floats:
    """A model with one parameter moved by `DIFFERENCE`, in the coordinates of `likelihood`."""
    moved = terms.copy()
    if column in (SILL, RATE):
        moved[term, column] *= math.exp(DIFFERENCE)
    else:
        moved[term, column] += DIFFERENCE / span if column == FREQUENCY else DIFFERENCE
    return moved


@inline
def _one(nodes: Nodes, series: int | np.integer) -> Nodes:
    own = slice(nodes.offsets[series], nodes.offsets[series + 1])
    return Nodes(nodes.offsets, nodes.x[own], nodes.y[own], nodes.noise[own], nodes.time[own])


@inline
def _blank(count: int, terms: Floats) -> Tables:
    """Tables that hold no model yet. The first node's decay stays 0, so it starts stationary."""
    known, states = terms.copy(), int(terms[:, STATES].sum())
    known[:, RATE] = known[:, FREQUENCY] = np.nan
    return Tables(
        np.zeros((count, states)), np.zeros((count, states)), np.zeros((2, states)), known
    )
