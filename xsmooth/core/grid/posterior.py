"""The uncertainty of a fit, with the penalty read as a Gaussian prior."""

from dataclasses import dataclass

import numpy as np

from xsmooth.core.arrays import Floats
from xsmooth.core.grid.postprocessing import Postprocessing
from xsmooth.core.grid.spectral import Spectral
from xsmooth.core.grid.system import GridSystem

_DRAWS = 50
"""A standard deviation from this many is good to 10%."""


@dataclass(frozen=True)
class GridPosterior:
    """The error of the fit that `system` makes, or of the derivative that is then taken."""

    system: GridSystem
    postprocessing: Postprocessing
    scale: Floats
    """Of the noise, at each node or at all; NaN where there is no fit."""

    def draw(self, rng: np.random.Generator, tolerance: float = 1e-3) -> Floats:
        system, domain = self.system, self.system.domain
        weight = np.mean(system.weights * domain.mass)
        error = system.draw(rng, tolerance / np.sqrt(weight + system.penalty.smoothing**0.5))
        return self.postprocessing.differentiate(domain.grid, domain.scatter(error * self.scale))

    def deviation(self) -> Floats:
        """Return the standard deviation: exact if the solver knows it, else from seeded draws."""
        system, domain = self.system, self.system.domain
        if not any(self.postprocessing.derivatives) and system.inverse_diagonal is not None:
            return domain.scatter(np.sqrt(system.inverse_diagonal / domain.mass) * self.scale)
        rng = np.random.default_rng(0)
        variance = np.zeros(domain.grid.shape)
        for _ in range(_DRAWS):
            variance += self.draw(rng, 0.05) ** 2 / _DRAWS
        if isinstance(system.solver, Spectral) and system.solver.is_exact:
            rings = tuple(k for k, axis in enumerate(domain.grid.axes) if axis.periodic)
            variance[...] = np.mean(variance, rings, keepdims=True)
        # Too few cells for a derivative give 0 in every draw, which is not certainty.
        return np.sqrt(np.where((variance == 0) & np.any(self.scale > 0), np.nan, variance))
