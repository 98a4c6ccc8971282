"""Smooth, fill and differentiate noisy observations in xarray.

Importing the package adds ``.smooth`` to DataArray, Dataset and DataTree. The names in ``__all__``
are the whole public interface.
"""

from importlib.metadata import version as _version

from xsmooth import accessor as _accessor  # noqa: F401  (registers .smooth)
from xsmooth import noise, plot, structure, synthetic
from xsmooth.core.status import Status
from xsmooth.methods.dct import dct
from xsmooth.methods.flags import flag_positions, flag_spikes
from xsmooth.methods.kriging import kriging
from xsmooth.methods.lowpass import lowpass
from xsmooth.methods.spline import spline
from xsmooth.methods.structure_function import structure_function
from xsmooth.methods.track import track

__version__ = _version("xsmooth")

__all__ = [
    "Status",
    "dct",
    "flag_positions",
    "flag_spikes",
    "kriging",
    "lowpass",
    "noise",
    "plot",
    "spline",
    "structure",
    "structure_function",
    "synthetic",
    "track",
]
