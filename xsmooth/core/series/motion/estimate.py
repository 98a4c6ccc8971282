"""Fit the parameters of the motion to each track, by likelihood.

One pass of the smoother revises all variances, by MacKay's rule. A dozen passes or so
bring the likelihood close to its broad top, and the fit hardly depends on where it lies there.
"""

import math
from dataclasses import dataclass

import numpy as np

from xsmooth.core.numerics import ragged
from xsmooth.core.numerics.arrays import Bools, Floats, any_in_rows
from xsmooth.core.numerics.geodesy import M2
from xsmooth.core.series.motion import guesses
from xsmooth.core.series.motion.chain import (
    ANTICLOCKWISE,
    BACKGROUND,
    CLOCKWISE,
    INERTIAL,
    RESPONSE,
    Model,
)
from xsmooth.core.series.motion.kalman import NOISE, Evidence
from xsmooth.core.series.motion.local import Fixes, Local
from xsmooth.core.series.motion.timescales import Timescales

_POLISHING = 8
"""The most extra passes: for a roughness with far to go, and for a gradual response."""
_BURST = 4.0
"""Fixes come in bursts if their mean step is so many times the typical one."""
_RESTLESS = 0.25
"""A change in a round, as `Local.revise` gives it, at which the search goes on."""
_TRIAL = 5
"""Passes after which two starts are compared."""
_JITTERS, _NOISE_KAPPA = -0.58, 20.0
"""The correlation of successive accelerations is −2/3 for white noise, and for a motion −1/2 at
least. Below this, the noise may vary instead of the roughness, as a walk of this precision."""
_LOUDER = 4.0
"""A variance that ends nearer than this to the first is the same one, less well searched."""
_FITFUL = 4.0
"""A precision of the roughness' walk at which a platform rests between trips."""
_CYCLES = 3
"""A record must span so many to show an oscillation."""
_HINT, _PROOF = 2.0, 12.0
"""Gains in −2 log-likelihood: for which an oscillation is tried further, and is kept."""


def estimate(fixes: Fixes, given: Model, noise: Floats, tidal: Floats) -> Model:
    """Fill in what is NaN, starting from a guess at the `noise`.

    `tidal` is the sum of the tide's two variances, where that is given.
    """
    is_open = any_in_rows(np.isnan(np.column_stack(given)))
    if not is_open.any():
        return given
    local = Local.even(fixes.take(guesses.windows(fixes.chain)))
    with np.errstate(all="ignore"):  # The tracks that are not due hold no meaningful values.
        noise = np.maximum(noise, fixes.least)
        search = _Search.of(local, given, noise, tidal, local.chain.step)
        search.begin(is_open)
        pace = fixes.chain.span / np.diff(fixes.chain.offsets)
        if (in_bursts := is_open & (pace > _BURST * local.chain.step)).any():
            search.begin_again(
                _Search.of(Local.even(local.fixes), given, 2 * noise, tidal, pace), in_bursts
            )
        search.fit_background(is_open, noise)
        search.contest_noise(is_open)
        search.refine(search.add_oscillations(is_open))
    return search.model


