"""Settings for the tests and the docstring examples alike."""

import gc
import os
import sys

import pytest

os.environ["MPLBACKEND"] = "agg"
# The tests run in several processes already, and their matrices are small.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Numba leaves millions of objects, which each collection would go through.
gc.set_threshold(20_000)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
