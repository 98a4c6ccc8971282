"""Check the options of kriging, for a variable or for tracks."""

import math
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xsmooth.core import geodesy
from xsmooth.core.kriging import window
from xsmooth.core.kriging.frame import Graticule
from xsmooth.core.kriging.method import PARAMETERS, Kriging, Model
from xsmooth.core.series.method import Framed
from xsmooth.labels import lags, options, units
from xsmooth.labels.angles import declares_from_zero
from xsmooth.labels.positions import Positions
from xsmooth.labels.results import Attrs, described
from xsmooth.methods._noise import read_gaussian
from xsmooth.methods._series import Recipe, Subject
from xsmooth.structure import Exponential, Power, Taylor

Structure = Power | Taylor | Exponential

_FAMILIES = {Power: window.POWER, Taylor: window.TAYLOR, Exponential: window.EXPONENTIAL}
_MAX_NEIGHBORS = 500
_SIDES = ("_east", "_north")


class _Column(NamedTuple):
    """What the options say about one column of data."""

    model: Model
    varying: dict[str, xr.Variable]
    """The parameters that differ between series or samples."""
    is_fitted: bool


def prepare_kriging(
    subject: Subject,
    *,
    model: Any = None,
    noise: Any = None,
    neighbors: int = 5,
    calibrate: bool | None = None,
    difference_step: Any = None,
    shared: bool = False,
    robust: bool = False,
) -> Recipe:
    """The recipe for the options of `xsmooth.kriging`."""
    structures = [_structure(subject, each) for each in _per_column(subject, model)]
    noises = _per_column(subject, noise)
    read = [
        _read_column(subject, number, *given)
        for number, given in enumerate(zip(structures, noises, strict=True))
    ]
    varying = {name: each for column in read for name, each in column.varying.items()}
    sample_dim = subject.sampling.layout.dim
    columns = {name: each for name, each in varying.items() if sample_dim in each.dims}
    parameters = {name: each for name, each in varying.items() if name not in columns}
    if options.boolean("shared", shared):
        columns, parameters = _for_sharing(columns, parameters)
    if calibrate is None:
        calibrate = all(column.is_fitted for column in read)
    models = tuple(column.model for column in read)
    has_choice = calibrate or any(np.isnan(each.parameters).any() for each in models)
    if not has_choice:
        options.refuse("when the model and the noise are given", shared=shared)
    step, labels = _difference_step(subject, difference_step), _Labels(subject, structures)
    method = Kriging(
        models,
        lags.unit_size(subject.axis),
        options.integer("neighbors", neighbors, 1, _MAX_NEIGHBORS),
        options.boolean("calibrate", calibrate),
        options.boolean("robust", robust),
        step if isinstance(step, float) else math.nan,
        shared,
        tuple(labels.keys().items()),
    )
    if isinstance(step, xr.Variable):
        parameters["difference_step"] = step
    return Recipe(method, labels.attrs(), columns, parameters, max_derivative=2)


def kriging_for_positions(subject: Subject, positions: Positions, **given: Any) -> Recipe:
    """The recipe for tracks, whose models are in degrees² if they are on the Earth."""
    if not positions.is_on_earth:
        return prepare_kriging(subject, **given)
    recipe = prepare_kriging(_OnEarth(**vars(subject)), **given)
    frame = Graticule(declares_from_zero(positions.first.attrs), subject.axis.seconds)
    return replace(recipe, method=Framed(recipe.method, frame))


class _OnEarth(Subject):
    """Tracks whose noise is in metres, and whose values are in degrees."""


def _per_column(subject: Subject, value: Any) -> list[Any]:
    if not subject.is_track:
        return [value]
    is_pair = isinstance(value, tuple | list) and len(value) == 2
    return list(value) if is_pair else [value, value]


def _structure(subject: Subject, model: Any) -> Structure:
    if model is None:
        has_days = subject.axis.is_time and not subject.is_track
        return Power(None, None, None if has_days else 0.0)
    if type(model) not in _FAMILIES:
        raise TypeError(
            f"model={model!r} is no structure function; give None, or a Power, Taylor or "
            f"Exponential from xsmooth.structure{', or a pair of them' * subject.is_track}"
        )
    return model


