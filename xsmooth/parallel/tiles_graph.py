"""The little of Dask's graph machinery that tiles need. Dask is imported on first use."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

Place = tuple[int, ...]


def task(function: Callable[..., Any], *arguments: Any) -> Any:
    from dask.task_spec import Task

    return Task(None, function, *arguments)


def ref(array: Any, place: Place) -> Any:
    """Stand, among a task's arguments, for one chunk of an array."""
    from dask.task_spec import TaskRef

    return TaskRef((array.name, *place))


def refs(array: Any, places: Iterable[Place]) -> Any:
    from dask.task_spec import List

    return List(*(ref(array, place) for place in places))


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


def read_again(array: Any, gates: Any) -> Any:
    """Return `array`, computed afresh for each map once that map's chunk of `gates` is ready.

    Otherwise Dask would keep every chunk from the first pass in memory until the second. (Dask's
    own ``graph_manipulation.bind`` loses the dependencies of rechunked arrays.)
    """
    import dask.array
    from dask.base import tokenize
    from dask.task_spec import Alias, Task

    name = f"dct-reread-{tokenize(array, gates)}"
    source = dask.array.optimize(array.dask, array.__dask_keys__())
    layer: dict[Any, Any] = {}

    def copy(key: Any, which: Place, copies: dict[Any, Any]) -> Any:
        node = source.get(key)
        if key in copies or not isinstance(node, Task | Alias):  # Data in memory are shared.
            return copies.get(key, key)
        inputs = {old: copy(old, which, copies) for old in sorted(node.dependencies, key=str)}
        copies[key] = new = (f"step-{name}", len(layer))
        layer[new] = node.substitute(inputs, key=new)
        if isinstance(node, Task) and not copies.keys() & inputs.keys():
            layer[new] = Task(new, _after, ref(gates, which), layer[new])
        return new

    for which in np.ndindex(gates.shape):
        copies: dict[Any, Any] = {}
        for rest in np.ndindex(array.numblocks[gates.ndim :]):
            key = (name, *which, *rest)
            layer[key] = Alias(key, copy((array.name, *which, *rest), which, copies))
    return _array(name, layer, [array, gates], array.chunks, array.dtype)


def _after(_: object, value: Any) -> Any:
    return value


def _array(name: str, layer: dict[Any, Any], inputs: list[Any], chunks: Any, dtype: Any) -> Any:
    import dask.array
    from dask.highlevelgraph import HighLevelGraph

    graph = HighLevelGraph.from_collections(name, layer, dependencies=inputs)
    return dask.array.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks), dtype))
