"""Smooth one map: choose what was left open, solve, and describe the result."""

from typing import NamedTuple

import numpy as np

from xsmooth.core.numerics.arrays import Bools, Floats, Ints
from xsmooth.core.numerics.values import warn_invalid
from xsmooth.core.space.blocks import extremes, is_uniform
from xsmooth.core.space.dct.parameters import (
    Given,
    Parameters,
    Results,
    Settings,
    Weighting,
    choose_penalty,
    complete,
)
from xsmooth.core.space.dct.posterior import GridPosterior
from xsmooth.core.space.dct.problem import Cells, GridProblem
from xsmooth.core.space.dct.proximity import out_of_reach
from xsmooth.core.space.dct.sample import Sample, resolving_factors
from xsmooth.core.space.dct.scores import TOLERANCE, Scorer, convergence
from xsmooth.core.space.dct.screening import Screened, screen
from xsmooth.core.space.dct.spectral import Spectral
from xsmooth.core.space.dct.system import GridSystem
from xsmooth.core.space.domain import Domain
from xsmooth.core.space.grid import Grid
from xsmooth.core.status import MANY, Status, overshoots

FINE_FIELDS = ("values", "samples", "stderr")
"""The results that lie on the upsampled grid."""
INPUT_FIELDS = ("outlier", "weight")
"""The results that belong to the cells of the input."""


class _Posed(NamedTuple):
    """A map rolled to its `origin`, screened, and with its weights normalised."""

    screened: Screened
    problem: GridProblem
    weighting: Weighting
    origin: Ints


class Context(NamedTuple):
    """What a solve must know of the map that its cells are all or part of."""

    extremes: Floats
    """`Cells.extremes` of the whole map."""
    blanks: Bools | None = None
    """The cells that get no value."""
    factors: Floats | None = None
    """The robustness weights, by which those of the cells are multiplied."""
    stand_ins: Bools | None = None
    """The cells that only stand in for data, and can tell nothing of the errors."""
    number: int = 0


class _Fitted(NamedTuple):
    fit: Floats
    system: GridSystem


