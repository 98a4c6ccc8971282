"""From the arrays of a map or a stack, as they came, to distinct points."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from xsmooth.core.numerics.arrays import Bools, Floats, Ints
from xsmooth.core.numerics.values import LATITUDE_LIMIT, LONGITUDE_LIMIT, is_invalid
from xsmooth.core.space.geometry import Frame
from xsmooth.core.space.points import Points, group

_ROUNDING = 2.0**-22
"""Two steps of float32."""


@dataclass(frozen=True)
class Cells:
    """A row for each, whether it holds data or is only a target."""

    shape: tuple[int, ...]
    positions: Floats
    covariates: Floats
    values: np.ndarray
    sigma: Floats
    inside: Bools
    """Within the mask, and with a position and all covariates."""
    invalid: Bools

    @classmethod
    def of(cls, frame: Frame, arrays: Mapping[str, Any], covariates: int) -> "Cells":
        """`arrays` broadcast: x0, x1, ..., c0, c1, ..., and perhaps values, sigma and mask."""
        shape = np.broadcast_shapes(*(np.shape(each) for each in arrays.values()))

        def column(name: str, default: float = np.nan) -> np.ndarray:
            return np.broadcast_to(arrays.get(name, default), shape).ravel()

        def columns(prefix: str, count: int) -> Floats:
            table = np.empty((int(np.prod(shape)), count))
            for k in range(count):
                table[:, k] = column(f"{prefix}{k}")
            return table

        positions, known = columns("x", frame.axes), columns("c", covariates)
        values, mask = column("values"), column("mask", 1.0)
        sigma = column("sigma", 1.0).astype(float)
        is_wrong = _misplaced(frame, positions) | is_invalid(known).any(axis=1)
        inside = np.isfinite(np.hstack([positions, known])).all(axis=1) & ~is_wrong
        is_masked = (mask == 0) | np.isnan(mask) | is_invalid(mask)
        is_spoiled = is_wrong | is_invalid(sigma) | (sigma < 0)
        invalid = is_invalid(values) | (np.isfinite(values) & is_spoiled)
        inside &= ~is_masked
        usable = inside & ~invalid & np.isfinite(values) & np.isfinite(sigma)
        values = np.where(usable, values, np.nan)
        return cls(shape, positions, known, values, sigma, inside, invalid & ~is_masked)

    @cached_property
    def usable(self) -> Bools:
        return np.isfinite(self.values)

    def without(self, rejected: Bools) -> "Cells":
        return replace(self, values=np.where(rejected, np.nan, self.values))

    def followed_by(self, others: "Cells") -> "Cells":
        names = "positions", "covariates", "values", "sigma", "inside", "invalid"
        joined = {k: np.concatenate([getattr(self, k), getattr(others, k)]) for k in names}
        return replace(self, shape=(len(joined["values"]),), **joined)

    @cached_property
    def scales(self) -> tuple[Floats, Floats]:
        """The mean and the standard deviation of each covariate."""
        known = self.covariates[self.usable]
        if not len(known):
            known = np.zeros((1, known.shape[1]))
        return known.mean(axis=0), np.where(np.ptp(known, axis=0) > 0, known.std(axis=0), np.inf)

    def design(self, rows: Ints) -> Floats:
        """A column of ones, then the covariates of these cells in standard deviations."""
        mean, scale = self.scales
        return np.column_stack([np.ones(len(rows)), (self.covariates[rows] - mean) / scale])

    def points(self, frame: Frame) -> tuple[Points, Ints]:
        """Cells at one place become one point, with their weighted mean. Also each cell's point.

        Points are sorted by their positions, so nothing depends on how the cells were stored.
        """
        rows = np.flatnonzero(self.inside)
        positions = frame.canonical(self.positions[rows])
        firsts, own = group(np.hstack([self.covariates[rows], _rounded(frame, positions)]))
        index, known = np.full(len(self.inside), -1), self.usable[rows]
        index[rows] = own
        values, variances, repeats = _merged(
            own[known],
            self.values[rows[known]].astype(float),
            self.sigma[rows[known]] ** 2,
            len(firsts),
        )
        keys, is_known = np.empty(len(firsts)), np.isfinite(values)
        for seed, chosen in enumerate([is_known, ~is_known]):
            keys[chosen] = np.random.default_rng(seed).random(np.count_nonzero(chosen))
        places, design = frame.places(positions[firsts]), self.design(rows[firsts])
        amplitudes = np.ones(len(firsts))
        return Points(frame, places, values, variances, design, keys, amplitudes, repeats), index


def _misplaced(frame: Frame, positions: Floats) -> Bools:
    """Undeclared fills, and positions off the globe."""
    limits = [LONGITUDE_LIMIT, LATITUDE_LIMIT] * frame.is_sphere + [None] * frame.axes
    return np.any([is_invalid(*each) for each in zip(positions.T, limits, strict=False)], axis=0)


def _rounded(frame: Frame, positions: Floats) -> Floats:
    """With one value for the coordinates in space that differ only as float32 and float64 do."""
    result = positions.copy()
    for column in result.T[: frame.axes - frame.has_time] if len(result) else ():
        values, ranks = np.unique(column, return_inverse=True)
        slack = min(_ROUNDING * abs(values).max(), 1e-2 * np.ptp(values) / len(values))
        is_new = np.diff(values, prepend=-np.inf) > slack
        column[:] = values[is_new][np.cumsum(is_new) - 1][ranks]
    return result


def _merged(
    own: Ints, values: Floats, variances: Floats, count: int
) -> tuple[Floats, Floats, tuple[float, float]]:
    """The means, their variances, and `Points.repeats`. Exact copies say nothing of the noise."""
    least = 1e-30 * (variances.max(initial=0) or 1.0)
    weights, some = 1 / np.maximum(variances, least), np.full(count, np.nan)
    some[own] = values
    precision = np.bincount(own, weights, count)
    precision[precision == 0] = 1.0
    means = some + np.bincount(own, weights * (values - some[own]), count) / precision
    squares = np.bincount(own, weights * (values - means[own]) ** 2, count)
    dof = np.sum(np.bincount(own, minlength=count)[squares > 0] - 1)
    return means, 1 / precision, (float(dof), float(squares.sum()))
