"""Checks that several test files share."""

import contextlib
import warnings

import dask
import numpy as np
import xarray as xr


@contextlib.contextmanager
def computes(at_most):
    """Fail if the block starts more than `at_most` Dask computations."""
    graphs = []

    def counting(graph, keys, **options):
        graphs.append(graph)
        assert len(graphs) <= at_most, f"more than {at_most} computes"
        return dask.get(graph, keys, **options)

    with dask.config.set(scheduler=counting):
        yield graphs


def rms(values):
    return float(np.sqrt(np.nanmean(np.square(np.asarray(values, dtype=float)))))


def assert_saves(result, folder):
    """The result goes to Zarr and to netCDF as it is, and its numbers come back."""
    if isinstance(result, xr.DataArray):
        result = result.to_dataset(name=result.name or "unnamed")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")
        result.to_zarr(folder / "result.zarr", mode="w")
    result.to_netcdf(folder / "result.nc")
    result = result.compute()
    for path, engine in [("result.zarr", "zarr"), ("result.nc", "netcdf4")]:
        with xr.open_dataset(folder / path, engine=engine, decode_times=False) as stored:
            for name, variable in result.data_vars.items():
                if variable.dtype.kind == "f":
                    np.testing.assert_array_equal(stored[name].values, variable.values, name)
