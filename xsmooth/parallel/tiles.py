"""Smooth maps that are too large for one task, as graphs of tiles.

Each tile's task receives the chunks around it and slices its own halo from them, since the halo
depends on a smoothing that is not known while the graph is built.
"""

import contextlib
import itertools
import math
import sys
from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xsmooth.core.space.dct import fit, summaries
from xsmooth.core.space.dct.parameters import Given, Results, Settings
from xsmooth.core.space.dct.sample import Sample, coarsening_factors, evenly_spaced
from xsmooth.core.space.dct.tiling import TilePlan, Tiling, smooth_tile
from xsmooth.core.status import STATUS_DTYPE, warn_of
from xsmooth.parallel.grids import COMPONENT, FIELDS, GridMaps
from xsmooth.parallel.maps import MapOutput, Variables
from xsmooth.parallel.tiles_graph import Builder, Call, Place, listed, reader, ref, refs, task

WHOLE = 2**22
"""The most cells of a lazy map that one task takes whole."""
WHOLE_IN_MEMORY = 2**25
_OFFERS = 32
"""How many blocks offer a window to choose the parameters from."""

Chunks = dict[str, Callable[[Place], Any]]
"""For each field, what stands for a chunk among a task's arguments."""
Cuts = list[list[tuple[int, slice]]]
"""For each axis, the chunks that a region is made of, and the part of each."""


def aligned(tiling: Tiling, values: xr.Variable, dims: tuple[Hashable, ...]) -> Tiling:
    """Shrink tiles a little, if they then hold whole chunks or whole parts of one."""
    sizes = []
    for dim, size in zip(dims, tiling.sizes, strict=True):
        chunk = values.chunksizes.get(dim, (size,))[0]
        if size < values.sizes[dim]:
            fitting = size // chunk * chunk or -(-chunk // -(-chunk // size))
            size = fitting if fitting >= 0.75 * size else size
        sizes.append(size)
    return replace(tiling, sizes=tuple(sizes))


def smooth_tiles(maps: GridMaps, tiling: Tiling, *, shared: bool, progress: bool) -> Variables:
    """Return the outputs of all maps, lazily if any input is lazy.

    A lazy tile warns for itself, since it cannot wait for the others. Otherwise the call warns.
    """
    if maps.is_lazy:
        return _lazy_outputs(maps, tiling, shared, _smooth_and_warn)
    with_status = replace(maps, outputs={"status": MapOutput({}, STATUS_DTYPE), **maps.outputs})
    outputs = _computed(_lazy_outputs(with_status, tiling, shared, smooth_tile), progress)
    warn_of(outputs["status"].values, maps.settings.name, "maps")
    return {name: outputs[name] for name in maps.outputs}


def _lazy_outputs(
    maps: GridMaps, tiling: Tiling, shared: bool, smooth: Callable[..., Results]
) -> Variables:
    from dask.delayed import Delayed

    graph = Builder(
        {k: (v.dims, v.data) for k, v in maps.inputs.items()}, maps.settings, tiling, shared
    )
    wholes = _summarised(graph, maps, tiling)
    if shared:
        samples = graph.objects("sample", [wholes], lambda place: (_sample_of, ref(wholes, place)))
        keys = [(samples.name, *place.values()) for place in maps.pooled()]
        maps = maps.sharing([Delayed(key, samples.dask, layer=samples.name) for key in keys])
    plans = _plans(graph, maps, tiling, wholes)
    tiles = _tiles(graph, maps, tiling, plans, smooth)
    conclusions = _conclusions(graph, tiles, plans, maps.settings)
    return {
        name: xr.Variable(
            (*maps.stack, *output.sizes), _output(graph, name, output, maps, tiling, tiles)
        )
        if output.sizes
        else xr.Variable(tuple(maps.stack), _summary(graph, name, output, conclusions))
        for name, output in maps.outputs.items()
    }


def _smooth_and_warn(
    given: Given, tile: Place, plan: TilePlan, tiling: Tiling, settings: Settings
) -> Results:
    results = smooth_tile(given, tile, plan, tiling, settings)
    many = fit.outlier_status(results["n_outliers"], results.get("observations", 0), settings)
    warn_of(int(results["status"] | many), f"a tile of {settings.name}", "tiles")
    return results


