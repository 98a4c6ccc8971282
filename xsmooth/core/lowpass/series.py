"""The low-pass filter along one axis, as a method.

Positions are counted in radians of the cutoff's wave, which makes the weight of the penalty 1.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xsmooth.core import banded, ragged
from xsmooth.core.arrays import Floats, Ints
from xsmooth.core.banded import Factor, Rows, System
from xsmooth.core.distribution import Noise, Student, residual_variance
from xsmooth.core.lowpass import stencils
from xsmooth.core.series.batch import Batch, Points
from xsmooth.core.series.bridge import Intervals, Keys, mixed, normal
from xsmooth.core.series.method import Fit, Method
from xsmooth.core.spline.method import Spline
from xsmooth.core.status import Status

_FINEST = 1e-10
"""The least product of a difference's steps that leaves its value six digits."""


@dataclass(frozen=True)
class Lowpass(Method):
    """The options of `xsmooth.lowpass`. A batch's parameter ``"cutoff"`` overrides `cutoff`."""

    cutoff: float | None
    order: int = 2
    noise: Noise = Noise()
    robust: bool = False
    seed: int | None = None
    """If set, give the posterior draw that the parameter ``"draw"`` numbers, and not the mean."""

    @property
    def is_linear(self) -> bool:
        return self.cutoff is not None and not self.robust and self.seed is None

    @property
    def needs_screening(self) -> bool:
        return self.robust

    def stated_noise(self, batch: Batch) -> tuple[Floats | None, Student]:
        return self.noise.stated(batch)

    def fit(self, batch: Batch, *, full: bool) -> Fit:
        cutoff = batch.parameter("cutoff", self.cutoff)
        factors = batch.factors(self.robust)
        kept = batch.take(factors > 0)
        posterior = SeriesPosterior.of(self, kept, cutoff, factors[factors > 0])
        status = Status.TOO_FEW_POINTS * (np.diff(posterior.sites.offsets) <= self.order)
        status |= Status.INVALID_VALUES * np.isnan(posterior.validity)
        diagnostics = {}
        if full:
            n_eff = kept.counts / posterior.trace
            diagnostics = {"cutoff": cutoff, "n_eff": n_eff, "noise": posterior.sigma}
        return Fit(posterior.at, status, diagnostics, factors)


