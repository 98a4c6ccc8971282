"""Notice a column, under any name, that tells apart the tracks of what was taken for one."""

import numpy as np
import xarray as xr

from xsmooth.cf import identifiers, roles
from xsmooth.cf.axes import Axis
from xsmooth.cf.positions import Positions
from xsmooth.core import geodesy
from xsmooth.core.series import mixing
from xsmooth.core.status import warn
from xsmooth.core.values import is_invalid


def warn_of_fleet(ds: xr.Dataset, positions: Positions, axis: Axis) -> None:
    """Only a table in memory is looked at."""
    own = [array.variable for array in positions.arrays]
    if any(each.chunks or each.dims != axis.variable.dims for each in (*own, axis.variable)):
        return
    spent = {axis.name, *(array.name for array in positions.arrays)}
    columns = [
        name
        for name, each in ds.variables.items()
        if name not in spent and each.dims == axis.variable.dims and each.chunks is None
        if each.dtype.kind not in "fcmMb" or roles.simplified(name).endswith("id")
        if not roles.is_flag(name, each)
    ]
    if not columns:
        return
    time, xy = axis.numbers(), np.column_stack([each.values for each in own])
    known = np.flatnonzero(np.isfinite(time + xy.sum(axis=1)) & ~is_invalid(xy).any(axis=1))
    order = known[np.argsort(time[known], kind="stable")]
    xy = xy[order] * positions.scales
    places = geodesy.geocentric(*xy.T) if positions.is_geographic else xy
    for name in columns:
        if mixing.separates(identifiers.factorised(ds.variables[name])[0][order], places):
            warn(
                f"the rows were taken as one track, but {name!r} seems to tell several apart; "
                f"give by={name!r}"
            )
            return
