"""The smoothing spline as a method: screen, set up, choose, solve, report."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from xsmooth.core.arrays import Bools, Floats, Ints
from xsmooth.core.distribution import OUTLIER_CHANCE, Noise
from xsmooth.core.series.batch import Batch, Points
from xsmooth.core.series.method import Fit, Method
from xsmooth.core.spline import knots, trend
from xsmooth.core.spline.basis import clamped
from xsmooth.core.spline.choice import STIFFER, Chooser, pooled_smoothing
from xsmooth.core.spline.curve import Splines
from xsmooth.core.spline.problem import Problem, Solution
from xsmooth.core.spline.ruler import Ruler, cutoff_for_smoothing, smoothing_for_cutoff
from xsmooth.core.spline.screen import UNKNOWN_SHAPE, screen
from xsmooth.core.spline.trend import Polynomials
from xsmooth.core.status import Status

_STIFFEST = 1e100
"""On a series' own ruler: a polynomial to every digit, and still far from overflow."""


@dataclass(frozen=True)
class Spline(Method):
    """The options of `xsmooth.spline`. A batch's parameters override `smoothing` and `cutoff`."""

    order: int = 2
    degree: int = 3
    knots: str | tuple[float, ...] | None = None
    """None is ``"all"`` for the natural spline and otherwise ``"canonical"``."""
    noise: Noise = Noise()
    robust: bool = False
    select: str | None = STIFFER
    """None when every series is given its smoothing or cutoff."""
    smoothing: float | None = None
    cutoff: float | None = None
    shared: bool = False
    shared_at_bound: bool = False
    detrend: bool = False
    mean_derivative: tuple[float, ...] | None = None
    """One value for each direction."""

    @property
    def is_linear(self) -> bool:
        fixed = self.smoothing is not None or self.cutoff is not None
        return fixed and not self.robust and self.noise.is_normal

    @property
    def surveys(self) -> int:
        return int(self.shared)

    def survey(self, batch: Batch) -> Floats:
        assert self.select is not None
        setup = _Setup.of(self, batch, np.full(len(batch), np.nan))
        return setup.chooser.survey(self.select, setup.ruler.smoothing_unit(self.order))

    def informed(self, total: Floats) -> Method:
        smoothing, at_bound = pooled_smoothing(total)
        return replace(self, smoothing=smoothing, shared=False, shared_at_bound=at_bound)

    def fit(self, batch: Batch, *, full: bool) -> Fit:
        smoothing = self._given_smoothing(batch)
        setup = _Setup.of(self, batch, smoothing)
        was_open = np.isnan(smoothing)
        smoothing, at_bound = setup.chosen(smoothing)
        if self.knots == "reduced":
            setup = setup.reduced(smoothing)
        solution, converged = setup.solve(smoothing)

        status = Status.AT_BOUND * (at_bound | (self.shared_at_bound & setup.chooser.has_choice))
        status |= Status.NOT_CONVERGED * ~converged
        status |= Status.TOO_FEW_POINTS * ~setup.chooser.has_choice
        sigma = setup.sigma(solution) if full else np.full(len(batch), np.nan)
        if full and not self.noise.is_known(batch):
            sigma = np.where(was_open, _widened(sigma, solution), sigma)
        splines = Splines(
            solution,
            setup.ruler,
            self.order,
            setup.trend,
            setup.trend_basis,
            sigma,
            setup.kept.points,
        )
        if not (full or self.robust):
            return Fit(splines.at, status)
        weights, outliers = setup.verdicts(solution, setup.sigma(solution))
        diagnostics = setup.diagnostics(splines, smoothing) if full else {}
        return Fit(splines.at, status, diagnostics, weights, outliers)

    def _given_smoothing(self, batch: Batch) -> Floats:
        """In the units of the axis; NaN where it is to be chosen."""
        smoothing, cutoff = (
            np.full(len(batch), batch.parameters.get(name, default), dtype=float)
            for name, default in (("smoothing", self.smoothing), ("cutoff", self.cutoff))
        )
        if not np.isnan(cutoff).all():
            smoothing = smoothing_for_cutoff(
                np.where(cutoff > 0, cutoff, 1), batch.points, self.order
            )
            smoothing = np.where(cutoff > 0, smoothing, cutoff)
        return np.where(smoothing >= 0, smoothing, np.nan)


