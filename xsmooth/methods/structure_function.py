"""The empirical structure function."""

from numpy.typing import ArrayLike

from xsmooth.cf.aliases import Divider, Length, Names, Same
from xsmooth.pipelines.options import Placement, Request
from xsmooth.pipelines.variogram import variogram


def structure_function(
    obj: Same,
    dim: Names = None,
    *,
    bins: Length | ArrayLike | None = None,
    by: Divider | None = None,
    variables: Names = None,
    progress: bool = False,
) -> Same:
    """Half the mean squared difference of samples, by their lag (Hansen and Poulain 1996, eq. 3.4).

    Pairs are formed within each series, and pooled over all of them. The result includes the
    variance of the noise (eq. 4.1). A longitude is unwrapped first, and directions differ by at
    most half a turn.

    Parameters
    ----------
    obj
        A DataArray, Dataset or DataTree. Dask arrays stay lazy.
    dim
        One axis, as for `spline`; or several in like units, as for `kriging`, which gives the
        variogram against distance. On the sphere that is along a great circle, in km. Where a map
        has over 2,000 points, its longer lags come from a sample of them.
    by, variables, progress
        As for `spline`.
    bins
        The edges of the bins, as durations or numbers, which on dates are days; a bin holds its
        lower edge. Or a width (``"1h"``, a float), for 40 bins centred on its multiples. Or how
        many bins, of the default width: the paper's 6 hours on dates, else the median step.
        Over several axes, a count divides half the greatest distance; on the sphere, give lengths
        such as ``"500km"``, since plain numbers are degrees of arc.

    Returns
    -------
    DataArray, Dataset or DataTree
        Along ``lag``, the centres of the bins, with NaN in empty ones. The coordinates ``pairs``
        and ``mean_lag`` describe the pairs in each. Several variables each have ``NAME_pairs``, and
        ``pairs`` is the least of those.

    References
    ----------
    - Hansen and Poulain (1996), doi:10.1175/1520-0426(1996)013<0900:QCAIOW>2.0.CO;2

    Examples
    --------
    >>> import xarray as xr, xsmooth as xs
    >>> line = xr.DataArray([0.0, 2.0, 4.0, 6.0], {"t": [0, 1, 2, 3]})
    >>> found = line.smooth.structure_function("t", bins=3)
    >>> found.values, found.pairs.values
    (array([ 2.,  8., 18.]), array([3, 2, 1]))
    """
    return variogram(obj, dim, bins, Placement(by), Request(variables, progress=progress))
