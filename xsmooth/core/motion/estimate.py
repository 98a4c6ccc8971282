"""Fit the parameters of the motion to each track, by likelihood.

One pass of the smoother revises all variances, by MacKay's rule. A dozen passes or so
bring the likelihood close to its broad top, and the fit hardly depends on where it lies there.
"""

import math
from dataclasses import dataclass

import numpy as np

from xsmooth.core import ragged
from xsmooth.core.arrays import Bools, Floats, any_in_rows
from xsmooth.core.geodesy import M2
from xsmooth.core.motion.chain import (
    ANTICLOCKWISE,
    BACKGROUND,
    CLOCKWISE,
    INERTIAL,
    RESPONSE,
    Chain,
    Model,
)
from xsmooth.core.motion.kalman import NOISE, Evidence
from xsmooth.core.motion.local import Fixes, Local, likeliest_level
from xsmooth.core.motion.timescales import FIRST_MEMORIES, Timescales

_WINDOWS, _WIDTH = 4, 300
"""A long track's parameters are fitted on so many stretches of so many fixes."""
_POLISHING = 8
"""The most extra passes for a gradual response, whose two timescales are slow to settle."""
_CYCLES = 3
"""A record must span so many to show an oscillation."""
_HINT, _PROOF = 2.0, 12.0
"""Gains in −2 log-likelihood: for which an oscillation is tried further, and is kept."""


def estimate(
    fixes: Fixes, given: Model, noise: Floats, least_noise: Floats, tidal: Floats
) -> Model:
    """Fill in what is NaN, starting from a guess at the `noise`.

    `tidal` is the sum of the tide's two variances, where that is given.
    """
    is_open = any_in_rows(np.isnan(np.column_stack(given)))
    if not is_open.any():
        return given
    local = Local.even(fixes.take(_windows(fixes.chain)))
    with np.errstate(all="ignore"):  # The tracks that are not due hold no meaningful values.
        start = _start(local.chain, given, np.maximum(noise, least_noise), tidal)
        search = _Search(local, given, start, least_noise, tidal)
        search.fit_background(is_open)
        search.refine(search.add_oscillations(is_open))
    return search.model


def _windows(chain: Chain) -> Bools:
    stride = np.maximum(chain.repeat(np.diff(chain.offsets)) / _WINDOWS, _WIDTH)
    return abs(ragged.ranks(chain.offsets) % stride - stride / 2 + 0.25) <= _WIDTH / 2


def _start(chain: Chain, given: Model, noise: Floats, tidal: Floats) -> Model:
    """Little noise and an abrupt background, from which no motion can be taken for noise."""
    ones, tide = np.ones(len(noise)), np.nan_to_num(tidal) / 2
    memory = 5 * np.fmax(chain.step, given.timescales[:, RESPONSE])
    timescales = np.column_stack([memory, np.outer(ones, [0, *FIRST_MEMORIES])])
    guess = Model(np.column_stack([ones, 0 * ones, tide, tide]), timescales, noise, ones, 5 * ones)
    model = Model(*(np.where(np.isnan(a), b, a) for a, b in zip(given, guess, strict=True)))
    alone = model._replace(variances=np.outer(ones, [1, 0, 0, 0]))
    is_open = np.isnan(given.variances[:, BACKGROUND])
    model.variances[:, BACKGROUND] *= likeliest_level(chain, alone, is_open)
    return model


