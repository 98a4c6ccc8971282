"""What varies from fix to fix: the roughness of each interval, and the noise of each fix."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from xsmooth.core.numerics import ragged
from xsmooth.core.numerics.arrays import Bools, Floats
from xsmooth.core.numerics.search import minimise
from xsmooth.core.numerics.walk import INFORMATION, Walk
from xsmooth.core.series.batch import Batch
from xsmooth.core.series.distribution import Noise
from xsmooth.core.series.motion.chain import Chain, Model
from xsmooth.core.series.motion.kalman import NOISE, Evidence

_ROUNDS = 25
_SETTLED, _ADRIFT = 0.06, 1.0
"""Changes in a round, of log roughness and log weights as an RMS."""
_IDLE = 20.0
_KAPPAS = 0.25, 1.0, 4.0, 20.0, 200.0, 5000.0
_EVEN = 1e12
_CLEAR = 6.0
"""The gain in −2 log evidence, odds of 20 to 1, that a varying roughness must bring."""
_RANGE = 25.0
"""Of the logarithm of the roughness, on each side of its usual value."""
_UNSEEN = 12.0
"""The mean of a Brownian bridge of n unit steps has n over this as its variance."""
_TAILS = 0.9
"""Gives 1 / dof from the share of the mean square that lies in the tails. Student's t itself has
0.65; these residuals are diluted by the motion's, and have lost the outliers."""


class Fixes(NamedTuple):
    """Tracks to be fitted."""

    chain: Chain
    batch: Batch
    noise: Noise
    least: Floats
    """For each track, the least variance that a fitted noise may have."""
    ceiling: Floats
    """For each fix, the most that it may have."""

    def take(self, keep: Bools) -> "Fixes":
        chain, batch = self.chain.take(keep), self.batch.take(keep)
        return Fixes(chain, batch, self.noise, self.least, self.ceiling[keep])


