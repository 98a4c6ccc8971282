"""Krige a stack of fields: each whole in one task, or in tiles if it is large."""

import contextlib
import math
import sys
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from xsmooth.core.space.kriging import tiles, windows
from xsmooth.core.space.kriging.method import AT, FieldKriging
from xsmooth.core.space.kriging.windows import Windows
from xsmooth.parallel.maps import Maps, Variables

PARAMETER = "__parameter__"
_POOLED, _POOLED_CELLS = (4, 48), 2**21
"""A shared model is fitted on the least to the most maps or tiles, with about so many cells."""

Place = dict[Hashable, Any]
"""The number of a map along each dimension of the stack, or of a tile along each that is cut."""
ByTile = dict[tuple[int, ...], Any]
"""Delayed results, by the numbers of their tile."""


@dataclass(frozen=True)
class Fields(Maps):
    """The inputs are named as in `Arrays`. Those of the data share one order of core dimensions."""

    method: FieldKriging
    windows: Mapping[Hashable, Windows]
    """For the dimensions that are cut into tiles."""

    def krige(self, *, shared: bool, progress: bool) -> Variables:
        if self.windows:
            results = self._in_tiles(shared)
            return results if self.is_lazy else _computed(results, progress)
        fields = self
        if shared:
            fit = xr.Variable(PARAMETER, self._pooled(_places(self.stack)))
            fields = replace(self, inputs=self.inputs | {"fit": fit})
        return fields.run(self.method.run, progress)

    def _arrays(self, place: Place) -> dict[str, Any]:
        """The inputs of one map, and of one tile if the place names it; they broadcast."""
        cut = {
            dim: _index(self.windows[dim], k) if dim in self.windows else k
            for dim, k in place.items()
        }
        arrays = {}
        for name, variable in self.inputs.items():
            own = variable.isel(cut, missing_dims="ignore")
            arrays[name] = own.set_dims(self.core_dims[name]).data
        return arrays

    def _pooled(self, places: list[Place], **settings: Any) -> Any:
        """The vector of one fit for all, from evenly spread places; lazy if they are."""
        import dask.array

        cells = self.inputs["values"].size // math.prod(self.stack.values())
        cells //= math.prod(each.count for each in self.windows.values())
        count = min(int(np.clip(_POOLED_CELLS // max(cells, 1), *_POOLED)), len(places))
        middles = (2 * np.arange(count) + 1) * len(places) // (2 * count)
        chosen = [_without_targets(self._arrays(places[k])) | settings for k in middles]
        given = chosen[0]["fit"]
        if not (self.is_lazy or self.windows):
            return self.method.pooled(map(self.method.observed, chosen), given)
        fields = [_later(self.method.observed, each) for each in chosen]
        vector = _later(self.method.pooled, fields, given)
        return dask.array.from_delayed(vector, given.shape, float)

    def _in_tiles(self, shared: bool) -> Variables:
        """The outputs of all maps, as Dask arrays."""
        import dask.array

        maps, settings = _places(self.stack), {}
        if self.method.frame.is_sphere:
            lon, lat = self.inputs["x0"].data, self.inputs["x1"].data
            settings["centre"] = _later(self.method.centre, lon, lat)

        def pooled(among: list[Place]) -> Any:
            return self._pooled([one | tile for one in among for tile in self._tiles], **settings)

        fits = [pooled(maps)] * len(maps) if shared else [pooled([one]) for one in maps]
        found = [
            self._joined(self._kriged_tiles(one, settings | {"fit": fit}))
            for one, fit in zip(maps, fits, strict=True)
        ]
        results = {}
        for name, output in self.outputs.items():
            data, sizes = (
                dask.array.stack([each[name] for each in found]),
                self.stack | output.sizes,
            )
            results[name] = xr.Variable(
                list(sizes), data.reshape(*sizes.values()) if sizes else data[0]
            )
        return results

    @cached_property
    def _tiles(self) -> list[Place]:
        return _places({dim: each.count for dim, each in self.windows.items()})

    def _key(self, tile: Place) -> tuple[int, ...]:
        return tuple(tile[dim] for dim in self.windows)

    def _kriged_tiles(self, place: Place, settings: dict[str, Any]) -> ByTile:
        """Those of one map, each with its halo."""
        from dask.graph_manipulation import bind

        # Were the data not read anew after the fit, workers would load them all while they wait.
        data = self.inputs["values"]
        if data.chunks is not None:
            data = data.copy(data=bind(data.data, settings["fit"]))
        waiting, kriged = replace(self, inputs=self.inputs | {"values": data}), {}
        for number, tile in enumerate(self._tiles):
            arrays = waiting._arrays(place | tile) | settings | {"tile": number}
            kriged[self._key(tile)] = _later(_krige, self.method, arrays, data.dtype)
        return kriged

    def _joined(self, kriged: ByTile) -> dict[str, Any]:
        """The outputs of one map, as Dask arrays."""
        blends = {self._key(tile): self._blend(tile, kriged) for tile in self._tiles}
        cores = {self._key(tile): self._core(tile, kriged) for tile in self._tiles}
        tallies = [_later(tiles.tally, each) for each in cores.values()]
        summary, results = _later(tiles.summary, self.method, tallies), {}
        for name, output in self.outputs.items():
            if name in tiles.BLENDED:
                results[name] = self._mosaic(name, blends)
            elif name in tiles.PER_CELL:
                results[name] = self._mosaic(name, cores)
            else:
                results[name] = _array(summary[name], output.sizes.values(), output.dtype)
        return results

    def _blend(self, tile: Place, kriged: ByTile) -> Any:
        """The results at the targets of a tile's core, from it and from its neighbours."""
        along = self._all_windows(f"{AT}x0")
        each, block = list(along.values()), [tile.get(dim, 0) for dim in along]
        around = (dict(zip(along, k, strict=True)) for k in windows.neighbourhood(each, block))
        return _later(windows.blended, each, block, [kriged[self._key(k)] for k in around])

    def _core(self, tile: Place, kriged: ByTile) -> Any:
        along = self._all_windows("values")
        block = [tile.get(dim, 0) for dim in along]
        return _later(tiles.core, kriged[self._key(tile)], list(along.values()), block)

    def _mosaic(self, name: str, parts: ByTile) -> Any:
        """One output, with a chunk for each tile."""
        import dask.array

        sizes, dtype = self.outputs[name]
        counts = [self.windows[dim].count if dim in self.windows else 1 for dim in sizes]
        chunks = np.empty(counts, object)
        for tile in self._tiles:
            shape = sizes | {dim: self.windows[dim].length(k) for dim, k in tile.items()}
            chunk = _array(parts[self._key(tile)][name], shape.values(), dtype)
            chunks[tuple(tile.get(dim, 0) for dim in sizes)] = chunk
        return dask.array.block(chunks.tolist())

    def _all_windows(self, name: str) -> dict[Hashable, Windows]:
        """Along each core dimension of the data or of the targets."""
        name = name if name in self.inputs else "values"
        sizes = {dim: size for each in self.inputs.values() for dim, size in each.sizes.items()}
        return {dim: self.windows.get(dim) or Windows(sizes[dim]) for dim in self.core_dims[name]}


def _later(function: Any, *arguments: Any) -> Any:
    import dask

    return dask.delayed(function, pure=True)(*arguments)


def _array(delayed: Any, shape: Iterable[int], dtype: Any) -> Any:
    import dask.array

    return dask.array.from_delayed(_later(np.asarray, delayed, dtype), tuple(shape), dtype)


def _computed(results: Variables, progress: bool) -> Variables:
    """For data that were in memory to begin with: one tile after another."""
    import dask
    from dask.diagnostics import ProgressBar

    with ProgressBar(out=sys.stderr) if progress else contextlib.nullcontext():
        return dask.compute(results, scheduler="synchronous")[0]


def _places(sizes: Mapping[Hashable, int]) -> list[Place]:
    return [dict(zip(sizes, index, strict=True)) for index in np.ndindex(*sizes.values())]


def _without_targets(arrays: dict[str, Any]) -> dict[str, Any]:
    return {name: each for name, each in arrays.items() if not name.startswith(AT)}


def _index(own: Windows, number: int) -> Any:
    """The cells of a tile; a slice, unless they run round the globe."""
    cells = own.cells(number)
    is_within = cells[0] >= 0 and cells[-1] < own.size
    return slice(cells[0], cells[-1] + 1) if is_within else cells % own.size


def _krige(method: FieldKriging, arrays: dict[str, Any], dtype: np.dtype) -> dict[str, Any]:
    return tiles.krige(method, arrays, dtype)
