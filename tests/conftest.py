import importlib
import pkgutil

import pytest

from rxpipe.blocks import kernels
from rxpipe.blocks.kernels.compiler import Kernel


@pytest.fixture(scope="session", autouse=True)
def compiled_kernels(pytestconfig):
    """Parallel workers share out the compiling, or each would do most of it for itself."""
    if worker := getattr(pytestconfig, "workerinput", None):
        modules = [
            importlib.import_module(m.name) for m in pkgutil.iter_modules(kernels.__path__, f"{kernels.__name__}.")
        ]
        every = dict.fromkeys(each for module in modules for each in vars(module).values() if isinstance(each, Kernel))
        for each in list(every)[int(worker["workerid"].removeprefix("gw")) :: worker["workercount"]]:
            each.load()


def pytest_collection_modifyitems(items):
    """The longest go first, so that no worker is left with one at the end."""
    items.sort(key=lambda item: item.path.name not in ("test_instruction_sets.py", "test_cluster.py"))
