"""A process that makes one run after another. Run as a module, this is that process."""

import contextlib
import dataclasses
import gc
import logging
import os
import queue
import shutil
import socket
import subprocess
import sys
import tempfile
import threading
from multiprocessing.connection import Connection
from typing import Any

from ..errors import RunError, UsageError, describe
from ..runtime.plan import Plan
from ..runtime.supervisor import run_plan

log = logging.getLogger("rxpipe")

_STDERR = 2
_EXIT_SECONDS = 5.0
_ONE_THREAD = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}  # or each process starts a thread for each core

# A run's summary, a line of the log with its level, or what went wrong.
News = dict[str, Any] | tuple[int, str] | UsageError | RunError


@dataclasses.dataclass
class Worker:
    """`connection` is ready when the process has news."""

    process: subprocess.Popen
    connection: Connection

    @classmethod
    def start(cls, folder: str) -> "Worker":
        """The process keeps its temporary files in `folder`."""
        ours, theirs = socket.socketpair()
        with theirs:
            # In a session of its own it misses the terminal's Ctrl-C. What a block prints stays out of the results.
            process = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__, str(theirs.fileno()), folder, str(log.getEffectiveLevel())],
                pass_fds=[theirs.fileno()],
                stdin=subprocess.DEVNULL,
                stdout=_STDERR,
                env=os.environ | _ONE_THREAD,
                start_new_session=True,
            )
        return cls(process, Connection(ours.detach()))

    def begin(self, plan: Plan) -> None:
        with contextlib.suppress(OSError):  # `news` tells how the process ended
            self.connection.send((plan, sys.path))

    def news(self) -> News:
        try:
            return self.connection.recv()
        except (EOFError, OSError):
            with contextlib.suppress(subprocess.TimeoutExpired):
                self.process.wait(_EXIT_SECONDS)
            self.process.kill()
            code = self.process.wait()
            how = f"was killed by signal {-code}" if code < 0 else f"exited with status {code}"
            return RunError(f"Its process {how}. If memory ran out, lower --jobs.")


class _Reporter(logging.Handler):
    """Sends from any thread, log lines included."""

    def __init__(self, connection: Connection) -> None:
        super().__init__()
        self._connection, self._sending = connection, threading.Lock()

    def send(self, news: object) -> None:
        with self._sending, contextlib.suppress(OSError):  # `_listen` ends the process
            self._connection.send(news)

    def emit(self, record: logging.LogRecord) -> None:
        self.send((record.levelno, self.format(record)))


def _listen(connection: Connection, plans: queue.SimpleQueue[Plan], folder: str) -> None:
    """On a thread, so that the process ends with the sweep even in the middle of a run."""
    try:
        while True:
            plan, sys.path[:] = connection.recv()
            plans.put(plan)
    finally:
        shutil.rmtree(folder, ignore_errors=True)
        os._exit(1)


def result_of(plan: Plan) -> dict[str, Any] | UsageError | RunError:
    try:
        outcome = run_plan(plan)
        if not outcome.interrupted:
            return outcome.summary()
    except (UsageError, RunError) as error:
        return (UsageError if isinstance(error, UsageError) else RunError)(str(error))
    except Exception as error:
        return RunError(describe(error))
    except KeyboardInterrupt:
        pass
    return RunError("Its process was told to stop.")


def _serve(connection: Connection, folder: str, level: int) -> None:
    tempfile.tempdir = folder
    log.addHandler(reporter := _Reporter(connection))
    log.setLevel(level)
    plans: queue.SimpleQueue[Plan] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(connection, plans, folder), daemon=True).start()
    while True:
        result = result_of(plans.get())
        sys.stdout.flush()  # the process is killed in the end
        reporter.send(result)
        gc.collect()  # the run's buffers


if __name__ == "__main__":
    _serve(Connection(int(sys.argv[1])), sys.argv[2], int(sys.argv[3]))
