"""``.smooth`` on DataArray, Dataset and DataTree. It only forwards to the functions."""

import functools
from collections.abc import Callable
from typing import Any, Concatenate, ParamSpec

import xarray as xr

from xsmooth.methods.dct import dct
from xsmooth.methods.dispatch import dispatch
from xsmooth.methods.flags import flag_positions, flag_spikes
from xsmooth.methods.kriging import kriging
from xsmooth.methods.lowpass import lowpass
from xsmooth.methods.spline import spline
from xsmooth.methods.structure_function import structure_function
from xsmooth.methods.track import track

Options = ParamSpec("Options")


def _forward(
    function: Callable[Concatenate[Any, Options], Any],
) -> Callable[Concatenate["SmoothAccessor", Options], Any]:
    @functools.wraps(function)
    def method(self: "SmoothAccessor", /, *args: Options.args, **options: Options.kwargs) -> Any:
        return function(self._obj, *args, **options)

    return method


@xr.register_dataarray_accessor("smooth")
@xr.register_dataset_accessor("smooth")
@xr.register_datatree_accessor("smooth")
class SmoothAccessor:
    """Smooth, fill and differentiate. Call it, or one of its methods."""

    def __init__(self, obj: xr.DataArray | xr.Dataset | xr.DataTree) -> None:
        self._obj = obj

    __call__ = _forward(dispatch)
    spline = _forward(spline)
    kriging = _forward(kriging)
    lowpass = _forward(lowpass)
    dct = _forward(dct)
    track = _forward(track)
    flag_positions = _forward(flag_positions)
    flag_spikes = _forward(flag_spikes)
    structure_function = _forward(structure_function)
