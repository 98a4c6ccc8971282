"""Check the spline's options, for a variable or for tracks."""

from typing import Any

import numpy as np
import xarray as xr

from xsmooth.core.distribution import Noise
from xsmooth.core.spline.choice import BLIND, NEEDING_NOISE, STIFFER
from xsmooth.core.spline.method import Spline
from xsmooth.labels import options, units
from xsmooth.labels.results import Attrs, described
from xsmooth.methods._cutoff import read_cutoff
from xsmooth.methods._noise import read_model
from xsmooth.methods._series import Recipe, Subject
from xsmooth.methods._vspline_options import prepare_vspline, read_velocities

_MAX_ORDER = 5


def prepare_spline(
    subject: Subject,
    *,
    noise: Any = None,
    smoothing: float | xr.DataArray | None = None,
    cutoff: Any = None,
    select: str | None = None,
    shared: bool = False,
    order: int = 2,
    degree: int | None = None,
    knots: Any = None,
    detrend: bool = False,
    mean_derivative: Any = None,
    robust: bool = False,
    velocity: Any = None,
    speed: Any = None,
    course: Any = None,
    velocity_weight: float | xr.DataArray | None = None,
    adaptive: Any = None,
) -> Recipe:
    """The recipe for the options of `xsmooth.spline`, and for a track's speed and course."""
    for name, value in ("shared", shared), ("detrend", detrend), ("robust", robust):
        options.boolean(name, value)
    if not subject.is_track:
        options.refuse("to one variable, which takes velocity=", speed=speed, course=course)
    if any(each is not None for each in (velocity, speed, course)):
        options.exclusive(smoothing=smoothing, cutoff=cutoff)
        options.refuse(
            "with velocities, which make a cubic of order 2 with a knot at every sample",
            order=None if order == 2 else order,
            degree=None if degree == 3 else degree,
            knots=None if isinstance(knots, str) and knots == "all" else knots,
            detrend=detrend,
            mean_derivative=mean_derivative,
        )
        return prepare_vspline(
            subject,
            _given(subject, smoothing, cutoff),
            read_velocities(subject, velocity, speed, course),
            noise=noise,
            select=select,
            shared=shared,
            robust=robust,
            velocity_weight=velocity_weight,
            adaptive=adaptive,
        )
    options.refuse("without velocities", velocity_weight=velocity_weight, adaptive=adaptive)
    options.exclusive(smoothing=smoothing, cutoff=cutoff, select=select)
    options.exclusive(smoothing=smoothing, cutoff=cutoff, shared=shared)
    options.exclusive(detrend=detrend, mean_derivative=mean_derivative)
    model, columns = read_model(subject, noise)
    given = _given(subject, smoothing, cutoff)
    fixed = {name: value for name, value in given.items() if isinstance(value, float)}
    interpolates = fixed.get("smoothing") == 0
    if interpolates:
        options.refuse("with smoothing=0", detrend=detrend, mean_derivative=mean_derivative)
    order, degree = _order_and_degree(order, degree, interpolates and knots is None)

    method = Spline(
        order=order,
        degree=degree,
        knots=_knots(subject, knots, interpolates, model),
        noise=model,
        robust=robust,
        select=None if fixed else _select(select, noise is not None, robust),
        smoothing=fixed.get("smoothing"),
        cutoff=fixed.get("cutoff"),
        shared=shared,
        detrend=detrend,
        mean_derivative=_mean_derivative(subject, mean_derivative),
    )
    parameters = {name: value for name, value in given.items() if not isinstance(value, float)}
    return Recipe(method, _diagnostics(subject, method), columns, parameters, degree)


def _given(subject: Subject, smoothing: Any, cutoff: Any) -> dict[str, float | xr.Variable]:
    if cutoff is not None:
        return {"cutoff": read_cutoff(subject, cutoff)}
    if smoothing is None:
        return {}
    checked = options.positive_field("smoothing", smoothing, or_zero=True)
    return {
        "smoothing": checked
        if isinstance(checked, float)
        else subject.per_series("smoothing", checked)
    }


def _order_and_degree(order: Any, degree: Any, interpolates: bool) -> tuple[int, int]:
    order = options.integer("order", order, 1, _MAX_ORDER)
    degree = (
        max(3, order)
        if degree is None
        else options.integer("degree", degree, 0, 2 * _MAX_ORDER - 1)
    )
    if interpolates:  # No derivative is penalised, and past the ends the curve is straight.
        return min(2, degree + 1), degree
    if order > degree:
        raise ValueError(
            f"order={order} is above degree={degree}, whose derivative of that order is zero; "
            "lower the order, raise the degree, or interpolate with smoothing=0"
        )
    return order, degree


def _select(select: str | None, noise_is_known: bool, robust: bool) -> str:
    if select is None:
        return ("ranged" if robust else "emse") if noise_is_known else STIFFER
    options.one_of("select", select, BLIND + NEEDING_NOISE)
    if select in NEEDING_NOISE and not noise_is_known:
        raise ValueError(
            f"select={select!r} needs the level of the noise; "
            f"give noise=, or use one of {options.listed(BLIND)}"
        )
    return select


def _knots(
    subject: Subject, knots: Any, interpolates: bool, noise: Noise
) -> str | tuple[float, ...] | None:
    if knots is None or isinstance(knots, str):
        if knots == "reduced" and interpolates:
            raise ValueError('knots="reduced" cannot interpolate; leave out smoothing=0 or knots=')
        return knots and options.one_of("knots", knots, ("all", "canonical", "reduced"))
    if not np.ndim(knots):
        raise TypeError(
            f'knots={knots!r} must be "all", "canonical", "reduced" or an array of positions'
        )
    options.refuse("with an array of knots", correlation_time=noise.correlation_time)
    positions = subject.axis.numbers(subject.axis.positions("knots", knots))
    if not np.isfinite(positions).all():
        raise ValueError("knots holds a missing or infinite position; remove it")
    return tuple(np.unique(positions).tolist())


def _mean_derivative(subject: Subject, value: Any) -> tuple[float, ...] | None:
    if value is None:
        return None
    if not subject.is_track:
        return (options.number("mean_derivative", value),)
    if np.shape(value) != (2,):
        raise ValueError(f"mean_derivative={value!r} must be a pair for a track: east and north")
    return tuple(options.number("mean_derivative", part) for part in value)


def _diagnostics(subject: Subject, method: Spline) -> dict[str, Attrs]:
    axis = subject.axis.units
    found = {
        "smoothing": described(
            "smoothing parameter", units.product(None, {axis: 2 * method.order - 1})
        ),
        "cutoff": described("period whose amplitude is halved", axis) | {"order": method.order},
        "n_eff": described("effective sample size"),
        "nyquist": described("effective Nyquist frequency", units.product(None, {axis: -1})),
        "noise": described("scale of the noise", subject.units),
    }
    if method.select == "full-tension":
        found["outlier_fraction"] = described("estimated share of outliers")
        found["outlier_scale"] = described("scale of the outliers' Student t", subject.units)
    return found