@dataclass
class _Search:
    local: Local
    given: Model
    model: Model
    least_noise: Floats
    tidal: Floats

    def __post_init__(self) -> None:
        self.chain = self.local.chain
        self.found, self.lag = Evidence.blank(len(self.local.g)), self.chain.step

    def fit_background(self, active: Bools) -> None:
        """The shape of its spectrum comes first, or a varying roughness would make up for that."""
        self.model = self._revised(active).scanned(self.model)
        for round_ in range(7):
            times = self._revised(active)
            if round_ in (1, 4):
                self._contest(times, gradual=True)
            if round_ not in (0, 3):
                self.model = times.stepped(self.model)
            if 0 < round_ < 6:
                self._revise_local(active, judge=round_ in (3, 5))
        self._contest(times, gradual=False)
        due = active & (self.model.timescales[:, RESPONSE] > 0)
        for _ in range(_POLISHING):
            if not due.any():
                break
            before = self.model.variances[:, BACKGROUND].copy()
            self.model = self._revised(due).stepped(self.model)
            due = due & (abs(np.log(self.model.variances[:, BACKGROUND] / before)) > 0.08)

    def add_oscillations(self, active: Bools) -> Bools:
        """Try those that are open and could be seen, and say which tracks now have one."""
        plain, frequencies = self.model.copy(), self._frequencies()
        is_tried = (self.chain.span * frequencies > 2 * math.pi * _CYCLES) & active
        is_tried = (is_tried & (self.chain.step * frequencies < 5)).T & np.isnan(
            self.given.variances
        )
        is_tried[:, CLOCKWISE:] &= np.isnan(self.tidal)[:, None]
        # Each starts with a share of what the background has near its frequency.
        shares = (frequencies * plain.power(frequencies)).T * [0, 0.1, 0.025, 0.025]
        self.model.variances[is_tried] = (plain.variances[:, :1] * shares)[is_tried]
        for rounds, gain in (1, _HINT), (6, _PROOF):
            for round_ in range(rounds if is_tried.any() else 0):
                times = self._revised(any_in_rows(is_tried))
                if round_ in (2, 4):
                    self.model = times.stepped(self.model)
            is_tried, after = self._prune(is_tried, gain)
        due = any_in_rows(is_tried)
        due &= after < self.chain.deviance(plain, due) - _PROOF
        self.model = self.model.where(due, plain)
        return due

    def refine(self, active: Bools) -> None:
        """The background may prove smooth, and even, once the oscillations are out of it."""
        for round_ in range(6 if active.any() else 0):
            times = self._revised(active)
            if not round_:
                self._contest(times, gradual=True)
            self.model = times.stepped(self.model)
            if round_ < 4:
                self._revise_local(active, judge=round_ == 2)
        if (has_tide := active & self.model.variances[:, CLOCKWISE:].any(axis=1)).any():
            times = Timescales(self.chain, self.given, self.lag, has_tide)
            for _ in range(3):  # A steady tide has no forcing, so only this step finds its size.
                self.model = times.stepped(self.model)

    def _contest(self, times: Timescales, gradual: bool) -> None:
        """Try the other kind of response, with variances of its own. A gradual one must earn it."""
        rival, due = times.rival(self.model, gradual)
        if not due.any():
            return
        holder, lag, self.model = self.model, self.lag, rival
        for _ in range(1 + gradual):
            self._revised(due, Evidence.blank(len(self.local.g)))
        gain = self.chain.deviance(holder, due) - self.chain.deviance(self.model, due)
        wins = due & (gain > (_HINT if gradual else -_PROOF / 2))
        self.model, self.lag = self.model.where(wins, holder), np.where(wins, self.lag, lag)
        self.chain.evidence(self.model, wins, self.found)

    def _frequencies(self) -> Floats:
        """A row for each mode."""
        inertial = ragged.means(abs(self.chain.coriolis), self.chain.offsets)
        return np.array([0 * inertial, inertial, 0 * inertial + M2, 0 * inertial + M2])

    def _prune(self, is_tried: Bools, gain: float) -> tuple[Bools, Floats]:
        """Drop the modes that gain less. Also gives the deviance that is left."""
        is_tried, best = is_tried.copy(), self.chain.deviance(self.model, any_in_rows(is_tried))
        for mode in ANTICLOCKWISE, CLOCKWISE, INERTIAL:
            trial = self.model.copy()
            trial.variances[:, mode] = 0.0
            without = self.chain.deviance(trial, is_tried[:, mode])
            is_dropped = is_tried[:, mode] & ~(without > best + gain)
            self.model = trial.where(is_dropped, self.model)
            best, is_tried[is_dropped, mode] = np.where(is_dropped, without, best), False
        return is_tried, best

    def _revised(self, active: Bools, found: Evidence | None = None) -> Timescales:
        """Revise the variances, and get ready to search for the timescales."""
        chain, found = self.chain, found or self.found
        chain.evidence(self.model, active, found)
        energy, freedom = (chain.totals(each) for each in found)
        changes = np.where(freedom > 0, np.clip(energy / freedom, 0.01, 100), 1.0)
        self._scale(changes[:, :NOISE], active)
        # A flat prior on its variance keeps the noise off zero where fixes barely overlap.
        change = np.clip((energy[:, NOISE] + 1) / freedom[:, NOISE], 0.01, 2)
        due = active & np.isnan(self.given.noise)
        self.model.noise[due] = np.maximum(self.model.noise * change, self.least_noise)[due]
        n_eff = np.maximum(2 * np.diff(chain.offsets) / freedom[:, :NOISE].sum(axis=1), 1)
        self.lag = np.where(active, chain.step * n_eff, self.lag)
        return Timescales(chain, self.given, self.lag, active)

    def _revise_local(self, active: Bools, judge: bool) -> None:
        """If `judge`, first choose how much the roughness may vary, and how heavy the tails are."""
        if judge:
            kappa, dof = (active & np.isnan(each) for each in (self.given.kappa, self.given.dof))
            self.model.kappa[kappa] = self.local.likeliest_kappa(self.found, kappa)[kappa]
            self.model.dof[dof] = self.local.likeliest_dof(self.found)[dof]
        self.local.revise(self.found, self.model, active)
        self._scale(self.local.levelled()[:, None], active)
        self.chain = self.local.chain

    def _scale(self, factors: Floats, active: Bools) -> None:
        """Multiply the variances that are open."""
        variances, is_held = self.model.variances, self.tidal > 0
        variances *= np.where(np.isnan(self.given.variances) & active[:, None], factors, 1.0)
        tides = variances[is_held, CLOCKWISE:]
        variances[is_held, CLOCKWISE:] = tides * (self.tidal[is_held] / tides.sum(axis=1))[:, None]
