"""The smoothing spline as a method: set up, choose, solve, report."""

from dataclasses import dataclass, replace

import numpy as np

from xsmooth.core.arrays import Floats
from xsmooth.core.series.batch import Batch
from xsmooth.core.series.method import Fit, Method
from xsmooth.core.spline import report
from xsmooth.core.spline.choice import pooled_smoothing
from xsmooth.core.spline.ruler import smoothing_for_cutoff
from xsmooth.core.spline.setup import Options, Setup
from xsmooth.core.status import Status


@dataclass(frozen=True)
class Spline(Options, Method):
    """Fits each series with its own smoothing, or if `shared` with one for all."""

    shared: bool = False
    shared_at_bound: bool = False

    @property
    def is_linear(self) -> bool:
        fixed = self.smoothing is not None or self.cutoff is not None
        return fixed and not self.robust and self.noise.is_normal

    @property
    def surveys(self) -> int:
        return int(self.shared)

    def survey(self, batch: Batch) -> Floats:
        assert self.select is not None
        setup = Setup.of(self, batch, np.full(len(batch), np.nan))
        return setup.chooser.survey(self.select, setup.ruler.smoothing_unit(self.order))

    def informed(self, total: Floats) -> Method:
        smoothing, at_bound = pooled_smoothing(total)
        return replace(self, smoothing=smoothing, shared=False, shared_at_bound=at_bound)

    def fit(self, batch: Batch, *, full: bool) -> Fit:
        smoothing = self._given_smoothing(batch)
        setup = Setup.of(self, batch, smoothing)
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
        smoothing, cutoff = (
            np.full(len(batch), batch.parameters.get(name, default), dtype=float)
            for name, default in (("smoothing", self.smoothing), ("cutoff", self.cutoff))
        )
        if not np.isnan(cutoff).all():
            smoothing = smoothing_for_cutoff(
                np.where(cutoff > 0, cutoff, 1), batch.points, self.order
            )
            smoothing = np.where(cutoff > 0, smoothing, cutoff)
        return np.where(smoothing >= 0, smoothing, np.nan)
