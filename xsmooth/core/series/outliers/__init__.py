"""The one rule for outliers, along an axis. See docs/outliers.md."""
