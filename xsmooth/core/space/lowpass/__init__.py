"""The low-pass filter on scattered points."""
