"""The smoothing spline of Early and Sykulski (2020).

Early and Sykulski (2020), doi:10.1175/JTECH-D-19-0087.1.
"""
