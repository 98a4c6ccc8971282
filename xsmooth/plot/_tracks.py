"""Tracks on a map."""

from collections.abc import Hashable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xsmooth.cf import units
from xsmooth.cf.aliases import Divider
from xsmooth.cf.layouts import find_layout
from xsmooth.cf.positions import Positions, TrackNames, find_positions, find_time
from xsmooth.core import geodesy, ragged
from xsmooth.core.arrays import Floats, Ints
from xsmooth.core.geodesy import METRES_PER_DEGREE
from xsmooth.core.values import LATITUDE_LIMIT, LONGITUDE_LIMIT, is_invalid
from xsmooth.plot._common import BAND, DATA, FIT, OUTLIERS, label, new_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_ELLIPSES = 5000
_RADIUS_95 = 2.448
"""In standard errors: the circle that holds 95% of a normal distribution in two directions."""


class _Columns(NamedTuple):
    """Any layout as flat columns, track by track and in order of time."""

    positions: Positions
    track: Ints
    x: Floats
    y: Floats
    others: dict[str, NDArray[Any]]


def tracks(
    raw: xr.Dataset,
    result: xr.Dataset,
    *,
    lon: Hashable | None = None,
    lat: Hashable | None = None,
    time: Hashable | None = None,
    x: Hashable | None = None,
    y: Hashable | None = None,
    by: Divider | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw fixes and smoothed tracks; for a ``full`` result also 95% circles and the outliers.

    The view is set by the smoothed tracks, so the wildest outliers may lie outside it.

    Parameters
    ----------
    raw, result
        What `xsmooth.track` was given, and what it returned, in any layout.
    lon, lat, time, x, y, by
        The names that `xsmooth.track` was given, if any.
    ax
        The matplotlib axes to draw on.

    Examples
    --------
    >>> import xsmooth as xs
    >>> ds = xs.synthetic.drifters(1)
    >>> xs.plot.tracks(ds, ds.smooth.track(full=True)).get_xlabel()
    'longitude [degrees_east]'
    """
    names = TrackNames(lon, lat, time, x, y)
    fixes = _table(raw, names, by)
    is_resampled = "rowsize" in result and "rowsize" not in raw
    fit = _table(result, names, None if is_resampled or not isinstance(by, str) else by)
    if fit.positions.is_geographic:
        fixes, fit = (each._replace(x=_recentred(each.x, fit.x)) for each in (fixes, fit))
    ax = ax or new_axes(size=(7, 6))

    flagged = fit.others.get("outlier", np.zeros(len(fixes.x))).astype(bool)
    ax.plot(fixes.x[~flagged], fixes.y[~flagged], **DATA)
    if flagged.any():
        ax.plot(fixes.x[flagged], fixes.y[flagged], **OUTLIERS)
    jumps = fit.positions.is_geographic & (np.abs(np.diff(fit.x)) > 180)
    breaks = 1 + np.flatnonzero((np.diff(fit.track) != 0) | jumps)
    ax.plot(np.insert(fit.x, breaks, np.nan), np.insert(fit.y, breaks, np.nan), **FIT)
    if "stderr_east" in fit.others:
        _draw_errors(ax, fit)
    _set_view(ax, fit)
    ax.legend(loc="best")
    return ax


def _table(ds: xr.Dataset, names: TrackNames, by: Any) -> _Columns:
    positions = find_positions(ds, names)
    layout = find_layout(ds, find_time(ds, positions, names.time), by)
    sizes = positions.first.transpose(..., layout.dim).sizes

    def flat(variable: xr.Variable) -> NDArray[Any]:
        return layout.grouped(variable.to_base_variable().set_dims(sizes)).values.ravel()

    counts = np.tile(layout.counts, positions.first.size // max(sizes[layout.dim], 1))
    track = ragged.owners(ragged.offsets_of(counts))
    order = np.lexsort((flat(layout.axis.variable), track))
    x, y = (flat(array.variable)[order] for array in positions.arrays)
    if positions.is_geographic and positions.scales != (1, 1):
        x, y = x * positions.scales[0], y * positions.scales[1]
        first, second = (array.assign_attrs(units="degrees") for array in positions.arrays)
        positions = replace(positions, first=first, second=second)
    limits = (LONGITUDE_LIMIT, LATITUDE_LIMIT) if positions.is_geographic else (None, None)
    invalid = is_invalid(x, limits[0]) | is_invalid(y, limits[1])
    wanted = {"outlier", "stderr_east", "stderr_north"} & ds.keys()
    others = {name: flat(ds[name].variable)[order] for name in wanted}
    return _Columns(
        positions, track, np.where(invalid, np.nan, x), np.where(invalid, np.nan, y), others
    )


def _recentred(lon: Floats, fitted: Floats) -> Floats:
    """Longitudes within 180° of the tracks' middle, so that no seam cuts through them."""
    middle = np.degrees(np.angle(np.nansum(np.exp(1j * np.radians(fitted)))))
    return middle + geodesy.wrapped(lon - middle, from_zero=False)


def _draw_errors(ax: Any, fit: _Columns) -> None:
    from matplotlib.collections import EllipseCollection

    shown = slice(None, None, 1 + len(fit.x) // _MOST_ELLIPSES)
    east, north = (2 * _RADIUS_95 * fit.others[f"stderr_{way}"][shown] for way in ("east", "north"))
    if fit.positions.is_geographic:
        east = east / np.cos(np.radians(fit.y[shown]))
        metres = METRES_PER_DEGREE
    else:
        metres = units.conversion(fit.positions.first.attrs.get("units"), "m") or 1.0
    centres = np.stack([fit.x[shown], fit.y[shown]], axis=1)
    style = BAND | {"label": None, "offsets": centres, "offset_transform": ax.transData}
    ax.add_collection(
        EllipseCollection(east / metres, north / metres, 0, units="xy", **style), False
    )
    ax.fill([], [], **BAND)  # A collection of ellipses has no entry of its own in a legend.


def _set_view(ax: Any, fit: _Columns) -> None:
    ax.set(xlabel=label(fit.positions.first), ylabel=label(fit.positions.second))
    known = np.isfinite(fit.x)
    if not known.any():
        return
    ax.dataLim.update_from_data_xy(np.stack([fit.x[known], fit.y[known]], axis=1), ignore=True)
    ax.margins(0.08)
    latitude = np.median(fit.y[known]) if fit.positions.is_geographic else 0.0
    ax.set_aspect(1 / max(np.cos(np.radians(latitude)), 0.02), adjustable="datalim")