class Smoother:
    """Smooths maps one after another, reusing what it knows of their domain."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._domain = Domain(settings.grid)

    def smooth(self, given: Given) -> Results:
        settings = self._settings
        cells, invalid = given.read(settings.grid.mesh)
        warn_invalid(invalid, settings.name)
        posed = self._pose(cells, given, flags=settings.full)
        if posed.problem.count:
            sample = Sample([], []) if given.is_fixed else self._sample(posed)
            choice = choose_penalty(sample, given, posed.weighting.mean, settings)
            kept, outliers, factors = posed.screened
            blanks = (
                blank_cells(settings.grid, (kept.weights > 0) | outliers, settings)
                if settings.has_blanks
                else None
            )
            context = Context(kept.extremes(), blanks, factors, number=given.number)
            results = solve(posed.problem, complete(choice, posed.weighting), settings, context)
        else:
            results = without_data(settings.grid, len(cells.values), settings)
        results["outlier"] = posed.screened.outliers
        results["n_outliers"] = count = int(np.count_nonzero(results["outlier"]))
        results["status"] |= Status.INVALID_VALUES * bool(invalid) | int(given.status)
        results["status"] |= outlier_status(count, posed.problem.count + count, settings)
        if posed.origin.any():
            _roll(results, posed.origin, settings.postprocessing.factors)
        if mesh := settings.grid.mesh:
            for name in results.keys() & (FINE_FIELDS + INPUT_FIELDS):
                results[name] = mesh.with_copies(results[name])
        return as_given(results, given.values.dtype)

    def sample(self, given: Given) -> Sample:
        """Return what the parameters of this map would be chosen from."""
        return self._sample(self._pose(given.read(self._settings.grid.mesh)[0], given, flags=False))

    def _sample(self, posed: _Posed) -> Sample:
        rejected = int(np.count_nonzero(posed.screened.outliers)) if self._settings.robust else 0
        return Sample.of(posed.screened.cells, posed.problem, rejected)

    def _pose(self, cells: Cells, given: Given, *, flags: bool) -> _Posed:
        grid, robust, is_noise = self._settings.grid, self._settings.robust, given.sigma is not None
        origin = _origin(grid, cells)
        if origin.any():
            cells = cells.take(list(map(np.arange, origin, origin + grid.shape)))
        screened = Screened(cells, np.zeros(grid.shape, bool))
        if robust or flags:
            screened = screen(grid, cells, robust, is_noise=is_noise)
        weighting = Weighting()
        if given.weights is not None or is_noise:
            if given.weights is not None:
                weights = np.broadcast_to(given.weights, grid.shape)
                given = given._replace(weights=np.roll(weights, -origin, range(grid.ndim)))
            weighting = Weighting.of(given.totals(screened.cells), from_noise=is_noise)
        cells = screened.cells.scaled(weighting.factor)
        if not self._domain.has_mask(cells.inside):
            self._domain = Domain(grid, cells.inside)
        problem = GridProblem.of(self._domain, cells)
        return _Posed(screened._replace(cells=cells), problem, weighting, origin)


def solve(
    problem: GridProblem,
    parameters: Parameters,
    settings: Settings,
    context: Context,
) -> Results:
    """Return the fields of a fit and its status; with `settings.full`, its diagnostics too."""
    domain, postprocessing = problem.domain, settings.postprocessing
    fitted = _fit(problem, parameters, context.factors, settings.tol)
    is_diagnosed = settings.full or settings.samples
    nodes = np.add(fitted.fit, problem.means, out=None if is_diagnosed else fitted.fit)
    field = domain.scatter(nodes)
    shown = extremes(field, True if context.blanks is None else ~context.blanks)
    is_wild = overshoots((shown[0], shown[1]), (context.extremes[0], context.extremes[1])).any()
    field = postprocessing.differentiate(domain.grid, field)
    results: Results = {
        "values": postprocessing.refine(domain.grid, field),
        "status": parameters.status | Status.NO_DATA * bool(np.isnan(problem.means).any()),
    }
    if is_diagnosed:
        results |= _diagnose(problem, parameters, fitted, field, settings, context)
    results["status"] |= convergence([fitted.system]) | Status.OVERSHOOT * bool(is_wild)
    if context.blanks is not None:
        for name in results.keys() & FINE_FIELDS:
            results[name] = postprocessing.blank(results[name], context.blanks)
    return results


def blank_cells(grid: Grid, present: Bools, settings: Settings) -> Bools:
    """Return the cells that get no value. An outlier is `present`, since it is replaced."""
    if settings.postprocessing.reaches:
        return out_of_reach(grid, present, settings.postprocessing)
    return np.zeros(grid.shape, bool) if settings.fill else ~present


def without_data(grid: Grid, components: int, settings: Settings) -> Results:
    """Return the results of a map in which nothing was observed."""
    values = np.full(
        (components, *np.multiply(grid.shape, settings.postprocessing.factors)), np.nan
    )
    return dict.fromkeys(settings.summaries, np.nan) | {
        "values": values,
        "samples": np.broadcast_to(values, (settings.samples, *values.shape)),
        "stderr": values[0].copy(),
        "outlier": np.zeros(grid.shape, bool),
        "weight": np.zeros(grid.shape),
        "n_outliers": 0,
        "status": Status.NO_DATA,
    }


def outlier_status(outliers: int, count: int, settings: Settings) -> Status:
    """Outliers that are only flagged, and not rejected, set no status."""
    return Status.MANY_OUTLIERS if settings.robust and outliers > MANY * count else Status(0)


def as_given(results: Results, dtype: np.dtype) -> Results:
    """Give the fields the type of the input, joining the two parts of complex values."""
    for name, axis in ("values", 0), ("samples", 1):
        if name in results:
            field = results[name]
            if dtype.kind == "c":
                real, imaginary = np.split(field, 2, axis)
                field = real + 1j * imaginary
            results[name] = field.astype(dtype, copy=False)
    return results


def _fit(
    problem: GridProblem, parameters: Parameters, factors: Floats | None, tol: float
) -> _Fitted:
    penalty, weights = parameters.penalty, problem.weights
    if factors is not None:
        weights = weights * problem.domain.gather(factors)
    system = GridSystem(problem.domain, weights, penalty)
    if not problem.std:
        fit = np.zeros(problem.values.shape)
    elif factors is None and problem.is_diagonal and isinstance(system.solver, Spectral):
        fit = problem.domain.gather(system.solver.smooth_spectrum(problem.spectrum))
    else:
        fit = system.smooth(problem.values, tol * problem.std, _first_guess(problem, system))
    if parameters.interpolates:
        fit = np.where(problem.weights > 1e3 * penalty.smoothing, problem.values, fit)
    return _Fitted(fit, system)


def _first_guess(problem: GridProblem, system: GridSystem) -> Floats | None:
    """Return the fit to a coarse copy of a large map, which the iteration is slowest to find."""
    domain, penalty = problem.domain, system.penalty
    if is_uniform(system.weights) or penalty.axiswise:
        return None
    if not (factors := resolving_factors(problem, penalty)):
        return None
    copy = problem.coarsen(factors)
    coarse = GridSystem(copy.domain, copy.weights, penalty, rough=True)
    fit = copy.domain.scatter(coarse.smooth(copy.values, TOLERANCE * problem.std))
    return domain.gather(domain.grid.interpolate(fit, copy.domain.grid))


def _diagnose(
    problem: GridProblem,
    parameters: Parameters,
    fitted: _Fitted,
    field: Floats,
    settings: Settings,
    context: Context,
) -> Results:
    domain, postprocessing, stand_ins = problem.domain, settings.postprocessing, context.stand_ins
    residuals = Scorer(problem).of_fit(fitted.system, fitted.fit)
    noise = parameters.noise
    if np.isnan(noise) and (problem.std or problem.count > 2):  # Two alike show no noise.
        noise = residuals.noise
    # The equations weigh cells by volume, so the noise is that of a cell of the usual volume.
    scale = noise * np.sqrt(settings.grid.mean_volume)
    posterior = GridPosterior(
        fitted.system, postprocessing, np.where(np.isnan(problem.means[0]), np.nan, scale)
    )
    results = parameters.summary() | {"n_eff": residuals.n_eff, "noise": noise}
    if settings.samples:
        rng = np.random.default_rng(
            [np.random.SeedSequence(settings.seed).generate_state(1)[0], context.number]
        )
        errors = [[posterior.draw(rng) for _ in field] for _ in range(settings.samples)]
        results["samples"] = postprocessing.refine(domain.grid, field + np.array(errors))
    if settings.full:
        if settings.calibrates and not any(postprocessing.derivatives):
            real = problem if stand_ins is None else problem.keeping(~domain.gather(stand_ins))
            deviation = posterior.calibrated(real, fitted.fit, noise)
        else:
            deviation = posterior.deviation()
        results["stderr"] = postprocessing.refine(domain.grid, deviation, locally=True)
        results["weight"] = domain.scatter(np.array(fitted.system.weights), outside=0.0)
    return results


def _origin(grid: Grid, cells: Cells) -> Ints:
    """Return a first cell along each periodic axis that the data themselves single out.

    Probes, windows and coarse levels are laid out from it, so rolled data give a rolled result.
    """
    origin = np.zeros(grid.ndim, int)
    rings = [k for k, axis in enumerate(grid.axes) if axis.periodic and axis.is_even]
    if grid.mesh or not rings or not (observed := cells.weights > 0).any():
        return origin
    values = cells.values[0]
    marks = np.where(observed, values - values[observed].min().astype(float), 0.0)
    for k in rings:
        others = tuple(other for other in range(grid.ndim) if other != k)
        keys = [marks.sum(others)]
        if cells.inside is not None:  # Maps with one mask then share one domain.
            keys.append(cells.inside.sum(others))
        origin[k] = np.lexsort(keys)[-1]
    return origin


def _roll(results: Results, shifts: Ints, factors: tuple[int, ...]) -> None:
    for name in results.keys() & (FINE_FIELDS + INPUT_FIELDS):
        steps = shifts * factors if name in FINE_FIELDS else shifts
        results[name] = np.roll(results[name], steps, range(-shifts.size, 0))
