"""Kriging over several axes as a job: it takes the arrays of one field, and gives its results."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from xsmooth.core.numerics.arrays import Bools, Floats, Ints
from xsmooth.core.numerics.values import warn_invalid
from xsmooth.core.space.geometry import Frame
from xsmooth.core.space.kriging import screening, stages
from xsmooth.core.space.kriging.covariance import Model
from xsmooth.core.space.kriging.coverage import is_covered
from xsmooth.core.space.kriging.predict import Prediction, Wanted
from xsmooth.core.space.kriging.stages import FittedModel
from xsmooth.core.space.points import Points
from xsmooth.core.space.samples import Cells
from xsmooth.core.status import MANY, Status, overshoot_remedy, overshoots, warn_of

Arrays = Mapping[str, Any]
"""Those of `Cells.of`; the targets' under names that start with `AT`; and the `_SETTINGS`."""
Results = dict[str, Any]
AT = "at_"
_SETTINGS = "fit", "number", "tile", "centre"
"""A `FittedModel.vector`; which map and tile this is, for draws; the whole's `Frame.centre`."""


@dataclass(frozen=True)
class FieldKriging:
    frame: Frame
    is_grid: bool
    """Whether the arrays' axes are the field's, with any time first."""
    covariates: int = 0
    neighbours: int | None = None
    calibrate: bool = False
    robust: bool = False
    extrapolate: bool = True
    reach: tuple[float, ...] | None = None
    """Along each axis, the furthest from an observation that a value is given."""
    draws: int = 0
    seed: int = 0
    full: bool = False
    label: str = "the data"

    def run(self, fields: Iterator[Arrays]) -> Iterator[Results]:
        invalid, statuses = 0, []
        for arrays in fields:
            results = self.one(arrays)
            invalid += int(results["invalid"].sum())
            statuses.append(results["status"])
            yield results
        self.warn(invalid, statuses)

    def warn(self, invalid: int, statuses: list[int]) -> None:
        warn_invalid(invalid, self.label)
        remedy = overshoot_remedy(["a rougher model"], extrapolate=False)
        warn_of(np.array(statuses, int), self.label, "maps", remedy)

    def centre(self, lon: Floats, lat: Floats) -> Floats:
        return np.array(self.frame.centred(lon, lat).centre or (np.nan, np.nan))

    def observed(self, arrays: Arrays) -> Points:
        """The map step of a pooled fit."""
        frame, cells = self._frame(arrays), self._cells(arrays, "")
        cleaned = cells.without(self._outliers(frame, cells, arrays, self.robust))
        return cleaned.points(frame)[0].observed

    def pooled(self, fields: Iterable[Points], given: Floats) -> Floats:
        """The reduce step."""
        return stages.fit(list(fields), FittedModel.of(given, self.frame.axes).model).vector

    def one(self, arrays: Arrays) -> Results:
        frame, data = self._frame(arrays), self._cells(arrays, "")
        outliers = self._outliers(frame, data, arrays, self.robust or self.full)
        cells = data.without(outliers & self.robust)
        fit, (points, index) = FittedModel.of(arrays["fit"], frame.axes), cells.points(frame)
        if stages.is_open(fit.model):
            fit = stages.fit([points.observed], fit.model)
        self._check(frame, fit.model)
        gaps, wanted = np.isnan(points.values), cells
        if f"{AT}x0" in arrays:
            wanted = self._cells(arrays, AT)
            points, index, gaps = _with_targets(frame, cells, wanted)
        shown = is_covered(frame, cells, wanted, self.extrapolate, self.reach)
        targets, places = np.unique(index[shown], return_inverse=True)
        found = self._predicted(points, targets, fit, gaps, arrays)

        def placed(values: Floats) -> Floats:
            result = np.full((*values.shape[1:], len(shown)), np.nan)
            result[..., shown] = values[places].T
            return result.reshape(*values.shape[1:], *wanted.shape)

        usable, model = data.usable, fit.model
        ranges = [_range(found.means), _range(data.values)]
        status = fit.status | self._status(data, outliers, points, model)
        status |= Status.OVERSHOOT * bool(overshoots(*ranges))
        noise = np.sqrt(model.noise * np.mean(data.sigma[usable] ** 2)) if usable.any() else np.nan
        return {
            "values": placed(found.means),
            "stderr": placed(np.sqrt(found.variances)),
            "samples": placed(found.means[:, None] + found.deviations),
            "outlier": outliers.reshape(data.shape),
            "weight": np.where(usable, 1.0 * cells.usable, np.nan).reshape(data.shape),
            "invalid": data.invalid.reshape(data.shape),
            "noise": noise,
            "model": model.table,
            "slopes": found.coefficients[1:] / cells.scales[1],
            "n_outliers": np.count_nonzero(outliers),
            "ranges": ranges,
            "status": status,
        }

    def _predicted(
        self, points: Points, targets: Ints, fit: FittedModel, gaps: Bools, arrays: Arrays
    ) -> Prediction:
        seed = self.seed, int(arrays.get("number", 0)), int(arrays.get("tile", 0))
        wanted = Wanted(self.neighbours, self.full or self.draws > 0, self.draws, seed)
        if len(points.observed) and len(targets):
            return stages.krige(
                points, targets, fit.model, wanted, gaps if self.calibrate else None
            )
        level = fit.level if "tile" in arrays else np.nan
        variances = np.full(len(targets), fit.model.sills.sum() + 0 * level)
        deviations = np.random.default_rng(seed).standard_normal((len(targets), self.draws))
        deviations *= np.sqrt(variances)[:, None]
        return Prediction(
            0 * variances + level, variances, deviations, np.full(1 + self.covariates, np.nan)
        )

    def _status(self, data: Cells, outliers: Bools, points: Points, model: Model) -> int:
        status, values = Status.INVALID_VALUES * bool(data.invalid.any()), data.values[data.usable]
        if not values.size:
            return status | Status.NO_DATA
        is_spoiled = self.robust and np.count_nonzero(outliers) > MANY * values.size
        is_short = stages.is_open(model) and not stages.has_enough(points)
        return int(status | Status.MANY_OUTLIERS * is_spoiled | Status.TOO_FEW_POINTS * is_short)

    def _frame(self, arrays: Arrays) -> Frame:
        if "centre" not in arrays:
            return self.frame.centred(np.asarray(arrays["x0"]), np.asarray(arrays["x1"]))
        return self.frame.centred(*np.asarray(arrays["centre"])[:, None])

    def _cells(self, arrays: Arrays, prefix: str) -> Cells:
        own = {
            name.removeprefix(prefix): each
            for name, each in arrays.items()
            if name not in _SETTINGS and name.startswith(AT) == bool(prefix)
        }
        return Cells.of(self.frame, own, self.covariates)

    def _outliers(self, frame: Frame, cells: Cells, arrays: Arrays, is_due: bool) -> Bools:
        if not is_due:
            return np.zeros(len(cells.values), bool)
        return screening.outliers(frame, cells, self.is_grid, "sigma" in arrays)

    def _check(self, frame: Frame, model: Model) -> None:
        if frame.is_sphere and not frame.can_turn and np.any(abs(model.angles) > 0):
            raise ValueError(
                "the model has an angle, but the points span over 130° of longitude, where a "
                "direction cannot be held; give angle=0"
            )


def _with_targets(frame: Frame, data: Cells, wanted: Cells) -> tuple[Points, Ints, Bools]:
    """The points of both; that of each `wanted` cell; and which are gaps in the data."""
    points, index = data.followed_by(wanted).points(frame)
    own, theirs = np.split(index, [len(data.values)])
    is_data = np.isin(np.arange(len(points)), own[data.inside])
    return points, theirs, is_data & np.isnan(points.values)


def _range(values: np.ndarray) -> Any:
    return tuple(float(each.reduce(values, initial=np.nan)) for each in (np.fmin, np.fmax))
