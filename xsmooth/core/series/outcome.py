"""Read a fit back in the order and the layout that its series came in."""

import numpy as np

from xsmooth.core import ragged
from xsmooth.core.arrays import Floats, Ints
from xsmooth.core.series.batch import Points
from xsmooth.core.series.block import Array, Output
from xsmooth.core.series.gather import Gathered, Piece
from xsmooth.core.series.method import Fit
from xsmooth.core.series.reach import Bounds, Reach
from xsmooth.core.status import Status


class Outcome:
    """The fit of one piece, or None if none of its series had data."""

    def __init__(
        self, piece: Piece, gathered: Gathered, fit: Fit | None, status: Ints, bounds: Bounds
    ) -> None:
        self.piece, self.gathered, self.fit, self.status = piece, gathered, fit, status
        self.targets = piece.targets or piece.raw.points
        self._read: dict[tuple[str, int], Floats] = {}
        if fit is None:
            return
        batch, present = gathered.batch, gathered.present
        targets = (
            batch.points if piece.targets is None and gathered.source is None else self.targets
        )
        self.among: Ints | slice = slice(None)
        if targets is self.targets and not present.all():
            self.among = np.flatnonzero(ragged.spread(present, targets.offsets))
            targets = Points(
                targets.x[self.among], ragged.offsets_of(np.diff(targets.offsets)[present])
            )
        self.reach = Reach(fit.support or batch.points, targets)
        points, places = self.reach.chosen(bounds)
        self.places = places if isinstance(self.among, slice) else self.among[places]
        self.curve = fit.at(points)

    @property
    def is_mixed(self) -> bool:
        return bool(np.any(self.status & Status.MIXED_SERIES))

    def write(self, output: Output, result: Array) -> int:
        """Fill the start of `result`, which is blank, and return how many places that took."""
        if output.extent == "series":
            self._write_series(output.quantity, result[: len(self.status)])
            return len(self.status)
        if output.extent == "samples":
            self._write_samples(output.quantity, result[: len(self.piece.usable)])
            return len(self.piece.usable)
        own = result[: len(self.targets.x)]
        if self.fit is not None and output.quantity == "gap":
            own[self.among] = self.reach.gaps
        elif self.fit is not None:
            values = self._values(output)
            own[self.places] = values[:, min(output.column, values.shape[1] - 1)]
        return len(own)

    def columns(self, output: Output) -> Floats:
        """An output at the targets, for every column of the data."""
        if self.fit is not None and isinstance(self.places, slice):
            return self._values(output)
        result = np.full((len(self.targets.x), self.piece.raw.y.shape[1]), np.nan)
        if self.fit is not None:
            result[self.places] = self._values(output)
        return result

    def _values(self, output: Output) -> Floats:
        key = output.quantity, output.derivative
        if key not in self._read:
            read = self.curve.values if output.quantity == "values" else self.curve.stderr
            self._read[key] = read(output.derivative)
        return self._read[key]

    def _write_series(self, quantity: str, result: Array) -> None:
        fit, gathered = self.fit, self.gathered
        if quantity == "status":
            result[:] = self.status
        elif quantity == "n_outliers":
            flags = np.zeros(len(self.piece.usable), dtype=bool)
            self._write_samples("outlier", flags)
            result[:] = ragged.totals(flags, self.piece.raw.offsets)
        elif fit is not None:
            result[gathered.present] = fit.diagnostics[quantity]

    def _write_samples(self, quantity: str, result: Array) -> None:
        fit, source = self.fit, self.gathered.source
        values = None if fit is None else fit.weights if quantity == "weight" else fit.outliers
        if values is None:
            return
        if source is None:
            result[:] = values
        else:
            result[source >= 0] = values[source[source >= 0]]
