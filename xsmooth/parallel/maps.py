"""Smooth whole maps, many to a task."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xsmooth.core.grid import fit
from xsmooth.core.grid.parameters import Given, Settings, choose_shared
from xsmooth.core.grid.sample import Sample, spread_over
from xsmooth.parallel.progress import with_progress

COMPONENT = "__component__"
SAMPLE = "sample"
FIELDS = ("values", "weights", "sigma", "mask")
"""The inputs that have a value for each cell; the rest have one for each map."""

_CHUNK = 2**23
"""The most cells that merging chunks may put in one, unless a single map has more."""
_POOLED_MAPS = 48
_POOLED_CELLS = 2**22

Variables = dict[str, xr.Variable]


class Output(NamedTuple):
    """The sizes of one result's dimensions, besides those that number the maps, and its type."""

    sizes: dict[Hashable, int]
    dtype: np.dtype


@dataclass(frozen=True)
class Maps:
    """A stack of maps to smooth. The inputs are named as in `Given`."""

    inputs: Variables
    dims: tuple[Hashable, ...]
    settings: Settings

    @property
    def stack(self) -> dict[Hashable, int]:
        """The sizes of the dimensions that number the maps."""
        sizes = self.inputs["values"].sizes
        return {dim: size for dim, size in sizes.items() if dim not in (COMPONENT, *self.dims)}

    @property
    def is_lazy(self) -> bool:
        return any(variable.chunks is not None for variable in self.inputs.values())

    def core_dims(self, name: str) -> list[Hashable]:
        return [COMPONENT] * (name == "values") + [*self.dims] * (name in FIELDS)

    def outputs(self) -> dict[str, Output]:
        settings, values = self.settings, self.inputs["values"]
        cells = dict(zip(self.dims, settings.grid.shape, strict=True))
        finer = {dim: cells[dim] * f for dim, f in zip(cells, settings.finish.factors, strict=True)}
        vector = {COMPONENT: values.sizes[COMPONENT], **finer}
        real = np.finfo(values.dtype).dtype
        outputs = {"values": Output(vector, values.dtype)}
        if settings.samples:
            outputs["samples"] = Output({SAMPLE: settings.samples, **vector}, values.dtype)
        if settings.full:
            outputs |= dict.fromkeys(fit.SUMMARIES, Output({}, np.dtype(float)))
            outputs["n_outliers"] = Output({}, np.dtype(np.int64))
            outputs["status"] = Output({}, np.dtype(np.int16))
            outputs["stderr"] = Output(finer, real)
        if settings.full and finer == cells:
            outputs |= {"outlier": Output(cells, np.dtype(bool)), "weight": Output(cells, real)}
        return outputs

    def pooled(self) -> list[dict[Hashable, int]]:
        """Return the places of the maps that a shared choice is made from."""
        shape = tuple(self.stack.values())
        count = np.clip(_POOLED_CELLS // self.settings.grid.size, 4, _POOLED_MAPS)
        places = np.unravel_index(spread_over(np.ones(math.prod(shape)), int(count)), shape)
        return [
            dict(zip(self.stack, map(int, place), strict=True))
            for place in zip(*places, strict=True)
        ]

    def sharing(self, samples: list[Any]) -> tuple["Maps", xr.Variable]:
        """Give all maps the choice that these `Sample`s make together, and return its status."""
        import dask
        import dask.array

        tension = self.inputs["tension"].data if "tension" in self.inputs else np.nan
        if any(map(dask.is_dask_collection, samples)):
            choice = dask.delayed(_shared, pure=True)(samples, tension, self.settings)
            parts = xr.Variable("part", dask.array.from_delayed(choice, (3,), float))
        else:
            parts = xr.Variable("part", _shared(samples, tension, self.settings))
        inputs = self.inputs | {"smoothing": parts[0], "tension": parts[1]}
        return replace(self, inputs=inputs), parts[2].astype(np.int16)


def smooth_maps(maps: Maps, *, shared: bool, progress: bool) -> Variables:
    """Return the outputs of all maps, lazily if any input is lazy."""
    maps = _merged(maps)
    status = None
    if shared:
        maps, status = maps.sharing([_sample(maps, place) for place in maps.pooled()])
    outputs = maps.outputs()
    # An upsampled dimension changes its size, which only a new name allows.
    renamed = {key: f"__{key}__" for output in outputs.values() for key in output.sizes.items()}
    metas = tuple(np.empty(0, output.dtype) for output in outputs.values())
    results = xr.apply_ufunc(
        _Batch(tuple(maps.inputs), maps.settings, outputs, progress and not maps.is_lazy),
        *maps.inputs.values(),
        input_core_dims=[maps.core_dims(name) for name in maps.inputs],
        output_core_dims=[[renamed[key] for key in out.sizes.items()] for out in outputs.values()],
        dask="parallelized",
        dask_gufunc_kwargs={
            "output_sizes": {name: size for (_, size), name in renamed.items()},
            "meta": metas if len(metas) > 1 else metas[0],
        },
        keep_attrs=False,
    )
    named = {
        name: xr.Variable((*result.dims[: len(maps.stack)], *outputs[name].sizes), result.data)
        for name, result in zip(outputs, results if len(outputs) > 1 else [results], strict=True)
    }
    return with_status(named, status)


def with_status(results: Variables, status: xr.Variable | None) -> Variables:
    """Add the status of a shared choice to that of each map."""
    if status is None or "status" not in results:
        return results
    return results | {"status": results["status"] | status}


@dataclass(frozen=True)
class _Batch:
    """Smooths the maps in a block of arrays, whose leading axes broadcast against each other."""

    names: tuple[str, ...]
    settings: Settings
    outputs: Mapping[str, Output]
    progress: bool

    def __call__(self, *arrays: np.ndarray) -> Any:
        ndim = self.settings.grid.ndim
        stack = arrays[0].shape[: -ndim - 1]
        stacked: dict[str, Any] = {}
        for name, array in zip(self.names, map(np.asarray, arrays), strict=True):
            own = ndim * (name in FIELDS) + (name == "values")
            stacked[name] = np.broadcast_to(array, stack + array.shape[array.ndim - own :])
        smoother, places = fit.Smoother(self.settings), list(np.ndindex(stack))
        results: dict[str, np.ndarray] = {}
        if len(places) != 1:  # A lone map's results are not worth copying.
            for name, output in self.outputs.items():
                results[name] = np.empty((*stack, *output.sizes.values()), output.dtype)
        for place in with_progress(places, self.progress):
            found = smoother.smooth(Given(**{name: stacked[name][place] for name in stacked}))
            for name, output in self.outputs.items():
                if len(places) == 1:
                    results[name] = np.asarray(found[name], output.dtype)[
                        (None,) * len(stack) + (...,)
                    ]
                else:
                    results[name][place] = found[name]
        return tuple(results.values()) if len(results) > 1 else results["values"]


def _merged(maps: Maps) -> Maps:
    """Give every field all the grid's dimensions in one chunk, and few enough maps to a chunk."""
    values = maps.inputs["values"]
    room = max(_CHUNK // (maps.settings.grid.size * values.sizes[COMPONENT]), 1)
    chunks: dict[Hashable, Any] = dict.fromkeys([COMPONENT, *maps.dims], -1)
    for dim, size in reversed(maps.stack.items()):
        own = values.chunksizes.get(dim, (size,))
        chunks[dim] = own if max(own) <= room else room
        room = max(room // max(*own, 1), 1)
    inputs = {}
    for name, variable in maps.inputs.items():
        if name in FIELDS:
            variable = variable.set_dims(
                {**variable.sizes, **{d: values.sizes[d] for d in maps.dims}}
            )
        if variable.chunks is not None or (name == "values" and maps.is_lazy):
            variable = variable.chunk({dim: chunks[dim] for dim in variable.dims})
        inputs[name] = variable
    return replace(maps, inputs=inputs)


def _sample(maps: Maps, place: dict[Hashable, int]) -> Any:
    """Return the `Sample` of one map, delayed if that map is lazy."""
    import dask

    fields = {
        name: variable.isel(place, missing_dims="ignore").transpose(*maps.core_dims(name)).data
        for name, variable in maps.inputs.items()
        if name in FIELDS
    }
    take = dask.delayed(_take_sample, pure=True) if maps.is_lazy else _take_sample
    return take(fields, maps.settings)


def _take_sample(fields: dict[str, Any], settings: Settings) -> Sample:
    return fit.Smoother(settings).sample(Given(**fields))


def _shared(samples: list[Sample], tension: Any, settings: Settings) -> np.ndarray:
    return np.array(choose_shared(samples, float(tension), settings))
