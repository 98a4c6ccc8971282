"""Structure functions, for the ``model`` option of `xsmooth.kriging` and `xsmooth.track`.

A structure function is half the mean squared difference between error-free values a lag apart
(Hansen and Poulain 1996). On dates, lags are in days; otherwise in the units of the coordinate.
A parameter may be a number, a DataArray with one for each series, or None to have it fitted.
A model can be called on lags.
"""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from xsmooth.cf import checks as _checks
from xsmooth.cf import lags as _lags
from xsmooth.cf import lengths as _lengths
from xsmooth.cf.aliases import Length
from xsmooth.core.field.covariance import correlation as _correlation
from xsmooth.core.geodesy import inertial_frequency as _inertial_frequency
from xsmooth.core.kriging import empirical as _empirical
from xsmooth.core.kriging import window as _window

__all__ = ["Exponential", "Matern", "Motion", "Power", "Taylor", "fit", "preset"]

Parameter = float | xr.DataArray | None
Lags = xr.DataArray | ArrayLike
Values = xr.DataArray | NDArray[np.float64]

TERM = "term"
"""The dimension along which a full result has the terms of its model."""
_SMOOTHEST = 20.0
_POSITIONS = {
    "north-tropical": {"lat": (1.152e-2, 1.604), "lon": (1.912e-2, 1.846)},
    "equatorial": {"lat": (1.896e-2, 1.538), "lon": (5.151e-2, 1.854)},
    "south-tropical": {"lat": (0.596e-2, 1.673), "lon": (1.129e-2, 1.861)},
}
_SST = {"west-central": 0.65e-2, "northeast": 1.70e-2, "southeast": 1.20e-2}
_DIURNAL = 0.7e-2
_VARIABLES = {"longitude": "lon", "latitude": "lat", "positions": "position"}


@dataclass(frozen=True)
class Power:
    """``alpha * lag**beta + gamma * (1 - cos(2π * lag / period))``: eqs. 4.2 and 4.5.

    Parameters
    ----------
    alpha
        The power law at a lag of 1, in the squared units of the data.
    beta
        Between 0 and 2: 1 for a random walk, and near 2 for steady motion.
    gamma
        The variance of the periodic term.
    period
        A duration, or a number in the units of the lags. For tracks also ``"inertial"``, which
        follows the latitude.
    noise
        The sigma of the errors, in the units of the data, as `fit` finds it. It is no part of the
        function's value, and kriging uses it when its own ``noise`` is None.

    Examples
    --------
    >>> import xsmooth as xs
    >>> xs.structure.Power(2.0, 1.5)([0, 1, 4])
    array([ 0.,  2., 16.])
    """

    alpha: Parameter
    beta: Parameter
    gamma: Parameter = 0.0
    period: Length = "1D"
    noise: float | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        _check_sizes(alpha=self.alpha, gamma=self.gamma, noise=self.noise)
        _check_pair(alpha=self.alpha, beta=self.beta)
        _check_beta(self.beta)
        if not _lags.is_inertial(self.period):
            _lengths.check("period", self.period)

    def __call__(self, lags: Lags, *, latitude: float | None = None) -> Values:
        """The value at these lags. An inertial period needs the `latitude`."""
        lag = _read(lags, self.alpha, self.beta, self.gamma)
        if not _lags.is_inertial(self.period):
            frequency = 2 * math.pi / _lags.in_lag_units(self.period, lags)
        elif latitude is None:
            raise ValueError('period="inertial" depends on the latitude; give latitude=')
        else:
            frequency = _inertial_frequency(latitude) * _lags.DAY
        cycle = 2 * np.sin(frequency * lag / 2) ** 2
        return _window.growth(_window.POWER, self.beta, lag) * self.alpha + cycle * self.gamma


