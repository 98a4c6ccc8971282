"""Write work on a stack of maps as a graph of Dask tasks. Dask is imported on first use."""

import bisect
import collections
import functools
import itertools
import math
import operator
import uuid
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xsmooth.core.space.tiles import Box, Later, Tiles
from xsmooth.parallel.maps import Maps

_SMALL = 2**16
"""An input in memory of up to so many values travels inside the tasks that need it."""
_MOST_EXCESS = 8
"""Tiles read chunks for themselves only if those stick out of a tile by at most this factor."""
_MOST_STEPS = 64
"""A chunk that takes more tasks to make is made once, and shared."""


class TaskGraph:
    """The `Tasks` of one call. Their names hold a hash of the maps and of what else is `given`."""

    def __init__(self, maps: Maps, tiles: Tiles | None, *given: Any) -> None:
        from dask.base import tokenize

        arrays = {name: (each.dims, each.data) for name, each in maps.inputs.items()}
        self._token = tokenize(arrays, tiles, *given) if maps.is_lazy else uuid.uuid4().hex
        self._maps, self._dims = maps, tiles.dims if tiles else ()
        self._sizes = {d: n for each in maps.inputs.values() for d, n in each.sizes.items()}
        self._inputs: dict[str, xr.Variable] = {}
        self._readers: dict[str, Callable[[Any], Any]] = {}
        self._tasks: dict[Any, Any] = {}
        self.count = math.prod(maps.stack.values())
        for name, variable in maps.inputs.items():
            variable = variable.transpose(*maps.stack, *maps.core_dims[name], missing_dims="ignore")
            self._inputs[name] = variable
            if tiles and maps.is_lazy:
                self._suit_to_tiles(name, tiles)

    def later(self, function: Callable[..., Any], *arguments: Any) -> Later:
        from dask.task_spec import TaskRef

        key = f"xsmooth-{function.__name__.strip('_')}-{self._token}", len(self._tasks)
        self._tasks[key] = _task(key, function, *arguments)
        return TaskRef(key)

    def read(self, number: int, box: Box | None = None, *, anew: bool = False) -> Later:
        """With `anew`, the task makes the chunks that it needs for itself, where that is cheap."""
        return self._arrays(list(self._inputs), number, box or [], anew)

    def options(self, number: int) -> Later:
        core_dims = self._maps.core_dims
        names = [name for name in self._inputs if not {*core_dims[name]} & {*core_dims["values"]}]
        return self._arrays(names, number, [], False)

    def array(self, label: str, chunks: Any, dtype: Any, calls: Sequence[tuple[Any, ...]]) -> Any:
        """Return the Dask array whose chunks, in C order, are made by these calls."""
        import dask.array
        from dask.highlevelgraph import HighLevelGraph

        name, work = f"xsmooth-output-{label}-{self._token}", f"xsmooth-{self._token}"
        keys = [(name, *place) for place in np.ndindex(*map(len, chunks))]
        own = {key: _task(key, *call) for key, call in zip(keys, calls, strict=True)}
        sources = HighLevelGraph.merge(
            *(v.data.dask for v in self._inputs.values() if v.chunks is not None)
        )
        # A tile that reads anew may refer to any earlier layer, so none of them may be fused away.
        layers = {**sources.layers, work: self._tasks, name: own}
        needs = {**sources.dependencies, work: set(sources.layers), name: {work}}
        meta = np.empty((0,) * len(chunks), dtype)
        return dask.array.Array(HighLevelGraph(layers, needs), name, chunks, meta=meta)

    def _suit_to_tiles(self, name: str, tiles: Tiles) -> None:
        """Split an input whose chunks are far larger than a tile, or else let tiles read it."""
        variable = self._inputs[name]
        tile = dict.fromkeys(self._maps.stack, 1) | dict(zip(tiles.dims, tiles.sizes, strict=True))
        sizes = {dim: tile[dim] for dim in variable.dims if dim in tile}
        if variable.chunks is None:
            self._inputs[name] = variable.chunk(sizes) if variable.size > _SMALL else variable
            return
        excess = {dim: max(variable.chunksizes[dim]) / size for dim, size in sizes.items()}
        if math.prod(max(each, 1) for each in excess.values()) > _MOST_EXCESS:
            axes = {variable.get_axis_num(dim): sizes[dim] for dim in sizes if excess[dim] > 1}
            self._inputs[name] = variable.copy(data=variable.data.rechunk(axes, method="tasks"))
        elif tiles.is_large:
            self._readers[name] = _reader(variable.data)

    def _arrays(self, names: list[str], number: int, box: Box, anew: bool) -> Later:
        stack = self._maps.stack
        place = np.unravel_index(number, tuple(stack.values()))
        cells = {dim: range(k, k + 1) for dim, k in zip(stack, map(int, place), strict=True)}
        cells |= dict(zip(self._dims, box, strict=False))
        return _task(None, _by_name, names, [self._array(name, cells, anew) for name in names])

    def _array(self, name: str, cells: Mapping[Hashable, range], anew: bool) -> Later:
        """Return the task that puts these cells of an input together from its chunks."""
        from dask.task_spec import TaskRef

        variable, core_dims = self._inputs[name], self._maps.core_dims[name]
        runs = {dim: cells.get(dim, range(size)) for dim, size in self._sizes.items()}
        chunks = variable.chunks or [(size,) for size in variable.shape]
        cuts = [_cuts(runs[dim], own) for dim, own in zip(variable.dims, chunks, strict=True)]
        chunk, pieces = self._readers.get(name, TaskRef) if anew else TaskRef, []
        for parts in itertools.product(*cuts):
            slices: Any = (*(part for _, part in parts), ...)
            if variable.chunks is None:
                pieces.append(variable.values[slices])
            else:
                key = variable.data.name, *(number for number, _ in parts)
                pieces.append(_task(None, operator.getitem, chunk(key), slices))
        shape = tuple(len(runs[dim]) for dim in core_dims)
        own = tuple(len(runs[dim]) if dim in variable.dims else 1 for dim in core_dims)
        return _task(None, _joined, pieces, tuple(map(len, cuts)), own, shape)


