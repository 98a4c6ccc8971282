"""Choose the smoothing and the weight of the velocities together. Both are log10, on each ruler."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from xsmooth.core.arrays import Bools, Floats
from xsmooth.core.search import Minimum, minimise
from xsmooth.core.spline.ruler import search_range, typical_step
from xsmooth.core.vspline.problem import Problem, Solution

Tie = Callable[[Floats], Floats]
"""Gives the smoothing that is fixed for a weight of the velocities; NaN where it is free."""

LATTICE = np.arange(-100, 100.1, 0.5)
"""log10 of the values, as the user counts them, at which the scores of series are pooled."""


class Choice(NamedTuple):
    smoothing: Floats
    gamma: Floats
    at_bound: Bools


@dataclass(frozen=True)
class Chooser:
    """Searches along γ, with the best smoothing for each trial."""

    problem: Problem
    criterion: Callable[[Solution], Floats]
    tie: Tie

    @cached_property
    def has_choice(self) -> Bools:
        return (self.problem.n_positions > 2) & (np.diff(self.problem.sites.offsets) > 2)

    @cached_property
    def smoothing_range(self) -> tuple[Floats, Floats]:
        lower, upper = search_range(self.problem.sites, self.problem.batch.counts, 2)
        return lower + 1, upper + 2

    @cached_property
    def gamma_range(self) -> tuple[Floats, Floats]:
        """√γ is the time over which velocities are believed: from part of a step to the record."""
        step = typical_step(self.problem.sites, 1)
        return 2 * np.log10(step) - 3, 2 * np.log10(self.problem.ruler.length) + 1

    def choose(self, gamma: Floats) -> Choice:
        """Fill in each γ that is NaN, and each smoothing that is not tied."""
        is_open = np.isnan(gamma) & self.has_choice
        gamma, at_bound = np.where(np.isnan(gamma), 0.0, gamma), np.zeros(len(gamma), dtype=bool)
        if is_open.any():
            found = minimise(
                self.profile(is_open), *self.gamma_range, step=1.5, tolerance=0.25, active=is_open
            )
            gamma, at_bound = np.where(is_open, found.location, gamma), found.at_bound
        smoothing = self.best_smoothing(gamma, self.has_choice, None, tolerance=0.15)
        return Choice(smoothing.location, gamma, at_bound | smoothing.at_bound)

    def profile(self, active: Bools) -> Callable[[Floats, Bools], Floats]:
        """The score of a γ. Each search for its smoothing starts from that of the best γ so far."""
        middle = np.mean(self.gamma_range, axis=0)
        start = self.best_smoothing(middle, active, None, tolerance=2.0).location
        best = np.full(len(start), np.inf)

        def score(gamma: Floats, due: Bools) -> Floats:
            smoothing = self.best_smoothing(gamma, due, start, tolerance=0.5).location
            scores = self.score(smoothing, gamma, due)
            better = due & (scores < best)
            start[better], best[better] = smoothing[better], scores[better]
            return scores

        return score

    def best_smoothing(
        self, gamma: Floats, active: Bools, start: Floats | None, tolerance: float
    ) -> Minimum:
        tied = self.tie(gamma)
        is_open = active & np.isnan(tied)
        fallback = np.where(np.isnan(tied), -2.0, tied)
        if not is_open.any():
            return Minimum(fallback, is_open)
        found = minimise(
            lambda smoothing, due: self.score(smoothing, gamma, due),
            *self.smoothing_range,
            step=1.5 if start is None else 0.7,
            tolerance=tolerance,
            start=start,
            active=is_open,
        )
        return Minimum(np.where(is_open, found.location, fallback), found.at_bound)

    def score(self, smoothing: Floats, gamma: Floats, active: Bools) -> Floats:
        with np.errstate(all="ignore"):  # The series that are not active hold no meaningful values.
            return self.criterion(self.problem.solve(10**smoothing, 10**gamma, active))


def survey(
    score: Callable[[Floats, Bools], Floats],
    bounds: tuple[Floats, Floats],
    unit: Floats,
    active: Bools,
) -> Floats:
    """On the lattice, how many series' ranges reach each node, and the sum of their scores."""
    nodes = LATTICE[:, None] - np.log10(unit)
    total = np.zeros((2, len(nodes)))
    total[0] = ((nodes >= bounds[0]) & (nodes <= bounds[1]) & active).sum(axis=1)
    scores, last = np.zeros(len(unit)), np.full(len(unit), np.nan)
    for node, trial in enumerate(np.clip(nodes, *bounds)):
        if (due := active & (trial != last)).any():
            scores[due], last = score(trial, due)[due], trial
        total[1, node] = scores.sum()
    return total


def pooled(total: Floats) -> tuple[float, bool]:
    """The value that is best for all series together, and whether it is at a bound."""
    nodes = np.flatnonzero(total[0])
    if not len(nodes):
        return 1.0, False
    best = nodes[np.argmin(total[1, nodes])]
    if best in (nodes[0], nodes[-1]):
        return float(10 ** LATTICE[best]), True
    left, middle, right = total[1, best - 1 : best + 2]
    shift = (left - right) / (left - 2 * middle + right) / 2
    return float(10 ** (LATTICE[best] + shift * (LATTICE[1] - LATTICE[0]))), False
