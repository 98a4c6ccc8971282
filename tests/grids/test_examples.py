"""The examples of grids run on their own synthetic data."""

import runpy
import sys
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.mark.parametrize(
    ("name", "pictures"),
    [("garcia_figures.py", ["garcia_fig6.png", "garcia_fig7.png"]), ("piv.py", ["piv.png"])],
)
def test_an_example_draws_its_pictures(name, pictures, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", [name, "--output", str(tmp_path)])
    runpy.run_path(str(EXAMPLES / name), run_name="__main__")
    assert sorted(path.name for path in tmp_path.iterdir()) == pictures
