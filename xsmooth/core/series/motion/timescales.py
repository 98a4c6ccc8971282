"""Search for the timescales, along the ridges of the likelihood."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from xsmooth.core.numerics.arrays import Bools, Floats
from xsmooth.core.numerics.search import minimise
from xsmooth.core.series.motion.chain import (
    BACKGROUND,
    CLOCKWISE,
    INERTIAL,
    INERTIAL_MEMORY,
    MEMORY,
    RESPONSE,
    TIDAL_MEMORY,
    Chain,
    Model,
)

_DAY = 86400.0
FIRST_MEMORIES = 3 * _DAY, 100 * _DAY
"""Of the inertial oscillations, and of the tide."""
_RANGES = {INERTIAL_MEMORY: (0.5 * _DAY, 30 * _DAY), TIDAL_MEMORY: (3 * _DAY, 1e11 * _DAY)}
_THINNEST = 1e-5
"""The least roundness."""
_SLOWEST = 0.8
"""The longest response time, over the memory."""
_PROBE, _REACH = 0.2, 1.6
"""On the logarithm: the step that measures slope and curvature, and the longest one taken."""


@dataclass(frozen=True)
class Timescales:
    """Each method changes a model in the `active` tracks, where the timescale is not `given`."""

    chain: Chain
    given: Model
    lag: Floats
    """The time over which each fit averages."""
    active: Bools

    def scanned(self, model: Model) -> Model:
        """With the background's memory found from afar."""
        due = self._is_open(MEMORY)
        found = minimise(
            lambda exponent, due: self.chain.deviance(
                self._moved(model, MEMORY, np.exp(exponent)), due
            ),
            *np.log(self._range(model, MEMORY)),
            step=1.5,
            tolerance=1.5,
            start=np.log(model.timescales[:, MEMORY]),
            active=due,
        )
        return self._moved(model, MEMORY, np.exp(found.location)).where(due, model)

    def stepped(self, model: Model) -> Model:
        """With one Newton step in each that the model has, and in the roundness of any ellipses."""
        has = model.variances > 0
        for which, is_used in (
            (RESPONSE, model.timescales[:, RESPONSE] > 0),
            (MEMORY, has[:, BACKGROUND]),
            (INERTIAL_MEMORY, has[:, INERTIAL]),
            (TIDAL_MEMORY, has[:, CLOCKWISE:].any(axis=1)),
        ):
            if (due := is_used & self._is_open(which)).any():
                model = self._stepped(model, which, due).where(due, model)
        if (due := self.active & np.isnan(self.given.roundness)).any():
            model = self._rounded(model, due).where(due, model)
        return model

    def rival(self, model: Model, gradual: bool) -> tuple[Model, Bools]:
        """With a gradual response, or an abrupt one; and the tracks for which that is a change."""
        response = np.minimum(self.lag, self._range(model, RESPONSE)[1]) * gradual
        due = self._is_open(RESPONSE) & ((model.timescales[:, RESPONSE] > 0) != gradual)
        return self._moved(model, RESPONSE, response).where(due, model), due

    def _stepped(self, model: Model, which: int, due: Bools) -> Model:
        moved, reach = partial(self._moved, model, which), _REACH * (1 + (which == TIDAL_MEMORY))
        return self._newton(
            moved, model.timescales[:, which], self._range(model, which), reach, due
        )

    def _rounded(self, model: Model, due: Bools) -> Model:
        def moved(roundness: Floats) -> Model:
            return model._replace(roundness=np.minimum(roundness, 1))

        return self._newton(moved, model.roundness, (_THINNEST, 1.0), _REACH / 2, due)

    def _newton(
        self, moved: Callable[[Floats], Model], start: Floats, bounds: Any, reach: float, due: Bools
    ) -> Model:
        start = np.clip(start, *bounds)
        middle, low, high = (  # The chain may still hold the transitions of the middle.
            self.chain.deviance(moved(start * math.exp(step)), due) for step in (0, -_PROBE, _PROBE)
        )
        slope, curvature = (high - low) / (2 * _PROBE), (low - 2 * middle + high) / _PROBE**2
        step = np.nan_to_num(-slope / np.maximum(curvature, abs(slope) / reach))
        return moved(np.clip(start * np.exp(step), *bounds))

    def _moved(self, model: Model, which: int, timescale: Floats) -> Model:
        """Change a timescale, and the variance so that what the data know best stays the same.

        For the background, that is its power at the frequencies which the fit resolves; for an
        oscillation, its forcing.
        """
        moved, change = model.copy(), np.ones(model.variances.shape)
        moved.timescales[:, which] = timescale
        if which <= RESPONSE:
            change[:, BACKGROUND] = model.power(1.1 / self.lag) / moved.power(1.1 / self.lag)
        else:
            modes = INERTIAL if which == INERTIAL_MEMORY else slice(CLOCKWISE, None)
            change.T[modes] = timescale / model.timescales[:, which]
        moved.variances[:] *= np.where(np.isnan(self.given.variances), change, 1.0)
        return moved

    def _range(self, model: Model, which: int) -> tuple[Floats, Floats]:
        chain, (memory, response) = self.chain, model.timescales[:, :2].T
        if which == MEMORY:
            least = np.maximum(0.05 * chain.step, response / _SLOWEST)
            return least, np.maximum(1e3 * chain.span, least)
        if which == RESPONSE:
            return np.minimum(0.05 * self.lag, _SLOWEST * memory), _SLOWEST * memory
        return np.full(len(memory), _RANGES[which][0]), np.full(len(memory), _RANGES[which][1])

    def _is_open(self, which: int) -> Bools:
        return self.active & np.isnan(self.given.timescales[:, which])