@dataclass(frozen=True)
class Motion:
    """How a platform moves, for the ``motion`` option of `xsmooth.track`.

    Its velocity is a background with a finite memory, plus damped oscillations. Each parameter is a
    number, a DataArray with one for each track, or None to have it fitted. A full result reports
    them all as ``smooth_NAME``, and given back they reproduce the fit.

    Parameters
    ----------
    speed
        The RMS speed of the background, in m/s.
    timescale
        The time in which the background forgets itself by a factor of e: a duration, or seconds.
    inertial, tidal
        The RMS speeds of the oscillations at the local Coriolis frequency and at that of the M2
        tide. 0 leaves one out.
    response
        The time that the background takes to respond to a force, which makes it smooth. At 0 its
        velocity may change abruptly.
    inertial_timescale, tidal_timescale
        The memories of the oscillations.
    tidal_rotation
        From −1 for a tide that turns clockwise, through 0 for one that does not turn, to 1.
    variability
        The RMS change, from fix to fix, in the logarithm of the roughness. 0 holds that even.
    noise, noise_dof
        The standard deviation of the errors in metres, and for a robust fit the degrees of freedom
        of their Student t, above 2. They are used when the call's own ``noise`` is None.
    noise_variability
        As `variability`, for the variance of that noise. By default a given noise is even.
    roundness
        For true Argos ellipses, which are often too thin: from 0, which leaves them, to 1, which
        widens each to the circle around it.

    Examples
    --------
    >>> import xsmooth as xs
    >>> motion = xs.structure.Motion(timescale="2D", tidal=0)
    >>> xs.synthetic.drifters(1).smooth.track(motion=motion, full=True).smooth_timescale.item()
    172800.0
    """

    speed: Parameter = None
    timescale: Length | None = None
    inertial: Parameter = None
    tidal: Parameter = None
    _: KW_ONLY
    response: Length | None = None
    inertial_timescale: Length | None = None
    tidal_timescale: Length | None = None
    tidal_rotation: Parameter = None
    variability: Parameter = None
    noise: Parameter = None
    noise_dof: Parameter = None
    noise_variability: Parameter = None
    roundness: Parameter = None

    def __post_init__(self) -> None:
        _check_sizes(inertial=self.inertial, tidal=self.tidal, variability=self.variability)
        for name in "speed", "timescale", "inertial_timescale", "tidal_timescale", "noise":
            _lengths.check(name, getattr(self, name))
        if (
            not isinstance(self.noise_dof, xr.DataArray | None)
            and _checks.number("noise_dof", self.noise_dof) <= 2
        ):
            raise ValueError(f"noise_dof={self.noise_dof!r} must be above 2")
        _check_sizes(response=_lengths.converted("response", self.response, None))
        _check_sizes(noise_variability=self.noise_variability, roundness=self.roundness)
        if not isinstance(self.roundness, xr.DataArray | None) and self.roundness > 1:
            raise ValueError(f"roundness={self.roundness!r} must lie from 0 to 1")
        rotation = self.tidal_rotation
        if (
            not isinstance(rotation, xr.DataArray | None)
            and abs(_checks.number("tidal_rotation", rotation)) > 1
        ):
            raise ValueError(f"tidal_rotation={rotation!r} must lie from -1 to 1")


@dataclass(frozen=True)
class Taylor:
    """``diffusivity * lag**2 / (lag + 2 * timescale)``: eq. 5.1.

    Motion is steady at lags below the `timescale`, which may be a duration, and diffuses beyond.

    Examples
    --------
    >>> import xsmooth as xs
    >>> float(xs.structure.Taylor(3.0, "12h")(2))
    4.0
    """

    diffusivity: Parameter
    timescale: Length | None

    def __post_init__(self) -> None:
        _check_sizes(diffusivity=self.diffusivity)
        _check_pair(diffusivity=self.diffusivity, timescale=self.timescale)
        _lengths.check("timescale", self.timescale)

    def __call__(self, lags: Lags) -> Values:
        lag = _read(lags, self.diffusivity, self.timescale)
        timescale = _lags.in_lag_units(self.timescale, lags)
        return _window.growth(_window.TAYLOR, timescale, lag) * self.diffusivity


