"""The path of a call along one axis."""
