"""The V-spline, or tractor spline: a cubic through positions and measured velocities."""
