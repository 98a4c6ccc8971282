"""What a call asks for, and the parameters of one map that follow from it."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from xsmooth.core.arrays import Floats
from xsmooth.core.grid.choice import PenaltyChoice, choose
from xsmooth.core.grid.geometry import Grid
from xsmooth.core.grid.penalty import Penalty
from xsmooth.core.grid.postprocessing import Postprocessing
from xsmooth.core.grid.problem import Cells
from xsmooth.core.grid.sample import Sample
from xsmooth.core.status import Status

Results = dict[str, Any]
"""Arrays and numbers by name."""

_INTERPOLATING = 1e-9
"""The smoothing that stands for zero."""


@dataclass(frozen=True)
class Settings:
    """What is the same for all maps of a call."""

    name: object
    grid: Grid
    postprocessing: Postprocessing
    order: int = 2
    axiswise: bool = False
    robust: str | bool | None = None
    """Whether to reject outliers, and perhaps the function that weighs the other cells."""
    tol: float = 1e-4
    fill: bool = True
    full: bool = False
    samples: int = 0
    seed: int = 0


class Given(NamedTuple):
    """What the user gave for one map; NaN or None where it was left open."""

    values: Any
    weights: np.ndarray | None = None
    sigma: np.ndarray | None = None
    mask: np.ndarray | None = None
    smoothing: float = np.nan
    halved: float = np.nan
    """The eigenvalue of L at the cutoff."""
    tension: float = np.nan
    number: int = 0
    """Which map this is, so that each has its own random draws."""
    status: int = 0
    """Of the shared choice that gave the smoothing."""

    @property
    def is_fixed(self) -> bool:
        return not (np.isnan(self.smoothing) and np.isnan(self.halved))

    def read(self) -> tuple[Cells, int]:
        return Cells.read(self.values, self.weights, self.sigma, self.mask)

    def totals(self, cells: Cells) -> Floats:
        """Return the sum of the weights of `cells`, that sum without the noise, and their count."""
        observed = cells.weights > 0
        count = np.count_nonzero(observed)
        own = (
            count
            if self.weights is None
            else np.sum(self.weights * np.ones(observed.shape), where=observed)
        )
        return np.array([cells.weights.sum(), own, count], float)


class Weighting(NamedTuple):
    """How the weights of a map are normalised."""

    factor: float = 1.0
    """What restores the mean that the weights had before a known noise divided them."""
    mean: float = 1.0
    noise: float = np.nan

    @classmethod
    def of(cls, totals: Floats, *, from_noise: bool) -> "Weighting":
        """From `Given.totals`. A uniform noise then changes no weight, and so no fit."""
        mean, own = totals[:2] / totals[2] if totals[2] else (1.0, 1.0)
        return cls(own / mean, own, (mean / own) ** -0.5) if from_noise else cls(1.0, mean)


@dataclass(frozen=True)
class Parameters:
    """All that must be known of a whole map in order to smooth any part of it."""

    penalty: Penalty
    status: Status
    weight: float
    """The mean weight of the observations."""
    noise: float
    """The standard deviation of a value of unit weight, or NaN while it is unknown."""
    interpolates: bool = False

    def summary(self) -> Results:
        """Describe the penalty in the terms in which it can be given again."""
        penalty = self.penalty
        if self.interpolates:
            return {"smoothing": 0.0, "tension": penalty.tension, "cutoff": np.inf}
        halved = penalty.halved(self.weight)
        return {"smoothing": penalty.smoothing, "tension": penalty.tension, "cutoff": halved}


def choose_penalty(
    sample: Sample, given: Given, weight: float, settings: Settings
) -> PenaltyChoice:
    """Return the penalty that was given, or else the one that `sample` suggests."""
    tension = None if np.isnan(given.tension) else float(given.tension)
    if not given.is_fixed:
        return choose(sample, settings.order, tension)
    unit = Penalty(1.0, tension or 0.0, settings.order, settings.axiswise)
    smoothing = given.smoothing if np.isnan(given.halved) else weight / unit.cost(given.halved)
    return PenaltyChoice(replace(unit, smoothing=float(smoothing)), Status(int(given.status)))


def complete(choice: PenaltyChoice, weighting: Weighting) -> Parameters:
    """Put a penalty together with the weights that it is measured against."""
    penalty, noise = choice.penalty, weighting.noise
    if not penalty.smoothing > 0:
        penalty = replace(penalty, smoothing=_INTERPOLATING * weighting.mean)
        return Parameters(penalty, choice.status, weighting.mean, noise, interpolates=True)
    return Parameters(penalty, choice.status, weighting.mean, noise)


def choose_shared(
    samples: list[Sample], tension: float, settings: Settings
) -> tuple[float, float, int]:
    """Return one smoothing, tension and status for several maps; NaN if none has data."""
    sample = Sample.pooled(samples)
    if not sample.windows:
        return np.nan, tension, 0
    penalty, status = choose_penalty(sample, Given(None, tension=tension), 1.0, settings)
    return penalty.smoothing, penalty.tension, int(status)
