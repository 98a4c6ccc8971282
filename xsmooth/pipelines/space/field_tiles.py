"""Whether a field is cut into tiles, along which dimensions, and how far each tile reads."""

import math
from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from xsmooth.cf import angles
from xsmooth.cf.fields import Domain
from xsmooth.core.space.kriging import windows
from xsmooth.core.space.kriging.windows import Windows
from xsmooth.parallel.maps import Variables
from xsmooth.pipelines.space.field_targets import Targets

_LARGEST = 2**24
"""The most cells in a field that cannot be cut into tiles."""
_NARROWING = 3
"""A step in longitude may be so many times shorter than its degrees say, as it is at 70°."""


def tiles_of(
    domain: Domain, inputs: Variables, targets: Targets | None, reach: tuple[float, ...] | None
) -> dict[Hashable, Windows]:
    """Along the dimensions that run in order through space or time, and that targets share."""
    sizes = {dim: inputs["values"].sizes[dim] for dim in domain.dims}
    free = [dim for dim in domain.dims if domain.is_grid or dim in domain.lines]
    free = [dim for dim in free if not targets or dim in targets.kept]
    uncut = sum(
        math.prod(size for dim, size in each.items() if dim not in free)
        for each in ([sizes, targets.sizes] if targets else [sizes])
    )
    is_time = [domain.has_time and dim in domain.axes[-1].variable.dims for dim in free]
    plan = windows.plan([sizes[dim] for dim in free], is_time, uncut)
    if (held := uncut * math.prod(len(each.cells(0)) for each in plan)) > _LARGEST:
        raise ValueError(
            f"one task would hold {held:,} points, and the limit is {_LARGEST:,}; krige "
            "smaller regions or times in turn"
        )
    return {
        dim: replace(
            own,
            closes=_closes(domain, dim),
            margin=0 if reach is None else _margin(own, dim, domain, inputs, reach),
        )
        for dim, own in zip(free, plan, strict=True)
        if own.count > 1
    }


def _closes(domain: Domain, dim: Hashable) -> bool:
    """Whether tiles go on round the globe along this dimension."""
    lon = domain.axes[0]
    if not (domain.is_sphere and domain.is_grid and dim in lon.variable.dims):
        return False
    return dim not in domain.lines or angles.western_edge(lon.numbers(), lon.period) is None


def _margin(
    own: Windows, dim: Hashable, domain: Domain, inputs: Variables, reach: tuple[float, ...]
) -> int:
    """The cells beyond the halo that a tile must read to judge `max_gap`."""
    squares = []
    for k, length in enumerate(reach):
        if dim in (x := inputs[f"x{k}"]).dims:
            narrowing = _NARROWING if domain.is_sphere and k == 0 else 1
            squares.append((np.diff(x, axis=x.get_axis_num(dim)) / length / narrowing) ** 2)
    cells = 1 / max(float(np.nanmedian(np.sqrt(sum(squares)))), 1 / own.size)
    return max(math.ceil(cells) - own.halo // 2, 0)
