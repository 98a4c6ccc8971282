"""Krige one tile of a large field, and sum up what all its tiles found."""

from collections.abc import Sequence

import numpy as np

from xsmooth.core.numerics.arrays import Floats
from xsmooth.core.space.kriging.method import Arrays, FieldKriging, Results
from xsmooth.core.space.kriging.windows import Windows
from xsmooth.core.status import MANY, Status, overshoots

BLENDED = "values", "stderr", "samples"
"""The results that fade from tile to tile."""
PER_CELL = "outlier", "weight"
"""Those that each tile gives for its own core."""

_OF_THE_FULLEST = Status.NO_DATA | Status.TOO_FEW_POINTS
_OF_THE_WHOLE = Status.MANY_OUTLIERS | Status.OVERSHOOT
"""Flags that are judged anew. Any other holds for the field if it does for some tile."""


def krige(method: FieldKriging, arrays: Arrays, dtype: np.dtype) -> Results:
    results = method.one(arrays)
    return results | {name: results[name].astype(dtype) for name in (*BLENDED, "weight")}


def core(results: Results, windows: Sequence[Windows], block: Sequence[int]) -> Results:
    """What a tile found of the data, without its halo."""
    inner = tuple(own.inner(k) for own, k in zip(windows, block, strict=True))
    return {
        name: found[inner] if name in (*PER_CELL, "invalid") else found
        for name, found in results.items()
        if name not in BLENDED
    }


def tally(found: Results) -> Results:
    """A `core` with counts in place of its arrays. That of the weights counts the observations."""
    counts = {name: np.count_nonzero(found[name]) for name in ("outlier", "invalid")}
    return found | counts | {"weight": np.count_nonzero(np.isfinite(found["weight"]))}


def summary(method: FieldKriging, tallies: list[Results]) -> Results:
    """What is reported once for the whole field."""
    table = {name: np.array([each[name] for each in tallies]) for name in tallies[0]}
    counts, status = table["weight"], _status(table, method.robust)
    method.warn(table["invalid"].sum(), [status])

    def mean(values: Floats) -> Floats:
        """Over the observations; NaN without any."""
        if not counts.any():
            return np.full(values.shape[1:], np.nan)
        return counts[counts > 0] / counts.sum() @ values[counts > 0]

    return {
        "noise": np.sqrt(mean(table["noise"] ** 2)),
        "model": table["model"][np.argmax(counts)],
        "slopes": mean(np.nan_to_num(table["slopes"])),
        "n_outliers": table["outlier"].sum(),
        "status": status,
    }


def _status(table: Results, robust: bool) -> int:
    statuses, counts, ranges = table["status"], table["weight"], table["ranges"]
    fit, data = zip(np.fmin.reduce(ranges[..., 0]), np.fmax.reduce(ranges[..., 1]), strict=True)
    status = np.bitwise_or.reduce(statuses) & ~int(_OF_THE_FULLEST | _OF_THE_WHOLE)
    status |= statuses[np.argmax(counts)] & _OF_THE_FULLEST
    status |= Status.MANY_OUTLIERS * (robust and table["outlier"].sum() > MANY * counts.sum())
    return int(status | Status.OVERSHOOT * bool(overshoots(fit, data)))
