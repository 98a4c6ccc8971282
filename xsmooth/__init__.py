"""Smooth, fill and differentiate noisy observations in xarray."""
