"""Spreads a sweep's runs over processes, and ends them, whatever happens."""

import contextlib
import logging
import os
import signal
import tempfile
import threading
from collections import deque
from collections.abc import Callable, Iterator
from multiprocessing.connection import wait
from typing import Any

import msgspec

from .design import Design, Run
from .spreading import Tasks
from .worker import News, Worker

log = logging.getLogger("rxpipe")

_TICK_SECONDS = 0.1

Watcher = Callable[[str, int, int], None]  # the stage, its finished runs, and all its runs
Summaries = dict[Run, dict[str, Any]]


def run_sweep(
    design: Design, jobs: int | None = None, watch: Watcher = lambda *_: None, cluster: str | None = None
) -> Summaries:
    """The first run that fails ends the sweep. Ctrl-C and SIGTERM raise KeyboardInterrupt."""
    runs = design.runs()
    if cluster:
        with contextlib.closing(Tasks(cluster, jobs)) as tasks, _interruption() as interrupted:
            return _Dispatcher(watch, interrupted).complete("Sweeping", runs, tasks)
    # One frame of each point, in one process: it compiles the kernels, and the others find them in the cache.
    rehearsals = [Run(run.title, run.seed, msgspec.structs.replace(run.plan, frames=1)) for run in design.first_draws()]
    workers: list[Worker] = []
    with _interruption() as interrupted, tempfile.TemporaryDirectory(prefix="rxpipe-") as folder:
        try:
            workers.extend(Worker.start(folder) for _ in range(min(jobs or len(os.sched_getaffinity(0)), len(runs))))
            dispatcher = _Dispatcher(watch, interrupted)
            dispatcher.complete("Preparing", rehearsals, _Processes(workers[:1]))
            return dispatcher.complete("Sweeping", runs, _Processes(workers))
        finally:
            for worker in workers:
                worker.process.kill()
            for worker in workers:
                worker.process.wait()
                worker.connection.close()


@contextlib.contextmanager
def _interruption() -> Iterator[threading.Event]:
    """A flag and not an exception, so that a second Ctrl-C cannot cut the cleaning up short."""
    interrupted = threading.Event()
    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    previous = {number: signal.signal(number, lambda *_: interrupted.set()) for number in numbers}
    try:
        yield interrupted
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


class _Processes:
    def __init__(self, workers: list[Worker]) -> None:
        self._idle = list(workers)
        self._busy: dict[Any, tuple[Worker, Run]] = {}

    def has_room(self) -> bool:
        return bool(self._idle)

    def begin(self, run: Run) -> None:
        worker = self._idle.pop()
        worker.begin(run.plan)
        self._busy[worker.connection] = worker, run

    def news(self, patience: float) -> list[tuple[Run, News]]:
        found = []
        for connection in wait(list(self._busy), patience):
            worker, run = self._busy[connection]
            found.append((run, news := worker.news()))
            if isinstance(news, dict):
                self._idle.append(self._busy.pop(connection)[0])
        return found


class _Dispatcher:
    def __init__(self, watch: Watcher, interrupted: threading.Event) -> None:
        self._watch, self._interrupted = watch, interrupted
        self._said: set[str] = set()

    def complete(self, stage: str, runs: list[Run], places: _Processes | Tasks) -> Summaries:
        waiting = deque(runs)
        summaries: Summaries = {}
        while len(summaries) < len(runs):
            while waiting and places.has_room():
                places.begin(waiting.popleft())
            found = places.news(_TICK_SECONDS)
            if self._interrupted.is_set():
                raise KeyboardInterrupt
            for run, news in found:
                if isinstance(news, Exception):
                    raise type(news)(f"{run.title}: {news}")
                if isinstance(news, tuple):
                    self._say(*news, run)
                else:
                    summaries[run] = news
            self._watch(stage, len(summaries), len(runs))
        return summaries

    def _say(self, level: int, line: str, run: Run) -> None:
        if line not in self._said:  # every draw would say the same
            log.log(level, "%s", f"{run.title}: {line}" if level >= logging.WARNING else line)
        self._said.add(line)
