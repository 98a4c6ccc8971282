"""What the fixes show before any model is fitted: where to fit it, and where to start."""

import numpy as np

from xsmooth.core import ragged
from xsmooth.core.arrays import Bools, Floats
from xsmooth.core.motion.chain import BACKGROUND, RESPONSE, Chain, Model
from xsmooth.core.motion.local import likeliest_level
from xsmooth.core.motion.timescales import FIRST_MEMORIES

_WINDOWS, _WIDTH = 4, 300
"""A long track's parameters are fitted on so many stretches of so many fixes."""
_LIVELIER = 3.0
"""One more is added around a speed that is so many times the greatest in those."""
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


def jitter(chain: Chain) -> tuple[Floats, Floats]:
    """The variance of a noise that explains the accelerations, and their correlation at a step."""
    before, steps = chain.steps, np.diff(chain.fixes, prepend=0)
    share = before / (before + np.roll(before, -1))
    misses = (1 - share) * steps - share * np.roll(steps, -1)
    misses = np.nan_to_num(misses) * (ragged.ranks(chain.offsets) > 0) * (np.roll(before, -1) > 0)
    squares = chain.totals(abs(misses) ** 2)
    products = chain.totals((misses * np.roll(misses, 1).conj()).real)
    return squares / np.diff(chain.offsets) / 3, products / squares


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
