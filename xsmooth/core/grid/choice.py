"""Choose the smoothing by generalised cross-validation, and the tension by hiding cells."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from xsmooth.core.arrays import Bools, Floats
from xsmooth.core.grid.penalty import Penalty, eigenvalue_of
from xsmooth.core.grid.problem import GridProblem, typical_weight
from xsmooth.core.grid.sample import Sample
from xsmooth.core.grid.scores import HoldOut, ResidualSums, Scorer, convergence
from xsmooth.core.search import minimise
from xsmooth.core.status import Status

TENSIONS = (0.0, 0.03, 0.2, 0.8)
_SHIFTS = ((0.11, 0.29), (-0.17, 0.58))
"""Where copies of the gaps are laid, as fractions of the other axes and of the last."""
_RESOLVED = 8
"""A cutoff of this many of an overview's cells is resolved by it."""


class PenaltyChoice(NamedTuple):
    penalty: Penalty
    status: Status = Status(0)


def choose(sample: Sample, order: int, tension: float | None) -> PenaltyChoice:
    """Choose the smoothing, and the tension if it is None."""
    windows, pilot = sample.windows, Penalty(np.nan, tension or 0.0, order)
    if max(window.count for window in windows) < 3:
        return PenaltyChoice(_bounds(windows, pilot)[0], Status.TOO_FEW_POINTS)
    if not any(problem.std for problem in windows + sample.overviews):
        return PenaltyChoice(_bounds(windows, pilot)[1], Status.AT_BOUND)
    gappy = [view for view in sample.overviews if _has_gaps(view)]
    seeks_tension = tension is None and order == 2 and any(map(_has_gaps, windows + gappy))
    steps = [_least_gcv(windows, pilot, roughly=seeks_tension)]
    if sample.overviews and _resolves(sample.overviews[0], steps[-1].penalty):
        windows = sample.overviews
        steps.append(_least_gcv(windows, steps[-1].penalty, roughly=seeks_tension))
    if seeks_tension:
        steps.append(_best_tension(gappy or windows, steps[-1].penalty))
        steps.append(_least_gcv(windows, steps[-1].penalty))
    penalty, status = steps[-1]
    for step in steps:
        status |= step.status & Status.NOT_CONVERGED
    return PenaltyChoice(penalty, status)


def _least_gcv(
    problems: Sequence[GridProblem], like: Penalty, *, roughly: bool = False
) -> PenaltyChoice:
    """Search the smoothing of a penalty `like` this, from its own smoothing if it has one."""
    scorers = [Scorer(problem) for problem in problems]

    def at(exponent: float) -> Penalty:
        return replace(like, smoothing=float(10**exponent))

    def score(exponents: Floats, _: Bools) -> Floats:
        residuals = [scorer.residuals(at(exponents[0])) for scorer in scorers]
        return np.array([ResidualSums.pooled(residuals).gcv])

    low, high = (np.log10(bound.smoothing) for bound in _bounds(problems, like))
    if all(problem.is_diagonal for problem in problems):
        found = minimise(score, low, high, step=0.75, tolerance=0.03)
    elif sum(problem.domain.size for problem in problems) <= 1000:
        found = minimise(score, low, high, step=1.0, tolerance=0.2)
    else:
        start, step = (
            (low + 4.2, 1.4) if np.isnan(like.smoothing) else (np.log10(like.smoothing), 0.7)
        )
        found = minimise(
            score, low, high, step=step, tolerance=1.0 if roughly else 0.5, start=start
        )
    status = Status.AT_BOUND if found.at_bound[0] else Status(0)
    return PenaltyChoice(at(found.location[0]), status | convergence(scorers))


def _bounds(problems: Sequence[GridProblem], like: Penalty) -> tuple[Penalty, Penalty]:
    """Return the penalties that keep 99% of the shortest wave, and 1% of the longest."""
    grid, unit = problems[0].domain.grid, replace(like, smoothing=1.0)
    weight = typical_weight(problems)
    shortest = np.sum(4 / grid.steps**2)
    longest = (np.pi / max(grid.steps.max(), *(a.length for a in grid.axes if a.size > 1), 0)) ** 2
    return (
        replace(like, smoothing=float(weight / 100 / unit.cost(shortest))),
        replace(like, smoothing=float(weight * 100 / unit.cost(longest))),
    )


def _resolves(overview: GridProblem, penalty: Penalty) -> bool:
    finest = eigenvalue_of(_RESOLVED) / overview.domain.grid.steps.max() ** 2
    return bool(overview.count > 100 and penalty.halved(typical_weight([overview])) <= finest)


def _has_gaps(problem: GridProblem) -> bool:
    return problem.count < problem.domain.size


def _best_tension(problems: Sequence[GridProblem], slack: Penalty) -> PenaltyChoice:
    """Return the penalty, about as strong as `slack`, that best fills copies of the real gaps.

    Tension must win by more than the standard error of its lead, or there is none.
    """
    matched = min(slack.halved(typical_weight(problems)), 4.0)
    candidates = [
        Penalty(float(slack.cost(matched) / Penalty(1, tension).cost(matched)), tension)
        for tension in TENSIONS
    ]
    trials = [HoldOut(problem, hidden) for problem in problems for hidden in _shifted_gaps(problem)]
    if not trials:
        return PenaltyChoice(slack)

    @functools.cache
    def errors(rank: int) -> Floats:
        return np.concatenate([trial.errors(candidates[rank]) for trial in trials])

    def beats(rank: int, other: int) -> bool:
        lead = errors(other) - errors(rank)
        return bool(lead.sum() > np.sqrt(np.sum(lead**2)))

    if beats(-1, -2):  # As in most observed fields; the slacker ones need no trial then.
        return PenaltyChoice(candidates[-1], convergence(trials))
    best = min(range(-len(TENSIONS), 0), key=lambda rank: errors(rank).sum())
    penalty = candidates[best] if beats(best, -len(TENSIONS)) else slack
    return PenaltyChoice(penalty, convergence(trials))


def _shifted_gaps(problem: GridProblem) -> Iterator[Bools]:
    """Yield the observed nodes that lie under each shifted copy of the gaps."""
    domain, shape = problem.domain, problem.domain.grid.shape
    gaps = domain.scatter(~problem.observed, outside=False)
    for others, last in _SHIFTS:
        shifts = [round(others * size) for size in shape[:-1]] + [round(last * shape[-1])]
        hidden = problem.observed & domain.gather(np.roll(gaps, shifts, range(len(shape))))
        if 0 < np.count_nonzero(hidden) < problem.count - 2:
            yield hidden
