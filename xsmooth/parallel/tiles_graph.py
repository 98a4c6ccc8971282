"""All of Dask's graph machinery that tiles need. Dask is imported on first use.

Graphs are built from `dask.task_spec`. Only `reader` looks inside another graph, and it can do
without.
"""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

Place = tuple[int, ...]
Call = tuple[Any, ...]
"""A function, then its arguments."""
_MOST_STEPS = 200


def task(function: Callable[..., Any], *arguments: Any) -> Any:
    """A call among a task's arguments."""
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


class Builder:
    """Makes the arrays of one call. Their names hold a hash of all that the call was given."""

    def __init__(self, *given: Any) -> None:
        from dask.base import tokenize

        self._token = tokenize(*given)

    def objects(
        self,
        label: str,
        inputs: list[Any],
        make: Callable[[Place], Call],
        shape: Place | None = None,
    ) -> Any:
        """An array with one Python object to a chunk; by default, shaped as the first input."""
        chunks = tuple((1,) * size for size in (inputs[0].shape if shape is None else shape))
        return self.array(label, inputs, make, chunks, np.dtype(object))

    def array(
        self, label: str, inputs: list[Any], make: Callable[[Place], Call], chunks: Any, dtype: Any
    ) -> Any:
        """The array whose chunks are the calls that `make` gives for each place."""
        import dask.array
        from dask.highlevelgraph import HighLevelGraph
        from dask.task_spec import Task

        name = f"dct-{label}-{self._token}"
        places = np.ndindex(tuple(map(len, chunks)))
        layer = {(name, *place): Task((name, *place), *make(place)) for place in places}
        graph = HighLevelGraph.from_collections(name, layer, dependencies=inputs)
        return dask.array.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks), dtype))


def reader(array: Any) -> Callable[[Place], Any]:
    """Like `ref` for this array, but giving the work of making a chunk, if that is little.

    A task that holds that work reads the chunk for itself. Were chunks shared between tiles, Dask,
    which visits tiles in no order, would keep most of the source in memory. That is the fallback,
    for work that cannot be moved and for a Dask whose tasks are built otherwise.
    """
    import dask.array
    from dask.task_spec import Task, TaskRef

    source = dask.array.optimize(array.dask, array.__dask_keys__())

    def is_movable(key: Any) -> bool:
        steps = [key]
        for step in steps:
            node = source.get(step)
            steps += getattr(node, "dependencies", ())
            if len(steps) > _MOST_STEPS or _is_pinned(step, node):
                return False
        return True

    @functools.cache
    def inlined(key: Any) -> Any:
        node = source.get(key)
        if isinstance(node, Task):
            return node.substitute({each: inlined(each) for each in node.dependencies})
        # What is neither a task nor another name for one is data in memory, and is shared.
        return inlined(node.target) if hasattr(node, "target") else TaskRef(key)

    @functools.cache
    def read(place: Place) -> Any:
        key = (array.name, *place)
        try:
            return inlined(key) if is_movable(key) else TaskRef(key)
        except (AttributeError, TypeError):
            return TaskRef(key)

    return read


def _is_pinned(key: Any, node: Any) -> bool:
    """Whether the scheduler must see this task, as it must the steps of a peer-to-peer rechunk."""
    module = getattr(getattr(node, "func", None), "__module__", None) or ""
    return module.startswith("distributed") or any(word in str(key) for word in ("p2p", "barrier"))
