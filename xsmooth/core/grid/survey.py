"""The first pass over a tiled grid, from which all its tiles get one plan."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from xsmooth.core.arrays import Floats
from xsmooth.core.grid import fit, robust
from xsmooth.core.grid.geometry import Grid
from xsmooth.core.grid.parameters import (
    Given,
    Parameters,
    Results,
    Settings,
    Weighting,
    choose_penalty,
    complete,
)
from xsmooth.core.grid.problem import Cells
from xsmooth.core.grid.sample import (
    WINDOWS,
    Sample,
    fullest_windows,
    overview,
    spread_over,
    window_shape,
)
from xsmooth.core.grid.scores import Residuals, Scorer
from xsmooth.core.grid.system import System
from xsmooth.core.grid.tiling import Plan, Tiling, within_reach
from xsmooth.core.status import Status
from xsmooth.core.values import warn_invalid

BACKGROUND = 2**19
"""How many cells the coarse fit of the whole grid has at most."""


class Survey(NamedTuple):
    """What one block of a map contributes to the plan."""

    corner: tuple[int, ...]
    """Where its coarse cells start."""
    coarse: Cells
    totals: Floats
    """The sum of the weights, and how many cells are observed and invalid."""
    window: tuple[Grid, Cells] | None
    sample: Sample | None
    """If the block is the whole map, the very sample that an untiled call would use."""
    from_noise: bool


class Atlas(NamedTuple):
    """The surveys of a map, put together."""

    sample: Sample
    weighting: Weighting
    grid: Grid
    coarse: Cells
    totals: Floats


def survey(
    given: Given, block: list[range], factors: tuple[int, ...], offers: bool, settings: Settings
) -> Survey:
    """Coarsen one block by `factors`, and if it `offers` one, keep its fullest window."""
    cells, invalid = given.read()
    totals = np.array([cells.weights.sum(), np.count_nonzero(cells.weights), invalid])
    window = sample = None
    if cells.weights.shape == settings.grid.shape:
        sample = fit.Smoother(settings).sample(given)
    elif offers:
        shape = tuple(map(min, window_shape(settings.grid), cells.weights.shape))
        (place,) = fullest_windows(cells, shape, 1)
        located = tuple(part.start + indices for part, indices in zip(block, place, strict=True))
        window = settings.grid.window(located), cells.take(place)
    corner = tuple(part.start // factor for part, factor in zip(block, factors, strict=True))
    coarse = cells.coarsen(factors, robust=bool(settings.robust))
    return Survey(corner, coarse, totals, window, sample, given.sigma is not None)


def gather(surveys: list[Survey], factors: tuple[int, ...], settings: Settings) -> Atlas:
    """Join the surveys of one map."""
    totals = np.sum([each.totals for each in surveys], axis=0)
    weighting = Weighting.of(totals[0], int(totals[1]), from_noise=surveys[0].from_noise)
    grid = settings.grid.coarsen(factors)
    coarse = _mosaic(surveys, grid.shape).scaled(weighting.factor)
    sample = surveys[0].sample
    if sample is None:
        offered = [each.window for each in surveys if each.window]
        best = spread_over(np.array([np.count_nonzero(c.weights) for _, c in offered]), WINDOWS)
        windows = [offered[k][1].scaled(weighting.factor).on(offered[k][0]) for k in best]
        view = overview(grid, coarse, robust=bool(settings.robust))
        if not any(window.count for window in windows):
            windows = [view]
        sample = Sample.without_empty(windows, [view])
    return Atlas(sample, weighting, grid, coarse, totals)


def plan(atlas: Atlas, given: Given, tiling: Tiling, settings: Settings) -> Plan:
    """Settle the parameters of a map, and fit its background."""
    _, count, invalid = (int(total) for total in atlas.totals)
    warn_invalid(invalid, settings.name)
    weighting, summary = atlas.weighting, dict.fromkeys(fit.SUMMARIES, np.nan)
    summary["status"] = Status.INVALID_VALUES * bool(invalid)
    if not count or not (atlas.sample.windows or given.is_fixed):
        return Plan(None, summary, 1.0, 0.0, 0, atlas.grid, atlas.coarse.values)
    covered = atlas.coarse.weights[atlas.coarse.weights > 0]
    density = float(covered.mean()) if covered.size else weighting.mean
    choice = choose_penalty(atlas.sample, given, weighting.mean, settings)
    if not given.is_fixed:
        choice = within_reach(choice, density, tiling, settings.tol)
    parameters = complete(choice, atlas.sample, weighting, settings)
    if settings.full and atlas.sample.windows:
        summary |= _describe(parameters, atlas.sample, settings)
        parameters = replace(parameters, noise=summary["noise"])
    background = _background(atlas, parameters, settings)
    return Plan(parameters, summary, weighting.factor, density, count, atlas.grid, background)


def conclude(plan: Plan, tallies: list[tuple[int, int]]) -> Results:
    """Return the summaries of a map from its plan, and each tile's status and outliers."""
    statuses, outliers = np.transpose(tallies)
    status = plan.summary["status"] | int(np.bitwise_or.reduce(statuses))
    status |= fit.outlier_status(outliers.sum(), plan.observations)
    return plan.summary | {"status": status, "n_outliers": outliers.sum()}


def _mosaic(surveys: list[Survey], shape: tuple[int, ...]) -> Cells:
    values = np.empty((len(surveys[0].coarse.values), *shape))
    weights, inside = np.empty(shape), np.ones(shape, bool)
    for each in surveys:
        part = each.coarse
        place: tuple[slice, ...] = tuple(
            map(slice, each.corner, np.add(each.corner, part.weights.shape))
        )
        values[:, *place], weights[place] = part.values, part.weights
        inside[place] = True if part.inside is None else part.inside
    return Cells(values, weights, inside)


def _describe(parameters: Parameters, sample: Sample, settings: Settings) -> Results:
    windows = sample.windows
    if settings.robust and parameters.noise > 0 and all(window.spread for window in windows):
        windows = robust.screen(windows, parameters.penalty, settings.robust)[1]
    residuals = Residuals.pooled([Scorer(each).residuals(parameters.penalty) for each in windows])
    noise = residuals.noise if np.isnan(parameters.noise) else parameters.noise
    return parameters.summary() | {"n_eff": residuals.n_eff, "noise": noise}


def _background(atlas: Atlas, parameters: Parameters, settings: Settings) -> Floats:
    problem = atlas.coarse.on(atlas.grid)
    fitted = problem.values
    if problem.spread:
        penalty = replace(parameters.penalty, axiswise=False)
        system = System(problem.domain, problem.weights, penalty)
        fitted = system.smooth(problem.values, settings.tol * problem.spread)
    return problem.domain.scatter(fitted + problem.means)
