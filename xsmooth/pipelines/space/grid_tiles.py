"""Whether the maps of a call are cut into tiles, and how much room their halos need."""

from dataclasses import replace
from typing import Any

import numpy as np

from xsmooth.cf import checks
from xsmooth.cf.grids import GridLayout
from xsmooth.core.space.dct.penalty import Penalty
from xsmooth.core.space.dct.tiling import Tiling, halo_length
from xsmooth.parallel import tiles
from xsmooth.parallel.grids import GridMaps


def tiling_of(maps: GridMaps, layout: GridLayout, asked: Any) -> Tiling | None:
    """Return the tiles that `tiles=` asked for, or that large maps need; None for whole maps."""
    grid = maps.settings.grid
    if (
        grid.mesh
    ):  # Every tile would carry the whole mesh, and a fold joins tiles that are far apart.
        checks.refuse("to a curvilinear grid on the sphere, which is solved whole", tiles=asked)
        return None
    whole = tiles.WHOLE if maps.is_lazy else tiles.WHOLE_IN_MEMORY
    if asked is False or (asked is None and grid.size <= whole):
        return None
    tiling = Tiling.of(grid)
    if asked is None:
        tiling = tiles.aligned(tiling, maps.inputs["values"], maps.dims)
    else:
        given = layout.by_dimension("tiles", asked)
        sizes = [
            checks.integer("tiles", given.get(d, n), 1)
            for d, n in zip(maps.dims, grid.shape, strict=True)
        ]
        tiling = replace(tiling, sizes=tuple(map(min, sizes, grid.shape)))
    return tiling.widened(_known_halo(maps)).reaching(maps.settings.postprocessing.reaches)


def _known_halo(maps: GridMaps) -> float:
    """Return the halo that the given smoothing needs where a quarter of the cells have data."""
    known = {
        name: variable.values[np.isfinite(variable.values)]
        for name, variable in maps.inputs.items()
        if name in ("smoothing", "halved", "tension") and variable.chunks is None
    }
    spacings = [maps.inputs[name] for name in maps.settings.spacings if name in maps.inputs]
    shortest = min([1.0, *(float(each.min()) for each in spacings if each.chunks is None)])
    halos, order, tol = [0.0], maps.settings.order, maps.settings.tol
    for tension in np.unique(known.get("tension", 0.0)):
        smoothings = known.get("smoothing", np.zeros(0))
        if "halved" in known:
            smoothings = 1 / Penalty(1.0, tension, order).cost(known["halved"])
        if strongest := smoothings.max(initial=0):
            halos.append(halo_length(Penalty(strongest, tension, order), 0.25, tol))
    return max(halos) / shortest