@dataclass
class _Search:
    local: Local
    given: Model
    model: Model
    tidal: Floats
    pace: Floats
    """The time that a fix stands for."""

    def __post_init__(self) -> None:
        self.local.hushed(self.model.noise)
        self.chain = self.local.chain
        self.found, self.lag = Evidence.blank(len(self.local.g)), self.pace

    @classmethod
    def of(
        cls, local: Local, given: Model, noise: Floats, tidal: Floats, pace: Floats
    ) -> "_Search":
        """At its start, from a guess at the `noise`."""
        return cls(local, given, guesses.start(local.chain, given, noise, tidal, pace), tidal, pace)

    def begin(self, active: Bools) -> None:
        self.model = self._revised(active).scanned(self.model)

    def begin_again(self, rival: "_Search", active: Bools) -> None:
        """Within a burst of fixes, a motion that forgets itself at once can pass for noise.

        So the search also starts from the time between bursts, and the likelier start goes on.
        """
        rival.begin(active)
        for search in self, rival:
            for round_ in range(_TRIAL):
                times = search._revised(active)
                if round_ == 1:
                    search._contest(times, gradual=True)
                search.model = times.stepped(search.model)
        wins = self.chain.deviance(rival.model, active) < self.chain.deviance(self.model, active)
        self.model = rival.model.where(wins, self.model)
        self.pace, self.lag = np.where(wins, [rival.pace, rival.lag], [self.pace, self.lag])

    def fit_background(self, active: Bools, noise: Floats) -> None:
        """The shape of its spectrum comes first, or a varying roughness would make up for that."""
        for round_ in range(7):
            times = self._revised(active)
            if round_ in (1, 4):
                self._contest(times, gradual=True)
            if round_ not in (0, 3):
                self.model = times.stepped(self.model)
            if 0 < round_ < 6:
                moved = self._revise_local(active, judge=round_ in (3, 5))
        # While rests were as rough as trips, their noise passed for motion.
        is_fitful = active & (self.model.kappa <= _FITFUL)
        is_quiet = is_fitful & np.isnan(self.given.noise) & (self.model.noise < noise)
        self.model.noise[is_quiet], moved[is_quiet] = noise[is_quiet], np.inf
        self._polish_roughness(active, moved)
        self._contest(times, gradual=False)
        self._polish_response(active & (self.model.timescales[:, RESPONSE] > 0))

    def _polish_roughness(self, due: Bools, moved: Floats) -> None:
        """Go on in the tracks whose roughness has `moved` far in the last round."""
        for _ in range(_POLISHING):
            if not (due := due & (moved > _RESTLESS)).any():
                break
            self.model = self._revised(due).stepped(self.model)
            moved = self._revise_local(due, judge=False)

    def _polish_response(self, due: Bools) -> None:
        """Go on until the variance of a gradual background has settled."""
        for _ in range(_POLISHING):
            if not due.any():
                break
            before = self.model.variances[:, BACKGROUND].copy()
            self.model = self._revised(due).stepped(self.model)
            due = due & (abs(np.log(self.model.variances[:, BACKGROUND] / before)) > 0.08)

    def contest_noise(self, active: Bools) -> None:
        """What lively stretches have more than quiet ones may be noise, and not roughness."""
        is_open = np.isnan(self.given.noise_kappa) & np.isnan(self.given.kappa)
        due = active & is_open & (self.model.kappa < np.inf)
        if not due.any():
            return
        fixes, ones = self.local.fixes, np.ones(len(due))
        loud = guesses.lively_noise(fixes, self.model.noise)
        self._contest_noise(self.given, loud, due & (loud > self.model.noise), _LOUDER)
        power, correlation = guesses.jitter(fixes.chain)
        given = self.given._replace(kappa=np.inf * ones, noise_kappa=_NOISE_KAPPA * ones)
        self._contest_noise(given, power, due & (correlation < _JITTERS))

    def _contest_noise(self, given: Model, noise: Floats, due: Bools, ratio: float = 0) -> None:
        """Search anew from this noise. To win, it must end over `ratio` times the present one."""
        if not due.any():
            return
        fixes = self.local.fixes
        noise = np.fmax(noise, fixes.least)
        rival = _Search.of(Local.even(fixes), given, noise, self.tidal, self.pace)
        rival.begin(due)
        rival.fit_background(due, noise)
        theirs, own = (each.local.evidence(each.model, due) for each in (rival, self))
        wins = (theirs < own - _PROOF) & (rival.model.noise > ratio * self.model.noise)
        self.model = rival.model.where(wins, self.model)
        self.lag = np.where(wins, rival.lag, self.lag)
        self.local = rival.local.where(wins, self.local)
        self.chain = self.local.chain
        self.chain.evidence(self.model, wins, self.found)

    def add_oscillations(self, active: Bools) -> Bools:
        """Try those that are open and could be seen, and say which tracks now have one."""
        plain, frequencies = self.model.copy(), self._frequencies()
        is_spanned = self.chain.span * frequencies > 2 * math.pi * _CYCLES
        is_resolved = self.chain.step * frequencies < 5
        is_tried = (is_spanned & is_resolved & active).T & np.isnan(self.given.variances)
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
        if self.local.hushed(self.model.noise, active):
            self.chain = self.local.chain
        chain, found = self.chain, found or self.found
        chain.evidence(self.model, active, found)
        energy, freedom = (chain.totals(each.T) for each in found)
        changes = np.where(freedom > 0, np.clip(energy / freedom, 0.01, 100), 1.0)
        self._scale(changes[:, :NOISE], active)
        # A flat prior on its variance keeps the noise off zero where fixes barely overlap.
        heard = [chain.totals(each[NOISE] * (self.local.hush == 1)) for each in found]
        change = np.where(heard[1] > 0, np.clip((heard[0] + 1) / heard[1], 0.01, 2), 0.5)
        due = active & np.isnan(self.given.noise)
        self.model.noise[due] = np.maximum(self.model.noise * change, self.local.fixes.least)[due]
        n_eff = np.maximum(2 * np.diff(chain.offsets) / freedom[:, :NOISE].sum(axis=1), 1)
        self.lag = np.where(active, self.pace * n_eff, self.lag)
        return Timescales(chain, self.given, self.lag, active)

    def _revise_local(self, active: Bools, judge: bool) -> Floats:
        """If `judge`, first choose how much the roughness may vary, and how heavy the tails are."""
        if judge:
            kappa, dof = (active & np.isnan(each) for each in (self.given.kappa, self.given.dof))
            self.model.kappa[kappa] = self.local.likeliest_kappa(self.found, kappa)[kappa]
            self.model.dof[dof] = self.local.likeliest_dof(self.found)[dof]
        moved = self.local.revise(self.found, self.model, active)[1]
        self._scale(self.local.levelled()[:, None], active)
        if self.local.h.any():
            self.model.noise[:] *= np.where(
                np.isnan(self.given.noise), self.local.noise_levelled(), 1
            )
        self.chain = self.local.chain
        return moved

    def _scale(self, factors: Floats, active: Bools) -> None:
        """Multiply the variances that are open."""
        variances, is_held = self.model.variances, self.tidal > 0
        variances *= np.where(np.isnan(self.given.variances) & active[:, None], factors, 1.0)
        tides = variances[is_held, CLOCKWISE:]
        variances[is_held, CLOCKWISE:] = tides * (self.tidal[is_held] / tides.sum(axis=1))[:, None]