@dataclass(frozen=True)
class _Setup:
    """A batch without its outliers and its trend, as a problem on each series' own ruler."""

    options: Spline
    whole: Batch
    kept: Batch
    keep: Bools
    ruler: Ruler
    trend: Polynomials
    trend_basis: Polynomials | None
    chooser: Chooser
    start: Floats | None
    """A smoothing that is known to be near the best, in the units of the axis."""

    @classmethod
    def of(cls, options: Spline, batch: Batch, smoothing: Floats) -> "_Setup":
        precision, scale = options.noise.precision(batch)
        weights, keep, start = precision, np.ones(len(precision), dtype=bool), None
        if options.robust or options.select == "ranged":
            pilot_order = min(max(options.order, 2), 3)
            factors, pilot = screen(batch, pilot_order, options.noise)
            start = pilot if pilot_order == options.order else None
            if options.robust:
                keep = factors > 0
                precision, weights = precision[keep], (precision * factors)[keep]
        kept = batch.take(keep)
        ruler = Ruler.of(kept)
        measured = replace(kept, points=ruler.measure(kept.points))
        removed, basis = _trend(options, measured, ruler, weights)
        measured = replace(measured, y=measured.y - removed.at(measured.points))
        interior, orders = _knots(options, measured, ruler, smoothing == 0)
        problem = _problem(options, measured, ruler, interior, orders, weights, basis)
        chooser = Chooser(problem, options.order, options.noise, precision, scale)
        return cls(options, batch, kept, keep, ruler, removed, basis, chooser, start)

    def chosen(self, smoothing: Floats) -> tuple[Floats, Bools]:
        """Fill in the smoothings that were not given."""
        open_ = np.isnan(smoothing)
        if not open_.any():
            return smoothing, open_
        unit = self.ruler.smoothing_unit(self.options.order)
        start = None if self.start is None else np.log10(self.start / unit)
        select = self.options.select or STIFFER
        found = self.chooser.choose(select, open_ & self.chooser.has_choice, start)
        return np.where(open_, 10**found.location * unit, smoothing), found.at_bound

    def solve(self, smoothing: Floats) -> tuple[Solution, Bools]:
        problem = self.chooser.problem
        scaled = np.minimum(smoothing / self.ruler.smoothing_unit(self.options.order), _STIFFEST)
        # With no smoothing, the penalty still picks among the splines that fit equally well.
        faint = 10 ** (self.chooser.bounds[0] - 9) if not scaled.all() else scaled
        penalised = np.diff(problem.penalty.offsets) > 0
        return self.chooser.solve(np.where((scaled == 0) & penalised, faint, scaled))

    def reduced(self, smoothing: Floats) -> "_Setup":
        """With a knot for about every two thirds of n_eff samples (§4c)."""
        problem = self.chooser.problem
        strides = np.maximum(2 * _n_eff(self.solve(smoothing)[0]) // 3, 1).astype(np.int64)
        interior = knots.thinned(knots.canonical(problem.batch.sites, self.options.degree), strides)
        problem = _problem(
            self.options,
            problem.batch,
            self.ruler,
            interior,
            problem.orders,
            problem.weights,
            self.trend_basis,
        )
        return replace(self, chooser=replace(self.chooser, problem=problem))

    def sigma(self, solution: Solution) -> Floats:
        """The error of a sample of weight 1, for standard errors: known, or from the residuals."""
        batch, chooser, shape = solution.problem.batch, self.chooser, self.options.noise.shape
        if chooser.scale is not None:
            # Reweighting gains on heavy tails only where many samples are averaged.
            least = shape.inverse_information(batch.dimensions)
            return chooser.scale * np.sqrt(least + (shape.variance - least) / _n_eff(solution))
        free = batch.dimensions * batch.totals(1 - solution.leverages)
        misfit = batch.totals(solution.misfits)
        return np.sqrt(np.divide(misfit, free, out=np.full(len(free), np.nan), where=free > 1e-6))

    def verdicts(self, solution: Solution, sigma: Floats) -> tuple[Floats, Bools]:
        """The factor on each sample's weight, and whether it is an outlier."""
        chooser, batch = self.chooser, solution.problem.batch
        if chooser.scale is not None:
            shape, q = self.options.noise.shape, chooser.standardised(solution)
        else:
            shape = UNKNOWN_SHAPE if self.options.robust else self.options.noise.shape
            floor = 1e-18 * batch.totals(np.square(self.kept.y).sum(axis=1)) / batch.counts * 1e-6
            q = shape.variance * solution.misfits / batch.spread(sigma**2 + floor + 1e-300)
        weights, outliers = np.zeros(len(self.keep)), ~self.keep
        weights[self.keep] = solution.problem.weights / chooser.precision
        outliers[self.keep] = q > shape.limit(OUTLIER_CHANCE, batch.dimensions)
        return weights, outliers

    def diagnostics(self, splines: Splines, smoothing: Floats) -> dict[str, Floats]:
        options, scale, n_eff = self.options, self.chooser.scale, _n_eff(splines.solution)
        step = self.ruler.unit * self.ruler.length / np.maximum(self.kept.counts - 1, 1)
        found = {
            "smoothing": smoothing,
            "cutoff": cutoff_for_smoothing(smoothing, self.whole.points, options.order),
            "n_eff": n_eff,
            "nyquist": 1 / (2 * n_eff * step),
            "noise": self.sigma(splines.solution) if scale is None else scale,
        }
        if options.select == "full-tension":
            found["outlier_fraction"], found["outlier_scale"] = self._outlier_model(splines)
        return found

    def _outlier_model(self, splines: Splines) -> tuple[Floats, Floats]:
        """Estimated from all residuals, those of the rejected samples too."""
        residuals = self.whole.y - splines.at(self.whole.points).values(0)
        fraction, scale = self.chooser.outliers_among(self.whole, residuals)
        assert self.chooser.scale is not None
        return fraction, np.where(fraction > 0, scale * self.chooser.scale, np.nan)


def _n_eff(solution: Solution) -> Floats:
    """The effective sample size of eq. 21."""
    batch = solution.problem.batch
    return batch.counts / batch.totals(solution.leverages)


def _widened(sigma: Floats, solution: Solution) -> Floats:
    """Allow for the error of a noise level that was estimated together with the smoothing.

    Near interpolation few degrees of freedom are left for it, so 1.96 standard errors are made to
    span Student's 95% interval.
    """
    batch = solution.problem.batch
    dof = batch.dimensions * batch.counts * (1 - 1 / _n_eff(solution)) ** 2
    return sigma * special.stdtrit(np.maximum(dof, 3), 0.975) / special.ndtri(0.975)


def _trend(
    options: Spline, batch: Batch, ruler: Ruler, weights: Floats
) -> tuple[Polynomials, Polynomials | None]:
    if options.detrend:
        return trend.fitted(batch, ruler.length, options.order, weights)
    if options.mean_derivative is None:
        return trend.mean(batch, ruler.length), None
    derivative = np.array([options.mean_derivative])
    if batch.directions is not None:
        derivative = np.einsum("d,sdc->sc", derivative[0], batch.directions)
    scaled = derivative * ruler.unit[:, None] ** options.order
    return trend.with_derivative(batch, ruler.length, options.order, scaled), None


def _knots(options: Spline, batch: Batch, ruler: Ruler, exact: Bools) -> tuple[Points, Ints]:
    """The interior knots and the order of the penalty; `exact` series are interpolated.

    With n sites and n splines, interpolation needs no penalty. A series with fewer sites than one
    polynomial has terms is given a penalty that leaves n of them free.
    """
    sites, degree = batch.sites, options.degree
    count = np.diff(sites.offsets)
    orders = np.minimum(options.order, count)
    if isinstance(options.knots, tuple):
        start = (batch.origin + ruler.start)[:, None]
        return knots.given(
            (np.array(options.knots) - start) / ruler.unit[:, None], ruler.length
        ), orders
    if options.knots == "all":
        return knots.everywhere(sites), orders
    orders = np.where(exact, np.minimum(count, degree + 1), orders)
    if options.knots is None and degree == 2 * options.order - 1:
        if not exact.any():
            return knots.everywhere(sites), orders
        return knots.either(knots.canonical(sites, degree), knots.everywhere(sites), exact), orders
    return knots.canonical(sites, degree), orders


def _problem(
    options: Spline,
    batch: Batch,
    ruler: Ruler,
    interior: Points,
    orders: Ints,
    weights: Floats,
    trend_basis: Polynomials | None,
) -> Problem:
    basis = clamped(interior, np.zeros(len(batch)), ruler.length, options.degree)
    problem = Problem.of(batch, basis, orders, weights)
    if trend_basis is not None:
        problem = replace(problem, trend=trend_basis.at(batch.points))
    if options.noise.correlation_time is not None:
        problem = problem.correlated(options.noise.correlation_time / ruler.unit)
    return problem
