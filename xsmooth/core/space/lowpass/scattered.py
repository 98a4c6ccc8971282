"""The low-pass filter on scattered points.

The field is a spline on a lattice that resolves the cutoff, so the size of the problem follows the
extent of the points in cutoffs, and not their number. The penalty is weighted by the density of the
points, which keeps the cutoff in place where that changes.
"""

import itertools
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

from xsmooth.core.numerics.arrays import Bools, Floats
from xsmooth.core.numerics.geodesy import unit_vectors
from xsmooth.core.numerics.takahashi import Probes
from xsmooth.core.numerics.values import LATITUDE_LIMIT, LONGITUDE_LIMIT, is_invalid, warn_invalid
from xsmooth.core.space.lowpass.band import Band
from xsmooth.core.space.lowpass.space import Space
from xsmooth.core.space.neighbours import Neighbours
from xsmooth.core.space.outliers import rounding_step, screen
from xsmooth.core.status import MANY, Status, overshoot_remedy, overshoots, warn_of

Results = dict[str, NDArray[Any]]

_SLAB = 1 << 23
"""The most entries of probes that are held at once."""
_TENSIONS = (1e-11, 1e-8, 1e-5)
"""A faint penalty on the slope settles what too few points leave open. The first that works."""


@dataclass(frozen=True)
class Scattered:
    """The options of `xsmooth.lowpass`. On a sphere the first two axes are in degrees."""

    cutoffs: tuple[float, ...]
    is_sphere: bool
    order: int = 2
    robust: bool = False
    directions: tuple[int, ...] = ()
    """The axis of each derivative to take; on a sphere they are per radian of arc."""
    extrapolate: bool = False
    max_distance: float | None = None
    """The furthest from a sample that a value is given, along the first axis' scale."""
    samples: int = 0
    seed: int = 0
    full: bool = False
    label: str = "the data"
    least_range: float = 0.0
    """The narrowest that the range of the values counts for, in `Status.OVERSHOOT`."""

    def run(self, targets: Floats | None, maps: Iterator[dict[str, Any]]) -> Iterator[Results]:
        """Filter maps, which have ``"values"``, perhaps ``"sigma"``, and the same coordinates.

        Those are ``"x0"``, ``"x1"`` and so on. Successive maps with equal weights share one
        factorisation.
        """
        filters, count, statuses = None, 0, []
        for given in maps:
            if filters is None:
                columns = [given[f"x{axis}"].ravel() for axis in range(len(self.cutoffs))]
                points, misplaced = self._cleaned(np.stack(columns, axis=1))
                wanted = points if targets is None else self._cleaned(targets)[0]
                located, filters = np.isfinite(points).all(axis=1), _Filters(self, points, wanted)
            y = given["values"].ravel().astype(float)
            sigma = given["sigma"].ravel().astype(float) if "sigma" in given else np.ones(len(y))
            invalid = misplaced | is_invalid(y) | is_invalid(sigma) | (sigma <= 0)
            usable = located & ~invalid & np.isfinite(y) & np.isfinite(sigma)
            results = self.blank(len(points), len(wanted))
            results["status"] |= Status.INVALID_VALUES * invalid.any()
            results["status"] |= Status.NO_DATA * (not usable.any())
            if usable.any():
                self._fill(results, filters, y, sigma, usable, "sigma" in given)
            count += int(invalid.sum())
            statuses.append(int(results["status"]))
            yield results
        warn_invalid(count, self.label)
        remedy = overshoot_remedy(["order=2"] * (self.order > 2), self.extrapolate)
        warn_of(np.array(statuses, int), self.label, "maps", remedy)

    def check(self, points: Floats) -> None:
        """Refuse now what these points would make too large."""
        points = self._cleaned(points)[0]
        if (located := np.isfinite(points).all(axis=1)).any():
            _ = self.space(points[located]).lattice

    def blank(self, points: int, targets: int) -> Results:
        """Every result of one map, as it is without data."""
        return {
            "values": np.full(targets, np.nan),
            "stderr": np.full(targets * self.full, np.nan),
            "samples": np.full((self.samples, targets), np.nan),
            "outlier": np.zeros(points, dtype=bool),
            "weight": np.full(points, np.nan),
            "n_eff": np.array(np.nan),
            "noise": np.array(np.nan),
            "n_outliers": np.array(0),
            "status": np.array(0),
        }

    def space(self, points: Floats) -> Space:
        cutoffs = np.array(self.cutoffs)
        if self.is_sphere:
            cutoffs[:2] = np.radians(cutoffs[:2])
        return Space(points, cutoffs, self.is_sphere, self.order)

    def _cleaned(self, points: Floats) -> tuple[Floats, Bools]:
        """In radians and with NaN for impossible positions, and which those were."""
        limits = [LONGITUDE_LIMIT, LATITUDE_LIMIT, None] if self.is_sphere else [None] * 3
        invalid = np.any(
            [is_invalid(x, limit) for x, limit in zip(points.T, limits, strict=False)], 0
        )
        points = np.where((invalid | ~np.isfinite(points).all(axis=1))[:, None], np.nan, points)
        if self.is_sphere:
            points[:, 0] %= 360
            points[:, :2] = np.radians(points[:, :2])
        return points, invalid

    def _outliers(self, points: Floats, y: Floats, sigma: Floats, is_known: bool) -> Bools:
        """Each axis is measured by the points' own extent along it, so no cutoff has a say."""
        order = np.lexsort([sigma, y, *points.T])  # Settles which of two equally near comes first.
        parts = np.hsplit(points[order], points.shape[1])
        if self.is_sphere:
            parts[:2] = [unit_vectors(points[order])]
        places = np.hstack(
            [x / (np.sqrt(x.var(axis=0).sum() / min(x.shape[1], 2)) or 1) for x in parts]
        )
        near, outliers = Neighbours.among(places, points.shape[1]), np.empty(len(y), dtype=bool)
        noise = sigma[order] if is_known else None
        outliers[order] = screen(y[order, None], near, noise, rounding_step(y)).outliers
        return outliers

    def _fill(
        self,
        results: Results,
        filters: "_Filters",
        y: Floats,
        sigma: Floats,
        usable: Bools,
        is_known: bool,
    ) -> None:
        original = filters.originals(usable, y, sigma)
        kept = usable & (original == np.arange(len(y)))
        if self.robust or self.full:
            flags = np.zeros(len(y), dtype=bool)
            flags[kept] = self._outliers(filters.points[kept], y[kept], sigma[kept], is_known)
            results["outlier"] = flags[original]
            results["n_outliers"] += results["outlier"].sum()
        rejected = results["outlier"] & self.robust
        kept &= ~rejected
        results["weight"][usable] = ~rejected[usable]
        results["status"] |= Status.MANY_OUTLIERS * (rejected.sum() > MANY * usable.sum())
        results["status"] |= Status.TOO_FEW_POINTS * (kept.sum() <= len(self.cutoffs) + 1)

        fit, y = filters.get(kept, sigma), y[kept]
        solution = fit.solve(y - y.mean())
        mean = fit.at_targets(solution[:, None])[0] + (0 if self.directions else y.mean())
        results["values"][fit.covered] = mean
        field = fit.undifferentiated(solution) + y.mean() if self.directions else mean
        extremes = field.min(initial=np.inf), field.max(initial=-np.inf)
        is_wild = overshoots(extremes, (y.min(), y.max()), self.least_range)
        results["status"] |= Status.OVERSHOOT * is_wild
        if not (self.full or self.samples):
            return
        noise = fit.sigma_bar if is_known else fit.noise(y - y.mean(), solution)
        if self.full:
            results["stderr"][fit.covered] = noise * fit.deviation
            results["noise"][()], results["n_eff"][()] = noise, len(y) / fit.trace
        if self.samples:
            random = np.random.default_rng([self.seed, zlib.crc32(np.sort(y).tobytes())])
            white = random.standard_normal((self.samples, len(solution))).T
            results["samples"][:, fit.covered] = mean + noise * fit.at_targets(
                fit.band.colour(white)
            )