@dataclass
class Local:
    """These are revised in rounds, from the evidence of each fit."""

    fixes: Fixes
    g: Floats
    """The logarithm of the roughness."""
    h: Floats
    """That of a factor on the noise's variance."""
    weights: Floats
    hush: Floats
    """The factor that keeps the noise's variance under its ceiling."""

    @classmethod
    def even(cls, fixes: Fixes) -> "Local":
        weights = np.where(
            fixes.batch.factors(True) > 0, 1.0, 1.0 if fixes.noise.is_normal else 1e-4
        )
        return cls(fixes, 0 * weights, 0 * weights, weights, np.ones(len(weights)))

    @property
    def chain(self) -> Chain:
        chain = self.fixes.chain
        noise = chain.noise * self.hush / self.weights
        return chain.weighed(noise * np.exp(self.h) if self.h.any() else noise, np.exp(self.g))

    def revise(self, found: Evidence, model: Model, active: Bools) -> tuple[Floats, Floats]:
        """Take a step in all but the level of the roughness.

        Gives the factor by which that should change, and how far the rest moved.
        """
        chain, (energy, freedom) = self.fixes.chain, _forcing(found)
        level = chain.totals(energy) / chain.totals(freedom)
        kappa = model.kappa
        varies = active & (kappa < _EVEN)
        g = chain.repeat(ragged.means(self.g, chain.offsets))
        if varies.any():
            moved = self._walk.step(self.g, energy / chain.repeat(level), freedom, kappa, varies)
            g = np.where(chain.repeat(varies), np.clip(moved, g - _RANGE, g + _RANGE), g)
        weights, h = self._earned(found, model.dof), self._noisiness(found, model, active)
        # A motion with hardly any freedom has hardly any effect, however it changes.
        moved = freedom * (g - self.g + chain.repeat(np.log(level))) ** 2
        change = chain.totals(moved) / (chain.totals(freedom) + _IDLE)
        change += ragged.means(np.log(weights / self.weights) ** 2, chain.offsets)
        if h is not self.h:
            change += ragged.means(_errors(found)[1] / 2 * (h - self.h) ** 2, chain.offsets)
        if not active.all():
            due = chain.repeat(active)
            g, weights = np.where(due, g, self.g), np.where(due, weights, self.weights)
        self.g, self.h, self.weights = g, h, weights
        return np.where(active, level, 1.0), np.sqrt(change)

    def hushed(self, noise: Floats, active: Bools | None = None) -> bool:
        """Lower this noise where it exceeds a fix's ceiling, and say whether anything changed.

        Far beyond, it falls to about the scatter there, which is a twentieth of the ceiling.
        """
        fixes, before = self.fixes, self.hush
        variances = fixes.chain.repeat(noise) * (np.exp(self.h) if self.h.any() else 1)
        is_due = (fixes.ceiling < variances) | (before < 1)
        due = np.flatnonzero(is_due if active is None else is_due & fixes.chain.repeat(active))
        if due.size:
            room, least = fixes.ceiling[due], fixes.chain.repeat(fixes.least)[due]
            lowered = np.maximum(room * np.maximum(room / variances[due], 1 / 20), least)
            self.hush = before.copy()
            self.hush[due] = np.fmin(lowered / variances[due], 1)
        return self.hush is not before

    def levelled(self) -> Floats:
        """Give each track a mean roughness of 1, and return the factor that was taken out."""
        self.g, level = self._levelled(self.g)
        return level

    def noise_levelled(self) -> Floats:
        """The same for the noise."""
        self.h, level = self._levelled(self.h)
        return level

    def likeliest_kappa(self, found: Evidence, active: Bools) -> Floats:
        """From where a step of Fisher's scoring would put each interval by itself."""
        chain, (energy, freedom) = self.fixes.chain, _forcing(found)
        energy = energy * chain.repeat(chain.totals(freedom) / chain.totals(energy))
        targets, scores = self.g + energy / freedom - 1, []
        for value in *_KAPPAS, _EVEN:
            kappa = np.full(len(active), value)
            factor = self._walk.smoothed(targets, freedom / 2, kappa, active)
            scores.append(
                factor.minimum + self._walk.volume(factor, kappa) - _CLEAR * (value == _EVEN)
            )
        return np.array([*_KAPPAS, np.inf])[np.argmin(scores, axis=0)]

    def evidence(self, model: Model, active: Bools) -> Floats:
        """−2 log of it: the deviance, and what the walks add."""
        found = Evidence.blank(len(self.g))
        total = self.chain.evidence(model, active, found)
        for logs, (_, freedom), kappa in (
            (self.g, _forcing(found), model.kappa),
            (self.h, _errors(found), model.noise_kappa),
        ):
            kappa = np.minimum(kappa, _EVEN)
            total += np.where(active, self._walk.evidence(logs, freedom, kappa, active)[0], 0)
        return total

    def where(self, chosen: Bools, other: "Local") -> "Local":
        mine, theirs = ([each.g, each.h, each.weights, each.hush] for each in (self, other))
        return Local(self.fixes, *np.where(self.fixes.chain.repeat(chosen), mine, theirs))

    def likeliest_dof(self, found: Evidence) -> Floats:
        """From the mean of the squared deleted residuals, over what their median implies."""
        energy, freedom = (each[NOISE] for each in found)
        # Undo each weight: a residual's variance is the prediction's, plus the unweighted noise's.
        squares = energy / freedom / (1 - freedom / 2 * (1 - self.weights))
        is_heard = self.hush == 1
        squares, offsets = squares[is_heard], self.fixes.chain.points.take(is_heard).offsets
        excess = (
            ragged.means(squares, offsets) * np.log(2) / ragged.quantiles(squares, offsets, 0.5)
        )
        return 1 / np.clip(np.nan_to_num(_TAILS * (1 - 1 / excess)), 1 / 30, 1 / 3)

    def doubt(self, found: Evidence, kappa: Floats) -> Floats:
        """The variance of each g. A gap has that of the steps that it would have held, too."""
        varies = kappa < _EVEN
        if not varies.any():
            return np.zeros(len(self.g))
        factor = self._walk.smoothed(self.g, INFORMATION * _forcing(found)[1], kappa, varies)
        chain = self.fixes.chain
        unseen = np.maximum(chain.steps / chain.repeat(chain.step) - 1, 0) / chain.repeat(
            _UNSEEN * kappa
        )
        return np.where(chain.repeat(varies), self._walk.variances(factor) + unseen, 0.0)

    def _levelled(self, logs: Floats) -> tuple[Floats, Floats]:
        level = ragged.means(np.exp(logs), self.fixes.chain.offsets)
        return logs - self.fixes.chain.repeat(np.log(level)), level

    def _noisiness(self, found: Evidence, model: Model, active: Bools) -> Floats:
        """The next `h`."""
        chain, varies = self.fixes.chain, model.noise_kappa < _EVEN
        h = self.h * chain.repeat(varies) if self.h.any() else self.h
        if not (due := active & varies).any():
            return h
        moved = self._walk.step(h, *_errors(found), model.noise_kappa, due)
        least = np.maximum(np.log(self.fixes.least / model.noise), -_RANGE / 2)
        return np.where(chain.repeat(due), np.maximum(moved, chain.repeat(least)), h)

    def _earned(self, found: Evidence, dof: Floats) -> Floats:
        """The weights for heavy tails, from each error's expected square."""
        batch, noise = self.fixes.batch, self.fixes.noise
        q = np.maximum(2 + found.energy[NOISE] - found.freedom[NOISE], 0) / self.weights
        if noise.is_known(batch):
            return noise.weight(q, batch)
        dof = batch.repeat(dof)
        return (1 + 2 / dof) / (1 + q / dof)

    @cached_property
    def _walk(self) -> Walk:
        return Walk(self.fixes.chain.offsets)


