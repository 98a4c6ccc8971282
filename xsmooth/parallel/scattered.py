"""Run the filter of scattered points over maps: at once in memory, or lazily in whole maps."""

import math
from collections.abc import Hashable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xsmooth.core.arrays import Floats
from xsmooth.core.lowpass.scattered import Scattered
from xsmooth.core.status import STATUS_DTYPE
from xsmooth.parallel.progress import with_progress

SAMPLE = "sample"

_TASK = 1 << 23
"""The most values, at points or at targets, that a task holds if it has several maps."""


def filter_maps(
    method: Scattered,
    coordinates: list[xr.Variable],
    targets: list[xr.Variable] | None,
    data: xr.Variable,
    sigma: xr.Variable | None,
    wanted: list[str],
    progress: bool,
) -> dict[str, xr.Variable]:
    """The `wanted` results. Targets take the place of the points among the data's dimensions."""
    dims = [dim for dim in data.dims if any(dim in each.dims for each in coordinates)]
    points = {dim: data.sizes[dim] for dim in dims}
    new = points if targets is None else dict(targets[0].sizes)
    sizes: dict[str, dict[Hashable, int]] = {"values": new, "stderr": new}
    sizes |= {"samples": {SAMPLE: method.samples, **new}, "outlier": points, "weight": points}
    cores = {key: sizes.get(key, {}) for key in wanted}
    types = {"outlier": bool, "n_outliers": np.int64, "status": STATUS_DTYPE}
    dtypes = [types.get(key, data.dtype if cores[key] else float) for key in wanted]

    inputs = [
        each.set_dims(each.sizes | points)
        for each in (*coordinates, data, sigma)
        if each is not None
    ]
    is_lazy = any(each.chunks for each in inputs)
    if is_lazy and not any(each.chunks for each in coordinates):
        method.check(np.stack([each.values.ravel() for each in inputs[: len(coordinates)]], 1))
    if is_lazy:
        largest = max(math.prod(each.values()) for each in (points, *cores.values()))
        chunks = _chunks(data, dims, max(_TASK // max(largest, 1), 1))
        inputs = [each.chunk({dim: chunks[dim] for dim in each.dims}) for each in inputs]
    places = None if targets is None else np.stack([each.values.ravel() for each in targets], 1)
    forms = {
        key: (tuple(cores[key].values()), dtype) for key, dtype in zip(wanted, dtypes, strict=True)
    }
    found = xr.apply_ufunc(
        partial(_filter, method, places, len(dims), forms, progress and not is_lazy),
        *inputs,
        input_core_dims=[dims] * len(inputs),
        output_core_dims=[[f"__{dim}__" for dim in core] for core in cores.values()],
        dask="parallelized",
        output_dtypes=dtypes,
        dask_gufunc_kwargs={
            "output_sizes": {f"__{dim}__": n for core in cores.values() for dim, n in core.items()}
        },
        keep_attrs=False,
    )
    order = list(data.dims)
    if targets is not None:
        order = [each for dim in order for each in (new if dim in points else [dim])]
    return {
        key: xr.Variable(
            (*each.dims[: each.ndim - len(cores[key])], *cores[key]), each.data
        ).transpose(..., *dict.fromkeys(order), missing_dims="ignore")
        for key, each in zip(wanted, found if len(wanted) > 1 else [found], strict=True)
    }


def _chunks(data: xr.Variable, dims: list[Hashable], maps: int) -> dict[Hashable, int]:
    """Whole maps, in the data's own chunks unless those hold too many."""
    chunks: dict[Hashable, int] = dict.fromkeys(dims, -1)
    for dim in reversed(data.dims):
        if dim not in dims:
            chunks[dim] = max(min(max(data.chunksizes.get(dim, [data.sizes[dim]])), maps), 1)
            maps = max(maps // chunks[dim], 1)
    return chunks


def _filter(
    method: Scattered,
    targets: Floats | None,
    ndim: int,
    forms: dict[str, tuple[tuple[int, ...], Any]],
    progress: bool,
    *arrays: Any,
) -> Any:
    """Filter a block. `arrays` are the coordinates, the data and perhaps sigma."""
    count = len(method.cutoffs)
    points = np.stack([each.ravel() for each in arrays[:count]], axis=1)
    fields = np.broadcast_arrays(*arrays[count:])
    leading = fields[0].shape[:-ndim]
    maps, *sigmas = (each.reshape(math.prod(leading), len(points)) for each in fields)
    outputs = [np.empty((len(maps), *shape), dtype) for shape, dtype in forms.values()]
    found = method.run(points, maps, sigmas[0] if sigmas else None, targets)
    for number, results in zip(with_progress(range(len(maps)), progress), found, strict=True):
        for key, output in zip(forms, outputs, strict=True):
            output[number] = results[key].reshape(output.shape[1:])
    shaped = tuple(output.reshape(leading + output.shape[1:]) for output in outputs)
    return shaped if len(shaped) > 1 else shaped[0]
