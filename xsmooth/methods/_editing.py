"""Read the options of the calls that judge or describe samples, and fit no curve."""

from collections.abc import Hashable
from typing import Any

from xsmooth.core.editing import Edited
from xsmooth.core.series.method import Method
from xsmooth.labels import options, units
from xsmooth.labels.axes import Axis
from xsmooth.labels.objects import Names
from xsmooth.labels.positions import Positions
from xsmooth.labels.variables import choose_variables
from xsmooth.methods._sampling import Sampling


def edited(method: Method, max_speed: Any, axis: Axis, positions: Positions) -> Method:
    """The method behind a speed test. The limit is in m/s, unless it names its own unit."""
    amount = units.amount(max_speed)
    if amount is not None and amount.base != "m s-1":
        raise ValueError(f'max_speed={max_speed!r} is no speed; give m/s, or a text such as "5kt"')
    speed = options.positive("max_speed", max_speed if amount is None else amount.value)
    return Edited(method, speed * axis.seconds, positions.is_on_earth)


def whole_series(by: Any, progress: bool) -> dict[str, Any]:
    """The keywords of `Sampling.of`, where nothing is evaluated between samples."""
    return {"by": by, "extrapolate": False, "max_gap": None, "progress": progress}


def measurements(sampling: Sampling, chosen: Names) -> list[Hashable]:
    """The real variables along the axis: those chosen, or else all."""
    ds, layout = sampling.ds, sampling.layout
    spent = [layout.axis.name, layout.divider]
    names = choose_variables(ds, layout.axis.variable.dims, chosen, spent)
    for name in names:
        if ds[name].dtype.kind == "c":
            raise TypeError(f"{name!r} is complex; give its .real and .imag in turn")
    return names
