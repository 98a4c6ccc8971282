"""The smoothing spline of Early and Sykulski (2020)."""
