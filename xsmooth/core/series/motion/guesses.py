"""What the fixes show before any model is fitted: where to fit it, and where to start."""

import numpy as np

from xsmooth.core.numerics import ragged
from xsmooth.core.numerics.arrays import Bools, Complexes, Floats
from xsmooth.core.series.batch import Batch
from xsmooth.core.series.motion.chain import BACKGROUND, RESPONSE, Chain, Model
from xsmooth.core.series.motion.local import Fixes, likeliest_level
from xsmooth.core.series.motion.timescales import FIRST_MEMORIES
from xsmooth.core.series.resolution import off_the_line

_WINDOWS, _WIDTH = 4, 300
"""A long track's parameters are fitted on so many stretches of so many fixes."""
_LIVELIER = 3.0
"""One more is added around a speed that is so many times the greatest in those."""
_ROOM = 10.0
"""A fix's ceiling over the greatest of five scatters around it. An even noise seldom reaches it."""
_LOUD = 100.0
"""Scatters so many times apart belong to different stretches."""
_JITTERS = -0.46
"""The mean cosine between successive accelerations is −0.56 for white noise, and for a motion
−0.41 at least."""
_ROUNDNESS = 0.1
"""From thin ellipses, all that they leave unexplained would be taken for motion."""


def windows(chain: Chain) -> Bools:
    """Evenly spread; but the liveliest stretch is among them, if it is unlike the others."""
    ranks, chosen = ragged.ranks(chain.offsets), ragged.stretches(chain.offsets, _WINDOWS, _WIDTH)
    if chosen.all():
        return chosen
    speeds = chain.strides / np.maximum(chain.steps, chain.repeat(chain.step))
    speeds = np.minimum(speeds, np.roll(speeds, 1)) * (ranks > 1)
    seen, fastest = (
        ragged.reduce(np.maximum, each, chain.offsets, 0.0) for each in (speeds * chosen, speeds)
    )
    if not (is_missed := fastest > _LIVELIER * seen).any():
        return chosen
    peak = ragged.reduce(np.maximum, ranks * (speeds == chain.repeat(fastest)), chain.offsets, 0)
    return chosen | (chain.repeat(is_missed) & (abs(ranks - chain.repeat(peak)) < _WIDTH / 2))


def ceilings(flat: Batch, chain: Chain) -> Floats:
    """The most noise that each fix can have, as it lies so near the line through its neighbours.

    At rest many receivers hold their fix, or nearly, which says nothing of their noise under way.
    But unless that shows as a jitter, rests are the only witness of it, and have no ceiling.
    """
    squares = most = off_the_line(flat, 1 / chain.noise)
    for lag in 1, 2:
        rise = ragged.steps(squares, chain.offsets, lag)
        most = np.fmax(most, np.fmax(squares - rise, squares + np.roll(rise, -lag)))
    top = ragged.quantiles(most, chain.offsets, 0.95)
    is_lively = most > chain.repeat(top / _LOUD)
    misses = _misses(chain) * is_lively
    # By direction alone, so that a start or a stop counts for no more than any other fix.
    directions = misses * (1 / np.sqrt(misses.real**2 + misses.imag**2 + 1e-300))
    agreement = chain.totals((directions * np.roll(directions, 1).conj()).real)
    jitters = agreement < _JITTERS * chain.totals(is_lively & np.roll(is_lively, 1))
    return np.where(chain.repeat(jitters) & ~np.isnan(most), _ROOM * most / 2, np.inf)


def lively_noise(fixes: Fixes, noise: Floats) -> Floats:
    """A start for that of the fixes whose ceiling lies far above this; NaN if there are none."""
    chain = fixes.chain
    is_lively = (fixes.ceiling > chain.repeat(_LOUD * noise)) & (fixes.ceiling < np.inf)
    found = ragged.quantiles(np.where(is_lively, fixes.ceiling, np.nan), chain.offsets, 0.25)
    return found / (2 * _ROOM)


def jitter(chain: Chain) -> tuple[Floats, Floats]:
    """The variance of a noise that explains the accelerations, and their correlation at a step."""
    misses = _misses(chain)
    squares = chain.totals(abs(misses) ** 2)
    products = chain.totals((misses * np.roll(misses, 1).conj()).real)
    return squares / np.diff(chain.offsets) / 3, products / squares


def _misses(chain: Chain) -> Complexes:
    """From the line through each fix's neighbours."""
    before, steps = chain.steps, np.diff(chain.fixes, prepend=0)
    with np.errstate(invalid="ignore"):
        share = before / (before + np.roll(before, -1))
    misses = (1 - share) * steps - share * np.roll(steps, -1)
    return np.where((ragged.ranks(chain.offsets) > 0) & (np.roll(before, -1) > 0), misses, 0)


def start(chain: Chain, given: Model, noise: Floats, tidal: Floats, pace: Floats) -> Model:
    """Little noise and an abrupt background, from which no motion can be taken for noise."""
    ones, tide = np.ones(len(noise)), np.nan_to_num(tidal) / 2
    memory = 5 * np.fmax(pace, given.timescales[:, RESPONSE])
    timescales = np.column_stack([memory, np.outer(ones, [0, *FIRST_MEMORIES])])
    guess = Model(
        np.column_stack([ones, 0 * ones, tide, tide]),
        timescales,
        noise,
        ones,
        5 * ones,
        np.inf * ones,
        _ROUNDNESS * ones,
    )
    model = Model(*(np.where(np.isnan(a), b, a) for a, b in zip(given, guess, strict=True)))
    alone = model._replace(variances=np.outer(ones, [1, 0, 0, 0]))
    is_open = np.isnan(given.variances[:, BACKGROUND])
    model.variances[:, BACKGROUND] *= likeliest_level(chain, alone, is_open)
    return model