class _Filters:
    """The filters of one set of points. The latest is kept, for the next map that suits it."""

    def __init__(self, options: Scattered, points: Floats, targets: Floats) -> None:
        self._options, self.points, self._targets = options, points, targets
        self._latest: tuple[Floats, _Filter] | None = None
        order = np.lexsort(points.T)
        repeats = np.all(points[order[1:]] == points[order[:-1]], axis=1)
        self._shared = np.union1d(order[1:][repeats], order[:-1][repeats])

    def originals(self, usable: Bools, y: Floats, sigma: Floats) -> NDArray[np.int64]:
        """For each sample, the first that it is an exact copy of."""
        original, shared = np.arange(len(y)), self._shared[usable[self._shared]]
        rows = np.column_stack([self.points[shared], y[shared], sigma[shared]])
        _, first, group = np.unique(rows, axis=0, return_index=True, return_inverse=True)
        original[shared] = shared[first[group.ravel()]]
        return original

    def get(self, kept: Bools, sigma: Floats) -> "_Filter":
        key = np.where(kept, sigma, 0.0)
        if self._latest is None or not np.array_equal(key, self._latest[0]):
            space = self._options.space(self.points[kept])
            self._latest = key, _Filter(self._options, space, sigma[kept], self._targets)
        return self._latest[1]


