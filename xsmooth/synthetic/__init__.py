"""Seeded test data with the truth beside it."""

from xsmooth.synthetic._anomalies import anomalies
from xsmooth.synthetic._drifters import drifters

__all__ = ["anomalies", "drifters"]
