"""Normal equations on a lattice, whose band is too wide for rotations and suits LAPACK."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from xsmooth.core.numerics.arrays import Floats, Ints
from xsmooth.core.numerics.jit import kernel

_BLOCK = 128


class Probes(NamedTuple):
    """Sparse rows of equal length."""

    columns: Ints
    values: Floats

    def times(self, solution: Floats) -> Floats:
        return np.einsum("ij,ij->i", self.values, solution[self.columns])


class Band:
    """A positive-definite matrix: first summed, then factorised in place as ``U' U``."""

    def __init__(self, size: int, width: int) -> None:
        self._rows = np.zeros((size, width + 1))
        """Each row of the upper triangle, from the diagonal on."""

    def add_squares(self, probes: Probes, weights: Floats) -> None:
        """Add the weighted outer product of each probe with itself."""
        _add_squares(self._rows, probes, weights)

    def add_blocks(self, columns: Ints, blocks: Floats, kinds: Ints, weights: Floats) -> None:
        """Add, at each set of columns, the weighted block of its kind."""
        _add_blocks(self._rows, columns, blocks, kinds, weights)

    def factorise(self) -> bool:
        """Return whether the matrix proved positive definite."""
        factor, failed = lapack.dpbtrf(self._rows.T, lower=True, overwrite_ab=True)
        self._rows = factor.T
        return not failed

    def solve(self, load: Floats) -> Floats:
        return lapack.dpbtrs(self._rows.T, load, lower=True)[0]

    def colour(self, white: Floats) -> Floats:
        """Give columns of white noise the inverse of the matrix as their covariance."""
        return lapack.dtbtrs(self._rows.T, white, uplo="L", trans="T")[0]

    def variances(self, probes: Probes) -> Floats:
        """``probe @ inverse @ probe`` for each, by Takahashi's recursion on a moving window."""
        size, width = len(self._rows), self._rows.shape[1] - 1
        blocks = probes.columns.min(axis=1) // _BLOCK
        order = np.argsort(blocks)
        bounds = np.searchsorted(blocks[order], np.arange(size // _BLOCK + 2))
        result, windows = np.empty(len(order)), np.zeros((2, width + _BLOCK, width + _BLOCK))
        for block in range((size - 1) // _BLOCK, -1, -1):
            window, later = windows[block % 2], windows[1 - block % 2, :width, :width]
            self._extend(later, block * _BLOCK, window)
            chosen = order[bounds[block] : bounds[block + 1]]
            _quadratic_forms(window, block * _BLOCK, probes, chosen, result)
        return result

    def _extend(self, later: Floats, start: int, window: Floats) -> None:
        """Put a block of rows and columns before the `later` part of the inverse."""
        rows = self._rows[start : start + _BLOCK]
        count, span = len(rows), len(rows) + len(later)
        # Reading rows back one place shorter than they were stored shifts each onto its diagonal.
        panel = np.pad(rows, ((0, 0), (0, count))).ravel()[: count * span].reshape(count, span)
        inverse = lapack.dtrtri(panel[:, :count])[0]
        regression = inverse @ panel[:, count:]
        cross = -regression @ later
        window[:count, :count] = inverse @ inverse.T - cross @ regression.T
        window[:count, count:span], window[count:span, :count] = cross, cross.T
        window[count:span, count:span] = later


@kernel
def _add_squares(rows: Floats, probes: Probes, weights: Floats) -> None:
    columns, values = probes
    for item in range(len(weights)):
        for j in range(columns.shape[1]):
            row, scaled = columns[item, j], weights[item] * values[item, j]
            for k in range(columns.shape[1]):
                if columns[item, k] >= row:
                    rows[row, columns[item, k] - row] += scaled * values[item, k]


@kernel
def _add_blocks(rows: Floats, columns: Ints, blocks: Floats, kinds: Ints, weights: Floats) -> None:
    for item in range(len(weights)):
        for j in range(columns.shape[1]):
            row = columns[item, j]
            for k in range(columns.shape[1]):
                if columns[item, k] >= row:
                    rows[row, columns[item, k] - row] += weights[item] * blocks[kinds[item], j, k]


@kernel
def _quadratic_forms(
    window: Floats, start: int, probes: Probes, chosen: Ints, result: Floats
) -> None:
    columns, values = probes
    for item in chosen:
        total = 0.0
        for j in range(columns.shape[1]):
            for k in range(columns.shape[1]):
                entry = window[columns[item, j] - start, columns[item, k] - start]
                total += values[item, j] * values[item, k] * entry
        result[item] = total
