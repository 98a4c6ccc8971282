"""The arrays that a job gives for each map of points or cells."""

from collections.abc import Hashable, Iterable

import numpy as np

from xsmooth.cf import results
from xsmooth.parallel.maps import SAMPLE, MapOutput
from xsmooth.pipelines.options import Draws

Sizes = dict[Hashable, int]


def outputs_of(
    dtype: np.dtype,
    points: Sizes,
    targets: Sizes | None,
    reports: Iterable[str],
    *,
    full: bool,
    draws: Draws | None,
) -> dict[str, MapOutput]:
    """With no `targets`, the fit is given at the `points`. `reports` are the method's own."""
    keys = ["values", *["stderr"] * full, *["samples"] * bool(draws)]
    keys += results.diagnostics(reports, resampled=targets is not None) * full
    extents = {"targets": points if targets is None else targets, "samples": points, "series": {}}
    outputs = {}
    for key in keys:
        output = results.output(key, dtype)
        drawn: Sizes = {SAMPLE: draws.count} if draws and key == "samples" else {}
        outputs[key] = MapOutput(drawn | extents[output.extent], output.dtype)
    return outputs
