"""A crew in a process of its own. Run as a module, this is that process."""

import contextlib
import logging
import os
import shutil
import socket
import subprocess
import sys
from multiprocessing.connection import Connection

import msgspec

from .crew import Command, Crew, Status, Succession
from .plan import Plan
from .switchboard import Wiring

log = logging.getLogger("rxpipe")

ANSWER_SECONDS = 60.0
_EXIT_SECONDS = 5.0
_SLOW_NICENESS = 10  # woken on the fast path's core, it would otherwise keep it for milliseconds
pack = msgspec.msgpack.Encoder(enc_hook=lambda value: value.tolist()).encode


class RemoteCrew:
    """Stands in for a `Crew`. A process that dies shows as a failure."""

    def __init__(self, plan: Plan, workers: list[str], folder: str, succession: Succession | None = None) -> None:
        self.workers, self._plan, self._folder = workers, plan, folder
        self._blocks = ", ".join(node.name for node in plan.nodes if node.worker in workers)
        ours, theirs = socket.socketpair()
        with theirs:
            # In a session of its own it misses the terminal's Ctrl-C, and stops when it is told.
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__, str(theirs.fileno())],
                pass_fds=[theirs.fileno()],
                stdin=subprocess.DEVNULL,
                start_new_session=True,
            )
        self._connection = Connection(ours.detach())
        self.process_id = self._process.pid
        with contextlib.suppress(OSError):  # the first exchange tells of its death
            self._connection.send_bytes(orders_for(plan, workers, folder, succession))

    def successor(self, succession: Succession) -> "RemoteCrew":
        return RemoteCrew(self._plan, self.workers, self._folder, succession)

    def exchange(self, command: Command, patience: float = 0.0, wiring: Wiring | None = None) -> Status:
        try:
            self._connection.send_bytes(pack((command, patience, wiring)))
            if self._connection.poll(_EXIT_SECONDS if command == "close" else ANSWER_SECONDS):
                return msgspec.msgpack.decode(self._connection.recv_bytes(), type=Status)
            self._process.kill()
            self._end()
            return Status(failure=f"The process of {self._blocks} stopped answering.", died=True)
        except (EOFError, OSError):
            code = self._end()
            how = f"was killed by signal {-code}" if code < 0 else f"exited with status {code}"
            return Status(failure=f"The process of {self._blocks} {how}.", died=True)
        finally:
            if command == "close":
                self._end()

    def _end(self) -> int:
        self._connection.close()
        with contextlib.suppress(subprocess.TimeoutExpired):
            return self._process.wait(_EXIT_SECONDS)
        self._process.kill()
        return self._process.wait()


class Collector(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.lines: list[tuple[int, str]] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.lines.append((record.levelno, self.format(record)))


def orders_for(plan: Plan, workers: list[str], folder: str, succession: Succession | None) -> bytes:
    return pack((plan, workers, folder, succession, sys.path, log.getEffectiveLevel()))


class Servant:
    """The crew at the far end, which answers each command with its status and what it has logged."""

    def __init__(self, orders: bytes, host: str | None = None) -> None:
        kind = tuple[Plan, list[str], str, Succession | None, list[str], int]
        plan, workers, self.folder, succession, path, level = msgspec.msgpack.decode(orders, type=kind)
        sys.path[:] = dict.fromkeys([*sys.path, *path] if host else path)
        self._collector = Collector()
        log.addHandler(self._collector)
        log.setLevel(level)
        if plan.realtime and all(node.slow for node in plan.nodes if node.worker in workers):
            os.nice(_SLOW_NICENESS)
        self._crew, self.closed = Crew(plan, workers, self.folder, succession, host), False

    def answer(self, request: bytes) -> bytes:
        command, patience, wiring = msgspec.msgpack.decode(request, type=tuple[Command, float, Wiring | None])
        status, self.closed = self._crew.exchange(command, patience, wiring), command == "close"
        status.log, self._collector.lines = self._collector.lines, []
        return pack(status)

    def dismiss(self) -> None:
        self._crew.exchange("close")
        log.removeHandler(self._collector)


def _serve(connection: Connection) -> None:
    servant = Servant(connection.recv_bytes())
    try:
        while not servant.closed:
            connection.send_bytes(servant.answer(connection.recv_bytes()))
    except (EOFError, OSError):  # the supervisor is gone
        servant.dismiss()
        shutil.rmtree(servant.folder, ignore_errors=True)


if __name__ == "__main__":
    _serve(Connection(int(sys.argv[1])))
