"""Tracks as chains of nodes, and the model that links the nodes."""

from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from xsmooth.core import ragged
from xsmooth.core.arrays import Bools, Floats, Ints
from xsmooth.core.geodesy import M2
from xsmooth.core.jit import size
from xsmooth.core.motion import kalman, transitions
from xsmooth.core.motion.kalman import Evidence, System
from xsmooth.core.motion.transitions import FAST, TURNING
from xsmooth.core.series.batch import Points
from xsmooth.core.series.scaling import typical_step

BACKGROUND, INERTIAL, CLOCKWISE, ANTICLOCKWISE = range(4)
"""The modes; the last two are the tide's."""
MEMORY, RESPONSE, INERTIAL_MEMORY, TIDAL_MEMORY = range(4)
"""The timescales; the first two are the background's."""
_LONG = 8.0
"""Typical steps in a long gap."""


class Model(NamedTuple):
    """A row for each track, in metres and seconds."""

    variances: Floats
    """Of each mode's velocity, in each direction."""
    timescales: Floats
    noise: Floats
    """A factor on the variances of the fixes."""
    kappa: Floats
    """Of the walk of the roughness; infinite if that is even."""
    dof: Floats
    """Of the noise's Student t, if no noise is stated."""

    def copy(self) -> "Model":
        return Model(*(each.copy() for each in self))

    def where(self, chosen: Bools, other: "Model") -> "Model":
        return Model(
            *(np.where(chosen, a.T, b.T).T.copy() for a, b in zip(self, other, strict=True))
        )

    def power(self, frequency: Floats) -> Floats:
        """The spectrum of the background's velocity, for a variance of 1."""
        memory, response = self.timescales[:, MEMORY], self.timescales[:, RESPONSE]
        return (
            2
            * (memory + response)
            / ((1 + (frequency * memory) ** 2) * (1 + (frequency * response) ** 2))
        )

    @property
    def parts(self) -> Ints:
        """How many parts of the velocity each track runs with."""
        needs = np.maximum(
            (self.variances > 0) @ np.array([0, 3, 5, 5]), 1 + (self.timescales[:, RESPONSE] > 0)
        )
        return np.minimum(needs, 5)


@dataclass(frozen=True)
class Chain:
    """Nodes in seconds and in metres on a plane. Each has the interval before it."""

    points: Points
    fixes: Floats
    noise: Floats
    """The variances along the two axes of each fix's ellipse, before any factor; or infinite."""
    axis: Floats
    coriolis: Floats
    roughness: Floats
    haste: Floats
    """A divisor of the background's timescales."""
    _: KW_ONLY
    _tables: dict[int, Floats] = field(default_factory=dict, repr=False)
    _filled: dict[int, Floats] = field(default_factory=dict, repr=False)
    """The transitions for each number of parts, and the timescales that they were filled for."""

    @property
    def offsets(self) -> Ints:
        return self.points.offsets

    @cached_property
    def steps(self) -> Floats:
        return np.nan_to_num(ragged.steps(*self.points))

    @cached_property
    def step(self) -> Floats:
        """A typical one, for each track."""
        return typical_step(self.points, 4)

    @property
    def span(self) -> Floats:
        return self.points.x[self.offsets[1:] - 1] - self.points.x[self.offsets[:-1]]

    @cached_property
    def typical_noise(self) -> Floats:
        """For each track, the geometric mean of the noise's variance over the roughness."""
        return np.exp(ragged.means(np.log(self.noise.mean(axis=1) / self.roughness), self.offsets))

    def repeat(self, values: np.ndarray) -> np.ndarray:
        return ragged.repeat(values, self.offsets)

    def totals(self, values: Floats) -> Floats:
        return ragged.totals(values, self.offsets)

    def take(self, keep: Bools) -> "Chain":
        if keep.all():
            return self
        arrays = self.fixes, self.noise, self.axis, self.coriolis, self.roughness, self.haste
        return Chain(self.points.take(keep), *(each[keep] for each in arrays))

    def weighed(self, noise: Floats, roughness: Floats) -> "Chain":
        """The same nodes, which share their transitions with these."""
        changed = replace(self, noise=noise, roughness=roughness)
        changed.__dict__.update(steps=self.steps, step=self.step)
        return changed

    def forgetful(self, model: Model) -> "Chain":
        """With a shorter memory in long gaps, if the roughness varies.

        A platform that stops and starts will have done so unseen, which ends any steady motion.
        """
        share = np.maximum(1 - _LONG * self.repeat(self.step) / np.maximum(self.steps, 1e-300), 0)
        changes = model.timescales[:, MEMORY] / (_LONG * self.step * model.kappa)
        return replace(self, haste=1 + share * self.repeat(changes), _tables={}, _filled={})

    def deviance(self, model: Model, active: Bools) -> Floats:
        """−2 log-likelihood of each track, given its first fix."""
        return sum(
            (kalman.deviances(*each) for each in self._systems(model, active)),
            np.zeros(len(active)),
        )

    def evidence(self, model: Model, active: Bools, found: Evidence) -> None:
        """Write that of the active tracks."""
        for system, chosen, width in self._systems(model, active):
            kalman.smooth(system, chosen, found, np.empty((0, 0)), width)

    def states(self, model: Model) -> tuple[Floats, Floats, Floats]:
        """For each node, the smoothed means and their adjoints, and the covariances of `kalman`."""
        count, most = len(self.fixes), 2 + 2 * model.parts.max()
        means, adjoints, covariances = *np.zeros((2, count, most)), np.zeros((count, 6))
        for system, chosen, width in self._systems(model, np.ones(len(model.kappa), dtype=bool)):
            n = len(width)
            states = np.zeros((count, 2 * n + 6))
            kalman.smooth(system, chosen, Evidence.blank(count), states, width)
            means[:, :n] += states[:, :n]
            adjoints[:, :n] += states[:, n : 2 * n]
            covariances += states[:, 2 * n :]
        return means, adjoints, covariances

    def _systems(
        self, model: Model, active: Bools
    ) -> list[tuple[System, Bools, tuple[int, ...] | Floats]]:
        """Each track runs on the kernel for its number of parts."""
        parts, found = model.parts, []
        noise = self.noise * self.repeat(model.noise)[:, None] if active.any() else self.noise
        for count in set(parts[active].tolist()):
            chosen = active & (parts == count)
            table = self._table(model, count, chosen)
            system = System(
                self.offsets, table, model.variances, self.roughness, self.fixes, noise, self.axis
            )
            found.append((system, chosen, size(2 + 2 * count)))
        return found

    def _table(self, model: Model, count: int, active: Bools) -> Floats:
        if count not in self._tables:
            self._tables[count] = np.zeros((len(self.fixes), count, transitions.COLUMNS))
            self._filled[count] = np.full(model.timescales.shape, np.nan)
        table, stale = (
            self._tables[count],
            (self._filled[count] != model.timescales) & active[:, None],
        )
        due = stale[:, MEMORY] | stale[:, RESPONSE]
        transitions.fill_background(
            self.steps, self.haste, self.offsets, model.timescales, due, table
        )
        for part in range(FAST + 1, count):
            which = min(part, TIDAL_MEMORY)
            memory, due = model.timescales[:, which].copy(), stale[:, which].copy()
            transitions.fill(self.steps, self.turns(part), self.offsets, part, memory, due, table)
        self._filled[count][active] = model.timescales[active]
        return table

    def turns(self, part: int) -> Floats:
        """The frequency of a part in each interval, anticlockwise."""
        if part == TURNING:
            return -self.coriolis
        return np.full(len(self.coriolis), [0, 0, 0, -M2, M2][part], dtype=float)
