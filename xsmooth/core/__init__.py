"""NumPy in, NumPy out. Internal: nothing here imports xarray or Dask."""
