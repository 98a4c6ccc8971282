"""Read the ``cutoff`` option along one axis."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from xsmooth.core.status import warn
from xsmooth.labels import options, units
from xsmooth.methods._series import Subject


def read_cutoff(subject: Subject, cutoff: Any) -> float | xr.Variable:
    """The cutoff in the units of the axis: one number, or one for each series."""
    axis, layout = subject.axis, subject.sampling.layout
    if isinstance(cutoff, Mapping):
        if len(cutoff) != 1 or not cutoff.keys() <= {axis.name, layout.dim}:
            raise ValueError(
                f"cutoff names {options.listed(cutoff)}, but the axis is {axis.name!r}"
            )
        (cutoff,) = cutoff.values()
    if isinstance(cutoff, xr.DataArray):
        if cutoff.dtype.kind == "m":
            cutoff = (cutoff / np.timedelta64(1, "s")).assign_attrs(units="s")
        options.positive_field("cutoff", cutoff, or_zero=True)
        return subject.per_series("cutoff", cutoff, axis.units)
    length = axis.length("cutoff", cutoff, bare_seconds=True)
    if axis.is_time and units.amount(cutoff) is None:
        _check_seconds(subject, cutoff, length)
    return length


def _check_seconds(subject: Subject, cutoff: Any, seconds: float) -> None:
    """Catch ``cutoff=30`` meant as days, which as seconds would smooth nothing."""
    if subject.axis.variable.chunks is not None:  # The steps are not to be read yet.
        if subject.axis.stored_unit is None:
            warn(f'cutoff={cutoff!r} has no unit, so it means seconds; give one, as in "{cutoff}D"')
        return
    steps = np.abs(np.diff(subject.axis.numbers().ravel()))
    steps = steps[steps > 0]
    if steps.size and seconds < 0.1 * steps.min():
        raise ValueError(
            f"cutoff={cutoff!r} means {seconds:g} seconds, but the samples are at least "
            f'{steps.min():g} seconds apart; give a unit, as in "{cutoff}D"'
        )
