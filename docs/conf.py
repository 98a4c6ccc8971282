"""Sphinx settings. Build with ``sphinx-build docs docs/_build``."""

import re
from pathlib import Path

import matplotlib

BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)

project = "xsmooth"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
myst_enable_extensions = ["colon_fence", "dollarmath"]
myst_heading_anchors = 3
autodoc_typehints = "none"
default_role = "code"


def draw_pictures(app):
    """Run each page of the gallery. Its picture is what its first block of code draws."""
    matplotlib.use("agg")
    from matplotlib import pyplot

    for page in sorted(Path(app.srcdir, "gallery").glob("*.md")):
        picture, names = page.parent / "pictures" / f"{page.stem}.png", {}
        picture.parent.mkdir(exist_ok=True)
        for number, block in enumerate(BLOCK.findall(page.read_text(encoding="utf-8"))):
            exec(compile(block, str(page), "exec"), names)
            if not number:
                (figure,) = map(pyplot.figure, pyplot.get_fignums())
                figure.savefig(picture, dpi=90, bbox_inches="tight")
            pyplot.close("all")


def setup(app):
    app.connect("builder-inited", draw_pictures)
