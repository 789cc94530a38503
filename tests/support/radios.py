"""Other people's radio software. A test that needs it skips without it, or fails if RXPIPE_REQUIRE_RADIOS is set."""

import ctypes.util
import functools
import os
import shutil
import socket
import subprocess
from pathlib import Path

import pytest

SYSTEM_PYTHON = "/usr/bin/python3"  # Debian's GNU Radio belongs to this one, not to the project's environment


def need(present, what, packages):
    if not present:
        stop = pytest.fail if os.environ.get("RXPIPE_REQUIRE_RADIOS") else pytest.skip
        stop(f"{what} is not installed: apt-get install --no-install-recommends {packages}")


def need_gnuradio():
    need(_has_gnuradio(), "GNU Radio", "gnuradio")


def need_soapysdr():
    """The library, and what it takes to build a driver."""
    headers = any(Path(root, "include/SoapySDR/Device.hpp").exists() for root in ("/usr", "/usr/local"))
    need(headers and shutil.which("g++") and ctypes.util.find_library("SoapySDR"), "SoapySDR", "libsoapysdr-dev g++")


def gnuradio_environment(home):
    """Keeps GNU Radio's settings and caches in a test's own folder."""
    kept = {key: value for key, value in os.environ.items() if not key.startswith(("PYTHON", "XDG_"))}
    return kept | {"HOME": str(home), "OPENBLAS_NUM_THREADS": "1"}


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@functools.cache
def _has_gnuradio():
    probe = [SYSTEM_PYTHON, "-I", "-c", "import importlib.util as u; exit(not u.find_spec('gnuradio'))"]
    return Path(SYSTEM_PYTHON).exists() and subprocess.run(probe, check=False).returncode == 0
