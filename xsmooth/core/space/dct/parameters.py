"""What a call asks for, and the parameters of one map that follow from it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from xsmooth.core.numerics.arrays import Bools, Floats
from xsmooth.core.space.dct.choice import PenaltyChoice, choose
from xsmooth.core.space.dct.penalty import Penalty
from xsmooth.core.space.dct.postprocessing import Postprocessing
from xsmooth.core.space.dct.problem import Cells
from xsmooth.core.space.dct.sample import Sample
from xsmooth.core.space.grid import Grid
from xsmooth.core.space.mesh import Mesh
from xsmooth.core.space.method import Arrays, MapMethod, Results
from xsmooth.core.status import Status

_INTERPOLATING = 1e-9
"""The smoothing that stands for zero."""


@dataclass(frozen=True, kw_only=True)
class Settings(MapMethod):
    """What is the same for all maps of a call. `robust` may name a function that weighs cells."""

    grid: Grid
    postprocessing: Postprocessing
    order: int = 2
    axiswise: bool = False
    tol: float = 1e-4
    fill: bool = True
    remedy: str = "a lower order=, or tension=, or max_gap="
    unlike: tuple[tuple[int, ...], ...] = ()
    """Groups of axes, such as time, that each have a spacing of their own: given, or chosen."""
    calibrates: bool = False
    """Whether standard errors in gaps are scaled to the errors at held-out cells."""

    @property
    def has_blanks(self) -> bool:
        """Whether some gaps may be left without a value."""
        return not self.fill or bool(self.postprocessing.reaches)

    @property
    def spacings(self) -> dict[str, int]:
        """The axes that have a spacing, by its name among the inputs and the results."""
        return {spacing_key(axis): axis for axes in self.unlike for axis in axes}

    @property
    def summaries(self) -> tuple[str, ...]:
        """The floats that describe a whole map. The cutoff is the eigenvalue of L there."""
        return "smoothing", "tension", "cutoff", "n_eff", "noise", *self.spacings


def spacing_key(axis: int) -> str:
    return f"spacing_{axis}"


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
    spacing: Mapping[str, float] | None = None

    @classmethod
    def of(cls, inputs: Arrays) -> "Given":
        """Take the fields, and any `Settings.spacings`, by their names."""
        own = {name: value for name, value in inputs.items() if name in cls._fields}
        spacing = {name: float(inputs[name]) for name in inputs if name.startswith("spacing_")}
        return cls(None, spacing=spacing)._replace(**own)

    @property
    def is_fixed(self) -> bool:
        return not (np.isnan(self.smoothing) and np.isnan(self.halved))

    def read(self, mesh: Mesh | None = None) -> tuple[Cells, Bools]:
        cells, invalid = Cells.read(self.values, self.weights, self.sigma, self.mask)
        return cells.on_mesh(mesh) if mesh else cells, invalid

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
            return as_inputs(penalty) | {"smoothing": 0.0, "cutoff": np.inf}
        return as_inputs(penalty) | {"cutoff": penalty.halved(self.weight)}


def as_inputs(penalty: Penalty) -> dict[str, float]:
    spacing = {spacing_key(axis): factor for axis, factor in enumerate(penalty.spacing)}
    return {"smoothing": penalty.smoothing, "tension": penalty.tension, **spacing}


def choose_penalty(
    sample: Sample, given: Given, weight: float, settings: Settings
) -> PenaltyChoice:
    """Return the penalty that was given, or else the one that `sample` suggests."""
    known, axes = given.spacing or {}, range(settings.grid.ndim if settings.unlike else 0)
    spacing = tuple(float(np.nan_to_num(known.get(spacing_key(k), 1.0), nan=1.0)) for k in axes)
    tension = float(np.nan_to_num(given.tension))
    unit = Penalty(1.0, tension, settings.order, settings.axiswise, spacing)
    if not given.is_fixed:
        pilot, unlike = replace(unit, smoothing=np.nan), () if known else settings.unlike
        return choose(sample, pilot, unlike, seeks_tension=bool(np.isnan(given.tension)))
    smoothing = given.smoothing if np.isnan(given.halved) else weight / unit.cost(given.halved)
    return PenaltyChoice(replace(unit, smoothing=float(smoothing)), Status(int(given.status)))


def complete(choice: PenaltyChoice, weighting: Weighting) -> Parameters:
    """Put a penalty together with the weights that it is measured against."""
    penalty, noise = choice.penalty, weighting.noise
    if not penalty.smoothing > 0:
        penalty = replace(penalty, smoothing=_INTERPOLATING * weighting.mean)
        return Parameters(penalty, choice.status, weighting.mean, noise, interpolates=True)
    return Parameters(penalty, choice.status, weighting.mean, noise)
