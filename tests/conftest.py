import importlib
import os
import pkgutil

import pytest

from rxpipe.blocks import kernels
from rxpipe.blocks.kernels.compiler import Kernel


@pytest.fixture(scope="session", autouse=True)
def compiled_kernels():
    """Parallel workers share out the compiling, or each would do most of it for itself."""
    if worker := os.environ.get("PYTEST_XDIST_WORKER"):
        modules = [
            importlib.import_module(m.name) for m in pkgutil.iter_modules(kernels.__path__, f"{kernels.__name__}.")
        ]
        every = dict.fromkeys(each for module in modules for each in vars(module).values() if isinstance(each, Kernel))
        for each in list(every)[int(worker.removeprefix("gw")) :: int(os.environ["PYTEST_XDIST_WORKER_COUNT"])]:
            each.load()
