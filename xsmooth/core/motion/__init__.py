"""Tracks that move as their platform does. See docs/mathematics-motion.md.

`plane` rolls a track out flat, `transitions` and `kalman` are the kernels, and `chain` joins them
to a model. `estimate` fits the model, `local` the roughness and weights, and `curve` reads a fit.
"""
