"""The same tracks in every layout."""

import numpy as np
import pandas as pd
import xarray as xr

import xsmooth as xs


def contiguous(counts=(40, 3, 0, 70), seed=0, **options):
    ds = xs.synthetic.drifters(len(counts), list(counts), jitter=0.9, seed=seed, **options)
    sst = 20 + np.sin(np.arange(ds.sizes["obs"]) / 9)
    return ds[["lon", "lat", "rowsize"]].assign(sst=("obs", sst, {"units": "degC"}))


def table(ds, seed=None):
    columns = {name: ds[name].values for name in ("time", "lon", "lat", "sst")}
    frame = pd.DataFrame({"id": np.repeat(ds.id.values, ds.rowsize), **columns})
    if seed is not None:
        frame = frame.sample(frac=1, random_state=seed).reset_index(drop=True)
    return frame.to_xarray()


def indexed(ds):
    index = np.repeat(np.arange(ds.sizes["traj"]), ds.rowsize)
    ds = ds.drop_vars("rowsize").assign(parent=("obs", index, {"instance_dimension": "traj"}))
    return ds.isel(obs=np.argsort(ds.time.values, kind="stable"))


def padded(ds):
    filled = np.arange(ds.rowsize.max().item()) < ds.rowsize.values[:, None]
    place = xr.DataArray(np.cumsum(filled).reshape(filled.shape) - 1, dims=("traj", "fix"))
    wide = ds.drop_vars("rowsize").reset_coords("time").isel(obs=place)
    return wide.where(place.copy(data=filled)).rename(fix="obs")


def rows(ds, names=("lon", "lat", "ve", "vn", "sst")):
    """Any layout as a sorted table of the samples that have a position."""
    if "parent" in ds:
        ids = ds.id.isel(traj=ds.parent).variable
    elif "rowsize" in ds:
        ids = xr.Variable(ds.lon.dims, np.repeat(ds.id.values, ds.rowsize))
    else:
        ids = ds.id.variable
    columns = {"id": ids, **{name: ds[name].variable for name in ("time", *names)}}
    flat = {name: each.set_dims(ds.lon.sizes).values.ravel() for name, each in columns.items()}
    frame = pd.DataFrame(flat).dropna(subset="lon").astype({"time": "datetime64[ns]"})
    return frame.sort_values(["id", "time"]).reset_index(drop=True)


LAYOUTS = {
    "contiguous": lambda ds: ds,
    "table": lambda ds: table(ds, seed=0),
    "indexed": indexed,
    "padded": padded,
    "transposed": lambda ds: padded(ds).transpose("obs", "traj"),
}
