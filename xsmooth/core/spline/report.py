"""What a solved spline says about its noise, its samples and itself."""

from functools import partial

import numpy as np
from scipy import special

from xsmooth.core import ragged
from xsmooth.core.arrays import Bools, Floats
from xsmooth.core.distribution import OUTLIER_CHANCE, residual_variance
from xsmooth.core.series.scaling import cutoff_for_smoothing, smoothing_for_cutoff
from xsmooth.core.spline.curve import Splines
from xsmooth.core.spline.problem import SplineSolution
from xsmooth.core.spline.screen import UNKNOWN_SHAPE
from xsmooth.core.spline.setup import SplineSetup

_ROUNDING = 1e-12
"""Residuals this much smaller than the values are no evidence of anything."""


def noise_level(setup: SplineSetup, solution: SplineSolution) -> Floats:
    """The error of a sample of weight 1, for standard errors: known, or from the residuals."""
    batch, chooser, shape = solution.problem.batch, setup.chooser, setup.options.noise.shape
    if chooser.scale is not None:
        # Reweighting gains on heavy tails only where many samples are averaged.
        least = shape.inverse_information(batch.dimensions)
        return chooser.scale * np.sqrt(least + (shape.variance - least) / solution.n_eff)
    residual_dof = batch.dimensions * batch.totals(1 - solution.leverages)
    return np.sqrt(residual_variance(batch.totals(solution.misfits), residual_dof))


def verdicts(setup: SplineSetup, solution: SplineSolution) -> tuple[Floats, Bools]:
    """The factor on each sample's weight, and whether it is an outlier."""
    chooser, batch = setup.chooser, solution.problem.batch
    if chooser.scale is not None:
        shape, q = setup.options.noise.shape, chooser.standardised(solution)
    else:
        shape = UNKNOWN_SHAPE if setup.options.robust else setup.options.noise.shape
        rounding = _ROUNDING**2 * ragged.means(np.square(setup.kept.y).sum(axis=1), batch.offsets)
        variance = noise_level(setup, solution) ** 2 + rounding + np.finfo(float).tiny
        q = shape.variance * solution.misfits / batch.repeat(variance)
    weights, outliers = np.zeros(len(setup.keep)), ~setup.keep
    weights[setup.keep] = solution.problem.weights / chooser.precision
    outliers[setup.keep] = q > shape.limit(OUTLIER_CHANCE, batch.dimensions)
    return weights, outliers


def diagnostics(setup: SplineSetup, splines: Splines, smoothing: Floats) -> dict[str, Floats]:
    options, scale, n_eff = setup.options, setup.chooser.scale, splines.solution.n_eff
    step = setup.scaling.unit * setup.scaling.length / np.maximum(setup.kept.counts - 1, 1)
    halving = partial(smoothing_for_cutoff, points=setup.whole.points, order=options.order)
    found = {
        "smoothing": smoothing,
        "cutoff": cutoff_for_smoothing(smoothing, halving, 2 * options.order),
        "n_eff": n_eff,
        "nyquist": 1 / (2 * n_eff * step),
        "noise": noise_level(setup, splines.solution) if scale is None else scale,
    }
    if options.select == "full-tension":
        found["outlier_fraction"], found["outlier_scale"] = _outlier_model(setup, splines)
    return found


def _outlier_model(setup: SplineSetup, splines: Splines) -> tuple[Floats, Floats]:
    """Estimated from all residuals, those of the rejected samples too."""
    residuals = setup.whole.y - splines.at(setup.whole.points).values(0)
    fraction, scale = setup.chooser.outliers_among(setup.whole, residuals)
    assert setup.chooser.scale is not None
    return fraction, np.where(fraction > 0, scale * setup.chooser.scale, np.nan)


def widened(sigma: Floats, solution: SplineSolution) -> Floats:
    """Allow for the error of a noise level that was estimated together with the smoothing.

    Near interpolation few degrees of freedom are left for it, so 1.96 standard errors are made to
    span Student's 95% interval.
    """
    batch = solution.problem.batch
    dof = batch.dimensions * batch.counts * (1 - 1 / solution.n_eff) ** 2
    return sigma * special.stdtrit(np.maximum(dof, 3), 0.975) / special.ndtri(0.975)
