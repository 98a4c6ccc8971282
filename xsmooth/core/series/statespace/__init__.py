"""Series with cycles and memory: a stationary Gaussian process, solved exactly in linear time.

`terms` describes a model, and `kalman` filters, smooths and simulates one. `likelihood` hands it to
the optimiser, `periods` proposes cycles, and `estimate` and `sharing` fit it to each series or to
all. `method` joins this to the path of a series. The equations are in docs/mathematics-series.md.
"""
