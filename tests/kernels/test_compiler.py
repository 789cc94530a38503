"""The cache of compiled kernels, on a copy of the package that the test may edit."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

from rxpipe.blocks import kernels

PROGRAM = """
import logging, numpy as np
from kernels.despread import despread
from kernels.grid import grid_of
logging.basicConfig(level=logging.INFO)
frames = np.ones((1, 1, 4, 1), np.complex64)
assert despread(frames, grid_of(frames.shape, 4), 4)[0, 0, 0] == 2
"""


def test_kernels_compile_once_and_again_after_an_edit_to_any_file(tmp_path):
    def compiles():
        environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path / "cache"), "PYTHONPATH": str(tmp_path)}
        result = subprocess.run([sys.executable, "-c", PROGRAM], env=environment, capture_output=True, text=True)
        assert result.returncode == 0, result.stderr
        return "Compiling the kernels" in result.stderr

    shutil.copytree(Path(kernels.__file__).parent, tmp_path / "kernels", ignore=shutil.ignore_patterns("__pycache__"))
    assert compiles()
    assert not compiles()
    with open(tmp_path / "kernels" / "vector.py", "a") as imported_by_the_kernel:
        imported_by_the_kernel.write("\n")
    assert compiles()


def test_kernels_run_where_no_folder_can_be_written_to(tmp_path):
    """As in a read-only installation. A file stands where each cache folder would be made, which also stops root."""
    shutil.copytree(Path(kernels.__file__).parent, tmp_path / "kernels", ignore=shutil.ignore_patterns("__pycache__"))
    for blocked in tmp_path / "kernels/__pycache__", tmp_path / "home":
        blocked.touch()
    environment = {key: value for key, value in os.environ.items() if key not in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME")}
    environment |= {"HOME": str(tmp_path / "home"), "PYTHONPATH": str(tmp_path)}
    result = subprocess.run([sys.executable, "-c", PROGRAM], env=environment, capture_output=True, text=True)
    assert (result.returncode, "Compiling the kernels" in result.stderr) == (0, True), result.stderr
    assert not list(tmp_path.rglob("*.nbi"))
