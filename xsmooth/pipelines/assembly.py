"""Put results into their Dataset, and when it is resampled carry the other variables along."""

from collections.abc import Hashable, Mapping

import numpy as np
import xarray as xr

from xsmooth.cf.angles import unwrapping
from xsmooth.cf.results import merged
from xsmooth.cf.roles import is_measurement
from xsmooth.cf.values import as_numbers, plain
from xsmooth.core.series.chunk import Output
from xsmooth.core.series.method import Transformed
from xsmooth.core.series.resampling import Linear, Nearest
from xsmooth.core.series.smoothing import Smoothing
from xsmooth.pipelines.sampling import Sampling

_COUNT = "rowsize"


def assemble(
    sampling: Sampling, results: Mapping[Hashable, xr.Variable], replaced: list[Hashable]
) -> xr.Dataset:
    """The Dataset with `results`, which take the place of the variables in `replaced`."""
    ds, layout = sampling.ds, sampling.layout
    if not sampling.resamples:
        is_used = any(layout.series_dim in each.dims for each in results.values())
        spare = [] if layout.labels is None or is_used else list(layout.labels.coords)
        return merged(ds, results, replaced).drop_vars(spare)
    moved = {
        name: results[name] if name in replaced else _resampled(sampling, name)
        for name in _along(sampling)
    }
    moved |= {layout.axis.name: sampling.positions(), **_dividers(sampling)}
    rest = ds.drop_dims([layout.dim]).drop_vars([layout.divider], errors="ignore")
    is_coordinate = {name: name in ds.coords or name == sampling.new_dim for name in moved}
    resampled = rest.assign_coords({name: moved[name] for name in moved if is_coordinate[name]})
    resampled = resampled.assign({name: moved[name] for name in moved if not is_coordinate[name]})
    return merged(resampled, results, replaced)


def series_labels(sampling: Sampling) -> dict[Hashable, xr.Variable]:
    """For a DataArray, which cannot hold counts: the series that each new sample belongs to."""
    layout = sampling.layout
    if layout.series_dim is None or not sampling.spans:
        return {}
    ids = sampling.ds[layout.series_dim] if layout.series_dim in sampling.ds.dims else None
    labels = np.arange(len(layout.counts)) if ids is None else ids.values
    name = layout.divider if layout.ids is not None and layout.divider else layout.series_dim
    return {
        name: xr.Variable(sampling.new_dim, np.repeat(labels, sampling.extents.sizes("targets")))
    }


def _along(sampling: Sampling) -> list[Hashable]:
    """The variables that have a value for each sample, and mean something between samples."""
    ds, layout = sampling.ds, sampling.layout
    source = ds.variables.get(layout.axis.name, layout.axis.variable)
    bounds = [
        each.get(key)
        for each in (source.attrs, source.encoding)
        for key in ("bounds", "climatology")
    ]
    spent = [layout.axis.name, layout.divider, *bounds]
    if layout.dim in ds.variables and ds.variables[layout.dim].dtype.kind in "iuO":
        spent.append(layout.dim)  # It only numbered the rows.
    return [
        name for name, each in ds.variables.items() if layout.dim in each.dims and name not in spent
    ]


def _resampled(sampling: Sampling, name: Hashable) -> xr.Variable:
    """Interpolate a measurement, an angle around its circle; of others, take the nearest."""
    ds, source = sampling.ds, plain(sampling.ds.variables[name])
    if not is_measurement(ds, name) or source.dtype.kind == "c":
        (result,) = sampling.run(Nearest((Output("nearest", "targets", source.dtype),)), [source])
        return xr.Variable(result.dims, result.data, source.attrs)
    source = as_numbers(ds[name]).variable
    transform = unwrapping(ds, name)
    method = Linear() if transform is None else Transformed(Linear(), transform)
    outputs = (Output("values", "targets", source.dtype),)
    job = Smoothing(method, outputs, repr(name), coverage=sampling.coverage, quiet=True)
    (result,) = sampling.run(job, [source])
    return xr.Variable(result.dims, result.data, source.attrs)


def _dividers(sampling: Sampling) -> dict[Hashable, xr.Variable]:
    """The variables that tell the resampled series apart: their ids, and new counts."""
    ds, layout = sampling.ds, sampling.layout
    found: dict[Hashable, xr.Variable] = {}
    if layout.ids is not None and layout.divider is not None and layout.divider != sampling.new_dim:
        found[layout.divider] = layout.ids
    if layout.series_dim is not None and sampling.spans:
        old = ds.variables.get(layout.divider)
        was_count = old is not None and old.dims == (layout.series_dim,)
        attrs = (
            old.attrs if old is not None and was_count else {"long_name": "samples in each series"}
        )
        counts = sampling.extents.sizes("targets")
        attrs = attrs | {"sample_dimension": sampling.new_dim}
        found[layout.divider if was_count else _COUNT] = xr.Variable(
            layout.series_dim, counts, attrs
        )
    return found
