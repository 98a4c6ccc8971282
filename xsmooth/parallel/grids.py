"""Smooth a stack of gridded maps, each whole, with its own choices or with shared ones."""

import math
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xsmooth.core.space.dct.fit import Smoother
from xsmooth.core.space.dct.parameters import Given, Results, Settings, choose_shared
from xsmooth.core.space.dct.sample import Sample, evenly_spaced
from xsmooth.core.status import warn_of
from xsmooth.parallel.maps import Maps, Variables

COMPONENT = "__component__"
FIELDS = ("values", "weights", "sigma", "mask")
"""The inputs that have a value for each cell; the rest have one for each map."""
_POOLED_MAPS = 48
_POOLED_CELLS = 2**22


@dataclass(frozen=True)
class GridMaps(Maps):
    """Maps on a grid. The inputs are named as in `Given`."""

    settings: Settings

    @property
    def dims(self) -> tuple[Hashable, ...]:
        return tuple(self.core_dims["values"][1:])

    def pooled(self) -> list[dict[Hashable, int]]:
        """Return the places of the maps that a shared choice is made from."""
        shape = tuple(self.stack.values())
        count = np.clip(_POOLED_CELLS // self.settings.grid.size, 4, _POOLED_MAPS)
        places = np.unravel_index(evenly_spaced(np.ones(math.prod(shape)), int(count)), shape)
        return [
            dict(zip(self.stack, map(int, place), strict=True))
            for place in zip(*places, strict=True)
        ]

    def sharing(self, samples: list[Any]) -> "GridMaps":
        """Give all maps the choice that these `Sample`s make together, with its status."""
        import dask
        import dask.array

        names = ["smoothing", "tension", "status", *self.settings.spacings]
        given = {name: self.inputs[name].data for name in names if name in self.inputs}
        if any(map(dask.is_dask_collection, samples)):
            choice = dask.delayed(_shared, pure=True)(samples, given, names, self.settings)
            parts = xr.Variable("part", dask.array.from_delayed(choice, (len(names),), float))
        else:
            parts = xr.Variable("part", _shared(samples, given, names, self.settings))
        chosen = {name: parts[k] for k, name in enumerate(names)}
        core_dims = {**self.core_dims, **dict.fromkeys(chosen, ())}
        return replace(self, inputs=self.inputs | chosen, core_dims=core_dims)


def smooth_maps(maps: GridMaps, *, shared: bool, progress: bool) -> Variables:
    """Return the outputs of all maps, lazily if any input is lazy."""
    if shared:
        maps = replace(maps, inputs=maps.merged())
        maps = maps.sharing([_sample(maps, place) for place in maps.pooled()])
    return maps.run(partial(_smooth_each, maps.settings), progress)


def _smooth_each(settings: Settings, maps: Iterator[dict[str, Any]]) -> Iterator[Results]:
    smoother, statuses = Smoother(settings), []
    for inputs in maps:
        results = smoother.smooth(Given.of(inputs))
        statuses.append(int(results["status"]))
        yield results
    warn_of(np.array(statuses, int), settings.name, "maps")


def _sample(maps: GridMaps, place: dict[Hashable, int]) -> Any:
    """Return the `Sample` of one map, delayed if that map is lazy."""
    import dask

    fields = {
        name: variable.isel(place, missing_dims="ignore").transpose(*maps.core_dims[name]).data
        for name, variable in maps.inputs.items()
        if name in FIELDS
    }
    take = dask.delayed(_take_sample, pure=True) if maps.is_lazy else _take_sample
    return take(fields, maps.settings)


def _take_sample(fields: dict[str, Any], settings: Settings) -> Sample:
    return Smoother(settings).sample(Given(**fields))


def _shared(
    samples: list[Sample], given: dict[str, Any], names: list[str], settings: Settings
) -> np.ndarray:
    numbers = {name: float(value) for name, value in given.items()}
    choice = choose_shared(samples, Given.of(numbers), settings)
    return np.array([choice[name] for name in names])