def _task(key: Any, function: Callable[..., Any], *arguments: Any) -> Any:
    from dask.task_spec import List, Task

    return Task(key, function, *(List(*x) if type(x) is list else x for x in arguments))


def _cuts(cells: range, chunks: tuple[int, ...]) -> list[tuple[int, slice]]:
    """Return the chunks that a run of cells is made of, and the part of each. It may wrap."""
    ends, cuts, at = list(itertools.accumulate(chunks)), [], cells.start
    while at < cells.stop:
        chunk = bisect.bisect_right(ends, at % ends[-1])
        offset = at % ends[-1] - ends[chunk] + chunks[chunk]
        count = min(chunks[chunk] - offset, cells.stop - at)
        cuts.append((chunk, slice(offset, offset + count)))
        at += count
    return cuts or [(0, slice(0))]


def _joined(pieces: list[Any], counts: Any, own: Any, shape: Any) -> np.ndarray:
    """Join a block of so many pieces, and broadcast it from its `own` shape."""
    block = np.fromiter(map(np.asarray, pieces), object).reshape(counts)
    whole = np.block(block.tolist()) if len(pieces) > 1 else block.item()
    return np.broadcast_to(whole.reshape(own), shape)[()]


def _by_name(names: list[str], arrays: list[np.ndarray]) -> dict[str, np.ndarray]:
    return dict(zip(names, arrays, strict=True))


def _reader(array: Any) -> Callable[[Any], Any]:
    """Return a function from the key of a chunk to the work of making it, nested in one task.

    If tiles shared the chunks of a large map, Dask would hold them all from the first pass until
    the second. Only the steps that serve one chunk alone are nested. The others stay in the graph.
    """
    from dask.core import flatten
    from dask.optimization import cull
    from dask.task_spec import Alias, Task, TaskRef

    graph, needs = cull(dict(array.dask), list(flatten(array.__dask_keys__())))
    uses = collections.Counter(itertools.chain.from_iterable(needs.values()))

    def is_movable(key: Any) -> bool:
        """The scheduler must see the steps of a shuffle, and a fit is too dear to repeat."""
        module = getattr(getattr(graph[key], "func", None), "__module__", None) or ""
        is_pinned = module.startswith("distributed") or str(key).startswith("('xsmooth")
        return isinstance(graph[key], Task | Alias) and uses[key] <= 1 and not is_pinned

    def nested(key: Any) -> Any:
        steps = [key] * is_movable(key)
        for step in steps:
            steps += filter(is_movable, needs[step])
            if len(steps) > _MOST_STEPS:
                return TaskRef(key)
        tasks: dict[Any, Any] = {}
        for step in reversed(steps):
            tasks[step] = graph[step].substitute({k: tasks[k] for k in needs[step] if k in tasks})
        return tasks.get(key, TaskRef(key))

    return functools.cache(nested)