class Settled(NamedTuple):
    local: Local
    level: Floats
    """The factor on the model's variances that the data ask for."""
    doubt: Floats
    converged: Bools


def settle(fixes: Fixes, model: Model, windows: Bools) -> Settled:
    """The roughness and the weights for a model, whose overall speed has no say in them."""
    local, active = Local.even(fixes), np.ones(len(model.kappa), dtype=bool)
    local.hushed(model.noise)
    local.g += fixes.chain.repeat(np.log(likeliest_level(local.chain.take(windows), model, active)))
    found, change = Evidence.blank(len(local.g)), np.zeros(len(active))
    for _ in range(_ROUNDS):
        if not active.any():
            break
        local.chain.evidence(model, active, found)
        with np.errstate(all="ignore"):
            level, moved = local.revise(found, model, active)
        local.g += fixes.chain.repeat(np.log(np.clip(level, 1e-3, 1e3)))
        if local.h.any():
            local.hushed(model.noise)
        change = np.where(active, moved, change)
        active = active & (change > _SETTLED)
    level = local.levelled()
    return Settled(local, level, local.doubt(found, model.kappa), change < _ADRIFT)


def likeliest_level(chain: Chain, model: Model, active: Bools) -> Floats:
    """The factor on all variances, roughly; searched from the speed that the steps show."""
    lags = np.maximum(chain.steps, chain.repeat(chain.step))
    unit = (
        ragged.means((chain.strides / lags) ** 2, chain.offsets) / 2 / model.variances.sum(axis=1)
    )

    def score(exponent: Floats, due: Bools) -> Floats:
        scaled = model.variances * (unit * 10**exponent)[:, None]
        return chain.deviance(model._replace(variances=scaled), due)

    bounds = np.outer([-12, 8], np.ones(len(unit)))
    found = minimise(score, *bounds, step=1, tolerance=1, start=0 * unit, active=active)
    return np.where(active, unit * 10**found.location, 1.0)


def _errors(found: Evidence) -> tuple[Floats, Floats]:
    """The energy and the freedom of the noise."""
    return np.maximum(found.energy[NOISE], 1e-300), np.maximum(found.freedom[NOISE], 1e-9)


def _forcing(found: Evidence) -> tuple[Floats, Floats]:
    """The energy and the freedom of all modes together."""
    energy, freedom = (each[:NOISE].sum(axis=0) for each in found)
    return np.maximum(energy, 1e-300), np.maximum(freedom, 1e-9)
