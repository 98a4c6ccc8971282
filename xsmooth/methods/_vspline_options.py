"""Check the V-spline's options, and read its velocities, for a variable or for tracks."""

import re
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xsmooth.core.values import FILL
from xsmooth.core.vspline.method import VSpline
from xsmooth.core.vspline.problem import SCORES
from xsmooth.core.vspline.readings import VELOCITIES
from xsmooth.labels import names, options, units
from xsmooth.labels.results import Attrs, described
from xsmooth.labels.variables import companion
from xsmooth.methods._noise import read_model
from xsmooth.methods._series import Preparer, Recipe, Subject, named_variables

_FORMULAS = ("displacement", "speed")
_RATE = re.compile(
    r"(.*?)(?:\s*/\s*|[ _]per[ _])([a-z]+)|(.*?)[ .*]*\b([a-z]+)[*^]*-1", re.IGNORECASE
)


def prepare_vspline(
    subject: Subject,
    given: Mapping[str, float | xr.Variable],
    velocities: list[xr.Variable],
    *,
    noise: Any,
    select: str | None,
    shared: bool,
    robust: bool,
    velocity_weight: Any,
    adaptive: Any,
) -> Recipe:
    """The recipe for a spline with velocities. `given` holds the smoothing or the cutoff."""
    model, columns = read_model(subject, noise)
    options.refuse("with velocities", correlation_time=model.correlation_time)
    given = {**given, **_velocity_weight(subject, velocity_weight)}
    fixed = {name: value for name, value in given.items() if isinstance(value, float)}
    if len(fixed) == 2:
        options.refuse("when the smoothing and velocity_weight are given", select=select)
    if len(given) == 2:
        options.refuse("when the smoothing and velocity_weight are given", shared=shared)
    if select not in (None, *SCORES):
        raise ValueError(f"select={select!r} does not apply with velocities; use 'loo' or 'reml'")
    is_open = {"velocity_weight": "velocity_weight" not in given}
    is_open["smoothing"] = not given.keys() & {"smoothing", "cutoff"}
    formula, stiffness = _adaptive(subject, adaptive)
    method = VSpline(
        adaptive=formula,
        noise=model,
        robust=robust,
        select=select,
        smoothing=fixed.get("smoothing"),
        cutoff=fixed.get("cutoff"),
        velocity_weight=fixed.get("velocity_weight"),
        to_share=tuple(name for name in is_open if shared and is_open[name]),
    )
    columns |= stiffness | dict(zip(VELOCITIES, velocities, strict=False))
    parameters = {name: value for name, value in given.items() if not isinstance(value, float)}
    return Recipe(method, _diagnostics(subject, formula), columns, parameters, max_derivative=3)


def read_velocities(subject: Subject, velocity: Any, speed: Any, course: Any) -> list[xr.Variable]:
    """The velocity along each direction, in the subject's units for each unit of the axis."""
    if not subject.is_track:
        if isinstance(velocity, Mapping):
            if subject.array.name not in velocity:
                raise ValueError(
                    f"velocity names {options.listed(velocity)}, but not {subject.array.name!r}; "
                    "add it, or leave it out of variables="
                )
            velocity = velocity[subject.array.name]
        return [_rate(subject, "velocity", velocity)]
    options.exclusive(velocity=velocity, speed=speed)
    options.exclusive(velocity=velocity, course=course)
    if velocity is not None:
        if not isinstance(velocity, tuple | list) or len(velocity) != 2:
            raise ValueError('velocity must be a pair for a track, as in velocity=("ve", "vn")')
        return [_rate(subject, "velocity", part) for part in velocity]
    if speed is None or course is None:
        raise ValueError("speed= and course= go together; give both, or velocity=(east, north)")
    return _components(_rate(subject, "speed", speed), _read(subject, "course", course))


def for_one_variable(prepare: Preparer) -> Preparer:
    """Refuse to fit several variables to the same velocity."""
    seen: dict[Hashable, None] = {}

    def checked(subject: Subject) -> Recipe:
        seen[subject.array.name] = None
        if len(seen) > 1:
            raise ValueError(
                f"one velocity cannot serve {options.listed(seen)}; name its variable with "
                "variables=, or map each variable to its own"
            )
        return prepare(subject)

    return checked


def velocity_variables(velocity: Any, adaptive: Any) -> list[Hashable]:
    """The variables that these options use, which are therefore not to be smoothed."""
    parts = velocity.values() if isinstance(velocity, Mapping) else [velocity]
    return named_variables(*parts, adaptive)