@dataclass(frozen=True)
class SeriesPosterior:
    """The filtered values at the sites of each series, and their covariance."""

    options: Lowpass
    batch: Batch
    radian: Floats
    """For each series, its cutoff over 2π."""
    validity: Floats
    """For each series 1, or NaN if it has no cutoff."""
    weights: Floats
    """Of the samples. They average 1 (eq. 16)."""
    scale: Floats | None
    """The noise of a sample whose weight is 1, if it is known."""

    @classmethod
    def of(
        cls, options: Lowpass, batch: Batch, cutoff: Floats, factors: Floats
    ) -> "SeriesPosterior":
        weights, scale = options.noise.precision(batch)
        if options.robust:
            weights = weights * factors
            weights /= batch.repeat(ragged.means(weights, batch.offsets))
        is_valid = np.isfinite(cutoff) & (cutoff > 0)
        radian = np.where(is_valid, cutoff, 1.0) / stencils.PERIOD
        return cls(options, batch, radian, np.where(is_valid, 1.0, np.nan), weights, scale)

    def at(self, points: Points) -> "Filtered":
        return Filtered(self, self.samples if points is self.batch.points else self.measure(points))

    def measure(self, points: Points) -> Points:
        start, radian = (
            ragged.repeat(each, points.offsets)
            for each in (self.batch.x[self.batch.offsets[:-1]], self.radian)
        )
        return Points((points.x - start) / radian, points.offsets)

    @cached_property
    def samples(self) -> Points:
        return self.measure(self.batch.points)

    @cached_property
    def members(self) -> Ints:
        """Offsets that cut the samples into sites: those too close to difference share one."""
        length = self.samples.x[self.batch.offsets[1:] - 1]
        quantum = np.clip(length, 1e-30, 1.0) * _FINEST ** (1 / self.options.order)
        cells = np.rint(self.samples.x / self.batch.repeat(quantum))
        return np.append(np.flatnonzero(ragged.steps(cells, self.batch.offsets) != 0), len(cells))

    @cached_property
    def sites(self) -> Points:
        x, members = self.samples.x, self.members
        if len(members) > len(x):
            return self.samples
        first = x[members[:-1]]
        moments = ragged.totals(self.weights * (x - ragged.repeat(first, members)), members)
        centres = first + moments / ragged.totals(self.weights, members)
        return Points(centres, np.searchsorted(members, self.batch.offsets))

    @cached_property
    def density(self) -> Floats:
        return stencils.densities(self.sites, np.diff(self.members).astype(float))

    @cached_property
    def mean(self) -> Floats:
        return banded.coefficients(self._factor) + ragged.repeat(self._centre, self.sites.offsets)

    @cached_property
    def shown(self) -> Floats:
        """The values that the curve passes through: the mean, or a draw."""
        if self.options.seed is None:
            return self.mean
        table = self._factor.table.copy()
        table[:, -1] = normal(mixed(self.keys, 2)) / np.sqrt(table[:, 0])
        deviation = banded.coefficients(self._factor._replace(table=table))
        return self.mean + ragged.repeat(self.sigma, self.sites.offsets)[:, None] * deviation

    @cached_property
    def keys(self) -> Keys:
        """For each site, a random key that follows from the seed, the draw and the series."""
        batch, offsets = self.batch, self.sites.offsets
        contents = mixed(batch.y[:, 0].copy().view(np.uint64), ragged.ranks(batch.offsets))
        keys = mixed(ragged.totals(contents, batch.offsets), self.options.seed or 0)
        keys = mixed(keys, batch.parameters["draw"])
        return mixed(ragged.repeat(keys, offsets), ragged.ranks(offsets))

    @cached_property
    def trace(self) -> Floats:
        """The trace of the filter."""
        return self.batch.totals(self.weights * banded.variances(self._factor, self._system.data))

    @cached_property
    def sigma(self) -> Floats:
        """The characteristic noise: known, or from what the filter removes."""
        if self.scale is not None:
            return self.scale
        fitted = self.through(self.mean, self.samples, 0)
        misfit = self.batch.totals(self.weights * np.square(self.batch.y - fitted)[:, 0])
        return np.sqrt(residual_variance(misfit, self.batch.counts - self.trace))

    def through(self, values: Floats, points: Points, derivative: int) -> Floats:
        """The natural spline through values at the sites: the prior's mean, given those."""
        if points is self.sites and not derivative:
            return values
        order = self.options.order
        spline = Spline(order, 2 * order - 1, "all", select=None, smoothing=0.0)
        fit = spline.fit(Batch(self.sites, values, self.batch.origin), full=False)
        return fit.at(points).values(derivative)

    def variances(self, points: Points, derivative: int) -> Floats:
        """The variance at any points that comes from the values at the sites, for a noise of 1."""
        if points is self.sites and not derivative:
            return banded.variances(self._factor, self._system.data)
        probes = stencils.interpolation(self.sites, points, self.options.order, derivative)
        return banded.variances(self._wide_factor, probes)

    def drawn_error(self, points: Points, derivative: int) -> Floats:
        """The draw less the mean, through the very stencils that `variances` uses.

        From the derivative of the filter's order on, a natural spline would not do: it is pinned
        to 0 at the ends, and overshoots between them.
        """
        probes = stencils.interpolation(self.sites, points, self.options.order, derivative)
        sites = probes.first[:, None] + np.arange(probes.values.shape[1])
        errors = np.nan_to_num(self.shown - self.mean)  # A row's padding may reach the next series.
        return np.einsum("ij,ijk->ik", probes.values, errors.take(sites, axis=0, mode="clip"))

    @cached_property
    def _centre(self) -> Floats:
        return ragged.means(self.batch.y, self.batch.offsets)

    @cached_property
    def _system(self) -> System:
        order = self.options.order
        picks = np.zeros((len(self.weights), order + 1))
        picks[:, 0] = 1.0
        data = Rows(ragged.owners(self.members), picks, self.batch.offsets)
        penalty = stencils.differences(self.sites, self.density, order)
        return System(data, penalty, self.sites.offsets)

    @cached_property
    def _factor(self) -> Factor:
        targets = self.batch.y - self.batch.repeat(self._centre)
        return banded.factorise(self._system, targets, self.weights, np.ones(len(self.batch)))

    @cached_property
    def _wide_factor(self) -> Factor:
        """The factor, padded to give covariances across ``2 * order`` sites."""
        width, table = 2 * self.options.order, self._factor.table[:, : self._factor.width]
        padded = np.pad(table, ((0, 0), (0, width + 1 - table.shape[1])))
        return self._factor._replace(table=padded, width=width)


@dataclass(frozen=True)
class Filtered:
    """The posterior at some points."""

    posterior: SeriesPosterior
    points: Points

    def values(self, derivative: int) -> Floats:
        posterior = self.posterior
        if posterior.options.seed is None or derivative < posterior.options.order:
            values = posterior.through(posterior.shown, self.points, derivative)
        else:
            values = posterior.through(posterior.mean, self.points, derivative)
            values = values + posterior.drawn_error(self.points, derivative)
        if posterior.options.seed is not None:
            path = self._intervals.draw(posterior.keys, posterior.options.order, derivative)
            sigma = ragged.repeat(posterior.sigma, self.points.offsets)
            values = values + (sigma * path / np.sqrt(self._density))[:, None]
        return values * self._unit(derivative)[:, None]

    def stderr(self, derivative: int) -> Floats:
        posterior = self.posterior
        variance = posterior.variances(self.points, derivative)
        if self.points is not posterior.sites:
            variance += (
                self._intervals.variance(posterior.options.order, derivative) / self._density
            )
        sigma = ragged.repeat(posterior.sigma, self.points.offsets)
        return (sigma * np.sqrt(variance) * self._unit(derivative))[:, None]

    def _unit(self, derivative: int) -> Floats:
        unit = self.posterior.validity / self.posterior.radian**derivative
        return ragged.repeat(unit, self.points.offsets)

    @cached_property
    def _intervals(self) -> Intervals:
        return Intervals.of(self.posterior.sites, self.points)

    @property
    def _density(self) -> Floats:
        return self.posterior.density[self._intervals.before]