def _computed(outputs: Variables, progress: bool) -> Variables:
    """Compute the outputs of maps that were in memory to begin with."""
    import dask
    from dask.diagnostics import ProgressBar

    with ProgressBar(out=sys.stderr) if progress else contextlib.nullcontext():
        return dask.compute(outputs)[0]


def _summarised(graph: Builder, maps: GridMaps, tiling: Tiling) -> Any:
    """Summarise each map in blocks of whole coarse cells; in one, if a task can hold it."""
    grid, depth = tiling.grid, len(maps.stack)
    factors = coarsening_factors(grid.shape, summaries.BACKGROUND)
    sizes = grid.shape
    if grid.size > WHOLE:
        factors = tuple(map(_divisor_near, factors, tiling.sizes))
        sizes = tuple(-(-size // f) * f for size, f in zip(tiling.sizes, factors, strict=True))
    blocks = replace(tiling, sizes=sizes)
    fields = _fields(maps, sizes)
    corners = list(np.ndindex(blocks.counts))
    offering = {corners[k] for k in evenly_spaced(np.ones(len(corners)), _OFFERS)}

    def one_block(place: Place) -> Call:
        block = blocks.core(place[depth:])
        given = _region(_shared(fields), place[:depth], block, blocks)
        return (
            summaries.summarise,
            given,
            block,
            factors,
            place[depth:] in offering,
            maps.settings,
        )

    def one_map(place: Place) -> Call:
        parts = refs(summarised, (place + corner for corner in corners))
        return (summaries.join, parts, factors, maps.settings)

    shape = tuple(maps.stack.values())
    summarised = graph.objects("summarise", [*fields.values()], one_block, shape + blocks.counts)
    return graph.objects("join", [summarised], one_map, shape)


def _plans(graph: Builder, maps: GridMaps, tiling: Tiling, wholes: Any) -> Any:
    names = [name for name in maps.inputs if name not in FIELDS]
    numbers = [maps.inputs[name].set_dims(maps.stack).chunk(1).data for name in names]

    def one_map(place: Place) -> Call:
        given = task(_numbers, names, *(ref(array, place) for array in numbers))
        return (summaries.plan, ref(wholes, place), given, tiling, maps.settings)

    return graph.objects("plan", [wholes, *numbers], one_map)


def _tiles(
    graph: Builder, maps: GridMaps, tiling: Tiling, plans: Any, smooth: Callable[..., Results]
) -> Any:
    fields = _fields(maps, tiling.sizes)
    chunks = _shared(fields)
    if tiling.grid.size > WHOLE:
        chunks |= {
            name: reader(fields[name])
            for name in fields
            if _has_small_chunks(maps.inputs[name], tiling)
        }

    def one_tile(place: Place) -> Call:
        which, tile = place[: plans.ndim], place[plans.ndim :]
        given = _region(chunks, which, tiling.region(tile), tiling)
        return (smooth, given, tile, ref(plans, which), tiling, maps.settings)

    return graph.objects("tile", [plans, *fields.values()], one_tile, plans.shape + tiling.counts)


def _conclusions(graph: Builder, tiles: Any, plans: Any, settings: Settings) -> Any:
    def one_map(place: Place) -> Call:
        own = (place + tile for tile in np.ndindex(tiles.shape[plans.ndim :]))
        return (summaries.conclude, ref(plans, place), refs(tallies, own), settings)

    tallies = graph.objects("tally", [tiles], lambda place: (_tally, ref(tiles, place)))
    return graph.objects("conclude", [plans, tallies], one_map)


def _output(
    graph: Builder, name: str, output: MapOutput, maps: GridMaps, tiling: Tiling, tiles: Any
) -> Any:
    """Return one field of the tiles as an array."""
    chunks = [(1,) * size for size in maps.stack.values()]
    chunks += [(size,) for dim, size in output.sizes.items() if dim == COMPONENT]
    for dim, size, count in zip(maps.dims, tiling.sizes, tiling.grid.shape, strict=True):
        factor = output.sizes[dim] // count
        chunks.append(tuple(factor * min(size, count - at) for at in range(0, count, size)))
    depth, ndim = len(maps.stack), len(maps.dims)

    def one_chunk(place: Place) -> Call:
        return (_pick, ref(tiles, place[:depth] + place[-ndim:]), name, depth, output.dtype)

    return graph.array(name, [tiles], one_chunk, tuple(chunks), output.dtype)


def _summary(graph: Builder, name: str, output: MapOutput, conclusions: Any) -> Any:
    def one_map(place: Place) -> Call:
        return (_pick, ref(conclusions, place), name, conclusions.ndim, output.dtype)

    return graph.array(name, [conclusions], one_map, conclusions.chunks, output.dtype)


def _fields(maps: GridMaps, sizes: tuple[int, ...]) -> dict[str, Any]:
    """Return each field with all dimensions, in chunks of one map and one tile."""
    import dask.array

    chunks = (
        dict.fromkeys(maps.stack, 1) | {COMPONENT: -1} | dict(zip(maps.dims, sizes, strict=True))
    )
    fields = {}
    for name in [name for name in FIELDS if name in maps.inputs]:
        variable, dims = maps.inputs[name], [*maps.stack, *maps.core_dims[name]]
        own = {axis: chunks[dim] for axis, dim in enumerate(variable.dims)}
        if variable.chunks is not None:  # A tile can take these tasks in; not so a shuffle's.
            variable = variable.copy(data=variable.data.rechunk(own, method="tasks"))
        variable = variable.chunk({dim: chunks[dim] for dim in variable.dims}).set_dims(dims)
        shape = [maps.inputs["values"].sizes[dim] for dim in dims]
        wanted = tuple(chunks[dim] for dim in dims)
        fields[name] = dask.array.broadcast_to(variable.data, shape, wanted)
    return fields


def _shared(fields: dict[str, Any]) -> Chunks:
    return {name: partial(ref, array) for name, array in fields.items()}


def _has_small_chunks(variable: xr.Variable, tiling: Tiling) -> bool:
    """Whether a lazy input's own chunks are cheap enough for each tile to read those around it."""
    cells = math.prod(map(max, variable.chunksizes.values()))
    return variable.chunks is not None and cells <= 8 * math.prod(tiling.sizes)


def _region(fields: Chunks, which: Place, cells: list[range], tiling: Tiling) -> Any:
    """Return the task that assembles these cells of one map into a `Given`."""
    cuts = list(map(_cuts, cells, tiling.sizes, tiling.grid.shape))
    places = list(itertools.product(*([chunk for chunk, _ in axis] for axis in cuts)))
    chunks = [
        listed(chunk(which + (0,) * (name == "values") + place) for place in places)
        for name, chunk in fields.items()
    ]
    return task(_assemble, list(fields), len(which), cuts, *chunks)


def _cuts(cells: range, size: int, length: int) -> list[tuple[int, slice]]:
    cuts, at = [], cells.start
    while at < cells.stop:
        chunk, offset = divmod(at % length, size)
        count = min(size - offset, length - at % length, cells.stop - at)
        cuts.append((chunk, slice(offset, offset + count)))
        at += count
    return cuts


def _assemble(names: list[str], depth: int, cuts: Cuts, *chunks: list[np.ndarray]) -> Given:
    fields: dict[str, Any] = {}
    for name, arrays in zip(names, chunks, strict=True):
        parts = np.empty([len(axis) for axis in cuts], object)
        for place, array in zip(np.ndindex(parts.shape), arrays, strict=True):
            slices = (axis[k][1] for axis, k in zip(cuts, place, strict=True))
            parts[place] = array[(0,) * depth][..., *slices]
        fields[name] = np.block(parts.tolist())
    return Given(**fields)


def _numbers(names: list[str], *arrays: np.ndarray) -> Given:
    return Given.of({name: np.ravel(a)[0] for name, a in zip(names, arrays, strict=True)})


def _sample_of(whole: summaries.MapSummary) -> Sample:
    return whole.sample


def _tally(results: Results) -> tuple[int, int]:
    return int(results["status"]), int(results["n_outliers"])


def _pick(results: Results, name: str, depth: int, dtype: np.dtype) -> np.ndarray:
    return np.expand_dims(np.asarray(results[name], dtype), tuple(range(depth)))


def _divisor_near(factor: int, size: int) -> int:
    return next((f for f in range(factor, math.ceil(1.3 * factor)) if not size % f), factor)
