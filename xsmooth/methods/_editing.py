"""Read the ``max_speed`` option."""

from typing import Any

from xsmooth.core.editing import Edited
from xsmooth.core.series.method import Method
from xsmooth.labels import options, units
from xsmooth.labels.axes import Axis
from xsmooth.labels.positions import Positions


def edited(method: Method, max_speed: Any, axis: Axis, positions: Positions) -> Method:
    """The method behind a speed test. The limit is in m/s, unless it names its own unit."""
    amount = units.amount(max_speed)
    if amount is not None and amount.base != "m s-1":
        raise ValueError(f'max_speed={max_speed!r} is no speed; give m/s, or a text such as "5kt"')
    speed = options.positive("max_speed", max_speed if amount is None else amount.value)
    seconds = units.conversion(axis.units, "s") or 1.0
    return Edited(method, speed * seconds, positions.is_on_earth)
