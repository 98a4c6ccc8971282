"""The V-spline, or tractor spline: a cubic through positions and measured velocities.

Cao et al. (2021), doi:10.3390/s21093215.
"""
