"""The path from a block of raw series, through any method, to the arrays of the result."""

from dataclasses import dataclass, replace

import numpy as np

from xsmooth.core import ragged
from xsmooth.core.arrays import Bools, Floats
from xsmooth.core.series import mixing
from xsmooth.core.series.block import Array, Block, Job, Output, Watch, missing_value
from xsmooth.core.series.bundles import bundles, share_an_axis
from xsmooth.core.series.gather import Gathered, Piece, gather
from xsmooth.core.series.method import Method
from xsmooth.core.series.outcome import Outcome
from xsmooth.core.series.reach import Bounds
from xsmooth.core.series.reading import Reader
from xsmooth.core.status import Status, warn
from xsmooth.core.values import LATITUDE_LIMIT, LONGITUDE_LIMIT, warn_invalid

GEOGRAPHIC = (LONGITUDE_LIMIT, LATITUDE_LIMIT)
"""The limits of a track's two columns."""

_MANY_OUTLIERS = 0.25


@dataclass(frozen=True)
class Smoothing(Job):
    """Fit each series with a method, from a block as `Reader` describes it.

    Outputs at the targets are ``"values"``, ``"stderr"`` and ``"gap"``; at the samples ``"weight"``
    and ``"outlier"``; for the series ``"status"``, ``"n_outliers"`` and the method's diagnostics.
    """

    method: Method
    outputs: tuple[Output, ...]
    label: str
    limits: tuple[float | None, ...] = (None,)
    """For each column of data, the size beyond which a value is impossible."""
    bounds: Bounds = Bounds()
    undivided: bool = False
    """Whether nothing marked where series end, so that several may have run together."""
    quiet: bool = False

    @property
    def surveys(self) -> int:
        return self.method.surveys

    def survey(self, block: Block) -> Floats | float:
        batches = (gather(piece).batch for piece in self._reader.pieces(block))
        return sum((self.method.survey(batch) for batch in batches if len(batch)), 0.0)

    def informed(self, total: Floats | float) -> Job:
        if isinstance(total, float):  # No series has data, so the method will not be asked.
            return self
        return replace(self, method=self.method.informed(total))

    def run(self, block: Block, watch: Watch = iter) -> list[Array]:
        only_values = [output.quantity for output in self.outputs] == ["values"]
        if (
            self.method.is_linear
            and self.limits == (None,)
            and only_values
            and share_an_axis(block)
        ):
            return [self._run_bundled(block, watch)]
        return self._run_each(block, watch)

    @property
    def _reader(self) -> Reader:
        return Reader(self.method, self.limits)

    def _run_each(self, block: Block, watch: Watch) -> list[Array]:
        results = [_blank(output, block.flat_offsets(output.extent)[-1]) for output in self.outputs]
        filled, invalid, mixed = [0] * len(results), 0, False
        for piece in self._reader.pieces(block, watch):
            outcome = self._outcome(piece)
            for number, output in enumerate(self.outputs):
                filled[number] += outcome.write(output, results[number][filled[number] :])
            invalid += int(piece.invalid.sum())
            mixed |= outcome.is_mixed
        self._warn(invalid, mixed)
        return [
            result.reshape(*block.leading, block.sizes(output.extent).sum())
            for result, output in zip(results, self.outputs, strict=True)
        ]

    def _run_bundled(self, block: Block, watch: Watch) -> Array:
        """Fit complete series as the columns of one, and the rest by themselves."""
        (output,), (count,), (room,) = self.outputs, block.counts, block.sizes("targets")
        values = block.samples["y0"].reshape(-1, count)
        shared = {name: array.ravel() for name, array in block.samples.items() if name != "y0"}
        at = None if block.targets is None else (block.target_positions(), np.array([0, room]))
        axis = self._reader.piece(shared | {"y0": np.zeros(count)}, {}, np.array([0, count]), at)

        result = np.empty((len(values), room), output.dtype)
        alone, mixed = np.ones(len(values), dtype=bool), False
        for rows, y, known in bundles(values, max(count, room), watch):
            piece = axis._replace(raw=replace(axis.raw, y=y), usable=axis.usable & known)
            outcome = self._outcome(piece)
            result[rows], alone[rows] = outcome.columns(output).T, False
            mixed |= outcome.is_mixed
        self._warn(int(axis.invalid.sum() * (~alone).sum()), mixed)
        if alone.any():
            rest = replace(block, samples=shared | {"y0": values[alone]})
            (result[alone],) = self._run_each(rest, iter if not alone.all() else watch)
        return result.reshape(*block.leading, room)

    def _outcome(self, piece: Piece) -> Outcome:
        gathered = gather(piece)
        batch = gathered.batch
        status = Status.NO_DATA * ~gathered.present
        status |= Status.INVALID_VALUES * (ragged.totals(piece.invalid, piece.raw.offsets) > 0)
        if not len(batch):
            return Outcome(piece, gathered, None, status, self.bounds)
        full = any(output.quantity not in ("values", "status") for output in self.outputs)
        fit = self.method.fit(batch, full=full)
        own = fit.status | Status.MIXED_SERIES * self._is_mixed(piece, gathered)
        if fit.outliers is not None:
            share = batch.totals(fit.outliers) / batch.counts
            own |= Status.MANY_OUTLIERS * (share > _MANY_OUTLIERS)
        status[gathered.present] |= own
        return Outcome(piece, gathered, fit, status, self.bounds)

    def _is_mixed(self, piece: Piece, gathered: Gathered) -> Bools:
        mixed = np.zeros(len(gathered.batch), dtype=bool)
        if piece.restarts is not None:
            mixed |= piece.restarts[gathered.present]
        if not gathered.was_sorted:
            mixed |= mixing.overlap(piece, gathered.batch)
        if self.undivided and self.limits == GEOGRAPHIC:
            mixed |= mixing.zigzag(gathered.batch)
        return mixed

    def _warn(self, invalid: int, mixed: bool) -> None:
        if self.quiet:
            return
        warn_invalid(invalid, self.label)
        if mixed:
            remedy = (
                "give an id for each sample or a count for each series with by=, "
                "or call the method on the Dataset that has those"
                if self.undivided
                else "check that the ids, or the order of the counts, match the samples"
            )
            warn(
                f"{self.label} seems to hold several series run together, smoothed as one; {remedy}"
            )


def _blank(output: Output, length: int) -> Array:
    return np.full(length, missing_value(np.dtype(output.dtype)))
