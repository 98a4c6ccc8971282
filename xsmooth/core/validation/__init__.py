"""Hold-out validation: which samples to hide, how well straight lines predict them, and the scores.

Gaps have the shape of real ones, since single samples flatter every method (Roberts et al. 2017,
doi:10.1111/ecog.02881).
"""