@dataclass(frozen=True)
class Exponential:
    """``sill * (1 - exp(-lag / range))``.

    The `range`, which may be a duration, is the e-folding lag.

    Examples
    --------
    >>> import xsmooth as xs
    >>> xs.structure.Exponential(1.0, 2.0)([2, 6]).round(2)
    array([0.63, 0.95])
    """

    sill: Parameter
    range: Length | None

    def __post_init__(self) -> None:
        _check_sizes(sill=self.sill)
        _check_pair(sill=self.sill, range=self.range)
        _lengths.check("range", self.range)

    def __call__(self, lags: Lags) -> Values:
        lag, scale = _read(lags, self.sill, self.range), _lags.in_lag_units(self.range, lags)
        return _window.growth(_window.EXPONENTIAL, scale, lag) * self.sill

    def __add__(self, other: "Matern | Exponential | Sum") -> "Sum":
        return Sum.of(self) + other


@dataclass(frozen=True)
class Matern:
    """``sill * (1 - ρ(√(2ν) * lag / range))``, with Matérn's correlation ρ of smoothness ν.

    For kriging over several axes. Models add with ``+``, and parameters along a dimension ``term``
    make a sum too. On the sphere a lag is a chord, and a plain range is in degrees of arc.

    Parameters
    ----------
    sill
        The variance, in the squared units of the data.
    range
        A length; or a mapping with one for each axis, in which ``math.inf`` never decays. None fits
        one along each axis.
    smoothness
        0.5 is the `Exponential`; from 1.5 the field has a slope. None chooses 0.5, 1, 1.5 or 2.5.
    angle
        The degrees by which the first two ranges are turned, from east or x towards north or y.
        None fits it if those two are fitted, and is otherwise 0.
    noise
        As for `Power`.

    Examples
    --------
    >>> import xsmooth as xs
    >>> model = xs.structure.Matern(1.0, 2.0, 1.5) + xs.structure.Matern(0.5, 20.0)
    >>> model([0, 2, 200]).round(2)
    array([0.  , 0.56, 1.5 ])
    """

    sill: Parameter
    range: Length | Mapping[Any, Length | None] | None
    smoothness: Parameter = 0.5
    _: KW_ONLY
    angle: Parameter = None
    noise: Parameter = None

    def __post_init__(self) -> None:
        _check_sizes(sill=self.sill, noise=self.noise)
        for each in self._ranges().values():
            if not (
                isinstance(each, xr.DataArray) or (isinstance(each, float) and each == math.inf)
            ):
                _lengths.check("range", each)
            elif isinstance(each, xr.DataArray) and each.dtype.kind != "m":
                _checks.positive_field("range", each)
        if not isinstance(self.angle, xr.DataArray | None):
            _checks.number("angle", self.angle)
        order = (
            None
            if self.smoothness is None
            else _checks.positive_field("smoothness", self.smoothness)
        )
        if isinstance(order, float) and order > _SMOOTHEST:
            raise ValueError(f"smoothness={order:g} must be at most {_SMOOTHEST:g}")

    @property
    def is_open(self) -> bool:
        """Whether a parameter is left to be fitted."""
        return any(each is None for each in (self.sill, self.smoothness, *self._ranges().values()))

    def __add__(self, other: "Matern | Exponential | Sum") -> "Sum":
        return Sum.of(self) + other

    def __call__(self, lags: Lags) -> Values:
        """The value at these lags. With a range for each axis, its mean over directions."""
        if len(terms := Sum.of(self).terms) > 1:
            return Sum(terms)(lags)
        (term,) = terms
        if term.sill is not None and np.all(term.sill == 0):
            return 0 * _read(lags)
        ranges, lag = _lags.ranges_along(term._ranges(), lags), _lags.as_chords(lags)
        _read(lags, term.sill, term.smoothness, *ranges)
        order, total = float(np.asarray(term.smoothness).max()), 0 * lag
        turns = np.pi / 2 * (np.arange(8) + 0.5) / 8 if len(ranges) > 1 else [0.0]
        for turn in turns:
            inverse = np.hypot(math.cos(turn) / ranges[0], math.sin(turn) / ranges[-1])
            x = math.sqrt(2 * order) * inverse * abs(lag)
            total = total + xr.apply_ufunc(lambda x: 1 - _correlation(order, x), x)
        return total / len(turns) * term.sill

    def _ranges(self) -> dict[Hashable, Any]:
        return dict(self.range) if isinstance(self.range, Mapping) else {None: self.range}


