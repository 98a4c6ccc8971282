"""Structure functions, for the ``model`` option of `xsmooth.kriging` and `xsmooth.track`.

A structure function is half the mean squared difference between error-free values a lag apart
(Hansen and Poulain 1996). On dates, lags are in days; otherwise in the units of the coordinate.
A parameter may be a number, a DataArray with one for each series, or None to have it fitted.
A model can be called on lags.
"""

from xsmooth.structure._cycle import Cycle
from xsmooth.structure._fitting import fit
from xsmooth.structure._matern import TERM as TERM
from xsmooth.structure._matern import Exponential, Matern
from xsmooth.structure._matern import Sum as Sum
from xsmooth.structure._motion import Motion
from xsmooth.structure._power import Power, Taylor
from xsmooth.structure._presets import preset

__all__ = ["Cycle", "Exponential", "Matern", "Motion", "Power", "Taylor", "fit", "preset"]
