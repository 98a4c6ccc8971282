"""The smoothing spline as a method: set up, choose, solve, report."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from xsmooth.core.arrays import Floats
from xsmooth.core.series.batch import Batch
from xsmooth.core.series.method import Fit, Method
from xsmooth.core.series.scaling import given_smoothing, smoothing_for_cutoff
from xsmooth.core.spline import report
from xsmooth.core.spline.choice import POOL
from xsmooth.core.spline.setup import SplineSettings, SplineSetup
from xsmooth.core.status import Status


@dataclass(frozen=True)
class Spline(SplineSettings, Method):
    """Fits each series with its own smoothing, or if `shared` with one for all."""

    shared: bool = False
    shared_at_bound: bool = False

    @property
    def is_linear(self) -> bool:
        fixed = self.smoothing is not None or self.cutoff is not None
        return fixed and not self.robust and self.noise.is_normal

    @property
    def pooling_passes(self) -> int:
        return int(self.shared)

    def summarise(self, batch: Batch) -> Floats:
        assert self.select is not None
        setup = SplineSetup.of(self, batch, np.full(len(batch), np.nan))
        return setup.chooser.summarise(self.select, setup.scaling.smoothing_unit(self.order))

    def pooled_from(self, total: Floats) -> Method:
        smoothing, at_bound = POOL.best(total)
        return replace(self, smoothing=smoothing, shared=False, shared_at_bound=at_bound)

    def fit(self, batch: Batch, *, full: bool) -> Fit:
        smoothing = self._given_smoothing(batch)
        setup = SplineSetup.of(self, batch, smoothing)
        was_open = np.isnan(smoothing)
        smoothing, at_bound = setup.chosen(smoothing)
        if self.knots == "reduced":
            setup = setup.reduced(smoothing)
        solution, converged = setup.solve(smoothing)

        status = Status.AT_BOUND * (at_bound | (self.shared_at_bound & setup.chooser.has_choice))
        status |= Status.NOT_CONVERGED * ~converged
        status |= Status.TOO_FEW_POINTS * ~setup.chooser.has_choice
        sigma = report.noise_level(setup, solution) if full else np.full(len(batch), np.nan)
        if full and not self.noise.is_known(batch):
            sigma = np.where(was_open, report.widened(sigma, solution), sigma)
        splines = setup.splines(solution, sigma)
        if not (full or self.robust):
            return Fit(splines.at, status)
        diagnostics = report.diagnostics(setup, splines, smoothing) if full else {}
        return Fit(splines.at, status, diagnostics, *report.verdicts(setup, solution))

    def _given_smoothing(self, batch: Batch) -> Floats:
        """In the units of the axis; NaN where it is to be chosen."""
        halving = partial(smoothing_for_cutoff, points=batch.points, order=self.order)
        cutoff = batch.parameter("cutoff", self.cutoff)
        return given_smoothing(batch.parameter("smoothing", self.smoothing), cutoff, halving)
