"""xarray in and out: axes, names, layouts and result attributes. Internal."""
