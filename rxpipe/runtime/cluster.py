"""Crews as actors on a Ray cluster. Ray places and restarts them; their samples go directly over ZeroMQ."""

import functools
import importlib.util
import logging
import math
import os
import resource
import secrets
import socket
import time
from typing import Any

import msgspec

from ..errors import UsageError, describe
from .crew import Command, Status, Succession
from .plan import Plan
from .remote import ANSWER_SECONDS, Servant, orders_for, pack
from .switchboard import Wiring

log = logging.getLogger("rxpipe")

LOCAL = "local"

_CONNECT_SECONDS = 5.0
_REALTIME_ANSWER_SECONDS = 2.0  # Ray itself takes several times as long to give a host up
_CPU_SHARE = 0.01  # Ray spreads only actors that ask for something, and the hosts that are left must have room
_QUIET = {"RAY_USAGE_STATS_ENABLED": "0", "RAY_DISABLE_IMPORT_WARNING": "1", "RAY_ACCEL_ENV_VAR_OVERRIDE_ON_ZERO": "0"}
# On loopback alone, and with workers that do not yield to every other process.
_PRIVATE = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0", "RAY_worker_niceness": "0"}


@functools.cache
def connected(address: str) -> Any:
    """The `ray` module, joined to that cluster until the process ends."""
    if address != LOCAL:
        _require_listener(address)
    if importlib.util.find_spec("ray") is None:
        raise UsageError("--cluster needs Ray. Install rxpipe with its extra 'cluster': tools/setup cluster")
    os.environ.update(_QUIET)
    if address == LOCAL:  # with a token of its own, or Ray would leave one in the home folder
        os.environ.update(_PRIVATE, RAY_AUTH_MODE="token", RAY_AUTH_TOKEN=secrets.token_hex(32))
    from unittest import mock

    import ray

    own = {"include_dashboard": False, "num_gpus": 0, "object_store_memory": 2**27} if address == LOCAL else {}
    # Ray would print its own account of a dead node to the standard output, where the summary goes.
    mock.patch("ray._private.worker.print_to_stdstream", lambda data, **_: log.debug("Ray: %s", data["lines"])).start()
    try:
        # Even with its dashboard and statistics off, Ray starts a server that asks the clouds' metadata addresses.
        with mock.patch("ray._private.node.Node.start_api_server"):
            ray.init(address, logging_level=logging.ERROR, log_to_driver=False, **own)
    except Exception as error:
        raise UsageError(
            f"Cannot join the Ray cluster '{address}': {describe(error)} This machine must be one of its nodes, with "
            "the same versions of Ray and Python, and the same token."
        ) from None
    return ray


def _require_listener(address: str) -> None:
    """Ray would go on trying for minutes."""
    host, _, port = address.rpartition(":")
    if not (host and "/" not in host and port.isdecimal() and int(port) < 2**16):
        raise UsageError(f"Cannot read the cluster '{address}'. Give its head as HOST:PORT, or '{LOCAL}'.")
    try:
        socket.create_connection((host, int(port)), _CONNECT_SECONDS).close()
    except OSError as error:
        raise UsageError(f"No Ray cluster answers at {address}: {error}. Start it with 'ray start --head'.") from None


def own_host(plan: Plan) -> str:
    return str(connected(plan.run["cluster"]).util.get_node_ip_address())


def groups_of(plan: Plan) -> list[list[str]]:
    """The workers of each actor: neighbouring radios or bands, in a group for each node unless `run.groups` is set."""
    ray = connected(plan.run["cluster"])
    cores = [node["Resources"].get("CPU", 0) for node in ray.nodes() if node["Alive"]]
    if not any(cores):
        raise UsageError("No node of the Ray cluster offers a CPU. Start one without --num-cpus=0.")
    usual = int(sum(cores)) if plan.run["cluster"] == LOCAL else sum(map(bool, cores))
    units = plan.placeable()
    count = min(plan.run.get("groups") or usual, len(units))
    bounds = [group * len(units) // count for group in range(count + 1)]
    return [[worker for unit in units[bounds[group] : bounds[group + 1]] for worker in unit] for group in range(count)]


class _Actor:
    """Blank when Ray has started or restarted it, until it gets its orders."""

    def __init__(self) -> None:
        self._servant: Servant | None = None

    def begin(self, orders: bytes) -> tuple[str, int]:
        import ray

        if self._servant:  # it was given up for a slow answer
            self._servant.dismiss()
        most_files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))  # for its sockets
        host = ray.util.get_node_ip_address()
        self._servant = Servant(orders, host)
        return host, os.getpid()

    def answer(self, request: bytes) -> tuple[bytes, float] | None:
        return (self._servant.answer(request), time.monotonic()) if self._servant else None


class RayCrew:
    """Stands in for a `Crew`, with its times on this machine's clock. An actor that dies shows as a failure."""

    def __init__(self, plan: Plan, workers: list[str], succession: Succession | None = None, actor: Any = None) -> None:
        self.workers, self._plan, self._ray = workers, plan, connected(plan.run["cluster"])
        self.place: tuple[str, int] | None = None  # its host and process
        options = {"num_cpus": _CPU_SHARE, "scheduling_strategy": "SPREAD", "max_restarts": -1 if plan.realtime else 0}
        self._actor = actor or self._ray.remote(**options)(_Actor).remote()
        begin = self._actor.begin.options(max_task_retries=options["max_restarts"])
        self._beginning = begin.remote(orders_for(plan, workers, "", succession))
        self._clock_lead, self._streaming, self._dead = math.inf, False, False

    def successor(self, succession: Succession) -> "RayCrew":
        return RayCrew(self._plan, self.workers, succession, self._actor)

    def exchange(self, command: Command, patience: float = 0.0, wiring: Wiring | None = None) -> Status:
        try:
            return self._exchange(command, patience, wiring)
        except self._ray.exceptions.RayTaskError as error:
            return Status(
                failure=f"The actor of {self._names} failed: {describe(error.cause)} Every host needs this version of "
                "rxpipe, and the files of your own blocks under the same paths."
            )
        except self._ray.exceptions.RayError:
            return self._death()
        finally:
            if command == "close":
                self._ray.kill(self._actor)

    @property
    def _names(self) -> str:
        return ", ".join(self.workers)

    def _death(self) -> Status:
        self._dead, where = True, f" on {self.place[0]}" if self.place else ""
        return Status(failure=f"The actor of {self._names}{where} died or stopped answering.", died=True)

    def _exchange(self, command: Command, patience: float, wiring: Wiring | None) -> Status:
        if self._dead:
            return self._death()
        if self.place is None:
            if not self._ray.wait([self._beginning], timeout=patience)[0]:
                return Status()
            self.place = self._ray.get(self._beginning)
        hurried = self._plan.realtime and self._streaming and command != "close"
        reply = self._actor.answer.remote(pack((command, patience, wiring)))
        answer = self._ray.get(reply, timeout=patience + (_REALTIME_ANSWER_SECONDS if hurried else ANSWER_SECONDS))
        if answer is None:
            return self._death()
        self._streaming |= command == "go"
        self._clock_lead = lead = min(self._clock_lead, time.monotonic() - answer[1])
        status = msgspec.msgpack.decode(answer[0], type=Status)
        status.finished_at = status.finished_at and status.finished_at + lead
        for findings in status.findings.values():
            findings.calls = [(start + lead, end + lead) for start, end in findings.calls]
        return status
