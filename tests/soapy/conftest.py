"""Builds the test driver once, and lets the real library find it. No test names another driver that exists."""

import fcntl
import os
import subprocess
from pathlib import Path

import pytest

from support.radios import need_soapysdr
from support.soapy import Bench


@pytest.fixture(scope="session")
def driver(tmp_path_factory):
    need_soapysdr()
    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "soapy-modules"
    folder.mkdir(exist_ok=True)
    module, source = folder / "librxtest.so", Path(__file__).with_name("driver.cpp")
    with open(folder / "lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not module.exists():
            subprocess.run(["g++", "-std=c++17", "-shared", "-fPIC", source, "-o", module, "-lSoapySDR"], check=True)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SOAPY_SDR_PLUGIN_PATH", str(folder))
        patch.setenv("SOAPY_SDR_ROOT", str(folder))  # keeps the machine's own modules from being loaded
        yield


@pytest.fixture
def bench(driver, tmp_path):
    return Bench(tmp_path)
