"""Batches of series: what a method is given, what it returns, and the path between."""
