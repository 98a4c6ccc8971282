"""Kernels without Numba's internals, and the cache when those are edited."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import xsmooth

KERNEL = """
from xsmooth.core.numerics.jit import kernel, scratch, size

@kernel
def total(side):
    matrix = scratch(side, side)
    matrix[1, 1] += 3
    return matrix[0, 1] + matrix[1, 1]

print(total(size(2)))
"""


def test_an_edit_renames_the_cache_and_the_heap_stands_in_for_the_stack(tmp_path):
    core = tmp_path / "xsmooth" / "core" / "numerics"
    core.mkdir(parents=True)
    for name in "jit.py", "jit_stack.py", "arrays.py":
        shutil.copy(Path(xsmooth.__file__).parent / "core" / "numerics" / name, core)
    (core.parents[1] / "__init__.py").touch()
    (tmp_path / "run.py").write_text(KERNEL)
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "XSMOOTH_CACHE": "1"}

    def cached():
        assert (
            subprocess.check_output([sys.executable, tmp_path / "run.py"], env=environment)
            == b"3.0\n"
        )
        return len(list(tmp_path.rglob("*.nbi")))

    assert cached() == 1
    source = core / "jit_stack.py"
    source.write_text(source.read_text().replace("numba.np.arrayobj", "numba.moved_away"))
    assert cached() == 2
