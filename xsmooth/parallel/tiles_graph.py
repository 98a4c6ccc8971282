"""The little of Dask's graph machinery that tiles need. Dask is imported on first use."""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

Place = tuple[int, ...]

_MOST_STEPS = 200


def task(function: Callable[..., Any], *arguments: Any) -> Any:
    from dask.task_spec import Task

    return Task(None, function, *arguments)


def ref(array: Any, place: Place) -> Any:
    """Stand, among a task's arguments, for one chunk of an array."""
    from dask.task_spec import TaskRef

    return TaskRef((array.name, *place))


def refs(array: Any, places: Iterable[Place]) -> Any:
    return listed(ref(array, place) for place in places)


def listed(arguments: Iterable[Any]) -> Any:
    from dask.task_spec import List

    return List(*arguments)


def objects(
    label: str,
    inputs: Iterable[Any],
    make: Callable[[Place], Any],
    shape: Place | None = None,
    token: object = None,
) -> Any:
    """Return an array with one Python object to a chunk; by default, shaped as the first input."""
    inputs = list(inputs)
    chunks = tuple((1,) * size for size in (inputs[0].shape if shape is None else shape))
    return array_of(label, inputs, make, chunks, np.dtype(object), token)


def array_of(
    label: str,
    inputs: list[Any],
    make: Callable[[Place], Any],
    chunks: tuple[tuple[int, ...], ...],
    dtype: np.dtype,
    token: object = None,
) -> Any:
    """Return the array whose chunks are the tasks that `make` gives for each place."""
    from dask.base import tokenize

    name = f"dct-{label}-{tokenize(inputs, chunks, token)}"
    layer = {}
    for place in np.ndindex(tuple(map(len, chunks))):
        layer[name, *place] = node = make(place)
        node.key = (name, *place)
    return _array(name, layer, inputs, chunks, dtype)


def reader(array: Any) -> Callable[[Place], Any]:
    """Like `ref` for this array, but giving the work of making a chunk, if that is little.

    A task that holds that work reads the chunk for itself. Were chunks shared between tiles, Dask,
    which visits tiles in no order, would keep most of the source in memory.
    """
    import dask.array
    from dask.task_spec import Task, TaskRef

    source = dask.array.optimize(array.dask, array.__dask_keys__())

    @functools.cache
    def is_little(key: Any) -> bool:
        steps = [key]
        for step in steps:
            steps += getattr(source.get(step), "dependencies", ())
            if len(steps) > _MOST_STEPS:
                return False
        return True

    @functools.cache
    def inlined(key: Any) -> Any:
        node = source.get(key)
        if isinstance(node, Task):
            return node.substitute({each: inlined(each) for each in node.dependencies})
        # What is neither a task nor another name for one is data in memory, and is shared.
        return inlined(node.target) if hasattr(node, "target") else TaskRef(key)

    def read(place: Place) -> Any:
        key = (array.name, *place)
        return inlined(key) if is_little(key) else TaskRef(key)

    return read


def _array(name: str, layer: dict[Any, Any], inputs: list[Any], chunks: Any, dtype: Any) -> Any:
    import dask.array
    from dask.highlevelgraph import HighLevelGraph

    graph = HighLevelGraph.from_collections(name, layer, dependencies=inputs)
    return dask.array.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks), dtype))