def _read(subject: Subject, option: str, value: Any) -> xr.DataArray:
    ds = subject.sampling.ds
    if isinstance(value, str):
        value = names.lookup(ds, option, value)
    array = companion(ds, option, value, subject.array)
    if array.dtype.kind == "c":
        raise TypeError(f"{option} is complex; give its real and imaginary parts as a pair")
    return array.astype(float)


def _rate(subject: Subject, option: str, value: Any) -> xr.Variable:
    """Convert by the ``units`` attribute, leaving undeclared fills for the fit to count."""
    array = _read(subject, option, value)
    stated, per = array.attrs.get("units"), subject.axis.units
    factor = _rate_factor(stated, subject.units, per)
    if subject.is_track:
        size = units.unit(stated or "m/s")
        if size is None or size.base != "m s-1":
            raise ValueError(
                f'{option} is in {stated!r}, which is no known speed; use "m/s", "knots" or "km/h"'
            )
        factor = size.value * (units.conversion(per, "s") or 1.0)
    variable = array.variable
    return variable if factor == 1 else variable.where(abs(variable) > FILL / 2, variable * factor)


def _rate_factor(stated: Any, unit: str | None, per: str) -> float:
    """From a stated rate to `unit` for each `per`, as far as those are known."""
    speed = units.unit(stated)
    if rate := _RATE.fullmatch(str(stated).strip()):
        amount, time = rate[1] or rate[3], rate[2] or rate[4]
        return (units.conversion(amount, unit) or 1.0) * (units.conversion(per, time) or 1.0)
    if speed is not None and speed.base == "m s-1":
        return speed.value * _rate_factor("m/s", unit, per)
    return 1.0


def _components(speed: xr.Variable, course: xr.DataArray) -> list[xr.Variable]:
    """East and north. At rest a course is often left blank, and is not needed."""
    is_radians = str(course.attrs.get("units", "")).lower().startswith("rad")
    angle = course.variable * (1.0 if is_radians else np.pi / 180)
    is_impossible = (abs(angle) > 2 * np.pi + 1e-6) | (speed < 0) | (speed > FILL / 2)
    angle = angle.where(~is_impossible & (speed != 0), 0.0)
    parts = speed * np.sin(angle), speed * np.cos(angle)
    return [part.where(~is_impossible | (speed == 0), FILL) for part in parts]


def _velocity_weight(subject: Subject, value: Any) -> dict[str, float | xr.Variable]:
    if value is None:
        return {}
    checked = options.positive_field("velocity_weight", value, or_zero=True)
    if isinstance(checked, float):
        return {"velocity_weight": checked}
    return {"velocity_weight": subject.per_series("velocity_weight", checked)}


def _adaptive(subject: Subject, adaptive: Any) -> tuple[str | None, dict[str, xr.Variable]]:
    """The formula for the stiffness, and its column if it is given."""
    if adaptive is None:
        return "stops", {}
    if adaptive is True:
        raise ValueError('adaptive=True names no formula; use "displacement" or "speed"')
    if adaptive is False:
        return None, {}
    if isinstance(adaptive, str) and (adaptive in _FORMULAS or adaptive not in subject.sampling.ds):
        return options.one_of("adaptive", adaptive, _FORMULAS), {}
    dim = subject.sampling.layout.dim
    if not isinstance(adaptive, str | xr.DataArray) and np.ndim(adaptive) == 1:
        if len(adaptive) == subject.array.sizes[dim] - 1:  # One for each interval.
            adaptive = np.append(adaptive, 1.0)
        if len(adaptive) == subject.array.sizes[dim]:
            adaptive = xr.DataArray(adaptive, dims=[dim])
    column = subject.per_sample("adaptive", adaptive)
    options.positive_field("adaptive", xr.DataArray(column))
    return "given", {"adaptive": column}


def _diagnostics(subject: Subject, formula: str | None) -> dict[str, Attrs]:
    axis = subject.axis.units
    unit = {subject.units or "1": 2} if formula in _FORMULAS else {axis: 3}
    return {
        "smoothing": described("smoothing parameter", units.product(None, unit)),
        "velocity_weight": described("weight of the velocities", units.product(None, {axis: 2})),
        "cutoff": described("period whose amplitude is halved", axis),
        "n_eff": described("effective sample size"),
        "noise": described("scale of the noise", subject.units),
    }
