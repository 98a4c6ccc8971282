"""Penalised least squares on grids (Garcia 2010), on a sheet or on the sphere.

`space.grid` and `space.domain` say where the cells are and which touch, and `penalty` what
roughness costs. `system` solves the resulting equations with `spectral`, `cholesky` or
`multigrid`. `problem` holds the data of one map, `screening` finds its outliers, `choice` picks its
parameters, and `fit` puts these together. `survey` and `tiling` do the same for a large grid.

SciPy's subpackages are reached through `scipy`, which loads each on first use.

Garcia (2010), doi:10.1016/j.csda.2009.09.020.
"""
