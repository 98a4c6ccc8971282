"""Solve (w + P)x = b directly, on domains so small or so slender that its band is narrow."""

import weakref

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse import csgraph

from xsmooth.core.arrays import Floats, Ints
from xsmooth.core.grid.domain import Domain, remembered
from xsmooth.core.grid.penalty import Penalty
from xsmooth.core.jit import kernel

_WIDEST_BAND = 220
"""Beyond this, multigrid is faster."""
_LARGEST_BAND = 2**22
_ROUNDING = 1e-7


class Cholesky:
    """The banded factor of M(w + P), where M holds the masses."""

    def __init__(self, domain: Domain, weights: Floats, penalty: Penalty) -> None:
        polynomial = penalty.polynomial()
        self._mass = domain.mass
        self._nodes, self._ranks, width = _numbering(domain)
        self.width = width * (len(polynomial) - 1)
        band = _borrow(self, _spare_bands(domain, self.width), (domain.size, self.width + 1))
        band[:, 0] = (weights * domain.mass)[self._nodes]
        for power in np.flatnonzero(polynomial):
            columns, offsets, entries = _lower_triangle(domain, int(power))
            band[columns, offsets] += polynomial[power] * entries
        self._factor, failed = lapack.dpbtrf(band.T, lower=True, overwrite_ab=True)
        # Constants cost nothing, so solving for one shows how much rounding has taken.
        self.is_accurate = not failed and abs(self.solve(weights)[0] - 1).max() < _ROUNDING

    @staticmethod
    def suits(domain: Domain, order: int) -> bool:
        """Whether the band is narrow enough."""
        if domain.size * 32 > _LARGEST_BAND:
            return False
        width = order * _numbering(domain)[2]
        return width <= _WIDEST_BAND and width * domain.size <= _LARGEST_BAND

    def solve(
        self, load: Floats, start: Floats | None = None, tolerance: float = 0.0
    ) -> tuple[Floats, bool]:
        """Return x for the right-hand side `load`. It needs no start, and is always converged."""
        solution, _ = lapack.dpbtrs(self._factor, (load * self._mass)[self._nodes], lower=True)
        return solution[self._ranks], True

    def inverse_diagonal(self) -> Floats:
        """Return the diagonal of (w + P)⁻¹."""
        return _inverse_diagonal(np.ascontiguousarray(self._factor.T))[self._ranks] * self._mass


@remembered
def _spare_bands(domain: Domain, width: int) -> list[Floats]:
    return []


def _borrow(borrower: object, spares: list[Floats], shape: tuple[int, int]) -> Floats:
    """Lend zeros for as long as `borrower` lives. Fresh memory costs half as much as factoring it."""
    band = spares.pop() if spares else np.empty(shape)
    band.fill(0)
    weakref.finalize(borrower, spares.append, band)
    return band


@remembered
def _numbering(domain: Domain) -> tuple[Ints, Ints, int]:
    """Return the nodes in an order that keeps neighbours close, their ranks, and how close."""
    adjacency = domain.graph.adjacency
    first, second = adjacency.nonzero()
    candidates = [csgraph.reverse_cuthill_mckee(adjacency, symmetric_mode=True)]
    indices = [domain.gather(index) for index in np.indices(domain.grid.shape, sparse=True)]
    for slowest in indices:
        candidates.append(np.argsort(slowest, kind="stable"))
    rankings = [np.argsort(nodes) for nodes in candidates]
    widths = [int(abs(ranks[first] - ranks[second]).max(initial=0)) for ranks in rankings]
    best = int(np.argmin(widths))
    return candidates[best], rankings[best], widths[best]


@remembered
def _lower_triangle(domain: Domain, power: int) -> tuple[Ints, Ints, Floats]:
    """Return the columns, the distances below the diagonal and the entries of M·Lᵖᵒʷᵉʳ."""
    matrix = stiffness = domain.graph.stiffness
    for _ in range(power - 1):
        matrix = matrix @ sparse.diags_array(1 / domain.mass) @ stiffness
    entries, ranks = matrix.tocoo(), _numbering(domain)[1]
    rows, columns = ranks[entries.row], ranks[entries.col]
    lower = rows >= columns
    return columns[lower], (rows - columns)[lower], entries.data[lower]


@kernel
def _inverse_diagonal(factor: Floats) -> Floats:
    """Takahashi's recursion, on a window of the inverse whose indices wrap around."""
    size, span = factor.shape
    diagonal, window = np.empty(size), np.zeros((span, span))
    column = np.empty(span)
    for i in range(size - 1, -1, -1):
        here, below = i % span, min(span, size - i)
        for j in range(span):
            column[j] = 0.0
        for k in range(1, below):
            row, multiple = (i + k) % span, factor[i, k] / factor[i, 0]
            for j in range(span):
                column[j] -= multiple * window[row, j]
        diagonal[i] = 1 / factor[i, 0] ** 2
        for k in range(1, below):
            diagonal[i] -= factor[i, k] / factor[i, 0] * column[(i + k) % span]
        column[here] = diagonal[i]
        for j in range(span):
            window[here, j] = window[j, here] = column[j]
    return diagonal