@dataclass(frozen=True)
class Sum:
    """What adding models gives."""

    terms: tuple[Matern, ...]

    @classmethod
    def of(cls, model: "Matern | Exponential | Sum") -> "Sum":
        if isinstance(model, Sum):
            return model
        if isinstance(model, Exponential):
            return cls((Matern(model.sill, model.range),))
        if not isinstance(model, Matern):
            raise TypeError(
                f"{model!r} cannot be added to a Matern; add another, or an Exponential"
            )
        given = [model.sill, model.smoothness, model.angle, *model._ranges().values()]
        count = max(getattr(each, "sizes", {}).get(TERM, 1) for each in given)
        return cls(tuple(Matern(**_term(vars(model), k)) for k in range(count)))

    def __add__(self, other: "Matern | Exponential | Sum") -> "Sum":
        return Sum(self.terms + Sum.of(other).terms)

    def __call__(self, lags: Lags) -> Values:
        first, *others = (term(lags) for term in self.terms)
        return sum(others, first)

    @property
    def noise(self) -> Parameter:
        return next((term.noise for term in self.terms if term.noise is not None), None)


def preset(region: str, variable: str = "position") -> Power | tuple[Power, Power]:
    """A model for drifters in the tropical Pacific, from the paper's Tables 1 and 2.

    Parameters
    ----------
    region
        For positions ``"north-tropical"``, ``"equatorial"`` or ``"south-tropical"``; for SST
        ``"west-central"``, ``"northeast"`` or ``"southeast"``.
    variable
        ``"lon"`` or ``"lat"`` (degrees²), ``"sst"`` (K²), or ``"position"`` for the pair that
        `xsmooth.track` takes.

    Examples
    --------
    >>> import xsmooth as xs
    >>> xs.structure.preset("equatorial", "lon").beta
    1.854
    """
    variable = str(variable).lower()
    variable = _VARIABLES.get(variable, variable)
    _checks.one_of("variable", variable, ("lon", "lat", "position", "sst"))
    regions = _SST if variable == "sst" else _POSITIONS
    spellings = {name.replace("-", ""): name for name in regions}
    region = spellings.get("".join(filter(str.isalpha, str(region).lower())), region)
    _checks.one_of("region", region, list(regions))
    if variable == "sst":
        return Power(_SST[region], 1.0, _DIURNAL)
    if variable == "position":
        return Power(*_POSITIONS[region]["lon"]), Power(*_POSITIONS[region]["lat"])
    return Power(*_POSITIONS[region][variable])


