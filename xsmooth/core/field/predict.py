"""Predict a field from its observations and a model: exactly if they are few, else in sequence.

In sequence, targets take a random order. Each is conditioned on the nearest observations and
earlier targets, so those that come first carry distant data into a wide gap.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy

from xsmooth.core.arrays import Bools, Floats, Ints
from xsmooth.core.field.conditionals import Nodes, conditionals
from xsmooth.core.field.covariance import FLOOR, Model
from xsmooth.core.field.likelihood import Likelihood, Trend, nearness
from xsmooth.core.field.nearest import Members, Search
from xsmooth.core.field.points import Points
from xsmooth.core.field.thinning import thinned
from xsmooth.core.jit import kernel

NEIGHBOURS, FEW = 40, 500
"""By default: so many neighbours, or all observations if there are at most so few."""
_EARLY, _MOST = ((0.01, 4), (0.08, 2)), 200
"""The first share of the targets has so many times the neighbours, since all others build on it."""
_PRECISE, _HANDFUL = 0.02, 12
"""An observation whose noise is under this share of the variogram at one step hardly moves. So
these come before all others, with only a handful of neighbours."""
_ROUNDS, _PROBES = 4, 64
"""Of random errors. Together they give the inherited part of a standard error to 4%."""
_ROWS = 2**15
"""Targets whose systems are set up at once."""
_SLAB = 2**20
"""The most entries of covariances between observations and targets that are held at once."""


class Wanted(NamedTuple):
    neighbours: int | None = None
    errors: bool = False
    draws: int = 0
    seed: tuple[int, ...] = (0,)


class Prediction(NamedTuple):
    """A row for each target."""

    means: Floats
    variances: Floats
    """Without the noise; meaningless unless `errors` are wanted."""
    deviations: Floats
    """Of each draw from the mean."""
    coefficients: Floats
    """Of the design."""


def predict(points: Points, targets: Ints, model: Model, wanted: Wanted) -> Prediction:
    """Universal kriging: the errors include those of the trend."""
    observed, design = points.observed, points.design[targets]
    few, turn = wanted.neighbours or FEW, nearness(observed, model)
    if len(observed) > few and (means := thinned(observed, model, turn)):
        unseen = replace(points.take(targets), values=np.full(len(targets), np.nan))
        points, targets, observed = (
            unseen.followed_by(means),
            np.arange(len(targets)),
            means.observed,
        )
    is_exact = len(observed) <= few
    deviations, random = np.zeros((len(targets), 0)), np.random.default_rng(wanted.seed)
    if wanted.draws or not is_exact:
        count = NEIGHBOURS if is_exact else wanted.neighbours or NEIGHBOURS
        sequence = _Sequence.of(points, targets, model, turn, count)
        deviations = sequence.deviations(wanted.draws, random)
    if is_exact:
        kriged, variances, trend = _exactly(observed, points.take(targets), model, wanted.errors)
    else:
        likelihood = Likelihood.of(observed, turn)
        likelihood.scores(model)
        kriged = sequence.means(np.column_stack([np.nan_to_num(points.values), points.design]))
        variances, trend = (
            sequence.variances() if wanted.errors else 0 * kriged[:, 0],
            likelihood.trend,
        )
    unexplained = design - kriged[:, 1:]
    effects = unexplained @ trend.root
    shifts = random.standard_normal((effects.shape[1], wanted.draws))
    return Prediction(
        kriged[:, 0] + unexplained @ trend.coefficients,
        np.maximum(variances, 0) + np.sum(effects**2, axis=1),
        deviations + effects @ shifts,
        trend.coefficients,
    )


def _exactly(
    observed: Points, targets: Points, model: Model, errors: bool
) -> tuple[Floats, Floats, Trend]:
    """Simple kriging of the values and of each column of the design; its variance; the trend."""
    frame, sill = observed.frame, model.sills.sum()
    cov = model.between(frame, observed.places, observed.places)
    cov *= np.outer(observed.amplitudes, observed.amplitudes)
    cov += np.diag(np.maximum(model.noise * observed.variances, FLOOR * np.diag(cov)))
    factor = scipy.linalg.cholesky(cov, lower=True)
    columns = np.column_stack([observed.values, observed.design])
    white = scipy.linalg.solve_triangular(factor, columns, lower=True)
    dual = scipy.linalg.solve_triangular(factor, white, lower=True, trans="T")
    kriged, variances = np.empty((len(targets), columns.shape[1])), sill * targets.amplitudes**2
    length = _SLAB // len(observed) + 1
    for slab in (slice(start, start + length) for start in range(0, len(targets), length)):
        cross = model.between(frame, targets.places[slab], observed.places)
        cross *= np.outer(targets.amplitudes[slab], observed.amplitudes)
        kriged[slab] = cross @ dual
        if errors:
            known = scipy.linalg.solve_triangular(factor, cross.T, lower=True, overwrite_b=True)
            variances[slab] -= np.einsum("ij,ij->j", known, known)
    return kriged, variances, Trend.of(white[:, 1:], white[:, 0])


class _Rows(NamedTuple):
    """Targets that follow each other. Source i is the ith target, and n + j observation j."""

    first: int
    sources: Members
    weights: Floats


@dataclass(frozen=True)
class _Sequence:
    """Targets in their order."""

    ranks: Members
    """Of the targets as they were given."""
    rows: list[_Rows]
    own: Floats
    """The variance of each, given its sources."""

    @classmethod
    def of(
        cls, points: Points, targets: Ints, model: Model, turn: Floats, count: int
    ) -> "_Sequence":
        is_precise, size = _is_precise(points, model)[targets], len(points)
        order = targets[np.argsort(points.keys[targets] - is_precise)]
        turns, ranks = np.arange(len(order)), np.full(size, size, np.int32)
        ranks[order] = turns
        search = Search(points.places @ turn, np.where(np.isfinite(points.values), -1, ranks))
        nodes = Nodes.of(points.places, points.amplitudes, model.noise * points.variances)
        terms, rows, own = model.terms(points.frame), [], np.empty(len(order))
        for slab, wanted in _slabs(int(is_precise.sum()), len(order), count):
            near = search.nearest(order[slab], turns[slab], min(wanted, size))
            # An earlier target says all that the observation at its place could.
            is_earlier = (ranks[near] < turns[slab, None]) & (near >= 0)
            members = np.column_stack([near + np.int32(size) * is_earlier, size + order[slab]])
            weights, own[slab], _ = conditionals(nodes, members, terms)
            sources = np.where(is_earlier, ranks[near], np.maximum(near, 0) + len(order))
            rows.append(_Rows(slab.start, sources, weights))
        return cls(ranks[targets], rows, own)

    def _propagate(self, table: np.ndarray) -> Floats:
        return np.concatenate([_add_sources(*each, table) for each in self.rows])

    def means(self, columns: Floats) -> Floats:
        table = np.vstack([np.zeros((len(self.own), columns.shape[1])), columns])
        self._propagate(table)
        return table[self.ranks]

    def deviations(self, count: int, random: np.random.Generator) -> Floats:
        table = random.standard_normal((len(self.own), count))
        table *= np.sqrt(self.own)[:, None]
        if count:
            self._propagate(table)
        return table[self.ranks]

    def variances(self) -> Floats:
        """Each one's own, plus the mean square of what random errors in its sources bring."""
        unit, inherited = self.own.max(initial=1e-300), np.zeros(len(self.own))
        sizes = np.sqrt(self.own / unit).astype(np.float32)[:, None]
        random = np.random.default_rng(0)
        for _ in range(_ROUNDS):
            bits = np.unpackbits(
                random.integers(256, size=(len(sizes), _PROBES // 8), dtype=np.uint8), axis=1
            )
            errors = (2 * bits.view(np.int8) - 1) * sizes
            inherited += self._propagate(errors)
        return (self.own + unit * inherited / (_ROUNDS * _PROBES))[self.ranks]


def _is_precise(points: Points, model: Model) -> Bools:
    steps = np.diag(points.frame.for_coordinates(points.observed.steps))[: points.frame.axes]
    variogram = model.variogram(points.frame, steps).min()
    limits = _PRECISE * variogram * points.amplitudes**2
    return np.isfinite(points.values) & (model.noise * points.variances < limits)


def _slabs(precise: int, total: int, count: int) -> Iterator[tuple[slice, int]]:
    """Of the targets, with the number of their neighbours."""
    ends = [0, precise, *(precise + int(share * (total - precise)) for share, _ in _EARLY), total]
    more = [max(min(factor * count, _MOST), count) for _, factor in _EARLY]
    counts = [min(_HANDFUL, count), *more, count]
    for (start, stop), own in zip(itertools.pairwise(ends), counts, strict=True):
        for first in range(start, stop, _ROWS):
            yield slice(first, min(first + _ROWS, stop)), own


@kernel
def _add_sources(first: int, sources: Members, weights: Floats, table: np.ndarray) -> Floats:
    """Add to each row those of its sources, if the table has them. Gives the square of that."""
    squares, added = np.zeros(len(sources)), np.empty(table.shape[1], table.dtype)
    for row in range(len(sources)):
        added.fill(0)
        for k in range(sources.shape[1]):
            source, weight = np.uint64(sources[row, k]), table.dtype.type(weights[row, k])
            if source < len(table):
                for column in range(len(added)):
                    added[column] += weight * table[source, column]
        for column in range(len(added)):
            table[first + row, column] += added[column]
            squares[row] += added[column] ** 2
    return squares
