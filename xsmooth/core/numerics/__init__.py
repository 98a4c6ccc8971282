"""Solvers, searches, arithmetic and compilation, which know nothing of any method."""
