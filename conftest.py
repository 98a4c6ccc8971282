"""Settings for the tests and the docstring examples alike."""

import os
import sys

import pytest

os.environ["MPLBACKEND"] = "agg"
# The tests run in several processes already, and their matrices are small.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