@dataclass
class _Filter:
    """All that does not depend on the values."""

    options: Scattered
    space: Space
    sigma: Floats
    targets: Floats

    @cached_property
    def sigma_bar(self) -> float:
        """The characteristic noise of eq. 16."""
        return float(np.mean(self.sigma**-2.0) ** -0.5)

    @cached_property
    def weights(self) -> Floats:
        return (self.sigma_bar / self.sigma) ** 2

    @cached_property
    def band(self) -> Band:
        space, lattice = self.space, self.space.lattice
        cells, density = lattice.every_cell(), space.density().ravel()
        kinds, columns = cells[:, 1] * space.is_sphere, lattice.splines(cells)
        bending, stretching = space.roughness(space.order), space.roughness(1)
        for tension in _TENSIONS:
            band = Band(lattice.size, lattice.bandwidth)
            band.add_blocks(columns, bending + tension * stretching, kinds, density)
            for slab, probes in self._samples():
                band.add_squares(probes, self.weights[slab])
            if band.factorise():
                return band
            del band
        raise ValueError("noise spans too many orders of magnitude; raise its least values")

    @cached_property
    def covered(self) -> Bools:
        """The targets that are given a value."""
        covered = np.isfinite(self.targets.sum(axis=1))
        if not self.options.extrapolate:
            covered[covered] = self.space.surrounds(self.targets[covered])
        if self.options.max_distance is not None:
            covered[covered] = self._nearest(self.targets[covered]) <= self.options.max_distance
        return covered

    @cached_property
    def trace(self) -> float:
        """The trace of the filter."""
        return float(self.weights @ self._variances[0])

    @cached_property
    def deviation(self) -> Floats:
        """The posterior standard deviation at the targets, for a noise of 1."""
        return np.sqrt(np.abs(self._variances[1]))

    def solve(self, y: Floats) -> Floats:
        return self.band.solve(self._load(self.weights * y))

    def at_targets(self, solutions: Floats) -> Floats:
        """A row for each column of `solutions`."""
        result = np.empty((solutions.shape[1], np.count_nonzero(self.covered)))
        for slab, probes in self._at_targets():
            result[:, slab] = [probes.times(solution) for solution in solutions.T]
        return result

    def undifferentiated(self, solution: Floats) -> Floats:
        """The field itself at the targets."""
        return _joined(probes.times(solution) for _, probes in self._field_at_targets())

    def noise(self, y: Floats, solution: Floats) -> float:
        """The characteristic noise, from what the filter removes."""
        free = len(y) - self.trace
        misfit = self.weights @ self._residuals(y, solution) ** 2
        return float(np.sqrt(misfit / free)) if free > 1e-4 else np.nan

    @cached_property
    def _variances(self) -> list[Floats]:
        """At the samples, then at the targets if wanted. A pass is dear, so takes two slabs."""
        slabs = itertools.chain(self._samples(), self._at_targets() if self.options.full else [])
        found = []
        for _, first in slabs:
            pair = [first, *(probes for _, probes in itertools.islice(slabs, 1))]
            found.append(self.band.variances(Probes(*map(np.concatenate, zip(*pair, strict=True)))))
        return np.split(_joined(found), [len(self.sigma)])

    def _load(self, weighted: Floats) -> Floats:
        load = np.zeros(self.space.lattice.size)
        for slab, (columns, values) in self._samples():
            load += np.bincount(columns.ravel(), (values * weighted[slab, None]).ravel(), len(load))
        return load

    def _residuals(self, y: Floats, solution: Floats) -> Floats:
        return y - _joined(probes.times(solution) for _, probes in self._samples())

    def _nearest(self, targets: Floats) -> Floats:
        """The distance to the nearest sample, along the scale of the first axis."""
        space, scale = self.space, self.space.cutoffs[0] / self.space.cutoffs
        own, others = (
            np.hstack([unit_vectors(each), (each * scale)[:, 2:]])
            if space.is_sphere
            else each * scale
            for each in (space.points, targets)
        )
        distance = scipy.spatial.KDTree(own).query(others)[0]
        if space.is_sphere:
            return np.degrees(2 * np.arcsin(np.minimum(distance / 2, 1)))
        return distance

    def _samples(self) -> Iterable[tuple[slice, Probes]]:
        return self._held_samples or self._slabs(self.space.points, ())

    def _at_targets(self) -> Iterable[tuple[slice, Probes]]:
        return self._held_targets or self._slabs(
            self.targets[self.covered], self.options.directions
        )

    def _field_at_targets(self) -> Iterable[tuple[slice, Probes]]:
        return self._held_field or self._slabs(self.targets[self.covered], ())

    @cached_property
    def _held_field(self) -> list[tuple[slice, Probes]]:
        return self._held(self.targets[self.covered], ())

    @cached_property
    def _held_samples(self) -> list[tuple[slice, Probes]]:
        return self._held(self.space.points, ())

    @cached_property
    def _held_targets(self) -> list[tuple[slice, Probes]]:
        return self._held(self.targets[self.covered], self.options.directions)

    def _held(self, points: Floats, directions: tuple[int, ...]) -> list[tuple[slice, Probes]]:
        """The probes, if they are few enough to keep."""
        return list(self._slabs(points, directions)) if len(points) <= self._slab else []

    def _slabs(self, points: Floats, directions: tuple[int, ...]) -> Iterator[tuple[slice, Probes]]:
        for start in range(0, len(points), self._slab):
            slab = slice(start, start + self._slab)
            yield slab, self.space.probes(points[slab], directions)

    @property
    def _slab(self) -> int:
        return _SLAB // (self.space.lattice.degree + 1) ** len(self.space.cutoffs)


def _joined(parts: Iterable[Floats]) -> Floats:
    return np.concatenate([np.empty(0), *parts])
