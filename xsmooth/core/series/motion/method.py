"""The motion as a method: roll out, fit the model, settle, report."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from xsmooth.core.numerics import geodesy, ragged
from xsmooth.core.numerics.arrays import Floats, any_in_rows
from xsmooth.core.series.batch import Batch, Points
from xsmooth.core.series.distribution import Noise, Student
from xsmooth.core.series.either import either
from xsmooth.core.series.method import Fit, Method
from xsmooth.core.series.motion import guesses
from xsmooth.core.series.motion.chain import (
    ANTICLOCKWISE,
    BACKGROUND,
    CLOCKWISE,
    INERTIAL,
    Chain,
    Model,
)
from xsmooth.core.series.motion.curve import Motions
from xsmooth.core.series.motion.estimate import estimate
from xsmooth.core.series.motion.kalman import NOISE, Evidence
from xsmooth.core.series.motion.local import Fixes, settle
from xsmooth.core.series.motion.plane import Plane, as_pairs
from xsmooth.core.series.resolution import near_copies, noise_ceiling, rounding
from xsmooth.core.series.scaling import cutoff_for_smoothing, given_smoothing, smoothing_for_cutoff
from xsmooth.core.series.transforms import starts_from_zero
from xsmooth.core.status import Status

_TIMESCALES = ("timescale", "response", "inertial_timescale", "tidal_timescale")
PARAMETERS = (
    "speed",
    "inertial",
    "tidal",
    "tidal_rotation",
    *_TIMESCALES,
    "variability",
    "noise",
    "noise_dof",
    "noise_variability",
    "roundness",
)
"""The keys of `Batch.parameters` and of the diagnostics, in metres and seconds."""

_MAY_VANISH = "inertial", "tidal", "response", "roundness", "variability", "noise_variability"
_FEWEST = 10
"""Distinct times from which a model is fitted."""
_HEDGE, _CAP = 2.0, 3.0
"""Standard errors take log roughness higher by so many times its variance, up to the cap. A half
would give the mean; but the errors then have heavy tails, and it takes more to hold 95%."""


Parameters = dict[str, Floats]


@dataclass(frozen=True)
class Moving(Method):
    """Tracks, as longitude and latitude or as metres on a plane."""

    fallback: Method
    """For the tracks that are too short to show their motion, or that never move."""
    given: tuple[float, ...]
    """The `PARAMETERS` for all tracks; NaN is to be fitted."""
    noise: Noise = Noise()
    robust: bool = True
    seconds: float = 1.0
    """In a unit of the axis."""
    on_earth: bool = True
    from_zero: bool = False

    @property
    def needs_screening(self) -> bool:
        return self.fallback.needs_screening

    def stated_noise(self, batch: Batch) -> tuple[Floats | None, Student]:
        return self.noise.stated(batch)

    def fit(self, batch: Batch, *, full: bool) -> Fit:
        kept = batch.take(batch.factors(self.robust) > 0)
        moves = kept.totals(any_in_rows(abs(ragged.steps(kept.y, kept.offsets)) > 0)) > 0
        is_given = ~np.isnan(self._parameter(batch, "speed") + self._parameter(batch, "timescale"))
        is_given &= self.noise.is_known(batch) | ~np.isnan(self._parameter(batch, "noise"))
        is_long = np.diff(kept.sites.offsets) >= np.where(is_given, 2, _FEWEST)
        fit = either(
            batch,
            moves & is_long,
            partial(self._fit, full=full),
            partial(self.fallback.fit, full=full),
        )
        blank = dict.fromkeys(PARAMETERS, np.full(len(batch), np.nan))
        return replace(fit, diagnostics=blank | dict(fit.diagnostics))

    def _fit(self, whole: Batch, *, full: bool) -> Fit:
        trust = whole.factors(self.robust)
        batch = whole.take(trust > 0)
        plane = (Plane.rolled if self.on_earth else Plane.flat)(batch.y, batch.offsets)
        fixes, given = self._fixes(batch, plane), self._given(batch)
        given.roundness[~fixes.chain.has_ellipses] = 0.0
        model = self._estimated(fixes, given)
        fixes = fixes._replace(chain=fixes.chain.forgetful(model))
        settled = settle(fixes, model, guesses.windows(fixes.chain))
        is_open = np.isnan(given.variances)
        is_open[:, CLOCKWISE:] &= np.isnan(self._parameter(batch, "tidal"))[:, None]
        levels = np.where(is_open, settled.level[:, None], 1)
        model, chain = model._replace(variances=model.variances * levels), settled.local.chain

        halving = partial(smoothing_for_cutoff, points=batch.points, order=2)
        asked = given_smoothing(
            batch.parameter("smoothing", None), batch.parameter("cutoff", None), halving
        )
        if full or (asked > 0).any():
            smoothing = np.where(asked > 0, asked, self._smoothing(chain, model))
        if (asked > 0).any():
            change = self._variance_for(smoothing, chain, model) / model.variances[:, BACKGROUND]
            model = model._replace(variances=model.variances * change[:, None])

        diagnostics = {}
        if full:
            diagnostics = self._reported(batch, model) | _resolution(chain, model, self.seconds)
            diagnostics["smoothing"] = smoothing
            diagnostics["cutoff"] = cutoff_for_smoothing(smoothing, halving, 4)
        weights = np.zeros(len(trust))
        weights[trust > 0] = settled.local.weights * trust[trust > 0]
        hedge = np.exp(_HEDGE * np.minimum(settled.doubt, _CAP))
        from_zero = starts_from_zero(batch, self.from_zero) if self.on_earth else None
        motions = Motions(chain, hedge, model, plane, self.seconds, from_zero)
        return Fit(motions.at, Status.NOT_CONVERGED * ~settled.converged, diagnostics, weights)

    def _fixes(self, batch: Batch, plane: Plane) -> Fixes:
        sigma, ones = self.noise.stated(batch)[0], np.ones(len(batch.x))
        variance = (ones if sigma is None else sigma**2) / batch.factors(self.robust)
        ellipse = np.zeros(len(ones), complex)
        if "orientation" in batch.columns:
            ratio = batch.columns["elongation"] ** 2
            major = 1j * plane.east * np.exp(-1j * np.radians(batch.columns["orientation"]))
            ellipse = (ratio - 1) / (ratio + 1) * major**2
        coriolis = 0 * ones
        if self.on_earth:
            coriolis = geodesy.inertial_frequency(batch.y[:, 1]) * np.sign(batch.y[:, 1])
            coriolis -= ragged.steps(coriolis, batch.offsets, first=0.0) / 2
        points = Points(batch.x * self.seconds, batch.offsets)
        chain = Chain(points, plane.fixes, variance, ellipse, coriolis, ones, ones)
        usual = ragged.quantiles(
            np.where(chain.strides > 0, chain.strides, np.nan), chain.offsets, 0.5
        )
        least = np.maximum((1e-4 * usual) ** 2, rounding(batch, self.on_earth).variance)
        ceiling = np.inf * ones
        if not self.noise.is_known(batch):
            ceiling = guesses.ceilings(replace(batch, y=as_pairs(chain.fixes)), chain)
        return Fixes(chain, batch, self.noise, least, ceiling)

    def _estimated(self, fixes: Fixes, given: Model) -> Model:
        chain, batch = fixes.chain, fixes.batch
        flat = replace(batch, y=as_pairs(chain.fixes))
        guess = np.nan_to_num(noise_ceiling(flat, np.ones(len(batch.x)))) / 2
        if not self.noise.is_known(batch):
            fixes = fixes.take(~near_copies(flat))
        return estimate(fixes, given, guess, self._parameter(batch, "tidal") ** 2 / 2)

    def _given(self, batch: Batch) -> Model:
        """The `PARAMETERS` as a model, in which NaN is to be fitted."""
        own = {name: self._parameter(batch, name) for name in PARAMETERS}
        factor, dof, noise_kappa = self._given_noise(batch, own)
        kappa = _precision(own["variability"])
        return Model(
            _variances(own), _timescales(own), factor, kappa, dof, noise_kappa, own["roundness"]
        )

    def _given_noise(self, batch: Batch, own: Parameters) -> tuple[Floats, Floats, Floats]:
        """The model's `noise`, `dof` and `noise_kappa`. The call's own noise overrules them."""
        normal = np.full(len(batch), np.inf)
        if self.noise.is_known(batch):
            return np.ones(len(batch)), normal, normal.copy()
        noise, dof, variability = own["noise"], own["noise_dof"], own["noise_variability"]
        dof = (
            np.where(dof > 2, dof, np.where(np.isnan(noise), np.nan, 5.0))
            if self.robust
            else normal
        )
        is_even = np.isnan(variability) & ~np.isnan(noise)
        return noise**2 * (1 - 2 / dof), dof, np.where(is_even, np.inf, _precision(variability))

    def _reported(self, batch: Batch, model: Model) -> dict[str, Floats]:
        """The inverse of `_given`. What describes an absent part is NaN."""
        squares, stated = 2 * model.variances, self.noise.precision(batch)[1]
        speeds = np.sqrt(
            [squares[:, BACKGROUND], squares[:, INERTIAL], squares[:, CLOCKWISE:].sum(axis=1)]
        )
        present = np.where(speeds > 0, 1.0, np.nan)
        values = (
            *speeds,
            (squares[:, ANTICLOCKWISE] - squares[:, CLOCKWISE]) / (present[2] * speeds[2] ** 2),
            *(model.timescales.T * present[[0, 0, 1, 2]]),
            model.kappa**-0.5,
            np.sqrt(model.noise / (1 - 2 / model.dof)) if stated is None else stated,
            np.where(model.dof < np.inf, model.dof, np.nan),
            model.noise_kappa**-0.5,
            model.roundness,
        )
        return dict(zip(PARAMETERS, values, strict=True))

    def _smoothing(self, chain: Chain, model: Model) -> Floats:
        """That of the cubic spline with the cutoff that the background and the noise imply."""
        smoothing = (chain.step / self.seconds) ** 3
        for _ in range(40):  # The variance falls as a power of it, between a half and three halves.
            smoothing *= (
                self._variance_for(smoothing, chain, model) / model.variances[:, BACKGROUND]
            )
        return smoothing

    def _variance_for(self, smoothing: Floats, chain: Chain, model: Model) -> Floats:
        """The inverse: at the cutoff, the background has as much power as the typical noise."""
        frequency = (chain.step * smoothing * self.seconds**3) ** -0.25
        return (
            chain.typical_noise * model.noise * chain.step * frequency**2 / model.power(frequency)
        )

    def _parameter(self, batch: Batch, name: str) -> Floats:
        """For each track; NaN where it is open, or is impossible."""
        default = self.given[PARAMETERS.index(name)]
        if name == "tidal_rotation":
            values = np.full(len(batch), batch.parameters.get(name, default), float)
            return np.where(abs(values) <= 1, values, np.nan)
        values = batch.parameter(name, default)
        return np.where((values < np.inf) & ((values > 0) | (name in _MAY_VANISH)), values, np.nan)


def _variances(own: Parameters) -> Floats:
    """Of each mode, in each direction, from the RMS speeds."""
    tidal, rotation = own["tidal"], own["tidal_rotation"]
    tides = [np.where(tidal == 0, 0, tidal**2 * (1 + sign * rotation) / 2) for sign in (-1, 1)]
    return np.column_stack([own["speed"] ** 2, own["inertial"] ** 2, *tides]) / 2


def _timescales(own: Parameters) -> Floats:
    """That of an absent oscillation is of no account, and is not left open."""
    timescales = np.column_stack([own[name] for name in _TIMESCALES])
    timescales[:, 2:][np.column_stack([own["inertial"], own["tidal"]]) == 0] = 1.0
    # The two timescales of the background play the same part, and must differ.
    is_close = timescales[:, 1] > 0.99 * timescales[:, 0]
    timescales[is_close, :2] = np.sort(timescales[is_close, :2])[:, ::-1] * [1.005, 0.995]
    return timescales


def _precision(variability: Floats) -> Floats:
    """Of a walk with steps of this size."""
    with np.errstate(divide="ignore"):
        return variability**-2.0


def _resolution(chain: Chain, model: Model, seconds: float) -> dict[str, Floats]:
    found, counts = Evidence.blank(len(chain.fixes)), np.diff(chain.offsets)
    chain.evidence(model, counts > 0, found)
    n_eff = counts / (counts - chain.totals(found.freedom[NOISE]) / 2)
    return {
        "n_eff": n_eff,
        "nyquist": (counts - 1) * seconds / (2 * n_eff * chain.span),
    }
