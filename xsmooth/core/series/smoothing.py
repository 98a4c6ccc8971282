"""The path from a block of raw series, through any method, to the arrays of the result."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from xsmooth.core import ragged
from xsmooth.core.arrays import Bools, Floats, Ints
from xsmooth.core.series import mixing
from xsmooth.core.series.batch import Batch
from xsmooth.core.series.block import Array, Block, Clock, Job, Output, Watch, missing_value
from xsmooth.core.series.gather import Gathered, Piece, gather
from xsmooth.core.series.method import Method
from xsmooth.core.series.outcome import Outcome
from xsmooth.core.series.reach import Bounds
from xsmooth.core.status import Status, warn
from xsmooth.core.values import FILL, LATITUDE_LIMIT, LONGITUDE_LIMIT, is_invalid, warn_invalid

GEOGRAPHIC = (LONGITUDE_LIMIT, LATITUDE_LIMIT)
"""The limits of a track's two columns."""

_SLAB = 1 << 16
"""Samples and targets fitted in one go: enough to hide Python's overhead, and still in cache."""
_BUNDLE = 1 << 19
"""Values that share one factorisation."""
_MANY_OUTLIERS = 0.25
_POSITIVE = ("sigma", "outlier_sigma")


@dataclass(frozen=True)
class Smoothing(Job):
    """Fit each series with a method.

    The block's samples are ``"x"``, ``"y0"``, ``"y1"`` and so on, and the method's columns. Its
    series are the method's parameters; one named ``"*name"`` is a column that is constant.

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
        batches = (gather(piece).batch for piece in self._pieces(block, iter))
        return sum((self.method.survey(batch) for batch in batches if len(batch)), 0.0)

    def informed(self, total: Floats | float) -> Job:
        if isinstance(total, float):  # No series has data, so the method will not be asked.
            return self
        return replace(self, method=self.method.informed(total))

    def run(self, block: Block, watch: Watch = iter) -> list[Array]:
        if self._can_bundle(block):
            return self._run_bundled(block, watch)
        results = [_blank(output, block.flat_offsets(output.extent)[-1]) for output in self.outputs]
        filled, invalid, mixed = [0] * len(results), 0, 0
        for piece in self._pieces(block, watch):
            outcome = self._outcome(piece)
            for number, output in enumerate(self.outputs):
                filled[number] += outcome.write(output, results[number][filled[number] :])
            invalid += int(piece.invalid.sum())
            mixed += int(np.count_nonzero(outcome.status & Status.MIXED_SERIES))
        self._warn(invalid, mixed)
        return [
            result.reshape(*block.leading, block.sizes(output.extent).sum())
            for result, output in zip(results, self.outputs, strict=True)
        ]

    def _pieces(self, block: Block, watch: Watch) -> Iterator[Piece]:
        offsets, target_offsets = block.flat_offsets("samples"), block.flat_offsets("targets")
        samples = {name: block.flat(array) for name, array in block.samples.items()}
        series = {name: block.flat(array) for name, array in block.series.items()}
        at = None if block.targets is None else block.flat(block.target_positions())
        for slab in watch(list(ragged.slabs(offsets + target_offsets, 2 * _SLAB))):
            own, own_targets = (
                each[slab.start : slab.stop + 1] for each in (offsets, target_offsets)
            )
            yield self._piece(
                {name: array[own[0] : own[-1]] for name, array in samples.items()},
                {name: array[slab] for name, array in series.items()},
                own - own[0],
                None
                if at is None
                else (at[own_targets[0] : own_targets[-1]], own_targets - own_targets[0]),
            )

    def _piece(
        self,
        samples: dict[str, Array],
        series: dict[str, Array],
        offsets: Ints,
        at: tuple[Array, Ints] | None,
    ) -> Piece:
        clock = Clock.of(samples.pop("x"), offsets)
        invalid = clock.invalid
        y = np.empty((offsets[-1], len(self.limits)))
        for column, limit in enumerate(self.limits):
            y[:, column], impossible = _possible(samples.pop(f"y{column}"), limit)
            invalid = invalid | impossible
        constants = [name for name in series if name.startswith("*")]
        samples |= {name[1:]: ragged.spread(series.pop(name), offsets) for name in constants}
        for name, values in samples.items():
            samples[name], impossible = _possible(values, positive=name in _POSITIVE)
            invalid = invalid | impossible
        raw = Batch(clock.points, y, clock.origin, samples, series, len(self.limits))
        usable = np.isfinite(raw.x) & self.method.usable(y, samples)
        return Piece(raw, usable, invalid, at and Clock.of(*at, clock.origin).points)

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
            own |= Status.MANY_OUTLIERS * (
                batch.totals(fit.outliers) > _MANY_OUTLIERS * batch.counts
            )
        status[gathered.present] |= own
        return Outcome(piece, gathered, fit, status, self.bounds)

    def _is_mixed(self, piece: Piece, gathered: Gathered) -> Bools:
        mixed = np.zeros(len(gathered.batch), dtype=bool)
        if self.undivided and not gathered.was_sorted:
            mixed |= mixing.overlap(piece, gathered.batch)
        if self.undivided and self.limits == GEOGRAPHIC:
            mixed |= mixing.zigzag(gathered.batch)
        return mixed

    def _warn(self, invalid: int, mixed: int) -> None:
        if self.quiet:
            return
        warn_invalid(invalid, self.label)
        if mixed:
            warn(
                f"{self.label} seems to hold several series run together, and was smoothed as one; "
                "give an id for each sample or a count for each series with by=, "
                "or call the method on the whole Dataset"
            )

    def _can_bundle(self, block: Block) -> bool:
        """Whether all series have the same linear smoother, apart from their missing values."""
        shared = [array for name, array in block.samples.items() if name != "y0"]
        return (
            self.method.is_linear
            and self.limits == (None,)
            and [output.quantity for output in self.outputs] == ["values"]
            and len(block.counts) == 1
            and not block.series
            and block.samples["y0"].size > block.counts[0]
            and all(array.size == block.counts[0] for array in shared)
            and Clock.of(
                block.samples["x"].ravel(), ragged.offsets_of(block.counts)
            ).points.is_distinct()
        )

    def _run_bundled(self, block: Block, watch: Watch) -> list[Array]:
        """Fit complete series as the columns of one, and the rest by themselves."""
        values = block.samples["y0"].reshape(-1, block.counts[0])
        shared = {name: array.ravel() for name, array in block.samples.items() if name != "y0"}
        (output,), room = self.outputs, block.sizes("targets")
        at = None if block.targets is None else (block.target_positions(), ragged.offsets_of(room))
        axis = self._piece(
            shared | {"y0": np.zeros(values.shape[1])}, {}, ragged.offsets_of(block.counts), at
        )
        result = np.empty((len(values), room[0]), output.dtype)
        alone = np.ones(len(values), dtype=bool)
        width = max(_BUNDLE // max(values.shape[1], room[0]), 16)
        for start in watch(range(0, len(values), width)):
            rows = values[start : start + width]
            known = np.abs(rows) < 0.999 * FILL
            pattern = known.any(axis=0)
            alike = known.sum(axis=1) == pattern.sum()
            if not pattern.all():
                alike &= ~is_invalid(rows).any(axis=1)
            if alike.sum() < 16:
                continue
            y = np.ascontiguousarray((rows if alike.all() else rows[alike]).T, dtype=float)
            piece = axis._replace(raw=replace(axis.raw, y=y), usable=axis.usable & pattern)
            outcome = self._outcome(piece)
            result[start + np.flatnonzero(alike)] = outcome.columns(output).T
            alone[start : start + width] = ~alike
            if not start:
                self._warn(int(axis.invalid.sum()), outcome.status[0] & Status.MIXED_SERIES)
        if alone.any():
            rest = replace(block, samples=shared | {"y0": values[alone]})
            status = Output("status", "series", np.int64)
            result[alone] = replace(self, outputs=(output, status)).run(rest)[0]
        return [result.reshape(*block.leading, room[0])]


def _possible(
    values: Array, limit: float | None = None, positive: bool = False
) -> tuple[Floats, Bools]:
    """The values as floats with NaN for impossible ones, and which those were."""
    impossible = is_invalid(values, limit)
    if positive:
        impossible |= values <= 0
    values = values.astype(float, copy=False)
    return (np.where(impossible, np.nan, values) if impossible.any() else values), impossible


def _blank(output: Output, length: int) -> Array:
    return np.full(length, missing_value(np.dtype(output.dtype)))
