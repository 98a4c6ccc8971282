"""Scale the errors of kriging to those at held-out observations."""

from dataclasses import replace

import numpy as np

from xsmooth.core.numerics.arrays import Bools, Floats, Ints
from xsmooth.core.space.kriging.covariance import MaternSum
from xsmooth.core.space.kriging.likelihood import NEIGHBOURS, nearness
from xsmooth.core.space.kriging.predict import FEW, Prediction, Wanted, predict
from xsmooth.core.space.points import PointSet
from xsmooth.core.validation.calibration import HeldOut, gap_variances
from xsmooth.core.validation.holdout import Layout


def variance_factors(
    found: Prediction, points: PointSet, targets: Ints, model: MaternSum, values: Floats
) -> Floats:
    """Return a factor on the variance at each target, which is 1 where there is an observation.

    The roughness is judged from the `values` of the observations, which include their sites' means.
    """
    factors = np.ones(len(targets))
    if not (unseen := np.isnan(points.values[targets]) & (found.variances > 0)).any():
        return factors
    observed = points.observed
    noise = model.noise * observed.variances
    usual, quick = np.median(noise), Wanted(NEIGHBOURS if len(observed) > FEW else None, True)

    def trial(hidden: Bools, scored: Ints) -> HeldOut:
        shown = replace(observed, values=np.where(hidden, np.nan, observed.values))
        tried = predict(shown, scored, model, quick)
        of_field, of_noise = _split(tried.variances, usual)
        missed = tried.means - observed.values[scored]
        return HeldOut(missed**2, of_field, of_noise + noise[scored])

    of_field, of_noise = _split(found.variances[unseen], usual)
    extents = observed.frame.for_coordinates(observed.spans)
    layout = Layout(observed.places / extents, points.places[targets[unseen]] / extents)
    metric = extents[:, None] * nearness(observed, model)
    if (variances := gap_variances(layout, metric, values[None], of_field, trial)) is not None:
        factors[unseen] = (variances + of_noise) / found.variances[unseen]
    return factors


def _split(variances: Floats, noise: float) -> tuple[Floats, Floats]:
    """Return the part that is due to the field, and that which the neighbours' noise leaves."""
    share = variances / (variances + noise + 1e-300)
    return share * variances, share * noise
