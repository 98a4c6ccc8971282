"""Tracks as chains of nodes, and the model that links the nodes."""

from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from xsmooth.core.numerics import ragged
from xsmooth.core.numerics.arrays import Bools, Complexes, Floats, Ints
from xsmooth.core.numerics.geodesy import M2
from xsmooth.core.series.batch import Points
from xsmooth.core.series.motion import kalman, transitions
from xsmooth.core.series.motion.kalman import Evidence, Shape, States, System
from xsmooth.core.series.motion.plane import as_pairs
from xsmooth.core.series.motion.transitions import FAST, TURNING
from xsmooth.core.series.scaling import typical_step

BACKGROUND, INERTIAL, CLOCKWISE, ANTICLOCKWISE = range(4)
"""The modes; the last two are the tide's."""
MEMORY, RESPONSE, INERTIAL_MEMORY, TIDAL_MEMORY = range(4)
"""The timescales; the first two are the background's."""
_LONG = 8.0
"""Typical steps in a long gap."""
_NO_EVIDENCE, _NO_STATES = Evidence.blank(0), States.blank(0, 1, False)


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
    noise_kappa: Floats
    """Of the walk of that noise's log variance."""
    roundness: Floats
    """The share of the way to the major axis' variance by which each ellipse's minor one grows."""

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
        has = self.variances.T > 0
        return np.where(has[CLOCKWISE] | has[ANTICLOCKWISE], 5, 2 + has[INERTIAL])


@dataclass(frozen=True)
class Chain:
    """Nodes in seconds and in metres on a plane. Each has the interval before it."""

    points: Points
    fixes: Complexes
    noise: Floats
    """The variance of each fix, before any factor; or infinite."""
    ellipse: Complexes
    """How that varies with direction, as in `kalman`."""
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
        return ragged.steps(*self.points, first=0.0)

    @cached_property
    def strides(self) -> Floats:
        """The distance from the fix before."""
        east, north = ragged.steps(as_pairs(self.fixes), self.offsets, first=0.0).T
        return np.sqrt(east**2 + north**2)

    @cached_property
    def step(self) -> Floats:
        """A typical one, for each track."""
        return typical_step(self.points, 4)

    @cached_property
    def has_ellipses(self) -> Bools:
        return self.totals(self.ellipse != 0) > 0

    @cached_property
    def span(self) -> Floats:
        return self.points.x[self.offsets[1:] - 1] - self.points.x[self.offsets[:-1]]

    @cached_property
    def typical_noise(self) -> Floats:
        """For each track, the geometric mean of the noise's variance over the roughness."""
        return np.exp(ragged.means(np.log(self.noise / self.roughness), self.offsets))

    def repeat(self, values: np.ndarray) -> np.ndarray:
        return ragged.repeat(values, self.offsets)

    def totals(self, values: np.ndarray) -> np.ndarray:
        return ragged.totals(values, self.offsets)

    def take(self, keep: Bools) -> "Chain":
        if keep.all():
            return self
        arrays: tuple[np.ndarray, ...] = (
            self.fixes,
            self.noise,
            self.ellipse,
            self.coriolis,
            self.roughness,
            self.haste,
        )
        return Chain(self.points.take(keep), *(each[keep] for each in arrays))

    def weighed(self, noise: Floats, roughness: Floats) -> "Chain":
        """The same nodes, which share their transitions with these."""
        return self._at_same_nodes(noise=noise, roughness=roughness)

    def forgetful(self, model: Model) -> "Chain":
        """With a shorter memory in long gaps, if the roughness varies.

        A platform that stops and starts will have done so unseen, which ends any steady motion.
        """
        share = np.maximum(1 - _LONG * self.repeat(self.step) / np.maximum(self.steps, 1e-300), 0)
        changes = model.timescales[:, MEMORY] / (_LONG * self.step * model.kappa)
        return self._at_same_nodes(haste=1 + share * self.repeat(changes), _tables={}, _filled={})

    def deviance(self, model: Model, active: Bools) -> Floats:
        """−2 log-likelihood of each track, given its first fix; 0 if it is not active."""
        return self._run(model, active, _NO_EVIDENCE, _NO_STATES)

    def evidence(self, model: Model, active: Bools, found: Evidence) -> Floats:
        """Write that of the active tracks, and give their deviance."""
        return self._run(model, active, found, _NO_STATES)

    def states(self, model: Model, covariances: bool) -> States:
        states = States.blank(len(self.fixes), 1 + model.parts.max(), covariances)
        self._run(model, np.ones(len(model.kappa), dtype=bool), _NO_EVIDENCE, states)
        return states

    def drop_transitions(self) -> None:
        """They are most of a chain's memory, and are worked out again if they are needed."""
        self._tables.clear()

    def _at_same_nodes(self, **changes: Any) -> "Chain":
        changed = replace(self, **changes)
        known = self.__dict__.keys() & {"steps", "strides", "step", "has_ellipses"}
        changed.__dict__.update({name: self.__dict__[name] for name in known})
        return changed

    def _run(self, model: Model, active: Bools, found: Evidence, states: States) -> Floats:
        """Each track runs on the kernel for its number of parts and its kind of noise."""
        kinds, deviances = 2 * model.parts + self.has_ellipses, np.zeros(len(active))
        noise, ellipse = self._rounded(model.roundness)
        for kind in set(kinds[active].tolist()):
            chosen, (parts, has_ellipses) = active & (kinds == kind), divmod(kind, 2)
            system = System(
                self.offsets,
                self._table(model, parts, chosen),
                model.variances,
                self.roughness,
                self.fixes,
                noise,
                ellipse,
                model.noise,
            )
            kalman.smooth(
                system, chosen, deviances, found, states, Shape.of(1 + parts, has_ellipses)
            )
        return deviances

    def _rounded(self, roundness: Floats) -> tuple[Floats, Complexes]:
        if not self.has_ellipses.any():
            return self.noise, self.ellipse
        share = self.repeat(roundness)
        growth = 1 + share * abs(self.ellipse)
        return self.noise * growth, self.ellipse * ((1 - share) / growth)

    def _table(self, model: Model, count: int, active: Bools) -> Floats:
        if count not in self._tables:
            self._tables[count] = np.empty((len(self.fixes), count, transitions.COLUMNS))
            self._filled[count] = np.full(model.timescales.shape, np.nan)
        table = self._tables[count]
        stale = (self._filled[count] != model.timescales) & active[:, None]
        due = stale[:, MEMORY] | stale[:, RESPONSE]
        if not stale.any():
            return table
        transitions.fill_background(
            self.steps, self.haste, self.offsets, model.timescales, due, table
        )
        for part in range(FAST + 1, count):
            which = min(part, TIDAL_MEMORY)
            memory, due = model.timescales[:, which].copy(), stale[:, which].copy()
            if due.any():
                transitions.fill(
                    self.steps, self.turns(part), self.offsets, part, memory, due, table
                )
        self._filled[count][active] = model.timescales[active]
        return table

    def turns(self, part: int) -> Floats:
        """The frequency of a part in each interval, anticlockwise."""
        if part == TURNING:
            return -self.coriolis
        return np.full(len(self.coriolis), [0, 0, 0, -M2, M2][part], dtype=float)
