"""The one rule for outliers: along an axis, and in space. See docs/outliers.md."""