def fit(
    empirical: xr.DataArray,
    lags: Sequence[Length] | None = None,
    *,
    noise: float | None = None,
    period: Length | None = None,
) -> Power:
    """Fit the power law to the result of `xsmooth.structure_function`, which is computed.

    Parameters
    ----------
    empirical
        Along ``lag``. Empty bins are skipped.
    lags
        Two lags that the model is to pass through (eq. 4.3); the paper's are 3 and 6 days. None
        fits all bins, by weighted least squares.
    noise
        The sigma of the errors, whose variance is taken off first (eq. 4.1). With None it is
        fitted too, or with two `lags` taken as nothing.
    period
        If given, the periodic term is fitted; with two `lags`, at half this period (eq. 4.6).

    Examples
    --------
    >>> import numpy as np, xarray as xr, xsmooth as xs
    >>> lag = np.arange(1.0, 9.0)
    >>> model = xs.structure.fit(xr.DataArray(0.5 * lag**1.6 + 0.09, {"lag": lag}))
    >>> round(model.alpha, 3), round(model.beta, 3), round(model.noise, 2)
    (0.5, 1.6, 0.3)
    """
    table = _lags.Empirical.of(empirical)
    _check_sizes(noise=noise)
    _lengths.check("period", period)
    if lags is None:
        return _fit_all(table, noise, period)
    if np.shape(np.array(lags, object)) != (2,):
        raise ValueError(f"lags={lags!r} must be two lags, such as (3, 6), or None")
    short, long = sorted(table.length("lags", lag) for lag in lags)
    low, high = (table.at(lag) - (noise or 0.0) ** 2 for lag in (short, long))
    if not 0 < low < high < low * (long / short) ** 2:
        raise ValueError(
            f"at lags={lags!r} the structure function less the noise is {low:.3g} and {high:.3g}, "
            "which gives no beta between 0 and 2; choose other lags, or fit all with lags=None"
        )
    beta = math.log(high / low) / math.log(long / short)
    alpha = low / short**beta
    if period is None:
        return Power(alpha, beta, noise=noise)
    half = table.length("period", period) / 2
    gamma = (table.at(half) - (noise or 0.0) ** 2 - alpha * half**beta) / 2
    return Power(alpha, beta, max(gamma, 0.0), period, noise=noise)


def _fit_all(table: _lags.Empirical, noise: float | None, period: Any) -> Power:
    lags, fixed = table.mean_lags, {}
    if period is not None:
        fixed["gamma"] = 1 - np.cos(2 * np.pi * lags / table.length("period", period))
    if noise is None:
        fixed["variance"] = np.ones(len(lags))
    if len(lags) < 2 + len(fixed):
        raise ValueError(
            f"empirical has {len(lags)} bins with pairs, but this fit needs {2 + len(fixed)}; "
            "use more bins, or give noise="
        )
    if not table.values.any():
        return Power(0.0, 1.0, noise=noise or 0.0)
    columns = np.reshape(list(fixed.values()), (len(fixed), len(lags))).T
    beta, sizes = _empirical.fit_power(lags, table.values, table.pairs, columns, (noise or 0) ** 2)
    found = dict(zip(["alpha", *fixed], sizes.tolist(), strict=True))
    noise = math.sqrt(found["variance"]) if noise is None else noise
    return Power(found["alpha"], beta, found.get("gamma", 0.0), period or "1D", noise=noise)


def _term(value: Any, number: int) -> Any:
    if isinstance(value, Mapping):
        return {key: _term(each, number) for key, each in value.items()}
    return value.isel({TERM: number}, drop=True) if TERM in getattr(value, "dims", ()) else value


def _read(lags: Any, *parameters: Any) -> Any:
    if any(parameter is None for parameter in parameters):
        raise ValueError(
            "a model with a parameter of None has no values; fit it with kriging first"
        )
    return abs(_lags.as_numbers(lags))


def _check_sizes(**sizes: Parameter) -> None:
    for name, size in sizes.items():
        if size is not None:
            _checks.positive_field(name, size, or_zero=True)


def _check_pair(**parameters: Any) -> None:
    (amplitude, given), (shape, value) = parameters.items()
    if given is not None and value is None:
        raise ValueError(f"{shape}=None can be fitted only along with {amplitude}; make both None")


def _check_beta(beta: Parameter) -> None:
    if beta is None or (isinstance(beta, xr.DataArray) and beta.chunks is not None):
        return
    values = np.ravel(beta if isinstance(beta, xr.DataArray) else _checks.number("beta", beta))
    if (wrong := values[(values <= 0) | (values >= 2)]).size:
        raise ValueError(
            f"beta={wrong[0]:g} must lie strictly between 0 and 2, or the power law is no "
            "structure function; for nearly steady motion use 1.99"
        )
