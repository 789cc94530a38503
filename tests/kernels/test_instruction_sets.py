"""The kernels' tests again, with the kernels compiled in the ways that this processor does not take by itself."""

import os
import platform
import subprocess
import sys
from pathlib import Path

import llvmlite.binding
import pytest

from rxpipe.blocks.kernels.processor import WIDE

HERE = Path(__file__)
AVX2 = ("avx", "avx2", "fma", "bmi", "bmi2")

# LLVM splits the vectors of AVX-512 for any processor, so its arrangement of the kernels can be checked anywhere.
PROGRAM = """
import sys, pytest
from rxpipe.blocks.kernels import processor
assert "rxpipe.blocks.kernels.emitter" not in sys.modules
if sys.argv[1] == "wide":
    processor.WIDE = True
from rxpipe.blocks.kernels.emitter import REGISTER_BYTES
assert REGISTER_BYTES == {"wide": 64, "narrow": 32}[sys.argv[1]]
sys.exit(pytest.main(sys.argv[2:]))
"""


def run_kernel_tests(registers, cache, **environment):
    subjects = sorted(set(HERE.parent.glob("test_*.py")) - {HERE, HERE.with_name("test_compiler.py")})
    if (registers == "wide") == WIDE:  # the other tests have this arrangement already; show only that it can be chosen
        subjects = [HERE.with_name("test_despread.py")]
    options = ["-q", "-x", "-p", "no:cacheprovider", *map(str, subjects)]
    result = subprocess.run(
        [sys.executable, "-c", PROGRAM, registers, *options],
        env={**os.environ, "NUMBA_CACHE_DIR": str(cache), **environment},
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stdout + result.stderr
    assert any(cache.rglob("*.nbc")), "nothing was compiled afresh"


@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="AVX2 code runs only on x86")
def test_compiled_for_avx2(tmp_path):
    if not all(llvmlite.binding.get_host_cpu_features()[feature] for feature in AVX2):
        pytest.skip("this processor lacks AVX2")
    features = ",".join(f"+{feature}" for feature in AVX2)
    run_kernel_tests("narrow", tmp_path, NUMBA_CPU_NAME="haswell", NUMBA_CPU_FEATURES=features)


def test_arranged_for_registers_of_16_floats(tmp_path):
    run_kernel_tests("wide", tmp_path, NUMBA_OPT="1")  # their speed does not matter, and they compile sooner