def _read_column(subject: Subject, number: int, structure: Structure, noise: Any) -> _Column:
    amplitude, shape = (getattr(structure, each.name) for each in fields(structure)[:2])
    unit = lags.unit_name(subject.axis)
    if not isinstance(structure, Power):
        shape = lags.length(fields(structure)[1].name, shape, unit)
    given = [amplitude, shape, getattr(structure, "gamma", 0.0)]
    values, varying = [], {}
    for name, value in zip(PARAMETERS, given, strict=False):
        if isinstance(value, xr.DataArray):
            own = unit if name == "shape" else None
            varying[f"{name}{number}"], value = subject.per_series("model", value, own), None
        values.append(math.nan if value is None else float(value))

    sigma, scales = read_gaussian(subject, _noise(subject, structure, noise), or_zero=True)
    if scales:
        varying[f"noise{number}"], sigma = scales["sigma"], 1.0
    values.append(math.nan if sigma is None else sigma**2)
    model = Model(_FAMILIES[type(structure)], tuple(values), _period(subject, structure))
    return _Column(model, varying, amplitude is None)


def _noise(subject: Subject, structure: Structure, noise: Any) -> Any:
    """The option, or else the sigma that came with a fitted model; a degree as one of latitude."""
    own = getattr(structure, "noise", None)
    if noise is not None or own is None:
        return noise
    return math.radians(own) * geodesy.RADIUS if isinstance(subject, _OnEarth) else own


def _period(subject: Subject, structure: Structure) -> float | None:
    if not isinstance(structure, Power):
        return math.inf
    if not isinstance(structure.gamma, xr.DataArray) and structure.gamma == 0:
        return math.inf
    if lags.is_inertial(structure.period):
        if not isinstance(subject, _OnEarth):
            raise ValueError(
                'period="inertial" needs the latitude, so it applies only to tracks on the Earth; '
                'give a duration such as "17h"'
            )
        return None
    period = lags.length("period", structure.period, lags.unit_name(subject.axis))
    return options.positive("period", period) * lags.unit_size(subject.axis)


def _for_sharing(
    columns: dict[str, xr.Variable], parameters: dict[str, xr.Variable]
) -> tuple[dict[str, xr.Variable], dict[str, xr.Variable]]:
    """A shared model has one row of parameters, so each series' own noise becomes a column."""
    if any(not name.startswith("noise") for name in parameters):
        raise ValueError(
            "shared=True conflicts with a model that has parameters for each series; "
            "give numbers in the model, or leave out shared="
        )
    return columns | parameters, {}


def _difference_step(subject: Subject, step: Any) -> float | xr.Variable:
    if step is None:
        return math.nan
    if isinstance(step, xr.DataArray) and step.dtype.kind != "m":
        checked = options.positive_field("difference_step", step)
        return subject.per_series("difference_step", checked, subject.axis.units)
    return subject.axis.length("difference_step", step)


@dataclass(frozen=True)
class _Labels:
    """The names under which a fit reports its parameters."""

    subject: Subject
    structures: list[Structure]

    def keys(self) -> dict[str, str]:
        """The method's key for each name."""
        return {name: key for name, key, _ in self._rows()}

    def attrs(self) -> dict[str, Attrs]:
        return {name: attrs for name, _, attrs in self._rows()}

    def _rows(self) -> list[tuple[str, str, Attrs]]:
        subject = self.subject
        noise = described("sigma of the noise", subject.units)
        step = described("reach of a centred difference to each side", subject.axis.units)
        rows = [("noise", "noise", noise), ("difference_step", "difference_step", step)]
        for number, structure in enumerate(self.structures):
            side = _SIDES[number] if subject.is_track else ""
            own = zip(self._parameters(structure).items(), PARAMETERS, strict=False)
            rows += [
                (
                    name + side,
                    f"{key}{number}",
                    described(f"{name} of the structure function", unit),
                )
                for (name, unit), key in own
            ]
            rows += [("noise" + side, f"noise{number}", noise)] * subject.is_track
        return rows

    def _parameters(self, structure: Structure) -> dict[str, str | None]:
        """The names and units of a model's parameters."""
        lag = lags.unit_name(self.subject.axis)
        square = lags.squared(
            "degree" if isinstance(self.subject, _OnEarth) else self.subject.units
        )
        if isinstance(structure, Power):
            return {"alpha": square, "beta": "1", "gamma": square}
        if isinstance(structure, Taylor):
            return {"diffusivity": square and units.product(square, {lag: -1}), "timescale": lag}
        return {"sill": square, "range": lag}
