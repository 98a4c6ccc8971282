"""The path of a call on tracks, whose values are positions."""
