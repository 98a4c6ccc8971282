"""The Gaussian-process low-pass filter, along one axis and on scattered points."""
