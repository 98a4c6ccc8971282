"""Krige a stack of fields: each whole in one task, or in tiles if it is large."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xsmooth.core.field import windows
from xsmooth.core.field.method import AT, Kriging, Results
from xsmooth.core.field.windows import Windows
from xsmooth.core.status import MANY, Status, overshoots
from xsmooth.parallel.maps import Maps, Variables

PARAMETER = "__parameter__"
_POOLED, _POOLED_CELLS = (4, 48), 2**21
"""A shared model is fitted on the least to the most maps or tiles, with about so many cells."""
_BLENDED, _PER_CELL = ("values", "stderr", "samples"), ("outlier", "weight")

Place = dict[Hashable, Any]


@dataclass(frozen=True)
class Fields(Maps):
    """The inputs are named as in `Arrays`. Those of the data share one order of core dimensions."""

    method: Kriging
    windows: Mapping[Hashable, Windows]
    """For the dimensions that are cut into tiles."""

    def krige(self, *, shared: bool, progress: bool) -> Variables:
        if self.windows:
            return self._in_tiles(shared, progress)
        fields = self
        if shared:
            fit = xr.Variable(PARAMETER, self._pooled(self._places(self.stack)))
            fields = replace(self, inputs=self.inputs | {"fit": fit})
        return fields.run(self.method.run, progress)

    def _places(self, sizes: Mapping[Hashable, int]) -> list[Place]:
        return [dict(zip(sizes, index, strict=True)) for index in np.ndindex(*sizes.values())]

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

    def _pooled(self, places: list[Place], more: Mapping[str, Any] = {}) -> Any:
        """The vector of one fit for all, from evenly spread places; lazy if they are."""
        import dask.array

        cells = self.inputs["values"].size // math.prod(self.stack.values())
        cells //= math.prod(each.count for each in self.windows.values())
        count = min(int(np.clip(_POOLED_CELLS // max(cells, 1), *_POOLED)), len(places))
        chosen = [
            self._arrays(places[k]) for k in (2 * np.arange(count) + 1) * len(places) // (2 * count)
        ]
        chosen = [
            {k: v for k, v in each.items() if not k.startswith(AT)} | dict(more) for each in chosen
        ]
        if not (self.is_lazy or self.windows):
            return self.method.pooled(map(self.method.observed, chosen), chosen[0]["fit"])
        fields = [_later(self.method.observed, each) for each in chosen]
        vector = _later(self.method.pooled, fields, chosen[0]["fit"])
        return dask.array.from_delayed(vector, chosen[0]["fit"].shape, float)

    def _in_tiles(self, shared: bool, progress: bool) -> Variables:
        import dask
        import dask.array
        from dask.diagnostics import ProgressBar

        maps = self._places(self.stack)
        tiles = self._places({dim: each.count for dim, each in self.windows.items()})
        centre = {}
        if self.method.frame.is_sphere:
            centre = {
                "centre": _later(self.method.centre, self.inputs["x0"].data, self.inputs["x1"].data)
            }
        fit = self._pooled([a | b for a in maps for b in tiles], centre) if shared else None
        found = []
        for place in maps:
            own = fit if shared else self._pooled([place | tile for tile in tiles], centre)
            found.append(self._tiled(place, tiles, centre | {"fit": own}))
        results = {}
        for name, output in self.outputs.items():
            data = dask.array.stack([each[name] for each in found])
            sizes = self.stack | output.sizes
            results[name] = xr.Variable(
                list(sizes), data.reshape(*sizes.values()) if sizes else data[0]
            )
        if self.is_lazy:
            return results
        with ProgressBar(minimum=0 if progress else math.inf):
            return dict(
                zip(results, dask.compute(*results.values(), scheduler="synchronous"), strict=True)
            )

    def _tiled(self, place: Place, tiles: list[Place], settings: dict[str, Any]) -> dict[str, Any]:
        """The outputs of one field, as Dask arrays."""
        import dask.array
        from dask.graph_manipulation import bind

        # Were the data not read anew after the fit, workers would load them all while they wait.
        data = self.inputs["values"]
        if data.chunks is not None:
            data = data.copy(data=bind(data.data, settings["fit"]))
        waiting = replace(self, inputs=self.inputs | {"values": data})
        dtype, fitted = self.inputs["values"].dtype, {}
        for number, tile in enumerate(tiles):
            arrays = waiting._arrays(place | tile) | settings | {"tile": number}
            fitted[tuple(tile.values())] = _later(_krige_tile, self.method, arrays, dtype)
        of_data, of_targets = (self._all_windows(name) for name in ("values", f"{AT}x0"))
        blocks: dict[str, dict[tuple[int, ...], Any]] = {name: {} for name in self.outputs}
        tallies = []
        for tile in tiles:
            key = tuple(tile.values())
            block = [tile.get(dim, 0) for dim in of_targets]
            order = windows.neighbourhood(list(of_targets.values()), block)
            others = [
                tuple(dict(zip(of_targets, each, strict=True))[dim] for dim in self.windows)
                for each in order
            ]
            blend = _later(
                windows.blended, list(of_targets.values()), block, [fitted[k] for k in others]
            )
            core = _later(
                _core, fitted[key], list(of_data.values()), [tile.get(dim, 0) for dim in of_data]
            )
            tallies.append(_later(_tally, core))
            for name in self.outputs.keys() & {*_BLENDED, *_PER_CELL}:
                blocks[name][key] = (blend if name in _BLENDED else core)[name]
        summary, results = _later(_summary, self.method, tallies), {}
        for name, (sizes, kind) in self.outputs.items():
            if not blocks[name]:
                typed = _later(np.asarray, summary[name], kind)
                results[name] = dask.array.from_delayed(typed, tuple(sizes.values()), kind)
                continue
            grid = np.empty(
                [self.windows[dim].count if dim in self.windows else 1 for dim in sizes], object
            )
            for key, each in blocks[name].items():
                at = dict(zip(self.windows, key, strict=True))
                shape = [
                    len(range(n)[self.windows[d].core(at[d])]) if d in at else n
                    for d, n in sizes.items()
                ]
                typed = _later(np.asarray, each, kind)
                grid[tuple(at.get(dim, 0) for dim in sizes)] = dask.array.from_delayed(
                    typed, shape, kind
                )
            results[name] = dask.array.block(grid.tolist())
        return results

    def _all_windows(self, name: str) -> dict[Hashable, Windows]:
        """Along each core dimension of the data or of the targets."""
        name = name if name in self.inputs else "values"
        sizes = {dim: size for each in self.inputs.values() for dim, size in each.sizes.items()}
        return {dim: self.windows.get(dim) or Windows(sizes[dim]) for dim in self.core_dims[name]}


def _later(function: Any, *arguments: Any) -> Any:
    import dask

    return dask.delayed(function, pure=True)(*arguments)


def _index(own: Windows, number: int) -> Any:
    cells = own.cells(number)
    return (
        slice(cells[0], cells[-1] + 1)
        if cells[0] >= 0 and cells[-1] < own.size
        else cells % own.size
    )


def _krige_tile(method: Kriging, arrays: dict[str, Any], dtype: np.dtype) -> Results:
    results = method.one(arrays)
    return results | {name: results[name].astype(dtype) for name in (*_BLENDED, "weight")}


def _core(results: Results, each: Sequence[Windows], block: Sequence[int]) -> Results:
    """What a tile found of the data, without its halo."""
    starts = [own.core(k).start - own.cells(k)[0] for own, k in zip(each, block, strict=True)]
    core = tuple(
        slice(a, a + len(range(own.size)[own.core(k)]))
        for a, own, k in zip(starts, each, block, strict=True)
    )
    return {
        name: found[core] if name in (*_PER_CELL, "invalid") else found
        for name, found in results.items()
        if name not in _BLENDED
    }


def _tally(core: Results) -> Results:
    counts = {name: np.count_nonzero(core[name]) for name in ("outlier", "invalid")}
    return core | counts | {"weight": np.count_nonzero(np.isfinite(core["weight"]))}


def _summary(method: Kriging, tallies: list[Results]) -> Results:
    """What is reported once for the whole field."""
    table = {name: np.array([each[name] for each in tallies]) for name in tallies[0]}
    counts, outliers = table["weight"], table["outlier"].sum()
    everywhere = Status.NO_DATA | Status.TOO_FEW_POINTS
    status = np.bitwise_or.reduce(table["status"]) & ~int(
        everywhere | Status.MANY_OUTLIERS | Status.OVERSHOOT
    )
    status |= table["status"][np.argmax(counts)] & everywhere
    status |= Status.MANY_OUTLIERS * (method.robust and outliers > MANY * counts.sum())
    status |= Status.OVERSHOOT * bool(overshoots(*_ranges(table["ranges"])))
    method.warn(table["invalid"].sum(), [status])
    shares = counts[counts > 0] / max(counts.sum(), 1)
    return {
        "noise": np.sqrt(shares @ table["noise"][counts > 0] ** 2) if counts.any() else np.nan,
        "model": table["model"][np.argmax(counts)],
        "slopes": shares @ np.nan_to_num(table["slopes"][counts > 0]),
        "n_outliers": outliers,
        "status": status,
    }


def _ranges(each: np.ndarray) -> list[Any]:
    """Of the fit and of the data, from those of the tiles."""
    return list(zip(np.fmin.reduce(each[..., 0]), np.fmax.reduce(each[..., 1]), strict=True))
