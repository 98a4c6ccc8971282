"""Tracks that move as their platform does. See docs/mathematics-motion.md.

`plane` rolls a track out flat, `transitions` and `kalman` are the kernels, and `chain` joins them
to a model. `estimate` fits the model, `local` the roughness and weights, and `curve` reads a fit.

Sykulski et al. (2016), doi:10.1111/rssc.12112;
Durbin and Koopman (2012), doi:10.1093/acprof:oso/9780199641178.001.0001.
"""
