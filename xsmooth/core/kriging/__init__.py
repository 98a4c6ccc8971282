"""Kriging along one axis from a structure function (Hansen and Poulain 1996)."""
