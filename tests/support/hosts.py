"""Hosts on one machine: network namespaces that are joined to each other and have no route out."""

import contextlib
import os
import secrets
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pytest

from .runs import RXPIPE

RAY = str(Path(sys.executable).with_name("ray"))

# Every Python process on the hosts notes whom it tries to reach.
_WITNESS = """
import os, sys

def note(event, arguments):
    target = arguments[0] if event == "socket.getaddrinfo" else arguments[1] if event == "socket.connect" else None
    if event == "socket.connect":
        target = target[0] if isinstance(target, tuple) else None
    if target:
        with open(os.path.join(os.path.dirname(__file__), "reached"), "a") as file:
            print(target, file=file)

sys.addaudithook(note)
"""


def _ip(*arguments):
    return subprocess.run(["ip", *arguments], check=True, capture_output=True, text=True).stdout


class Hosts:
    def __init__(self, count):
        if not os.path.exists(RAY):
            assert not os.environ.get("RXPIPE_REQUIRE_RADIOS"), "Ray is missing"
            pytest.skip("Ray is not installed; tools/setup dev adds it")
        self.folder = Path(tempfile.mkdtemp(prefix="rx", dir="/tmp"))  # short, for Ray's socket files
        self.names = [f"{self.folder.name}-{host}" for host in range(count)]
        self.addresses = [f"10.77.0.{host + 1}" for host in range(count)]
        self.head = f"{self.addresses[0]}:6379"
        self._made, self._nodes = [], []
        (self.folder / "sitecustomize.py").write_text(_WITNESS)
        (self.folder / "reached").touch()
        self._environment = os.environ | {"HOME": str(self.folder), "PYTHONPATH": str(self.folder)}
        self._environment |= {"RAY_TMPDIR": str(self.folder)}

    def __enter__(self):
        try:
            for name in self.names:
                _ip("netns", "add", name)
                self._made.append(name)
            self._join()
        except (OSError, subprocess.CalledProcessError) as error:
            self.__exit__()
            if os.environ.get("CI") and os.geteuid() == 0:
                raise
            pytest.skip(f"network namespaces need root and iproute2: {error}")
        return self

    def _join(self):
        first = self.names[0]
        _ip("-n", first, "link", "add", "net", "type", "bridge")
        for host, (name, address) in enumerate(zip(self.names, self.addresses, strict=True)):
            if host:
                _ip("-n", first, "link", "add", f"to{host}", "type", "veth", "peer", "name", "net", "netns", name)
                _ip("-n", first, "link", "set", f"to{host}", "master", "net", "up")
            _ip("-n", name, "address", "add", f"{address}/24", "dev", "net")
            for device in "net", "lo":
                _ip("-n", name, "link", "set", device, "up")

    def __exit__(self, *_):
        for host, name in enumerate(self._made):
            self.kill(host)
            _ip("netns", "delete", name)
        for node in self._nodes:
            node.wait()
        shutil.rmtree(self.folder, ignore_errors=True)

    def start(self, host, *command, **options):
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | options
        whole = ["ip", "netns", "exec", self.names[host], *map(str, command)]
        return subprocess.Popen(whole, env=self._environment, text=True, **options)

    def run(self, *command):
        """On the first host. Returns what it printed."""
        process = self.start(0, *command)
        output, errors = process.communicate(timeout=400)
        assert process.returncode == 0, errors
        return output

    def rxpipe(self, *arguments):
        return self.run(RXPIPE, *arguments)

    def start_ray(self):
        """As the manual says to."""
        (self.folder / "ray_bootstrap_config.yaml").write_text("{}")
        self._environment |= {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": secrets.token_hex(32)}
        self._environment |= {"RAY_USAGE_STATS_REPORT_URL": "", "RAY_worker_niceness": "0"}
        usual = "--num-cpus=1", "--object-store-memory=100000000", "--disable-usage-stats", "--block"
        for host, address in enumerate(self.addresses):
            role = [f"--address={self.head}"] if host else ["--head", "--include-dashboard=false"]
            with open(self.folder / f"node{host}.log", "w") as log:
                command = RAY, "start", *role, f"--node-ip-address={address}", *usual
                self._nodes.append(self.start(host, *command, stdout=log, stderr=log))
            self._await_node(host)  # they share a folder, in which two at once would pick the same names

    def _await_node(self, host):
        deadline = time.monotonic() + 200
        while "Ray runtime started" not in (log := (self.folder / f"node{host}.log").read_text()):
            assert self._nodes[host].poll() is None and time.monotonic() < deadline, log
            time.sleep(0.1)

    def processes(self, host):
        return [int(process) for process in _ip("netns", "pids", self.names[host]).split()]

    def kill(self, host):
        """Every process in its namespace, all of which were started from here."""
        while processes := self.processes(host):
            for process in processes:
                with contextlib.suppress(ProcessLookupError):
                    os.kill(process, signal.SIGKILL)
            time.sleep(0.02)

    def reached(self):
        return set((self.folder / "reached").read_text().split())
